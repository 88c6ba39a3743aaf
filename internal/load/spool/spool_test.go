package spool

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"testing"
)

func TestSpoolLeavesNothingReadable(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const secret = "patient 4711,"
	data := bytes.Repeat([]byte(secret), (inMemory+1<<20)/len(secret))
	var s Spool
	defer s.Close()
	random := rand.New(rand.NewPCG(1, 2))
	for rest := data; len(rest) > 0; {
		n, err := s.Write(rest[:min(len(rest), random.IntN(100_000))])
		if err != nil {
			t.Fatal(err)
		}
		rest = rest[n:]
	}

	if names, _ := os.ReadDir(dir); len(names) != 0 {
		t.Errorf("the file has a name: %v", names)
	}
	onDisk, err := io.ReadAll(io.NewSectionReader(s.file, 0, s.size))
	if err != nil || len(onDisk) != len(data)-inMemory || bytes.Contains(onDisk, []byte(secret)) {
		t.Errorf("the file holds the text, or not all of it: %d bytes, %v", len(onDisk), err)
	}
	for range 200 {
		at := inMemory - 20_000 + random.IntN(100_000)
		got := make([]byte, random.IntN(40_000))
		if _, err := s.ReadAt(got, int64(at)); err != nil || !bytes.Equal(got, data[at:at+len(got)]) {
			t.Fatalf("%d bytes at %d differ: %v", len(got), at, err)
		}
	}
	if all, err := io.ReadAll(io.NewSectionReader(&s, 0, s.size+5)); err != nil || !bytes.Equal(all, data) {
		t.Errorf("read back %d bytes of %d: %v", len(all), len(data), err)
	}
}
