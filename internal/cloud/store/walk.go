package store

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// A walk reads this many objects' lists of parts, and this many bytes, at a time.
const (
	walkObjects = 256
	walkBytes   = 4 << 20
)

// A Summary describes one version of a store.
type Summary struct {
	Seq     uint64
	Objects int
	Bytes   int64
	Digest  [sha256.Size]byte // of the root and all that it reaches; the same in any backend
}

// Check reads the current version of s whole, and tests every checksum.
func Check(ctx context.Context, s Store) (Summary, error) { return Survey(ctx, s, nil) }

// Survey is a Check that goes past damage, and tells lost of each thing that it
// cannot read. The summary is of the rest. With a nil lost it is Check.
func Survey(ctx context.Context, s Store, lost func(error)) (Summary, error) {
	summary, _, err := walk(ctx, s, lost, func(Part) error { return nil })
	return summary, err
}

var errForeign = errors.New("store: not a store that Open returned")

// walk visits every part of the current version, with an object's
// parts together. Concurrent writes do not show.
func walk(ctx context.Context, s Store, tell func(error), visit func(Part) error) (Summary, Root, error) {
	b, ok := s.(ledger.Backend)
	if !ok {
		return Summary{}, Root{}, errForeign
	}
	r, release, err := b.Pin(ctx)
	if err != nil {
		return Summary{}, Root{}, err
	}
	defer release()
	w := walker{Reader: r, tell: tell, visit: visit}
	root, ids, err := r.List(ctx, w.lost)
	if err == nil {
		err = w.objects(ctx, ids)
	}
	if err != nil {
		return Summary{}, Root{}, err
	}
	w.summary.Seq = root.Seq
	w.summary.Bytes += int64(len(root.Data))
	w.summary.Digest = sha256.Sum256(slices.Concat(ledger.Words(w.sum[:]...), ledger.Words(root.Seq), root.Data))
	return w.summary, root, nil
}

type walker struct {
	ledger.Reader
	tell  func(error)
	visit func(Part) error

	summary Summary
	last    ID
	// sum adds up the parts' hashes, because each backend has its own order.
	sum [sha256.Size / 8]uint64
}

func (w *walker) lost(err error) error {
	if w.tell == nil {
		return err
	}
	w.tell(err)
	return nil
}

func (w *walker) objects(ctx context.Context, all []ID) error {
	var batch []Ref
	size := 0
	for ids := range slices.Chunk(all, walkObjects) {
		refs, err := w.Parts(ctx, ids, w.lost)
		if err != nil {
			return err
		}
		for _, ref := range refs {
			batch = append(batch, ref.Ref)
			if size += ref.Size; size >= walkBytes {
				if err := w.batch(ctx, batch); err != nil {
					return err
				}
				batch, size = batch[:0], 0
			}
		}
	}
	return w.batch(ctx, batch)
}

func (w *walker) batch(ctx context.Context, refs []Ref) error {
	parts, err := readWhole(ctx, w.Get, refs, w.tell)
	if err != nil {
		return err
	}
	for _, p := range parts {
		if w.summary.Objects == 0 || p.ID != w.last {
			w.summary.Objects++
			w.last = p.ID
		}
		w.summary.Bytes += int64(len(p.Data))
		hash := sha256.New()
		hash.Write(p.Append(nil))
		hash.Write(p.Data)
		digest := hash.Sum(nil)
		for i := range w.sum {
			w.sum[i] += binary.BigEndian.Uint64(digest[8*i:])
		}
		if err := w.visit(p); err != nil {
			return err
		}
	}
	return nil
}

// readWhole returns the parts. With a lost that is not nil, it finds those that
// are damaged by halving, and leaves them out.
func readWhole(ctx context.Context, get func(context.Context, []Ref) ([][]byte, error), refs []Ref, lost func(error)) ([]Part, error) {
	data, err := get(ctx, refs)
	switch {
	case err == nil:
		parts := make([]Part, len(refs))
		for i := range parts {
			parts[i] = Part{Ref: refs[i], Data: data[i]}
		}
		return parts, nil
	case lost == nil || !errors.Is(err, ErrDamaged):
		return nil, err
	case len(refs) <= 1:
		lost(err)
		return nil, nil
	}
	first, err := readWhole(ctx, get, refs[:len(refs)/2], lost)
	if err != nil {
		return nil, err
	}
	second, err := readWhole(ctx, get, refs[len(refs)/2:], lost)
	return append(first, second...), err
}
