package filestore

// How a copy reads a file, which may be damaged.

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/pgslrq/pgslrq/internal/cloud/store/boltfile"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// Pin holds the root in memory, so a full disk does not stop a backup.
func (s *boltStore) Pin(ctx context.Context) (ledger.Reader, func(), error) {
	root, err := s.Root(ctx)
	if err != nil {
		return nil, nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins[&root.Seq] = true
	return boltReader{s, map[string]bool{}}, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.pins, &root.Seq)
	}, nil
}

func (s *boltStore) oldestPin() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	oldest := uint64(math.MaxUint64)
	for seq := range s.pins {
		oldest = min(oldest, *seq)
	}
	return oldest
}

func (s *boltStore) List(ctx context.Context, lost func(error) error) (root ledger.Root, ids []ledger.ID, err error) {
	var objects []ledger.Listed
	err = s.file.view(ctx, func(v *boltView) (err error) {
		if root, err = v.root(); err != nil {
			return err
		}
		objects, err = v.list(lost)
		return err
	})
	for _, fault := range s.file.faults {
		if err == nil {
			err = lost(fault)
		}
	}
	return root, ledger.InOrder(objects), err
}

func (v *boltView) list(lost func(error) error) (objects []ledger.Listed, _ error) {
	var last []byte
	for e, err := range v.objects.Range(nil, nil) {
		o, err := objectOf(e, err)
		if err != nil {
			if err := lost(fmt.Errorf("%w, with the list of objects %s", damaged(err), after(last, err))); err != nil {
				return nil, err
			}
			continue
		}
		if last = e.Key; o.state != ledger.Live && !v.isPending(e, o) {
			// Its record is damaged or outdated. One object too many does no harm.
			if !e.Stray {
				if err := lost(errBadRecord(e.Key)); err != nil {
					return nil, err
				}
			}
			o.state = ledger.Live
		}
		if o.state == ledger.Live {
			objects = append(objects, ledger.Listed{ID: ledger.ID(e.Key), Order: int64(o.number)})
		}
	}
	return objects, nil
}

// isPending reports whether the second record of an object that is not live agrees.
func (v *boltView) isPending(e boltfile.Entry, o object) bool {
	record, _ := v.pending.Get(e.Key) // what cannot be read does not agree
	return string(record) == string(o.record())
}

func after(id []byte, err error) string {
	where := "from the first on"
	if id != nil {
		where = fmt.Sprintf("that follow %x", id)
	}
	if n := strays(err); n > 0 {
		where += fmt.Sprintf("; a search found %d of them, which may not be all", n)
	}
	return where
}

func strays(err error) int {
	if d, ok := errors.AsType[*boltfile.Damage](err); ok {
		return d.Strays
	}
	return 0
}

// A boltReader tells once of a page whose entries were found without it.
type boltReader struct {
	*boltStore
	searched map[string]bool
}

func (r boltReader) Parts(ctx context.Context, ids []ledger.ID, lost func(error) error) (refs []ledger.SizedRef, err error) {
	err = r.file.view(ctx, func(v *boltView) error {
		for _, id := range ids {
			found, faults := r.partsOf(v, id)
			refs = append(refs, found...)
			for _, fault := range faults {
				if err := lost(fault); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return refs, err
}

func (r boltReader) partsOf(v *boltView, id ledger.ID) (refs []ledger.SizedRef, faults []error) {
	o, err := v.object(id)
	if err != nil {
		return nil, []error{fmt.Errorf("%w, with object %x", damaged(err), id)}
	}
	buffer := leafBuffers.Get().(*boltfile.Buffer)
	defer leafBuffers.Put(buffer)
	for i, tree := range []boltfile.Tree{v.parts, v.places} {
		for e, err := range tree.Through(buffer).Prefix(ledger.Words(o.number)) {
			switch {
			case err == nil && i == 0:
				refs = append(refs, ledger.SizedRef{Ref: ledger.Ref{ID: id, Part: partOf(e.Key)}, Size: e.Size})
			case err == nil:
				// Reading the part tells of a place that is damaged.
				ref := ledger.Ref{ID: id, Part: partOf(e.Key)}
				stored, _ := e.Value()
				place, _ := ledger.UnframePlace(ref, stored)
				refs = append(refs, ledger.SizedRef{Ref: ref, Size: place.Size})
			case strays(err) == 0:
				faults = append(faults, fmt.Errorf("%w, which may hold parts of %x", damaged(err), id))
			case !r.searched[err.Error()]:
				r.searched[err.Error()] = true
				faults = append(faults, fmt.Errorf("%w; a search found %d of the parts below it, which may not be all", damaged(err), strays(err)))
			}
		}
	}
	if refs == nil && faults == nil {
		faults = []error{ledger.ErrNoParts(id)}
	}
	return ledger.SortedParts(refs), faults
}
