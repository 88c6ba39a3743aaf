package filestore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/pgslrq/pgslrq/internal/cloud/store/boltfile"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

// lockWait lets a process that was just killed give up its lock.
const lockWait = time.Second

var (
	errLocked   = errors.New("locked")
	errNotStore = errors.New("the file is not a pgslrq store")
	// bbolt would use the other header without a word.
	errOneHeader = fmt.Errorf("%w: one of the file's two headers cannot be read, so its last write may be missing", ledger.ErrDamaged)
)

// Open opens the file at path, which it creates unless readOnly.
func Open(path string, readOnly bool) (ledger.Ledger, error) {
	s := &boltStore{file: new(boltFile), pins: map[*uint64]bool{}}
	open := s.file.openToWrite
	if readOnly {
		open = s.file.openToRead
	}
	err := open(path)
	if err == nil && !readOnly {
		err = s.file.prepare()
	}
	if err == nil {
		return s, nil
	}
	s.file.close()
	switch {
	case errors.Is(err, errLocked):
		return nil, fmt.Errorf("the store %s is in use by another process: stop that one, or use another file (a running DSP writes a copy on SIGUSR1)", path)
	case errors.Is(err, ledger.ErrDamaged) && !readOnly:
		return nil, fmt.Errorf("open the store %s: %w: restore a backup, or save what can be read with pgslrq store copy", path, err)
	}
	return nil, fmt.Errorf("open the store %s: %w", path, err)
}

// lock opens and locks the file as bbolt does, and returns its headers, of which
// an empty file has none.
func (f *boltFile) lock(path string, flags, how int) (_ []boltfile.Header, size int64, err error) {
	if f.os, err = os.OpenFile(path, flags, 0o600); err != nil {
		return nil, 0, err
	}
	for deadline := time.Now().Add(lockWait); ; time.Sleep(50 * time.Millisecond) {
		if err = syscall.Flock(int(f.os.Fd()), how|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			break
		} else if time.Now().After(deadline) {
			return nil, 0, errLocked
		}
	}
	if err != nil {
		return nil, 0, err
	}
	info, err := f.os.Stat()
	if err != nil || info.Size() == 0 {
		return nil, 0, err
	}
	headers, err := boltfile.Headers(f.os)
	if err != nil {
		return nil, 0, fmt.Errorf("%w, or has lost both of its headers", errNotStore)
	}
	return headers, info.Size(), nil
}

// openToRead takes the newest write whose root can be read.
func (f *boltFile) openToRead(path string) error {
	headers, _, err := f.lock(path, os.O_RDONLY, syscall.LOCK_SH)
	if err != nil {
		return err
	}
	if len(headers) == 1 {
		f.faults = append(f.faults, errOneHeader)
	}
	f.fixed = &boltView{fresh: true}
	var first error
	for _, h := range headers {
		fault, err := f.fix(boltfile.New(f.os, h))
		switch {
		case err == nil && first != nil:
			f.faults = append(f.faults, fmt.Errorf("%w, so the file's last write is missing", first))
			fallthrough
		case err == nil:
			if fault != nil {
				f.faults = append(f.faults, fault)
			}
			return nil
		case !errors.Is(err, ledger.ErrDamaged):
			return err
		case first == nil:
			first = err
		}
	}
	if first != nil {
		return fmt.Errorf("%w: without the root nothing can be saved, so restore a backup", first)
	}
	return nil
}

// fix makes a snapshot the one that is read. If it has to use the spare root, fault says so.
func (f *boltFile) fix(s *boltfile.Snapshot) (fault, err error) {
	v, err := newBoltView(s)
	if err != nil {
		return nil, damaged(err)
	}
	v.objects = v.objects.OrStrays(func(e boltfile.Entry) bool { return len(e.Key) == len(ledger.ID{}) && e.Size == objectSize })
	v.parts = v.parts.OrStrays(func(e boltfile.Entry) bool { return len(e.Key) == partKeySize })
	v.places = v.places.OrStrays(func(e boltfile.Entry) bool {
		return len(e.Key) == partKeySize && e.Size == segment.PlaceSize+ledger.ChecksumSize
	})
	if err = damaged(v.check()); errors.Is(err, ledger.ErrDamaged) {
		if v.meta = v.spare; v.check() == nil {
			fault, err = fmt.Errorf("%w, so the root's spare copy is used", err), nil
		}
	}
	f.fixed = v
	return fault, err
}

// openToWrite lets bbolt at the file once it is known to be safe.
func (f *boltFile) openToWrite(path string) error {
	headers, size, err := f.lock(path, os.O_RDWR|os.O_CREATE, syscall.LOCK_EX)
	if err != nil {
		return err
	}
	if len(headers) > 0 {
		if err := checkToWrite(f.os, headers, size); err != nil {
			return damaged(err)
		}
		// The file is extended ahead of need, and that may be past what can be mapped.
		if used := int64(headers[0].Pages) * int64(headers[0].PageSize); used < size {
			if err := f.os.Truncate(used); err != nil {
				return err
			}
		}
	}
	err = guard(func() (err error) {
		f.db, err = bolt.Open(path, 0o600, &bolt.Options{
			OpenFile: func(string, int, os.FileMode) (*os.File, error) { return f.os, nil },
			// It takes the first run that fits, and so leaves long ones for manifests.
			FreelistType: bolt.FreelistArrayType,
		})
		return err
	})
	if err == nil {
		f.db.AllocSize = 4 << 20
	}
	return err
}

func checkToWrite(file *os.File, headers []boltfile.Header, size int64) error {
	if len(headers) == 1 {
		return errOneHeader
	}
	s := boltfile.New(file, headers[0])
	if size < int64(s.Pages)*int64(s.PageSize) {
		return fmt.Errorf("%w: the file is cut short", ledger.ErrDamaged)
	}
	v, err := newBoltView(s)
	if err != nil {
		return err
	}
	if err := v.check(); err != nil {
		return err
	}
	return s.CheckSpace()
}

// prepare adds the buckets that a new or an older file lacks.
func (f *boltFile) prepare() error {
	var complete bool
	err := f.view(context.Background(), func(v *boltView) error {
		complete = v.complete
		return nil
	})
	if err != nil || complete {
		return err
	}
	if err := guard(func() error { return f.db.Update(createBuckets) }); err != nil {
		return err
	}
	// A commit is not on disk until the file's name is.
	dir, err := os.Open(filepath.Dir(f.os.Name()))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// errNoMap is for a file that bbolt, which writes through a map of all of it, cannot map.
var errNoMap = fmt.Errorf("%w: the store's file does not fit the process's address space: "+
	"raise ulimit -v (LimitAS under systemd), or keep the store in PostgreSQL", ledger.ErrFull)

// named gives an error of bbolt's, which keeps only the text of some system
// errors, the name that callers act on.
func named(err error) error {
	if err == nil || errors.Is(err, ledger.ErrFull) {
		return err
	}
	if strings.Contains(err.Error(), syscall.ENOMEM.Error()) {
		return errNoMap
	}
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG} {
		if strings.Contains(err.Error(), errno.Error()) {
			return fmt.Errorf("%w: %w", ledger.ErrFull, errno)
		}
	}
	return damaged(err)
}

func damaged(err error) error {
	if _, ok := errors.AsType[*boltfile.Damage](err); ok && !errors.Is(err, ledger.ErrDamaged) {
		return fmt.Errorf("%w: %w", ledger.ErrDamaged, err)
	}
	return err
}
