package disk

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestLockDir(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	for range 2 {
		lock, err := LockDir(dir)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := LockDir(dir); !errors.Is(err, ErrLocked) {
			t.Errorf("a second lock gave %v, want ErrLocked", err)
		}
		lock.Release()
	}
}

func TestWriteFileReplacesAndIsPrivate(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "secret")
	if err := errors.Join(os.WriteFile(path, []byte("an older text"), 0o644), WriteFile(path, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	entries, _ := os.ReadDir(dir)
	text, _ := os.ReadFile(path)
	info, err := os.Stat(path)
	if err != nil || len(entries) != 1 || string(text) != "new" || info.Mode() != 0o600 {
		t.Errorf("got %q, %v, in a folder of %d files (%v)", text, info, len(entries), err)
	}
}
