// Package disk locks folders, and writes private files whole or not at all.
package disk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// ErrLocked means that another process holds a lock.
var ErrLocked = errors.New("in use by another process")

// A Lock on a folder lasts until it is released or the process dies.
type Lock struct{ file *os.File }

// LockDir makes dir, with mode 0700, if it is missing, and locks it.
func LockDir(dir string) (*Lock, error) { return lockDir(dir, syscall.LOCK_EX) }

// ShareDir is LockDir for processes that exclude LockDir, but not each other.
func ShareDir(dir string) (*Lock, error) { return lockDir(dir, syscall.LOCK_SH) }

func lockDir(dir string, how int) (*Lock, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, "lock")
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	created := err == nil
	if errors.Is(err, os.ErrExist) {
		file, err = os.OpenFile(path, os.O_RDWR, 0)
	}
	if err != nil {
		return nil, err
	}
	if err := flock(file, how); err != nil {
		file.Close()
		if errors.Is(err, ErrLocked) {
			return nil, fmt.Errorf("the folder %s is %w: stop that one, or choose another folder", dir, err)
		}
		return nil, err
	}
	// Root, on an errand in a service's folder, must leave no lock that the service cannot open.
	if folder, err := os.Stat(dir); err == nil && created && os.Geteuid() == 0 {
		owner := folder.Sys().(*syscall.Stat_t)
		_ = file.Chown(int(owner.Uid), int(owner.Gid)) // some file systems have no owners
	}
	return &Lock{file}, nil
}

// Release gives the lock up.
func (l *Lock) Release() {
	// Closing alone would leave it with a child that is between fork and exec.
	_ = syscall.Flock(int(l.file.Fd()), syscall.LOCK_UN)
	l.file.Close()
}

// TryLock locks an open file until its last descriptor is closed, or returns ErrLocked.
func TryLock(file *os.File) error { return flock(file, syscall.LOCK_EX) }

func flock(file *os.File, how int) error {
	err := syscall.Flock(int(file.Fd()), how|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return ErrLocked
	}
	return os.NewSyscallError("flock", err)
}

// WriteFile replaces path by a file of mode 0600, atomically and durably.
func WriteFile(path string, data []byte) error {
	draft, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = draft.Write(data)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err == nil {
		err = Rename(draft.Name(), path)
	}
	if err != nil {
		os.Remove(draft.Name())
	}
	return err
}

// Rename moves a file or a folder, durably.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return syncParent(to)
}

// Remove removes a file, durably.
func Remove(path string) error {
	if err := os.Remove(path); err != nil {
		return err
	}
	return syncParent(path)
}

func syncParent(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
