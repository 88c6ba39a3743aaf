// Package filestore is the store in one bbolt file.
package filestore

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// boltStore keeps everything in one file, which one process has open at a time.
type boltStore struct {
	file *boltFile

	mu   sync.Mutex
	pins map[*uint64]bool // the roots that copies hold
}

func (s *boltStore) Root(ctx context.Context) (root ledger.Root, err error) {
	err = s.file.view(ctx, func(v *boltView) (err error) {
		root, err = v.root()
		return err
	})
	return root, err
}

func (s *boltStore) Get(ctx context.Context, refs []ledger.Ref) ([][]byte, error) {
	return ledger.GetInline(ctx, s, refs)
}

func (s *boltStore) Find(ctx context.Context, refs []ledger.Ref) ([]ledger.Found, error) {
	out := make([]ledger.Found, len(refs))
	return out, s.Lend(ctx, refs, func(i int, f ledger.Found) error {
		out[i] = ledger.Found{Place: f.Place, Stored: bytes.Clone(f.Stored)}
		return nil
	})
}

func (s *boltStore) Lend(ctx context.Context, refs []ledger.Ref, visit func(int, ledger.Found) error) error {
	return s.file.view(ctx, func(v *boltView) error { return v.lend(refs, visit) })
}

func (s *boltStore) Stage(ctx context.Context, parts []ledger.Part, now time.Time) error {
	if err := ledger.CheckParts(parts); err != nil {
		return err
	}
	return s.file.update(ctx, ledger.SizeOf(parts), func(t *boltTx) error {
		for _, p := range parts {
			if o := t.stage(p.ID, now); !t.has(o.partKey(p.Part)) {
				t.putPart(o, p)
			}
		}
		return nil
	})
}

func (s *boltStore) Commit(ctx context.Context, c ledger.Commit, now time.Time) error {
	return s.CommitAs(ctx, c, c.Base+1, now)
}

func (s *boltStore) CommitAs(ctx context.Context, c ledger.Commit, seq uint64, now time.Time) error {
	if err := ledger.CheckParts(c.Put); err != nil {
		return err
	}
	return s.file.update(ctx, ledger.SizeOf(c.Put), func(t *boltTx) error {
		if ledger.Word(t.meta.get(seqKey)) != c.Base {
			return ledger.ErrMoved
		}
		for _, id := range ledger.Distinct(c.Adopt) {
			o := t.object(id)
			if o.state != ledger.Staged {
				return ledger.ErrNotStaged
			}
			t.move(id, o, ledger.Live, now, 0)
		}
		for _, p := range c.Put {
			o := t.object(p.ID)
			if o.state != ledger.Live {
				o = t.move(p.ID, o, ledger.Live, now, 0)
			}
			t.putPart(o, p)
		}
		// Out of order, many keys in one transaction cost bbolt quadratic time.
		for _, id := range ledger.Distinct(c.Retire) {
			if o := t.object(id); o.state == ledger.Live {
				t.move(id, o, ledger.Retired, now, c.Base)
			}
		}
		t.setMeta(seqKey, ledger.Words(seq))
		t.setMeta(rootKey, ledger.Frame(ledger.RootRef, c.Root))
		return nil
	})
}

func (s *boltStore) Hold(ctx context.Context, holder ledger.ID, seq uint64, until time.Time) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		t.holds.put(holder[:], ledger.Words(seq, uint64(until.UnixMicro())))
		return nil
	})
}

func (s *boltStore) Sweep(ctx context.Context, now, retiredBefore, stagedBefore time.Time) (total int, err error) {
	var (
		from     ledger.ID
		trashErr error
	)
	for {
		var ids []ledger.ID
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
		if total += len(ids); len(ids) < ledger.SweepBatch {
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
