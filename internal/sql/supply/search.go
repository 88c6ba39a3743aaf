package proxy

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgslrq/pgslrq/slrq"
)

// How long a search may be kept waiting by a portal that is suspended, and by a
// client that does not take its rows.
const (
	suspendedPatience = time.Second
	stalledPatience   = 15 * time.Second
)

// A feed is a search under way. It may outlive the step that began it.
type feed struct {
	s      *session
	trace  *trace
	rows   *slrq.Rows
	boxes  []slrq.Box // if set, rows outside them are dropped here
	index  bool
	cancel context.CancelFunc

	paused  atomic.Bool
	timer   *time.Timer
	mu      sync.Mutex // held while spooling
	spooled []slrq.Row
	closed  bool
}

// startSearch begins a search that is needed.
func (s *session) startSearch(ctx context.Context, tx *transaction, x *search, t *trace) (f *feed, err error) {
	if err := tx.confirm(ctx, x.table); err != nil {
		return nil, err
	}
	life, cancel := context.WithCancel(s.ctx)
	defer context.AfterFunc(ctx, cancel)()
	f = &feed{s: s, trace: t, cancel: cancel, index: !x.Scan && !x.forced}
	if f.index {
		f.rows, err = tx.Query(life, x.table.tableName(), x.Boxes...)
	} else {
		f.rows, err = tx.Scan(life, x.table.tableName())
		f.boxes = x.Boxes
	}
	if err != nil {
		cancel()
		return nil, err
	}
	return f, nil
}

// each gives rows to take until that reports it has enough, or there are no more.
func (f *feed) each(ctx context.Context, take func(slrq.Row) (enough bool, err error)) error {
	defer context.AfterFunc(ctx, f.cancel)()
	f.paused.Store(false)
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		var row slrq.Row
		switch {
		case len(f.spooled) > 0:
			row, f.spooled = f.spooled[0], f.spooled[1:]
		case f.rows.Next():
			row = f.rows.Row()
		default:
			return f.rows.Err()
		}
		if f.boxes != nil && !slices.ContainsFunc(f.boxes, func(b slrq.Box) bool { return b.Contains(row.Keys) }) {
			continue
		}
		if enough, err := take(row); enough || err != nil {
			return err
		}
	}
}

// pause says that it is up to the client when more rows are wanted. Only so many
// searches of the index run at once, so one that is left waiting is read into
// memory, up to the cap, and gives up its place.
func (f *feed) pause(patience time.Duration) {
	if f == nil || !f.index {
		return
	}
	f.paused.Store(true)
	if f.timer == nil {
		f.timer = time.AfterFunc(patience, f.spool)
	} else {
		f.timer.Reset(patience)
	}
}

func (f *feed) spool() {
	defer f.s.survive()
	f.mu.Lock()
	defer f.mu.Unlock()
	room := f.s.server.cfg.MaxHeldBytes
	for _, row := range f.spooled {
		room -= len(row.Data)
	}
	for room > 0 && f.paused.Load() && f.rows.Next() {
		f.spooled = append(f.spooled, f.rows.Row())
		room -= len(f.rows.Row().Data)
	}
}

// close stops both clouds' work, and records what the search cost.
func (f *feed) close() {
	if f == nil || f.closed {
		return
	}
	f.closed = true
	f.paused.Store(false)
	if f.timer != nil && !f.timer.Stop() {
		f.cancel() // spool may be waiting for a row
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.rows.Close()
	f.cancel()
	f.spooled = nil
	stats := f.rows.Stats()
	f.trace.searches = append(f.trace.searches, stats)
	f.s.server.metrics.countSearch(stats)
}
