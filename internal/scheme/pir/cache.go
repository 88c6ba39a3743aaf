package pir

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// DefaultCacheBytes is the default bound of a Cache.
	DefaultCacheBytes = 8 << 30
	// perSeries copies of one index are kept: the newest, and one for older snapshots.
	perSeries = 2
	maxCopies = 1024
	maxIdle   = time.Hour
	beatEvery = 250 * time.Millisecond
)

var (
	// ErrNoRoom says that the blocks are more than the cache, or its disk, may hold.
	ErrNoRoom = errors.New("no room for a copy of the blocks")
	// ErrDigest says that the blocks are not those that the proxy vouches for.
	ErrDigest = errors.New("the blocks do not have the digest that the proxy gives")
)

// A Name is what the proxy says of an index's blocks.
type Name struct {
	Shape
	Digest [sha256.Size]byte // of them all, in order
	// Series is the same for all builds of the index, so that old ones can be dropped.
	Series [16]byte
}

// A Cache holds checked copies of blocks, in files that have no names and are mapped
// into memory. It is safe for concurrent use.
type Cache struct {
	dir   string
	bound int64

	mu     sync.Mutex
	copies []*Copy // the last used last
}

// A Copy is an index's blocks. Its user must call Release.
type Copy struct {
	Blocks []byte

	name    Name
	users   atomic.Int32 // the cache is one, while it lists the copy
	used    time.Time
	written atomic.Int64
	filled  chan struct{} // closed when Blocks is set, or never will be
}

// NewCache returns a cache of at most so many bytes. An empty dir means the system's.
func NewCache(dir string, bytes int64) *Cache {
	if bytes <= 0 {
		bytes = DefaultCacheBytes
	}
	return &Cache{dir: dir, bound: bytes}
}

// Release ends a use of the copy.
func (c *Copy) Release() {
	if c.users.Add(-1) == 0 && c.Blocks != nil {
		unmap(c.Blocks)
	}
}

// Fits fails with ErrNoRoom if the cache could never hold the blocks.
func (c *Cache) Fits(s Shape) error {
	if s.Bytes() > c.bound {
		return fmt.Errorf("%w: they have %d bytes, and the cache %d", ErrNoRoom, s.Bytes(), c.bound)
	}
	return nil
}

// Find returns a copy that is ready, or nil.
func (c *Cache) Find(name Name) *Copy {
	c.mu.Lock()
	defer c.mu.Unlock()
	found := c.use(name)
	if found == nil {
		return nil
	}
	select {
	case <-found.filled:
		return found
	default:
		found.Release()
		return nil
	}
}

// Fill returns a copy. If there is none, and no other call is making one, it has write
// supply the blocks. While they are coming it calls beat a few times a second.
func (c *Cache) Fill(ctx context.Context, name Name, write func(io.Writer) error, beat func()) (*Copy, error) {
	if err := c.Fits(name.Shape); err != nil {
		return nil, err
	}
	for {
		c.mu.Lock()
		found := c.use(name)
		mine := found == nil
		if mine {
			found = &Copy{name: name, used: time.Now(), filled: make(chan struct{})}
			found.users.Store(2)
			c.copies = append(c.copies, found)
			c.trim()
		}
		c.mu.Unlock()

		var err error
		if mine {
			err = c.fill(found, write, beat)
		} else {
			err = found.wait(ctx, beat)
		}
		if err == nil && found.Blocks != nil {
			return found, nil
		}
		if found.Release(); err != nil {
			return nil, err
		}
	}
}

func (c *Copy) wait(ctx context.Context, beat func()) error {
	ticker := time.NewTicker(beatEvery)
	defer ticker.Stop()
	for seen := c.written.Load(); ; {
		select {
		case <-c.filled:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
			if now := c.written.Load(); now != seen {
				seen = now
				beat()
			}
		}
	}
}

func (c *Cache) fill(to *Copy, write func(io.Writer) error, beat func()) error {
	defer func() {
		if to.Blocks == nil {
			c.mu.Lock()
			c.drop(func(other *Copy) bool { return other == to })
			c.mu.Unlock()
		}
		close(to.filled)
	}()
	file, err := os.CreateTemp(c.dir, "pgslrq-blocks-")
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoRoom, err)
	}
	if os.Remove(file.Name()) != nil { // not every system lets an open file go
		defer os.Remove(file.Name())
	}
	defer file.Close()
	f := &filler{to: to, file: file, sum: sha256.New(), beat: beat, last: time.Now()}
	if err := write(f); err != nil {
		return err
	}
	if to.written.Load() != to.name.Bytes() || [sha256.Size]byte(f.sum.Sum(nil)) != to.name.Digest {
		return ErrDigest
	}
	if to.Blocks, err = mapFile(file, int(to.name.Bytes())); err != nil {
		return fmt.Errorf("%w: %w", ErrNoRoom, err)
	}
	return nil
}

type filler struct {
	to   *Copy
	file *os.File
	sum  hash.Hash
	beat func()
	last time.Time
}

func (f *filler) Write(blocks []byte) (int, error) {
	if f.to.written.Add(int64(len(blocks))) > f.to.name.Bytes() {
		return 0, ErrDigest
	}
	if time.Since(f.last) > beatEvery {
		f.last = time.Now()
		f.beat()
	}
	f.sum.Write(blocks)
	n, err := f.file.Write(blocks)
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrNoRoom, err)
	}
	return n, err
}

// use returns the listed copy with a name, or nil, and makes it the last used.
func (c *Cache) use(name Name) *Copy {
	c.drop(func(other *Copy) bool { return other.name != name && time.Since(other.used) > maxIdle })
	i := slices.IndexFunc(c.copies, func(other *Copy) bool { return other.name == name })
	if i < 0 {
		return nil
	}
	found := c.copies[i]
	c.copies, found.used = append(slices.Delete(c.copies, i, i+1), found), time.Now()
	found.users.Add(1)
	return found
}

// trim drops the least used copies that pass a bound.
func (c *Cache) trim() {
	var bytes int64
	series, surplus := map[[16]byte]int{}, map[*Copy]bool{}
	for i, other := range slices.Backward(c.copies) {
		series[other.name.Series]++
		if series[other.name.Series] > perSeries || bytes+other.name.Bytes() > c.bound || len(c.copies)-i > maxCopies {
			surplus[other] = true
		} else {
			bytes += other.name.Bytes()
		}
	}
	c.drop(func(other *Copy) bool { return surplus[other] })
}

func (c *Cache) drop(which func(*Copy) bool) {
	c.copies = slices.DeleteFunc(c.copies, func(other *Copy) bool {
		gone := which(other)
		if gone {
			other.Release()
		}
		return gone
	})
}

// Clear drops all copies. One that is in use goes when that ends.
func (c *Cache) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drop(func(*Copy) bool { return true })
}
