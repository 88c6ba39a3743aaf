// Package paper is a baseline: Algorithms 1 to 3 of "Towards Privacy-Preserving
// Range Queries with Secure Learned Spatial Index over Encrypted Data" as
// printed, with textbook Paillier, a ciphertext for each value, blinded-sign
// SIC and one-hot vectors, over the plaintext index of internal/scheme/index.
//
// It is for timing only, and protects nothing. Where the paper leaves a choice,
// it takes the cheaper: decryption by CRT, short masks, all cores, and both
// clouds in one process with no messages to encode.
package paper

import (
	"math/big"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// A point is a ciphertext for each coordinate.
type point = []ciphertext

type bucket struct {
	points []point
	mbr    []ciphertext // the low corner, then the high one
}

// A predictor is an SMLP_p over either predictors or leaves.
type predictor struct {
	plain    index.Router // its weights are public; Span also reads its cuts
	biases   []ciphertext
	children []*predictor
	leaves   []leaf
	labels   [][]ciphertext // each leaf's fuzzy label
}

// A leaf is an SMLP_c. Its parameters are W, then B, V, C and err_max, and its
// output is a bucket's number in the whole index, with index.Scale fraction bits.
type leaf struct {
	params      []ciphertext
	first, last int
	plain       *index.Model // for Span
}

// An Index is the encrypted SLS-index.
type Index struct {
	// Ciphertexts is how many values the owner encrypted.
	Ciphertexts int

	key     *Key
	params  index.Params
	root    *predictor
	buckets []bucket

	// A build with fresh randomisers would take Ciphertexts·T, a quarter of an
	// hour for 20,000 points. So each is the last times step, which leaves the
	// cost of a query as it is.
	randomiser, step *big.Int
}

// Build encrypts an index of entries, which it reorders.
func Build(key *Key, entries []index.Entry, params index.Params) *Index {
	x := &Index{key: key, params: params, randomiser: key.Randomiser(), step: key.Randomiser()}
	x.root = x.buildPredictor(index.Split(entries, params, index.Share{}))
	return x
}

func (x *Index) store(values ...int64) []ciphertext {
	cs := make([]ciphertext, len(values))
	for i, v := range values {
		x.randomiser = x.key.add(x.randomiser, x.step)
		cs[i] = x.key.addPlain(x.randomiser, big.NewInt(v))
	}
	x.Ciphertexts += len(values)
	return cs
}

func (x *Index) coordinates(points ...index.Point) []int64 {
	var values []int64
	for _, p := range points {
		for _, c := range p[:x.params.Dims] {
			values = append(values, int64(c))
		}
	}
	return values
}

func (x *Index) buildPredictor(p *index.Partition) *predictor {
	node := &predictor{plain: p.Router}
	for _, cut := range p.Cuts {
		node.biases = append(node.biases, x.store(-int64(cut))...)
	}
	for _, child := range p.Children {
		node.children = append(node.children, x.buildPredictor(child))
	}
	for j, entries := range p.Leaves {
		node.leaves = append(node.leaves, x.buildLeaf(index.NewLeaf(entries, x.params)))
		label := make([]int64, len(p.Leaves))
		label[j] = 1
		node.labels = append(node.labels, x.store(label...))
	}
	return node
}

func (x *Index) buildLeaf(plain *index.Leaf) leaf {
	first := len(x.buckets)
	for _, entries := range plain.Buckets {
		mbr := index.MBR(entries)
		b := bucket{mbr: x.store(x.coordinates(mbr.Lo, mbr.Hi)...)}
		for i := range x.params.BucketSize {
			var p index.Point // a dummy
			if i < len(entries) {
				p = entries[i].Point
			}
			b.points = append(b.points, x.store(x.coordinates(p)...))
		}
		x.buckets = append(x.buckets, b)
	}
	m := plain.Model
	var params []int64
	for _, w := range m.W {
		params = append(params, w[:x.params.Dims]...)
	}
	params = append(append(params, m.B[:]...), m.V[:]...)
	params = append(params, m.C+int64(first)<<index.Scale, m.Err<<index.Scale)
	return leaf{params: x.store(params...), first: first, last: len(x.buckets) - 1, plain: &plain.Model}
}

// clamp turns a leaf's output into one of its buckets. The paper has no such
// step, and loses rows without it; here the DSP takes it in the clear.
func (l leaf) clamp(output *big.Int) int {
	return min(max(int(output.Int64()>>index.Scale), l.first), l.last)
}

// Span returns the length of a box's β range, worked out in plaintext.
func (x *Index) Span(box index.Box) int {
	find := func(p index.Point) leaf {
		node := x.root
		for node.leaves == nil {
			node = node.children[node.plain.Child(p)]
		}
		return node.leaves[node.plain.Child(p)]
	}
	lo, hi := find(box.Lo), find(box.Hi)
	return hi.first + hi.plain.Upp(box.Hi, hi.last-hi.first+1) - lo.first - lo.plain.Low(box.Lo, lo.last-lo.first+1) + 1
}
