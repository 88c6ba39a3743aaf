package table

// A leaf's sealed header holds, in plaintext, its predictor and MBRs, and a digest
// of the leaf's Paillier ciphertexts. The owner cannot decrypt those; the digest
// is how it knows that they are still the ones it made.

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// transferBytes is about the most that is read or staged in one call.
const transferBytes = 4 << 20

// modelFields returns a model's integers, in their stored order.
func modelFields(m *index.Model, d int) []*int64 {
	fields := []*int64{&m.C, &m.Err}
	for j := range index.Hidden {
		fields = append(fields, &m.B[j], &m.V[j])
		for a := range d {
			fields = append(fields, &m.W[j][a])
		}
	}
	return fields
}

func (v *Version) headerSize(buckets int) int {
	return 8*len(modelFields(&index.Model{}, v.Dims)) + buckets*2*v.Dims*4 + sha256.Size + tagSize
}

func (v *Version) header(l *index.Leaf, encrypted protocol.EncryptedLeaf) []byte {
	var w codec.Writer
	for _, field := range modelFields(&l.Model, v.Dims) {
		w.Int64(*field)
	}
	digest := sha256.New()
	digest.Write(encrypted.Model)
	for i, bucket := range encrypted.Buckets {
		digest.Write(bucket)
		mbr := index.MBR(l.Bucket(i))
		for a := range v.Dims {
			w.Int(int(mbr.Lo[a]))
			w.Int(int(mbr.Hi[a]))
		}
	}
	return digest.Sum(w)
}

// sealLeaf returns the parts of a leaf whose entries refer to fragments.
func (v *Version) sealLeaf(at layout.Leaf, l *index.Leaf, encrypted protocol.EncryptedLeaf, fragments []fragment) []layout.Part {
	header := v.sealer(forHeader, at.ID).seal(nil, 0, v.header(l, encrypted), nil)
	parts := []layout.Part{{Ref: at.Head(), Data: layout.Wrap(encrypted.Model, header)}}
	s, plaintext := v.sealer(forCells, at.ID), make([]byte, v.CellSize-tagSize)
	for i, ciphertexts := range encrypted.Buckets {
		data := slices.Grow(layout.Wrap(ciphertexts), v.CellsSize())
		for slot := range v.BucketSize {
			var f fragment
			if bucket := l.Bucket(i); slot < len(bucket) {
				f = fragments[bucket[slot].Ref]
			}
			putCell(plaintext, f)
			data = s.seal(data, i*v.BucketSize+slot, plaintext, nil)
		}
		parts = append(parts, layout.Part{Ref: at.Bucket(i), Data: data})
	}
	return parts
}

// An openLeaf is a leaf in plaintext. Its entries refer to its fragments.
type openLeaf struct {
	index.Leaf
	at        layout.Leaf
	fragments []fragment
	rows      []Row
}

// readLeaves fetches and unseals leaves, a few at a time, and visits them in order.
func (v *Version) readLeaves(ctx context.Context, store Store, leaves []layout.Leaf, visit func(*openLeaf) error) error {
	perCall := max(1, transferBytes/(v.IndexSize()+v.CellsSize()))
	for len(leaves) > 0 {
		var refs []layout.Ref
		n := 0
		for ; n < len(leaves) && len(refs) < perCall; n++ {
			refs = append(refs, leaves[n].Head())
			for i := range leaves[n].Buckets {
				refs = append(refs, leaves[n].Bucket(i))
			}
		}
		var payloads [][]byte
		for chunk := range slices.Chunk(refs, 2*perCall) {
			got, err := store.Get(ctx, chunk)
			if err != nil {
				return err
			}
			payloads = append(payloads, got...)
		}
		for _, at := range leaves[:n] {
			l, err := v.openLeaf(at, payloads[0], payloads[1:][:at.Buckets])
			if err == nil {
				err = visit(l)
			}
			if err != nil {
				return err
			}
			payloads = payloads[1+at.Buckets:]
		}
		leaves = leaves[n:]
	}
	return nil
}

// openLeaf unseals a leaf, and checks it against its header and the tree.
func (v *Version) openLeaf(at layout.Leaf, head []byte, buckets [][]byte) (*openLeaf, error) {
	model, sealed, err := v.SplitHead(head)
	if err != nil {
		return nil, err
	}
	header, err := v.sealer(forHeader, at.ID).open(0, sealed, nil)
	if err != nil {
		return nil, err
	}
	l := &openLeaf{at: at}
	fields := codec.NewReader(header)
	for _, field := range modelFields(&l.Model, v.Dims) {
		*field = fields.Int64()
	}

	encrypted := protocol.EncryptedLeaf{Model: model}
	reader := v.NewReader()
	for i, payload := range buckets {
		ciphertexts, cells, err := v.SplitBucket(payload)
		if err != nil {
			return nil, err
		}
		encrypted.Buckets = append(encrypted.Buckets, ciphertexts)
		var bucket []index.Entry
		for slot := range v.BucketSize {
			var f fragment
			f, l.rows, err = reader.read(l.rows, reader.sealer(at), i*v.BucketSize+slot, cells[slot*v.CellSize:][:v.CellSize])
			if err != nil {
				return nil, err
			}
			if f.ID != (RowID{}) {
				bucket = append(bucket, index.Entry{Ref: uint32(len(l.fragments))})
				l.fragments = append(l.fragments, f)
			}
		}
		if len(bucket) > 0 {
			l.Buckets = append(l.Buckets, bucket)
		}
	}
	if err := reader.Done(); err != nil {
		return nil, err
	}
	for _, bucket := range l.Buckets {
		for i := range bucket {
			bucket[i].Point = v.Point(l.fragments[bucket[i].Ref].Row)
		}
	}
	if len(l.fragments) != at.Points {
		return nil, corrupt("leaf %x does not hold the count of points that the manifest gives", at.ID)
	}
	if !bytes.Equal(header, v.header(&l.Leaf, encrypted)) {
		return nil, corrupt("the MBRs or the ciphertexts of leaf %x are not those that its header seals", at.ID)
	}
	return l, nil
}
