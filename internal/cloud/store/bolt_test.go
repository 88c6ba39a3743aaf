package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// wantFixture checks what each format's fixture holds: root 2, which reaches
// object 2; object 1, retired and held; and object 3, staged.
func wantFixture(t *testing.T, s Store) {
	t.Helper()
	ctx := t.Context()
	if root, err := s.Root(ctx); err != nil || root.Seq != 2 || string(root.Data) != "second" {
		t.Fatalf("root %+v, %v", root, err)
	}
	wantParts(t, s, part(1, 0, 8), part(2, 0, 8), part(2, 5, 8), part(3, 0, 8))
	check(t, s.Commit(ctx, Commit{Base: 2, Adopt: []ID{id(3)}}, at(1)))
	for swept, now := range []int{10, 11} {
		if n, err := s.Sweep(ctx, at(now), at(now), at(now)); n != swept || err != nil {
			t.Fatalf("swept %d at %d, %v", n, now, err)
		}
	}
}

func boltFixture(t *testing.T, edit func([]byte) []byte) string {
	return unpack(t, "testdata/v1.db.gz", edit)
}

func unpack(t *testing.T, fixture string, edit func([]byte) []byte) string {
	t.Helper()
	packed, err := os.ReadFile(fixture)
	check(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	check(t, err)
	data, err := io.ReadAll(r)
	check(t, err)
	path := filepath.Join(t.TempDir(), "store.db")
	check(t, os.WriteFile(path, edit(data), 0o600))
	return path
}

func TestBoltVersion1(t *testing.T) { wantFixture(t, mustOpen(t, boltFixture(t, bytes.Clone))) }

func TestBoltRefusesOtherFiles(t *testing.T) {
	for want, edit := range map[string]func(*bolt.Tx) error{
		"format version 3": func(tx *bolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("format"), ledger.Words(3)) },
		"not a pgslrq store": func(tx *bolt.Tx) error {
			return errors.Join(tx.DeleteBucket([]byte("meta")), tx.DeleteBucket([]byte("holds")))
		},
	} {
		path := boltFixture(t, bytes.Clone)
		db, err := bolt.Open(path, 0o600, nil)
		check(t, err)
		check(t, errors.Join(db.Update(edit), db.Close()))
		_, err = Open(t.Context(), path)
		wantText(t, err, want)
	}
	_, err := Open(t.Context(), boltFixture(t, func([]byte) []byte { return bytes.Repeat([]byte("a,b\n"), 9000) }))
	wantText(t, err, "not a pgslrq store")
	_, err = Open(t.Context(), boltFixture(t, func(b []byte) []byte { return b[:4*4096] }))
	wantErr(t, err, ErrDamaged)
	_, err = Open(t.Context(), "mysql://host/db")
	wantText(t, err, "postgres://")
	_, err = OpenToRead(t.Context(), filepath.Join(t.TempDir(), "absent"))
	wantErr(t, err, os.ErrNotExist)
}

func TestBoltLocked(t *testing.T) {
	path := boltFixture(t, bytes.Clone)
	mustOpen(t, path)
	_, err := Open(t.Context(), path)
	wantText(t, err, "in use by another process")
}

func TestBoltFlippedBits(t *testing.T) {
	flip := func(victim []byte) string {
		flipped := append([]byte{victim[0] ^ 1}, victim[1:]...)
		return boltFixture(t, func(b []byte) []byte { return bytes.ReplaceAll(b, victim, flipped) })
	}
	_, err := Open(t.Context(), flip([]byte("second")))
	wantErr(t, err, ErrDamaged)

	p := part(2, 5, 8)
	s := mustOpen(t, flip(p.Data))
	_, err = Check(t.Context(), s)
	wantErr(t, err, ErrDamaged)
	_, err = s.Get(t.Context(), []Ref{p.Ref})
	wantErr(t, err, ErrDamaged)
}

func TestBoltFull(t *testing.T) {
	s := mustOpen(t, boltFixture(t, bytes.Clone))
	var limit syscall.Rlimit
	check(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: limit.Max}))
	big := []Part{part(9, 0, 2<<20)}
	stageErr := s.Stage(t.Context(), big, at(0))
	commitErr := s.Commit(t.Context(), Commit{Base: 2, Put: big}, at(0))
	check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
	wantErr(t, stageErr, ErrFull)
	wantErr(t, commitErr, ErrFull)
	wantFixture(t, s)
}

func TestBoltIdleSweepWritesNothing(t *testing.T) {
	path := boltFixture(t, bytes.Clone)
	s := mustOpen(t, path)
	before, err := os.ReadFile(path)
	check(t, err)
	_, err = s.Sweep(t.Context(), at(5), at(5), at(0))
	check(t, err)
	after, err := os.ReadFile(path)
	check(t, err)
	if !bytes.Equal(before, after) {
		t.Error("the file changed")
	}
}

func FuzzUnframe(f *testing.F) {
	ref := Ref{ID: id(1), Part: 2}
	f.Add(ledger.Frame(ref, []byte("data")))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if data, err := ledger.Unframe(ref, stored); err == nil && !bytes.Equal(ledger.Frame(ref, data), stored) {
			t.Error("accepted what frame does not write")
		}
	})
}

func TestBoltReusesSweptSpace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store.db")
	s := mustOpen(t, path)
	for n := range 30 {
		check(t, s.Commit(t.Context(), Commit{Base: uint64(n), Put: []Part{part(n, 0, 1<<20)}, Retire: []ID{id(n - 1)}}, at(n)))
		_, err := s.Sweep(t.Context(), at(n), at(n), at(n))
		check(t, err)
	}
	info, err := os.Stat(path)
	check(t, err)
	if info.Size() > 15<<20 {
		t.Errorf("30 versions of 1 MiB left a file of %d MiB", info.Size()>>20)
	}
}
