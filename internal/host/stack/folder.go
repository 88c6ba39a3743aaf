package stack

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/disk"
)

// DSNPath returns the file in which the trusted side keeps its DSN.
func DSNPath(dir string) string { return filepath.Join(dir, "dsn") }

// EnginePath returns the folder of the trusted side's private engine.
func EnginePath(dir string) string { return filepath.Join(dir, string(role.Proxy), "engine") }

// RootPath returns the file in which the trusted side remembers the store's newest root.
func RootPath(dir string) string { return filepath.Join(dir, string(role.Proxy), "root") }

// RestoringPath returns the file that is there while a restore is unfinished.
func RestoringPath(dir string) string { return filepath.Join(dir, "restoring") }

// LockFolder takes a folder from which no proxy runs, and keeps any from starting.
func LockFolder(dir string) (*disk.Lock, error) {
	lock, err := disk.LockDir(dir)
	if err != nil {
		return nil, err
	}
	// A proxy of the first release locks its engine's folder alone.
	if _, err := os.Stat(EnginePath(dir)); err == nil {
		engine, err := disk.LockDir(EnginePath(dir))
		if err != nil {
			lock.Release()
			return nil, err
		}
		engine.Release()
	}
	return lock, nil
}

// checkWhole refuses a folder that a restore has left half made.
func checkWhole(dir string) error {
	if _, err := os.Stat(RestoringPath(dir)); err == nil {
		return fmt.Errorf("a restore into %s was cut short: run pgslrq restore again", dir)
	}
	return nil
}

// removeDSN takes an earlier run's file away, since scripts wait for it to appear.
func removeDSN(dir string) error {
	if err := os.Remove(DSNPath(dir)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
