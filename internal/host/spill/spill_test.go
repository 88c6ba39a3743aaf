package spill

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"
)

func records(t *testing.T, l Log, from Mark) (all []string) {
	t.Helper()
	for r := l.Read(from); ; {
		batch, err := r.Next()
		if errors.Is(err, io.EOF) {
			return all
		} else if err != nil {
			t.Fatal(err)
		}
		for _, record := range batch {
			all = append(all, string(record))
		}
	}
}

// Appends, snapshots and returns to them, against slices.
func TestLogsAgainstAModel(t *testing.T) {
	type state struct {
		log  Log
		want []string
	}
	pool, rng := NewPool(t.TempDir(), 8*chunkSize), rand.New(rand.NewPCG(1, 1))
	a := pool.NewArena()
	var now state
	var saved []state
	for i := range 4000 {
		switch rng.IntN(200) {
		case 0, 1, 2:
			saved = append(saved, now)
		case 3:
			if n := len(saved); n > 0 {
				now = state{saved[n-1].log.Fork(), slices.Clip(saved[n-1].want)}
			}
		}
		head, tail := fmt.Append(nil, i), make([]byte, rng.IntN(1<<rng.IntN(18))*rng.IntN(2)/8)
		if i%1000 == 0 {
			tail = make([]byte, 5*chunkSize)
		}
		if err := now.log.Append(a, head, tail); err != nil {
			t.Fatal(err)
		}
		now.want = append(now.want, string(head)+string(tail))
	}
	for _, s := range saved {
		if !slices.Equal(records(t, s.log, Mark{}), s.want) || !slices.Equal(records(t, now.log, s.log.End()), now.want[s.log.Len():]) {
			t.Fatalf("the snapshot of %d records, or what came after it, has changed", s.log.Len())
		}
	}
	if held := pool.held.Load(); held == 0 || held > pool.bytes/2 || a.chunks == nil {
		t.Errorf("%d bytes of %d are in memory", held, now.log.Bytes())
	}
	a.Release()
	if _, err := a.pool.NewArena().keep(pool.bytes / 2); err != nil || pool.held.Load() != pool.bytes/2 {
		t.Error("the arena's memory was not given back")
	}
}

func TestSetsAgainstAModel(t *testing.T) {
	a, rng := NewPool(t.TempDir(), 0).NewArena(), rand.New(rand.NewPCG(2, 2))
	defer a.Release()
	// Some keys share a rank, and one is in so many pairs that they span blocks.
	key := func(n int) (key [16]byte) {
		binary.BigEndian.PutUint64(key[:], uint64(n/2)*0x9e3779b97f4a7c15)
		key[15] = byte(n % 2)
		return key
	}
	var sets []Set
	var counts []map[int]int
	var s Set
	count := map[int]int{}
	for round := range 60 {
		pairs := make([]Pair, rng.IntN(1<<rng.IntN(13)))
		for i := range pairs {
			n := rng.IntN(20000) * min(1, rng.IntN(20))
			pairs[i], count[n] = Pair{key(n), [12]byte{byte(n)}}, count[n]+1
		}
		var err error
		if s, err = s.With(a, pairs); err != nil {
			t.Fatal(err)
		}
		if round%20 == 19 {
			sets, counts = append(sets, s), append(counts, maps.Clone(count))
		}
	}
	if len(s.runs) > 15 || s.runs[0].file == nil {
		t.Errorf("%d runs, or none in a file", len(s.runs))
	}
	for i, s := range sets {
		for n := range 20000 {
			got, err := s.Find(nil, key(n))
			if err != nil || !slices.Equal(got, slices.Repeat([][12]byte{{byte(n)}}, counts[i][n])) {
				t.Fatalf("key %d has %d values, not %d: %v", n, len(got), counts[i][n], err)
			}
		}
	}
}

func TestAFileHasNoNameAndNoPlaintext(t *testing.T) {
	dir := t.TempDir()
	a := NewPool(dir, 0).NewArena()
	secret := bytes.Repeat([]byte("secret"), chunkSize)
	var l Log
	for range 3 {
		if err := l.Append(a, secret); err != nil {
			t.Fatal(err)
		}
	}
	file := a.chunks.os
	stored, err := io.ReadAll(file)
	names, _ := os.ReadDir(dir)
	if half := len(stored) / 2; err != nil || half < len(secret) || len(names) > 0 || bytes.Contains(stored, secret[:6]) || bytes.Equal(stored[:16], stored[half:][:16]) {
		t.Errorf("%d bytes under %d names: %v", len(stored), len(names), err)
	}
	if _, err := file.WriteAt([]byte{^stored[9]}, 9); err != nil {
		t.Fatal(err)
	}
	if _, err := l.Read(Mark{}).Next(); !errors.Is(err, ErrDisk) {
		t.Errorf("a changed file: %v", err)
	}
	a.Retain()
	for _, open := range []bool{true, false} {
		a.Release()
		if _, err := file.Stat(); (err == nil) != open {
			t.Errorf("after a release: %v", err)
		}
	}
}

func TestAFullDiskLosesNothing(t *testing.T) {
	a := NewPool(t.TempDir(), 0).NewArena()
	defer a.Release()
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 100_000, Max: limit.Max}); err != nil {
		t.Fatal(err)
	}
	var l Log
	var full error
	for full == nil && l.Bytes() < 1e6 {
		full = l.Append(a, []byte("record"))
	}
	_, setFull := Set{}.With(a, make([]Pair, 10_000))
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		t.Fatal(err)
	}
	if !errors.Is(full, ErrDisk) || !errors.Is(full, syscall.EFBIG) || !errors.Is(setFull, ErrDisk) {
		t.Fatalf("got %v and %v", full, setFull)
	}
	if err := l.Append(a, []byte("record")); err != nil || !slices.Equal(records(t, l, Mark{}), slices.Repeat([]string{"record"}, int(l.Len()))) {
		t.Errorf("once there is room again: %v", err)
	}
}

func TestJobsShareThePool(t *testing.T) {
	pool := NewPool("", 64<<20)
	first, giveBack := pool.Borrow()
	total := first
	for range 5 {
		allowance, _ := pool.Borrow()
		total += allowance
	}
	giveBack()
	if again, _ := pool.Borrow(); first != 8<<20 || again != first || total > 17<<20 {
		t.Errorf("lent %d at first, %d in all, and then %d", first, total, again)
	}
}
