package segment

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// blockSize is the unit of reading. It costs little more than one part does,
	// and brings the neighbours that a search asks for next.
	blockSize = 128 << 10
	// window bounds the blocks that one call waits for at a time.
	window = 128
	// A run of this many blocks is taken for a scan, and up to readAhead more are fetched.
	scanRun   = 4
	readAhead = 32

	maxFetches   = 16
	fetchTimeout = 2 * time.Minute
)

// A Fetch fills the buffers, in turn, with a segment's bytes from offset on.
type Fetch func(ctx context.Context, id ID, offset int, into ...[]byte) error

// A Cache reads parts, and keeps the blocks that were used last. Calls that want
// the same block share one request.
type Cache struct {
	fetch Fetch
	ahead int
	slots chan struct{}

	life     context.Context // a fetch outlives the call that began it
	stop     context.CancelFunc
	fetching sync.WaitGroup

	mu     sync.Mutex
	blocks *simplelru.LRU[blockID, *block]
}

type blockID struct {
	segment ID
	index   int
}

func (id blockID) size() int { return min(blockSize, id.segment.Size()-id.index*blockSize) }

type block struct {
	ready chan struct{}
	data  []byte
	err   error
}

// NewCache returns a cache of about the given bytes.
func NewCache(fetch Fetch, size int) *Cache {
	capacity := max(size/blockSize, 1)
	c := &Cache{fetch: fetch, ahead: min(readAhead, capacity/4), slots: make(chan struct{}, maxFetches)}
	c.blocks, _ = simplelru.NewLRU[blockID, *block](capacity, nil) // it fails only for no capacity
	c.life, c.stop = context.WithCancel(context.Background())
	return c
}

// Close ends the fetches that are under way.
func (c *Cache) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.fetching.Wait()
}

// Add keeps a segment that was just written.
func (c *Cache) Add(id ID, data []byte) {
	ready := make(chan struct{})
	close(ready)
	for at := 0; at < len(data); at += blockSize {
		b := &block{ready: ready, data: bytes.Clone(data[at:min(at+blockSize, len(data))])}
		c.mu.Lock()
		c.blocks.Add(blockID{id, at / blockSize}, b)
		c.mu.Unlock()
	}
}

// Drop forgets a segment.
func (c *Cache) Drop(id ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for at := 0; at < id.Size(); at += blockSize {
		c.blocks.Remove(blockID{id, at / blockSize})
	}
}

func (p Place) blocks() (first, last int) {
	return p.Offset / blockSize, (p.Offset + p.Size - 1) / blockSize
}

// Read returns the bytes at each place, which the caller owns. If it fails,
// failed is the index of the place that it could not read.
func (c *Cache) Read(ctx context.Context, places []Place) (out [][]byte, failed int, err error) {
	out = make([][]byte, 0, len(places))
	for len(out) < len(places) {
		wanted, n := map[blockID]*block{}, len(out)
		for ; n < len(places) && len(wanted) < window; n++ {
			for i, last := places[n].blocks(); i <= last; i++ {
				wanted[blockID{places[n].Segment, i}] = nil
			}
		}
		if err := c.want(wanted); err != nil {
			return nil, len(out), err
		}
		for _, p := range places[len(out):n] {
			data, err := gather(ctx, p, wanted)
			if err != nil {
				return nil, len(out), err
			}
			out = append(out, data)
		}
	}
	return out, 0, nil
}

func gather(ctx context.Context, p Place, blocks map[blockID]*block) ([]byte, error) {
	data := make([]byte, 0, p.Size)
	for i, last := p.blocks(); i <= last; i++ {
		b := blocks[blockID{p.Segment, i}]
		select {
		case <-b.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if b.err != nil {
			return nil, b.err
		}
		rest := b.data[max(p.Offset-i*blockSize, 0):]
		data = append(data, rest[:min(len(rest), p.Size-len(data))]...)
	}
	return data, nil
}

// want fills in the blocks, and starts one fetch for each run of those that are not here.
func (c *Cache) want(wanted map[blockID]*block) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.life.Err(); err != nil {
		return err
	}
	for id := range wanted {
		wanted[id], _ = c.blocks.Get(id)
	}
	isWanted := func(id blockID) bool { _, ok := wanted[id]; return ok }
	for first := range wanted {
		if isWanted(blockID{first.segment, first.index - 1}) {
			continue
		}
		end := first
		for isWanted(end) {
			end.index++
		}
		for id := first; id.index < end.index; id.index++ {
			for i, b := range c.start(id, func(id blockID) bool { return isWanted(id) && wanted[id] == nil }) {
				wanted[blockID{id.segment, id.index + i}] = b
			}
		}
		if end.index-first.index >= scanRun {
			c.start(end, func(id blockID) bool { return id.index < end.index+c.ahead && id.size() > 0 && !c.blocks.Contains(id) })
		}
	}
	return nil
}

// start fetches blocks from first on, as long as they are needed, and returns them.
func (c *Cache) start(first blockID, needed func(blockID) bool) (run []*block) {
	ready := make(chan struct{})
	for id := first; needed(id); id.index++ {
		run = append(run, &block{ready: ready})
		c.blocks.Add(id, run[len(run)-1])
	}
	if run == nil {
		return nil
	}
	c.fetching.Go(func() {
		defer close(ready)
		if err := c.fill(first, run); err != nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			for i, b := range run {
				b.err = err
				c.blocks.Remove(blockID{first.segment, first.index + i})
			}
		}
	})
	return run
}

func (c *Cache) fill(first blockID, run []*block) error {
	ctx, cancel := context.WithTimeout(c.life, fetchTimeout)
	defer cancel()
	select {
	case c.slots <- struct{}{}:
		defer func() { <-c.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	buffers := make([][]byte, len(run))
	for i, b := range run {
		b.data = make([]byte, blockID{first.segment, first.index + i}.size())
		buffers[i] = b.data
	}
	return c.fetch(ctx, first.segment, first.index*blockSize, buffers...)
}
