package pir_test

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/pir"
)

func randomBlocks(s pir.Shape, seed byte) ([]byte, pir.Name) {
	blocks := make([]byte, s.Bytes())
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(blocks) // it cannot fail
	return blocks, pir.Name{Shape: s, Digest: sha256.Sum256(blocks)}
}

func TestTheAnswersAddUpToTheWantedBlocks(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, c := range []struct {
		shape  pir.Shape
		wanted int
		class  pir.Class
	}{
		{pir.Shape{Blocks: 132, Size: 16}, 0, 1}, {pir.Shape{Blocks: 1001, Size: pir.MaxBlockSize}, 44, 1},
		{pir.Shape{Blocks: 1200, Size: pir.MaxBlockSize}, 45, 2}, {pir.Shape{Blocks: 13000, Size: 48}, 4072, 3},
		{pir.Shape{Blocks: 12300, Size: 1040}, 400, 3},
		{pir.Shape{Blocks: 13000, Size: 48}, 4073, pir.Scan}, {pir.Shape{Blocks: 131, Size: 16}, 1, pir.Scan},
	} {
		wanted, first := make([]int, c.wanted), rng.IntN(c.shape.Blocks-c.wanted)
		for i := range wanted {
			wanted[i] = first + i
		}
		if class := pir.Choose(c.shape, wanted); class != c.class {
			t.Fatalf("%v: class %d", c, class)
		}
		if c.class == pir.Scan {
			continue
		}
		blocks, _ := randomBlocks(c.shape, 1)
		q, size := pir.NewQuery(c.shape, c.class, wanted), c.shape.Size
		var a, b []byte
		errA := pir.Answer(t.Context(), blocks, size, c.class, q.Seed.Expand(c.shape.Blocks), func(piece []byte) error { a = append(a, piece...); return nil })
		errB := pir.Answer(t.Context(), blocks, size, c.class, q.Bits, func(piece []byte) error { b = append(b, piece...); return nil })
		if subtle.XORBytes(a, a, b); errA != nil || errB != nil || len(a) != len(q.Slots)*size {
			t.Fatal(errA, errB, len(a))
		}
		for slot, block := range q.Slots {
			if !bytes.Equal(a[slot*size:][:size], blocks[block*size:][:size]) {
				t.Fatalf("%v: slot %d is not block %d", c, slot, block)
			}
		}
		if slices.ContainsFunc(wanted, func(block int) bool { return !slices.Contains(q.Slots, block) }) {
			t.Fatalf("%v: a block is in no slot", c)
		}
	}
}

func TestTheCacheChecksBoundsAndForgets(t *testing.T) {
	dir, shape := t.TempDir(), pir.Shape{Blocks: 10, Size: 100}
	cache := pir.NewCache(dir, 3000)
	defer cache.Clear()
	var fills atomic.Int32
	fill := func(name pir.Name, blocks []byte) (*pir.Copy, error) {
		return cache.Fill(t.Context(), name, func(w io.Writer) error {
			fills.Add(1)
			_, err := w.Write(blocks)
			return err
		}, func() {})
	}
	blocks, name := randomBlocks(shape, 0)
	for _, wrong := range [][]byte{blocks[1:], append(blocks[:1000:1000], 0), make([]byte, 1000)} {
		if _, err := fill(name, wrong); !errors.Is(err, pir.ErrDigest) || cache.Find(name) != nil {
			t.Fatalf("wrong blocks were taken: %v", err)
		}
	}
	fills.Store(0)
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			if c, err := fill(name, blocks); err != nil {
				t.Error(err)
			} else {
				c.Release()
			}
		})
	}
	group.Wait()
	if files, _ := os.ReadDir(dir); fills.Load() != 1 || len(files) > 0 {
		t.Errorf("%d fills, and files %v", fills.Load(), files)
	}

	inUse := cache.Find(name)
	defer inUse.Release()
	names := []pir.Name{name}
	for i, want := range []string{"[0 1]", "[1 2]", "[1 2 3]", "[2 3 4]"} { // a series has two, and the cache three
		more, name := randomBlocks(shape, byte(i+1))
		name.Series[0] = byte(max(0, i-1))
		c, err := fill(name, more)
		if err != nil {
			t.Fatal(err)
		}
		c.Release()
		var held []int
		names = append(names, name)
		for j, name := range names {
			if c := cache.Find(name); c != nil {
				held = append(held, j)
				c.Release()
			}
		}
		if fmt.Sprint(held) != want {
			t.Errorf("the cache holds %v, want %s", held, want)
		}
	}
	if !bytes.Equal(inUse.Blocks, blocks) {
		t.Error("a copy changed while it was in use")
	}
	if _, err := fill(pir.Name{Shape: pir.Shape{Blocks: 31, Size: 100}}, nil); !errors.Is(err, pir.ErrNoRoom) {
		t.Error(err)
	}
}

func BenchmarkAnswer(b *testing.B) {
	shape := pir.Shape{Blocks: 24000, Size: 4096}
	blocks, name := randomBlocks(shape, 1)
	cache := pir.NewCache(b.TempDir(), 0)
	defer cache.Clear()
	held, err := cache.Fill(b.Context(), name, func(w io.Writer) error { _, err := w.Write(blocks); return err }, func() {})
	if err != nil {
		b.Fatal(err)
	}
	defer held.Release()
	for class := pir.Class(1); class <= pir.Classes; class++ {
		b.Run(fmt.Sprint("class ", class), func(b *testing.B) {
			bits := pir.NewQuery(shape, class, nil).Bits
			b.SetBytes(shape.Bytes())
			for b.Loop() {
				if err := pir.Answer(b.Context(), held.Blocks, shape.Size, class, bits, func([]byte) error { return nil }); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
