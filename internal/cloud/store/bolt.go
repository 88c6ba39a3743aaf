package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// boltStore keeps everything in one file, which one process has open at a time.
type boltStore struct{ db *bolt.DB }

// lockWait lets a process that was just killed give up its lock.
const lockWait = time.Second

func openBolt(path string, readOnly bool) (backend, error) {
	// Opening to write walks every page, in a goroutine that guard cannot cover.
	// So a file is first opened to read, which finds one that was cut short.
	if info, err := os.Stat(path); err == nil && info.Size() > 0 && !readOnly {
		s, err := openBolt(path, true)
		if err != nil {
			return nil, err
		}
		s.Close()
	}
	s := new(boltStore)
	err := guard(func() (err error) {
		s.db, err = bolt.Open(path, 0o600, &bolt.Options{
			ReadOnly: readOnly,
			Timeout:  lockWait,
			// After a rebuild the free list is larger than a small commit.
			NoFreelistSync: true,
			FreelistType:   bolt.FreelistMapType,
			// Growing the map waits for every reader, a backup too.
			InitialMmapSize: min(16<<30, math.MaxInt/8),
		})
		return err
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("the store %s is in use by another process: stop that one, or use another file (a running DSP writes a copy on SIGUSR1)", path)
	}
	if err == nil {
		s.db.AllocSize = 4 << 20
		if err = s.prepare(); err != nil {
			s.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open the store %s: %w", path, err)
	}
	return s, nil
}

// prepare lays out a new file, or checks the format of an old one.
func (s *boltStore) prepare() error {
	info, err := os.Stat(s.db.Path())
	if err != nil {
		return err
	}
	var fresh bool
	err = guard(func() error {
		return s.db.View(func(tx *bolt.Tx) error {
			if info.Size() < tx.Size() {
				return fmt.Errorf("%w: the file is cut short", ErrDamaged)
			}
			if first, _ := tx.Cursor().First(); first == nil {
				fresh = true
				return nil
			}
			if meta := newBoltTx(tx).meta; meta != nil {
				return checkFormat(word(meta.Get(formatKey)))
			}
			return errors.New("the file is not a pgslrq store")
		})
	})
	if err != nil || !fresh || s.db.IsReadOnly() {
		return err
	}
	if err := guard(func() error { return s.db.Update(createBuckets) }); err != nil {
		return err
	}
	// A commit is not on disk until the file's name is.
	dir, err := os.Open(filepath.Dir(s.db.Path()))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// guard runs f, and names the two failures that callers act on. bbolt panics or
// faults on a damaged page, and keeps only the text of some system errors.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, r)
		}
	}()
	if err = f(); err == nil || errors.Is(err, ErrFull) {
		return err
	}
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG} {
		if strings.Contains(err.Error(), errno.Error()) {
			return fmt.Errorf("%w: %w", ErrFull, errno)
		}
	}
	return err
}

func (s *boltStore) view(ctx context.Context, f func(boltTx) error) error {
	return inBolt(ctx, s.db.View, f)
}

func (s *boltStore) update(ctx context.Context, f func(boltTx) error) error {
	return inBolt(ctx, s.db.Update, f)
}

func inBolt(ctx context.Context, begin func(func(*bolt.Tx) error) error, f func(boltTx) error) error {
	return guard(func() error {
		return begin(func(tx *bolt.Tx) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return f(newBoltTx(tx))
		})
	})
}

func (s *boltStore) Root(ctx context.Context) (root Root, err error) {
	err = s.view(ctx, func(t boltTx) error {
		root, err = t.root()
		return err
	})
	return root, err
}

