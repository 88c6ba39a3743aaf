package protocol

// The owner's half of BuildIndex, Update and Trapdoor. The DSP learns the number
// of ciphertexts, and a node's weights.

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// neurons is the size of an SMLP_p's hidden layer.
const neurons = index.Fanout - 1

// EncryptRouters returns each router's encrypted biases. Adding a code to one
// sets the top bit of its slot just when the code reaches the cut.
func (s Shape) EncryptRouters(routers []index.Router) []paillier.Ciphertext {
	var plaintexts []paillier.Plaintext
	for _, r := range routers {
		var biases [neurons]uint64
		for j, cut := range r.Cuts {
			biases[j] = uint64(index.NoCut - cut)
		}
		plaintexts = append(plaintexts, guarded(s.Key).pack(biases[:])...)
	}
	return s.Key.Encrypt(plaintexts)
}

// An EncryptedLeaf is a leaf's part of the index.
type EncryptedLeaf struct {
	Model   []byte
	Buckets [][]byte // each an MBR and points, with dummy points and dummy buckets
}

// EncryptLeaves encrypts leaves whole, in one batch.
func (s Shape) EncryptLeaves(leaves []*index.Leaf) []EncryptedLeaf {
	var plaintexts []paillier.Plaintext
	for _, l := range leaves {
		plaintexts = append(plaintexts, s.packModel(&l.Model, l.Padded())...)
		for i := range l.Padded() {
			bucket := l.Bucket(i)
			points := make([]uint64, 0, s.points().length)
			for _, e := range bucket {
				points = s.appendPoint(points, e.Point)
			}
			mbr := index.MBR(bucket)
			plaintexts = append(plaintexts, s.points().pack(s.appendPoint(s.appendPoint(nil, mbr.Lo), mbr.Hi))...)
			// The rest of the slots are zero, the dummy's code.
			plaintexts = append(plaintexts, s.points().pack(points[:cap(points)])...)
		}
	}
	data := []byte(slices.Concat(s.Key.Encrypt(plaintexts)...))
	out := make([]EncryptedLeaf, len(leaves))
	for i, l := range leaves {
		end := s.ModelSize() + l.Padded()*s.IndexSize()
		out[i].Model = data[:s.ModelSize():s.ModelSize()]
		out[i].Buckets = slices.Collect(slices.Chunk(data[s.ModelSize():end], s.IndexSize()))
		data = data[end:]
	}
	return out
}

// EncryptDummy returns a dummy leaf predictor.
func (s Shape) EncryptDummy() []byte {
	return slices.Concat(s.Key.Encrypt(s.packModel(&index.Model{}, index.Block))...)
}

func (s Shape) packModel(m *index.Model, buckets int) []paillier.Plaintext {
	var params []int64
	for _, w := range m.W {
		params = append(params, w[:s.Dims]...)
	}
	params = slices.Concat(params, m.B[:], m.V[:], []int64{m.C, m.Err << index.Scale, int64(buckets)<<index.Scale - 1})
	values := make([]uint64, len(params))
	for i, v := range params {
		values[i] = uint64(v)
	}
	return s.models().pack(values)
}

func (s Shape) appendPoint(values []uint64, p index.Point) []uint64 {
	for _, c := range p[:s.Dims] {
		values = append(values, uint64(c))
	}
	return values
}

// Trapdoor encrypts the corners of boxes, on every axis. Each corner is there
// twice: packed with the others, to be shared, and an axis to a ciphertext, once
// for each neuron, for the weights of SMLP_p to act on.
func (s Shape) Trapdoor(boxes []index.Box) []byte {
	var corners []uint64
	var axes []paillier.Plaintext
	for _, b := range boxes {
		for _, corner := range []index.Point{b.Lo, b.Hi} {
			corners = s.appendPoint(corners, corner)
			for _, c := range corner[:s.Dims+1] {
				axes = append(axes, guarded(s.Key).pack(slices.Repeat([]uint64{uint64(c)}, neurons))...)
			}
		}
	}
	return slices.Concat(s.Key.Encrypt(append(exact(s.Key).pack(corners), axes...))...)
}

func (s Shape) corners(boxes int) vectors { return vectors{exact(s.Key), 2 * boxes * s.Dims} }

// TrapdoorSize returns the bytes of a trapdoor of so many boxes.
func (s Shape) TrapdoorSize(boxes int) int {
	return (s.corners(boxes).each() + 2*boxes*(s.Dims+1)) * s.Key.CiphertextSize()
}
