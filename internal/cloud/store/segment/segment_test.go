package segment

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

func sample() (data []byte, entries []Entry) {
	b := NewBuilder(0, 0)
	b.Add(Name{1}, []byte("one"))
	b.Add(Name{2}, []byte("t"), []byte("wo"))
	return b.Finish(), b.Entries
}

func TestEntries(t *testing.T) {
	data, want := sample()
	if got, err := Entries(data); !slices.Equal(got, want) || err != nil || string(data[got[1].Offset:][:got[1].Size]) != "two" {
		t.Fatal(got, err)
	}
	for i := len("onetwo"); i < len(data); i++ {
		spoiled := bytes.Clone(data)
		spoiled[i] ^= 4
		if _, err := Entries(spoiled); !errors.Is(err, ErrMalformed) {
			t.Errorf("byte %d: %v", i, err)
		}
	}
}

func FuzzDecoders(f *testing.F) {
	data, entries := sample()
	id := NewID(1, 2, len(data))
	f.Add(data)
	f.Add(entries[1].In(id).Bytes())
	f.Add([]byte(id.String()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if entries, err := Entries(data); err == nil {
			b := NewBuilder(0, 0)
			for _, e := range entries {
				b.Add(e.Name, data[e.Offset:][:e.Size])
			}
			if !bytes.Equal(b.Finish(), data) {
				t.Error("accepted a segment that Finish does not write")
			}
		}
		if p, ok := ParsePlace(data); ok && (!bytes.Equal(p.Bytes(), data) || p.Offset+p.Size > p.Segment.Size()) {
			t.Errorf("accepted %+v", p)
		}
		if id, ok := ParseID(string(data)); ok && id.String() != string(data) {
			t.Errorf("accepted %q", data)
		}
	})
}

// A source has one segment.
type source struct {
	id      ID
	data    []byte
	fetches atomic.Int64
	down    atomic.Bool
}

var errDown = errors.New("down")

func newCache(t *testing.T, size int) (*Cache, *source) {
	s := &source{data: make([]byte, 30*blockSize+5)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.data)
	s.id = NewID(1, 0, len(s.data))
	c := NewCache(func(_ context.Context, _ ID, offset int, into ...[]byte) error {
		if s.fetches.Add(1); s.down.Load() {
			return errDown
		}
		for _, buffer := range into {
			offset += copy(buffer, s.data[offset:offset+len(buffer)])
		}
		return nil
	}, size)
	t.Cleanup(c.Close)
	return c, s
}

func (s *source) read(t *testing.T, c *Cache, places ...Place) {
	got, _, err := c.Read(t.Context(), places)
	if err != nil || !slices.EqualFunc(got, places, func(b []byte, p Place) bool { return bytes.Equal(b, s.data[p.Offset:][:p.Size]) }) {
		t.Errorf("other bytes than those at %v, %v", places, err)
	}
}

func TestConcurrentReads(t *testing.T) {
	for _, blocks := range []int{0, 8, 64} {
		c, s := newCache(t, blocks*blockSize)
		var wg sync.WaitGroup
		for seed := range uint64(4) {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(seed, 0))
				for range 30 {
					places := make([]Place, rng.IntN(5))
					for i := range places {
						offset := rng.IntN(len(s.data))
						places[i] = Place{s.id, offset, min(1+rng.IntN(1<<rng.IntN(21)), len(s.data)-offset)}
					}
					s.read(t, c, places...)
				}
			})
		}
		if wg.Wait(); c.blocks.Len() > max(blocks, 1) || blocks > 31 && s.fetches.Load() > 31 {
			t.Errorf("room for %d blocks: it holds %d, after %d fetches", blocks, c.blocks.Len(), s.fetches.Load())
		}
	}
}

func TestAScanIsReadAhead(t *testing.T) {
	c, s := newCache(t, 64<<20)
	for offset := 0; offset < 30*blockSize; offset += 5 * blockSize {
		s.read(t, c, Place{s.id, offset, 2 * blockSize}, Place{s.id, offset + 2*blockSize, 3 * blockSize})
	}
	if n := s.fetches.Load(); n != 2 {
		t.Errorf("%d fetches", n)
	}
}

func TestAFailureIsNotKept(t *testing.T) {
	c, s := newCache(t, 64<<20)
	c.Add(s.id, s.data)
	s.down.Store(true)
	p := Place{s.id, blockSize - 1, 2}
	s.read(t, c, p)
	c.Drop(s.id)
	if _, _, err := c.Read(t.Context(), []Place{p}); !errors.Is(err, errDown) {
		t.Error(err)
	}
	s.down.Store(false)
	s.read(t, c, p)
}