func (s *boltStore) Get(ctx context.Context, refs []Ref) ([][]byte, error) {
	out := make([][]byte, len(refs))
	err := s.view(ctx, func(t boltTx) error {
		for i, ref := range refs {
			var stored []byte
			if o, ok := t.object(ref.ID); ok {
				stored = t.parts.Get(o.partKey(ref.Part))
			}
			data, err := unframe(ref, stored)
			if err != nil {
				return err
			}
			out[i] = bytes.Clone(data)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return out, nil
}

func (s *boltStore) Stage(ctx context.Context, parts []Part, now time.Time) error {
	if err := checkParts(parts); err != nil {
		return err
	}
	return s.update(ctx, func(t boltTx) error {
		for _, p := range parts {
			o, known := t.object(p.ID)
			if !known || o.state == staged {
				var err error
				if o, err = t.move(p.ID, staged, now, 0); err != nil {
					return err
				}
			}
			if key := o.partKey(p.Part); t.parts.Get(key) == nil {
				if err := t.parts.Put(key, frame(p.Ref, p.Data)); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (s *boltStore) Commit(ctx context.Context, c Commit, now time.Time) error {
	err := s.commitAs(ctx, c, c.Base+1, now)
	if errors.Is(err, ErrFull) {
		// On a copy-on-write file system the last sync can fail, with the root already moved.
		root, rootErr := s.Root(context.WithoutCancel(ctx))
		if rootErr != nil || root.Seq != c.Base && bytes.Equal(root.Data, c.Root) {
			return errors.New("store: out of space, and the commit may not be on disk")
		}
	}
	return err
}

func (s *boltStore) commitAs(ctx context.Context, c Commit, seq uint64, now time.Time) error {
	if err := checkParts(c.Put); err != nil {
		return err
	}
	return s.update(ctx, func(t boltTx) error {
		if word(t.meta.Get(seqKey)) != c.Base {
			return ErrMoved
		}
		for _, id := range distinct(c.Adopt) {
			if o, _ := t.object(id); o.state != staged {
				return errNotStaged
			}
			if _, err := t.move(id, live, now, 0); err != nil {
				return err
			}
		}
		for _, p := range c.Put {
			o, err := t.move(p.ID, live, now, 0)
			if err != nil {
				return err
			}
			if err := t.parts.Put(o.partKey(p.Part), frame(p.Ref, p.Data)); err != nil {
				return err
			}
		}
		for _, id := range c.Retire {
			if o, _ := t.object(id); o.state == live {
				if _, err := t.move(id, retired, now, c.Base); err != nil {
					return err
				}
			}
		}
		return errors.Join(t.meta.Put(seqKey, words(seq)), t.meta.Put(rootKey, frame(rootRef, c.Root)))
	})
}

func (s *boltStore) Hold(ctx context.Context, holder ID, seq uint64, until time.Time) error {
	return s.update(ctx, func(t boltTx) error {
		return t.holds.Put(holder[:], words(seq, uint64(until.UnixMicro())))
	})
}

func (s *boltStore) Sweep(ctx context.Context, now, retiredBefore, stagedBefore time.Time) (int, error) {
	for total := 0; ; {
		var ids, holders []ID
		find := func(t boltTx) error {
			var oldest uint64
			oldest, holders = t.oldestHold(now)
			ids = t.garbage(oldest, retiredBefore, stagedBefore)
			return nil
		}
		if err := s.view(ctx, find); err != nil || len(ids)+len(holders) == 0 {
			return total, err
		}
		// Look again under the write lock: a hold or a commit may have come between.
		err := s.update(ctx, func(t boltTx) error {
			err := find(t)
			for _, holder := range holders {
				err = errors.Join(err, t.holds.Delete(holder[:]))
			}
			for _, id := range ids {
				err = errors.Join(err, t.remove(id))
			}
			return err
		})
		if err != nil {
			return total, err
		}
		total += len(ids)
	}
}

func (s *boltStore) walk(ctx context.Context, visit func(Part) error) (root Root, err error) {
	err = s.view(ctx, func(t boltTx) error {
		if root, err = t.root(); err != nil || root.Seq == 0 {
			return err
		}
		return t.objects.ForEach(func(id, record []byte) error {
			o := parseObject(record)
			if o.state != live {
				return nil
			}
			prefix, c := words(o.number), t.parts.Cursor()
			for k, v := c.Seek(prefix); bytes.HasPrefix(k, prefix); k, v = c.Next() {
				ref := Ref{ID(id), binary.BigEndian.Uint32(k[len(prefix):])}
				data, err := unframe(ref, v)
				if err != nil {
					return err
				}
				if err := visit(Part{ref, bytes.Clone(data)}); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	})
	return root, err
}

func (s *boltStore) Close() error { return s.db.Close() }
