package table

// A leaf's sealed header holds, in plaintext, its predictor and MBRs, and a digest
// of the leaf's Paillier ciphertexts. The owner cannot decrypt those; the digest
// is how it knows that they are still the ones it made.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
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
	header := v.sealer(seal.ForHeader, at.ID).Seal(nil, 0, v.header(l, encrypted), nil)
	parts := []layout.Part{{Ref: at.Head(), Data: layout.Wrap(encrypted.Model, header)}}
	s := v.sealer(seal.ForCells, at.ID)
	for i, ciphertexts := range encrypted.Buckets {
		data := make([]byte, 1+len(ciphertexts)+v.CellsSize())
		data[0] = layout.Version
		cells := data[1+copy(data[1:], ciphertexts):]
		// The rows lie all over memory. Copied together, they are waited for together.
		for slot, e := range l.Bucket(i) {
			putCell(cells[slot*v.CellSize:][:v.CellSize-tagSize], fragments[e.Ref])
		}
		s.SealCells(i*v.BucketSize, cells, v.CellSize)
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

// A leafReader fetches and unseals leaves, a few at a time, and returns them in order.
type leafReader struct {
	v      *Version
	store  Source
	leaves []layout.Leaf // still to fetch
	ready  []*openLeaf
}

// next must not be called more often than there are leaves.
func (r *leafReader) next(ctx context.Context) (*openLeaf, error) {
	if len(r.ready) == 0 {
		if err := r.fetch(ctx); err != nil {
			return nil, err
		}
	}
	l := r.ready[0]
	r.ready[0], r.ready = nil, r.ready[1:]
	return l, nil
}

func (r *leafReader) fetch(ctx context.Context) error {
	perCall := max(1, transferBytes/(r.v.IndexSize()+r.v.CellsSize()))
	var refs []layout.Ref
	var heads []int // each leaf's place in refs
	for _, l := range r.leaves {
		if len(refs) >= perCall {
			break
		}
		heads, refs = append(heads, len(refs)), append(refs, l.Head())
		for i := range l.Buckets {
			refs = append(refs, l.Bucket(i))
		}
	}
	var payloads [][]byte
	for chunk := range slices.Chunk(refs, 2*perCall) {
		got, err := r.store.Get(ctx, chunk)
		if err != nil {
			return err
		}
		payloads = append(payloads, got...)
	}
	opened, errs := make([]*openLeaf, len(heads)), make([]error, len(heads))
	mont.Parallel(len(heads), func(i int) {
		at, parts := r.leaves[i], payloads[heads[i]:]
		opened[i], errs[i] = r.v.openLeaf(at, parts[0], parts[1:][:at.Buckets])
	})
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	r.leaves, r.ready = r.leaves[len(heads):], opened
	return nil
}

// readLeaves visits leaves in order.
func (v *Version) readLeaves(ctx context.Context, store Source, leaves []layout.Leaf, visit func(*openLeaf) error) error {
	reader := leafReader{v: v, store: store, leaves: leaves}
	for range leaves {
		l, err := reader.next(ctx)
		if err == nil {
			err = visit(l)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// EachRow visits the rows of some of v's leaves.
func (v *Version) EachRow(ctx context.Context, store Source, leaves []layout.Leaf, visit func(Row) error) error {
	return v.readLeaves(ctx, store, leaves, func(l *openLeaf) error {
		for _, r := range l.rows {
			if err := visit(r); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkRows fails if a leaf has a row twice, or two rows with one key in a unique
// index. Either pair would share its tie-breaker.
func (v *Version) checkRows(l *index.Leaf, fragments []fragment) error {
	ties := make([]uint64, 0, l.Len())
	for _, bucket := range l.Buckets {
		for _, e := range bucket {
			if fragments[e.Ref].offset == 0 {
				ties = append(ties, uint64(e.Point[v.Dims])<<32|uint64(e.Ref))
			}
		}
	}
	slices.Sort(ties)
	for i, tie := range ties {
		for j := i - 1; j >= 0 && ties[j]>>32 == tie>>32; j-- {
			switch r, earlier := fragments[uint32(tie)].Row, fragments[uint32(ties[j])].Row; {
			case r.ID == earlier.ID:
				return corrupt("a leaf would hold a row twice")
			case v.Index.clash(r, earlier):
				return &Duplicate{Index: v.Index.Name, Row: r, Keys: v.Keys}
			}
		}
	}
	return nil
}

// openLeaf unseals a leaf, and checks it against its header and the tree.
func (v *Version) openLeaf(at layout.Leaf, head []byte, buckets [][]byte) (*openLeaf, error) {
	model, sealed, err := v.SplitHead(head)
	if err != nil {
		return nil, err
	}
	header, err := v.sealer(seal.ForHeader, at.ID).Open(0, sealed, nil)
	if err != nil {
		return nil, err
	}
	l := &openLeaf{at: at, fragments: make([]fragment, 0, at.Points), rows: make([]Row, 0, at.Points)}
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
		bucket := make([]index.Entry, 0, v.BucketSize)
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
