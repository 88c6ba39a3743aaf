package spill

import (
	"bytes"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
	"testing"
)

// smallArena has room for a few chunks, so that most of a collection is in a file.
func smallArena(t *testing.T) *Arena {
	a := NewPool(t.TempDir(), 256<<10).NewArena()
	t.Cleanup(a.Release)
	return a
}

func TestAJournalReturnsAnyRecordWhileItGrows(t *testing.T) {
	a := smallArena(t)
	random := rand.New(rand.NewPCG(1, 2))
	var j Journal
	var want [][]byte
	for i := range 20_000 {
		size := random.IntN(100)
		if i%1000 == 0 {
			size = 3 * chunkSize
		}
		record := bytes.Repeat([]byte{byte(i)}, size)
		number, err := j.Append(a, record)
		if err != nil || number != int64(i) {
			t.Fatalf("record %d got number %d, error %v", i, number, err)
		}
		want = append(want, record)
		for _, n := range []int{random.IntN(i + 1), i} {
			if got, err := j.At(int64(n)); err != nil || !bytes.Equal(got, want[n]) {
				t.Fatalf("record %d of %d has %d bytes, want %d; error %v", n, i+1, len(got), len(want[n]), err)
			}
		}
	}
}

func TestAnIndexFindsEveryNumberOfAHash(t *testing.T) {
	const hashes, numbers = 30_000, 100_000
	hashOf := func(n int64) [16]byte {
		sum := sha256.Sum256([]byte{byte(n), byte(n >> 8), byte(n >> 16)})
		return [16]byte(sum[:])
	}
	a := smallArena(t)
	var x Index
	for n := range int64(numbers) {
		if err := x.Add(a, hashOf(n%hashes), n); err != nil {
			t.Fatal(err)
		}
	}
	for key := int64(0); key < hashes+1000; key += 7 {
		var want []int64
		for n := key; key < hashes && n < numbers; n += hashes {
			want = append(want, n)
		}
		got, err := x.Find(nil, hashOf(key))
		slices.Sort(got)
		if err != nil || !slices.Equal(got, want) {
			t.Fatalf("hash %d has %v, want %v; error %v", key, got, want, err)
		}
	}
}
