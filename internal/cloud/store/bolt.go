package store

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"
)

// boltStore keeps everything in one file, which one process has open at a time.
type boltStore struct {
	file *boltFile

	mu   sync.Mutex
	pins map[*uint64]bool // the roots that copies hold
}

func (s *boltStore) Root(ctx context.Context) (root Root, err error) {
	err = s.file.view(ctx, func(v *boltView) (err error) {
		root, err = v.root()
		return err
	})
	return root, err
}

func (s *boltStore) Get(ctx context.Context, refs []Ref) ([][]byte, error) {
	return getInline(ctx, s, refs)
}

func (s *boltStore) find(ctx context.Context, refs []Ref) ([]found, error) {
	out := make([]found, len(refs))
	return out, s.lend(ctx, refs, func(i int, f found) error {
		out[i] = found{f.place, bytes.Clone(f.stored)}
		return nil
	})
}

func (s *boltStore) lend(ctx context.Context, refs []Ref, visit func(int, found) error) error {
	return s.file.view(ctx, func(v *boltView) error { return v.lend(refs, visit) })
}

func (s *boltStore) Stage(ctx context.Context, parts []Part, now time.Time) error {
	if err := checkParts(parts); err != nil {
		return err
	}
	return s.file.update(ctx, sizeOf(parts), func(t *boltTx) error {
		for _, p := range parts {
			if o := t.stage(p.ID, now); !t.has(o.partKey(p.Part)) {
				t.putPart(o, p)
			}
		}
		return nil
	})
}

func (s *boltStore) Commit(ctx context.Context, c Commit, now time.Time) error {
	return s.commitAs(ctx, c, c.Base+1, now)
}

func (s *boltStore) commitAs(ctx context.Context, c Commit, seq uint64, now time.Time) error {
	if err := checkParts(c.Put); err != nil {
		return err
	}
	return s.file.update(ctx, sizeOf(c.Put), func(t *boltTx) error {
		if word(t.meta.get(seqKey)) != c.Base {
			return ErrMoved
		}
		for _, id := range distinct(c.Adopt) {
			o := t.object(id)
			if o.state != staged {
				return errNotStaged
			}
			t.move(id, o, live, now, 0)
		}
		for _, p := range c.Put {
			o := t.object(p.ID)
			if o.state != live {
				o = t.move(p.ID, o, live, now, 0)
			}
			t.putPart(o, p)
		}
		// Out of order, many keys in one transaction cost bbolt quadratic time.
		for _, id := range distinct(c.Retire) {
			if o := t.object(id); o.state == live {
				t.move(id, o, retired, now, c.Base)
			}
		}
		t.setMeta(seqKey, words(seq))
		t.setMeta(rootKey, frame(rootRef, c.Root))
		return nil
	})
}

func (s *boltStore) Hold(ctx context.Context, holder ID, seq uint64, until time.Time) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		t.holds.put(holder[:], words(seq, uint64(until.UnixMicro())))
		return nil
	})
}

func (s *boltStore) Sweep(ctx context.Context, now, retiredBefore, stagedBefore time.Time) (total int, err error) {
	var (
		from     ID
		trashErr error
	)
	for {
		var ids []ID
		err := s.file.update(ctx, 0, func(t *boltTx) error {
			trashErr = s.file.trashErr
			oldest, ended, err := t.before.oldestHold(now)
			if err != nil {
				return err
			}
			for _, holder := range ended {
				t.holds.delete(holder)
			}
			ids, err = t.before.garbage(from, min(oldest, s.oldestPin()), retiredBefore, stagedBefore)
			for _, id := range ids {
				t.remove(id)
			}
			return err
		})
		if err != nil {
			return total, err
		}
		if total += len(ids); len(ids) < sweepBatch {
			break
		}
		from = ids[len(ids)-1]
	}
	if trashErr != nil {
		return total, fmt.Errorf("reuse swept space: %w", trashErr)
	}
	return total, nil
}

func (s *boltStore) Close() error { return s.file.close() }
