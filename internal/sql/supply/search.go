package supply

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

// How long a search may be kept waiting by a portal that is suspended, and by a
// client that does not take its rows.
const (
	SuspendedPatience = time.Second
	StalledPatience   = 15 * time.Second
)

var errStopped = errors.New("the statement has ended")

// A Read says which rows of a table to find.
type Read struct {
	Table *schema.Table
	slrq.Search
	// Refs says that the rows must be fit to delete or to lock.
	Refs bool
	// Reason, if set, replaces the library's.
	Reason string
	Trace  *audit.Trace
}

// A Search is a read under way. It may outlive the step that began it.
type Search struct {
	Read
	supplier *Supplier
	rows     *slrq.Rows
	index    bool
	cancel   context.CancelFunc

	paused  atomic.Bool
	mu      sync.Mutex // held while rows are taken
	timer   *time.Timer
	spooled []slrq.Row
	closed  bool
}

// Start begins a read. ctx bounds only the wait for that.
func (s *Supplier) Start(ctx context.Context, view *slrq.Tx, r Read) (_ *Search, err error) {
	life, cancel := context.WithCancel(s.Life)
	defer context.AfterFunc(ctx, cancel)()
	x := &Search{Read: r, supplier: s, cancel: cancel}
	if x.rows, err = view.Read(life, r.Table.StoredName(), r.Search); err != nil {
		cancel()
		return nil, err
	}
	x.index = x.rows.Stats().Strategy == slrq.ByIndex
	return x, nil
}

// Each gives rows to take until that reports it has enough, or there are no more. A
// row is valid only during the call.
func (x *Search) Each(ctx context.Context, take func(slrq.Row) (enough bool, err error)) (ended bool, err error) {
	defer context.AfterFunc(ctx, x.cancel)()
	x.paused.Store(false)
	x.mu.Lock()
	defer x.mu.Unlock()
	for !x.closed {
		var row slrq.Row
		switch {
		case len(x.spooled) > 0:
			row, x.spooled = x.spooled[0], x.spooled[1:]
		case !x.rows.Next():
			return true, x.rows.Err()
		case x.Refs:
			row = x.rows.Row()
		default:
			row.Data = x.rows.Data()
		}
		if enough, err := take(row); enough || err != nil {
			return false, err
		}
	}
	return false, errStopped
}

// unread puts rows back, to be given first.
func (x *Search) unread(rows []slrq.Row) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.spooled = append(rows, x.spooled...)
}

// Pause says that it is up to the client when more rows are wanted. Only so many
// searches of the index run at once, so one that is left waiting is read into
// memory, up to the cap, and gives up its place.
func (x *Search) Pause(patience time.Duration) {
	if x == nil || !x.index {
		return
	}
	x.paused.Store(false)
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.paused.Store(true); x.timer == nil {
		x.timer = time.AfterFunc(patience, x.spool)
	} else {
		x.timer.Reset(patience)
	}
}

func (x *Search) spool() {
	defer x.supplier.survive()
	x.mu.Lock()
	defer x.mu.Unlock()
	room := x.supplier.MaxHeld
	for _, row := range x.spooled {
		room -= len(row.Data)
	}
	for room > 0 && x.paused.Load() && !x.closed && x.rows.Next() {
		x.spooled = append(x.spooled, x.rows.Row())
		room -= len(x.rows.Data())
	}
}

// Close stops both clouds' work, and records what the search cost. Any goroutine may call it.
func (x *Search) Close() {
	if x == nil {
		return
	}
	if x.paused.Store(false); !x.mu.TryLock() {
		x.cancel() // another goroutine may be waiting for a row
		x.mu.Lock()
	}
	defer x.mu.Unlock()
	if x.closed {
		return
	}
	if x.closed, x.spooled = true, nil; x.timer != nil {
		x.timer.Stop()
	}
	x.rows.Close()
	x.cancel()
	stats := x.rows.Stats()
	stats.Reason = cmp.Or(x.Reason, stats.Reason)
	x.Trace.Searched(x.Table.Label(), stats)
}
