package access

import (
	"context"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// firstBatchRows is small, so that a client gets its first rows soon. Each batch may
	// have four times as many rows as the one before.
	firstBatchRows = 1024
	maxBatchRows   = 1 << 16

	// A stream that nobody has asked for a batch in idleDelay is read to its end, into a
	// spill, if it holds one of the places for SLRQ searches or if more than maxIdleStreams
	// streams are open. That frees the place, or the memory of the download.
	idleDelay      = 250 * time.Millisecond
	maxIdleStreams = 8
)

// A stream cuts a cursor's rows into numbered batches. The session's goroutine makes the
// first batch. If there are more, a goroutine of the stream's own stays one batch ahead
// of the backend, so that the proxy and the engine work at the same time.
type stream struct {
	server  *Server
	cursor  *mvcc.Cursor
	encoder *rowEncoder
	// keep says that the backend may ask for a batch again.
	keep   bool
	cancel context.CancelFunc // stops the cursor
	// maxRows bounds the next batch. stopsEarly says that the first batch is likely enough.
	maxRows    int64
	stopsEarly bool

	// ahead is nil until the goroutine has started, and is closed when that ends.
	ahead           chan struct{}
	asked, produced chan struct{}

	mu       sync.Mutex
	wanted   int // the highest batch that has been asked for
	count    int // of the batches that have been made
	finished bool
	closed   bool
	working  bool // the goroutine is inside the cursor
	err      error
	waiting  map[int][]byte // batches in memory that have yet to be sent
	spilled  map[int]int64  // batches in journal
	journal  spill.Journal
	arena    *spill.Arena
	stats    slrq.Stats // once finished
}

func newStream(server *Server, cursor *mvcc.Cursor, encoder *rowEncoder, keep bool, cancel context.CancelFunc) *stream {
	return &stream{server: server, cursor: cursor, encoder: encoder, keep: keep, cancel: cancel, maxRows: firstBatchRows}
}

// expect says how many rows the backend will likely take, or 0.
func (s *stream) expect(rows int64) {
	if rows > 0 {
		s.maxRows, s.stopsEarly = min(rows, maxBatchRows), true
	}
}

// send writes a batch. If ctx is cancelled, the whole stream stops.
func (s *stream) send(ctx context.Context, number int, out *channel.Encoder) error {
	if s.ahead != nil {
		return s.sendMade(ctx, number, out)
	}
	if number != s.count || s.finished {
		return s.take(number, out)
	}
	defer context.AfterFunc(ctx, s.cancel)()
	start := len(*out)
	last, err := s.makeBatch(out)
	s.wanted = number
	// A backend keeps the only batch of a small result by itself.
	s.record((*out)[start:], last, err, s.keep && (number > 0 || !last))
	delete(s.waiting, number)
	if s.err != nil {
		return s.err
	}
	if !last && s.cursor.Detached {
		s.startAhead()
	}
	return nil
}

func (s *stream) makeBatch(out *channel.Encoder) (last bool, err error) {
	// On the stream's own goroutine, a bug would end the whole proxy.
	defer func() {
		if p := recover(); p != nil {
			s.server.reportPanic(p)
			err = errPanic
		}
	}()
	last, err = s.encoder.appendBatch(out, s.cursor, s.maxRows)
	s.maxRows = min(4*s.maxRows, maxBatchRows)
	return last, err
}

// record notes a batch that has been made, or why it could not be.
func (s *stream) record(batch []byte, last bool, err error, toSpill bool) {
	if s.waiting == nil {
		s.waiting, s.spilled = map[int][]byte{}, map[int]int64{}
	}
	switch {
	case err != nil:
	case toSpill:
		if s.arena == nil {
			s.arena = s.server.store.Pool().NewArena()
		}
		s.spilled[s.count], err = s.journal.Append(s.arena, batch)
	default:
		s.waiting[s.count] = batch
	}
	if err == nil {
		s.count++
	}
	if last || err != nil {
		s.finished, s.err = true, err
		s.stats = s.cursor.Close()
	}
}

// take writes a batch that has been made.
func (s *stream) take(number int, out *channel.Encoder) error {
	if batch, ok := s.waiting[number]; ok {
		delete(s.waiting, number)
		*out = append(*out, batch...)
		return nil
	}
	if record, ok := s.spilled[number]; ok {
		batch, err := s.journal.At(record)
		*out = append(*out, batch...)
		return err
	}
	if s.err != nil {
		return s.err
	}
	return channel.ErrMalformed
}

// sendMade waits for the stream's goroutine to make a batch, and writes that batch.
func (s *stream) sendMade(ctx context.Context, number int, out *channel.Encoder) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted = max(s.wanted, number)
	signal(s.asked)
	for number >= s.count && !s.finished {
		s.mu.Unlock()
		select {
		case <-s.produced:
		case <-ctx.Done():
			s.cancel()
			<-s.produced
		}
		s.mu.Lock()
	}
	return s.take(number, out)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (s *stream) startAhead() {
	s.ahead, s.asked, s.produced = make(chan struct{}), make(chan struct{}, 1), make(chan struct{}, 1)
	s.server.streams.Add(1)
	go func() {
		defer close(s.ahead)
		defer s.server.streams.Add(-1)
		s.runAhead()
	}()
}

func (s *stream) runAhead() {
	draining := false
	for {
		if !s.awaitDemand(&draining) {
			return
		}
		batch := make(channel.Encoder, 0, maxBatchBytes+maxBatchBytes/16)
		last, err := s.makeBatch(&batch)
		s.mu.Lock()
		s.working = false
		s.record(batch, last, err, s.keep || draining)
		s.mu.Unlock()
		signal(s.produced)
	}
}

// awaitDemand returns true when another batch is to be made, and false when the stream is over.
func (s *stream) awaitDemand(draining *bool) bool {
	for {
		s.mu.Lock()
		lead := 1
		if s.stopsEarly && s.wanted == 0 {
			lead = 0
		}
		over := s.finished || s.closed
		s.working = !over && (*draining || s.count <= s.wanted+lead)
		working := s.working
		s.mu.Unlock()
		if over || working {
			return working
		}
		select {
		case <-s.asked:
		case <-time.After(idleDelay):
			*draining = s.cursor.Plan.Strategy == slrq.ByIndex || s.server.streams.Load() > maxIdleStreams
		}
	}
}

// close stops the clouds' work, and returns what the search has cost.
func (s *stream) close() slrq.Stats {
	defer s.cancel()
	if s.ahead != nil {
		s.mu.Lock()
		s.closed = true
		if s.working {
			s.cancel()
		}
		s.mu.Unlock()
		signal(s.asked)
		<-s.ahead
	}
	if s.arena != nil {
		s.arena.Release()
	}
	if !s.finished {
		s.stats = s.cursor.Close()
	}
	return s.stats
}
