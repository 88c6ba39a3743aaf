package filestore

// Transactions on the file. bbolt writes it, and keeps a snapshot's pages from
// being reused; package boltfile reads it.
//
// bbolt writes its list of free pages with every commit, so that a start need
// not walk the file to find them. To keep that list short, swept parts go to the
// trash, which is emptied only when the file would otherwise grow.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/pgslrq/pgslrq/internal/cloud/store/boltfile"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

const (
	// spareRoom is how much of the trash is emptied beyond what a write needs.
	spareRoom = 1 << 20
	// unmapEvery is after how many writes the pages that they mapped are let go.
	unmapEvery = 32
)

type boltFile struct {
	opened sync.RWMutex // locked to close or replace os and db
	os     *os.File
	db     *bolt.DB
	latest atomic.Pointer[boltView] // shared by the reads between two writes

	// A file that is open to read has these in place of db.
	fixed  *boltView
	faults []error

	writing  sync.Mutex
	trashErr error // why the trash was last not emptied
}

// guard runs f. bbolt may still panic or fault, if the disk fails under its map.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: %v", ledger.ErrDamaged, r)
		}
	}()
	return named(f())
}

// viewOf returns the view of the write with the given number, on which tx is open.
func (f *boltFile) viewOf(tx *bolt.Tx, write int) (*boltView, error) {
	if v := f.latest.Load(); v != nil && v.write == uint64(write) {
		return v, nil
	}
	pageSize := f.db.Info().PageSize
	v, err := newBoltView(boltfile.New(f.os, boltfile.Header{
		PageSize: pageSize, Pages: uint64(tx.Size()) / uint64(pageSize), Root: uint64(tx.Cursor().Bucket().Root()), Write: uint64(write),
	}))
	if err == nil {
		f.latest.Store(v)
	}
	return v, err
}

// view runs read, which must be short: growing the map waits for it.
func (f *boltFile) view(ctx context.Context, read func(*boltView) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if f.fixed != nil {
		return damaged(read(f.fixed))
	}
	f.opened.RLock()
	defer f.opened.RUnlock()
	if f.db == nil {
		return os.ErrClosed
	}
	return guard(func() error {
		return f.db.View(func(tx *bolt.Tx) error {
			v, err := f.viewOf(tx, tx.ID())
			if err != nil {
				return err
			}
			return read(v)
		})
	})
}

// update runs change, which adds about size bytes, and commits what it did, if anything.
func (f *boltFile) update(ctx context.Context, size int, change func(*boltTx) error) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if f.db == nil {
		return errors.New("store: the file is not open to write")
	}
	mayGrow := false
	for room := 2*size + spareRoom; ; room *= 2 {
		applied, err := f.commit(mayGrow, change)
		switch {
		case errors.Is(err, bolterrors.ErrMaxSizeReached):
			mayGrow = !f.emptyTrash(room)
		case applied:
			// On a copy-on-write file system the last sync can fail.
			return errors.New("store: out of space, and the write may not be on disk")
		default:
			return err
		}
	}
}

// emptyTrash frees about size bytes, and reports whether it freed any.
func (f *boltFile) emptyTrash(size int) (freed bool) {
	_, f.trashErr = f.commit(true, func(t *boltTx) (err error) {
		freed, err = t.emptyTrash(size)
		return err
	})
	return freed && f.trashErr == nil
}

// commit runs one transaction, which fails if it would grow a file that has trash,
// unless mayGrow. After ErrFull, applied says that it shows all the same.
func (f *boltFile) commit(mayGrow bool, change func(*boltTx) error) (applied bool, err error) {
	if f.db == nil {
		return false, os.ErrClosed
	}
	var write int
	err = guard(func() error {
		tx, err := f.db.Begin(true)
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it fails only after a commit
		write = tx.ID()
		v, err := f.viewOf(tx, write-1)
		if err != nil {
			return err
		}
		f.db.MaxSize = 0
		if !mayGrow && !v.trash.Empty() {
			f.db.MaxSize = 1
		}
		buffer := leafBuffers.Get().(*boltfile.Buffer)
		defer leafBuffers.Put(buffer)
		t := newBoltTx(tx, v, buffer)
		err = change(t)
		if t.err != nil { // whatever change made of it
			return t.err
		} else if err != nil || !t.changed {
			return err
		}
		if write%unmapEvery == 0 || mayGrow {
			forget(f.db.Info().Data, tx.Size())
		}
		return tx.Commit()
	})
	if errors.Is(err, errNoMap) {
		return false, cmp.Or(f.reopen(), err)
	}
	if errors.Is(err, ledger.ErrFull) {
		applied = true
		_ = f.db.View(func(tx *bolt.Tx) error { applied = tx.ID() >= write; return nil }) // if it fails, the doubt stays
	}
	return applied, err
}

// reopen brings back a file whose map bbolt gave up for a larger one that it did not get.
func (f *boltFile) reopen() error {
	f.opened.Lock()
	defer f.opened.Unlock()
	path := f.os.Name()
	f.db.Close()
	f.db = nil
	f.latest.Store(nil)
	return f.openToWrite(path)
}

func (f *boltFile) close() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.opened.Lock()
	defer f.opened.Unlock()
	if f.db != nil {
		return f.db.Close()
	}
	f.os.Close() // nothing was written
	return nil
}
