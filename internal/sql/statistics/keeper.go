package statistics

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// minRows is the size below which only ANALYZE gives a table statistics.
	minRows = 500
	// changedShare is the share of a table's rows that must change before a refresh.
	changedShare = 0.1
	// minInterval is the least time between automatic refreshes, unless the table's size
	// has doubled or halved.
	minInterval = 5 * time.Second
	// briefWait is the longest that a refresh holds up the planning of joins.
	briefWait = 2 * time.Second
	// memory is how long the outcome of a refresh is remembered. After a failure, the next
	// automatic refresh waits so long.
	memory = time.Minute
	// writtenCounter names the counter with which package mvcc numbers row versions.
	writtenCounter = "rows"
	// maxRunning is the most refreshes that download at once.
	maxRunning = 2
)

// A Keeper refreshes tables' statistics in the background. It is safe for concurrent use.
type Keeper struct {
	store   *stored.Store
	logger  *slog.Logger
	life    context.Context
	stop    context.CancelFunc
	running chan struct{}
	workers sync.WaitGroup

	mu sync.Mutex
	// refreshes has the latest refresh of each table, by the table's ID.
	refreshes map[string]*refresh
	// unstored has the statistics that are only kept in memory, by the table's ID.
	unstored map[string]*Statistics
}

type refresh struct {
	began time.Time
	done  chan struct{}
	// The other fields are set before done is closed.
	ended  time.Time
	result *Statistics
	err    error
}

func (r *refresh) isDone() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// NewKeeper returns a keeper, which the caller must close.
func NewKeeper(store *stored.Store, logger *slog.Logger) *Keeper {
	k := &Keeper{
		store: store, logger: logger, running: make(chan struct{}, maxRunning),
		refreshes: map[string]*refresh{}, unstored: map[string]*Statistics{},
	}
	k.life, k.stop = context.WithCancel(context.Background())
	return k
}

// Close stops the refreshes that are under way.
func (k *Keeper) Close() {
	k.mu.Lock()
	k.stop()
	k.mu.Unlock()
	k.workers.Wait()
}

// Current returns a table's newest statistics, or nil if it has none.
func (k *Keeper) Current(ctx context.Context, table *stored.Table, shape *layout.Shape) (*Statistics, error) {
	data, err := table.Statistics(ctx)
	if err != nil {
		return nil, err
	}
	s, _ := decode(data) // statistics that cannot be read are made again

	// The caller's version of the table may be older than the last refresh.
	k.mu.Lock()
	r := k.refreshes[table.ID]
	unstored := k.unstored[table.ID]
	k.mu.Unlock()
	if unstored.Stamp() > s.Stamp() {
		s = unstored
	}
	if r != nil && r.isDone() && r.result.Stamp() > s.Stamp() {
		s = r.result
	}
	if s == nil || s.lineage != shape.Lineage {
		return nil, nil
	}
	return s, nil
}

// Outdated reports whether a table has changed enough for an automatic refresh. s may be nil.
func (s *Statistics) Outdated(table *stored.Table) bool {
	switch {
	case s == nil:
		return table.Rows >= minRows
	case s.generation >= table.Generation || max(s.rows, table.Rows) < minRows:
		return false
	case s.misleads(table):
		return true
	}
	changed := max(table.Counters[writtenCounter]-s.written, s.rows-table.Rows)
	return float64(changed) > changedShare*float64(s.rows) && time.Since(time.Unix(0, s.made)).Abs() > minInterval
}

// misleads reports whether the statistics are missing, or of a table of quite another size.
func (s *Statistics) misleads(table *stored.Table) bool {
	return s == nil || table.Rows > 2*s.rows || s.rows > 2*table.Rows
}

// Refresh starts an automatic refresh if the statistics are outdated. With wait, it waits
// briefly if the present statistics would mislead the planner. A refresh that fails is
// only logged.
func (k *Keeper) Refresh(ctx context.Context, table *stored.Table, shape *layout.Shape, wait bool) error {
	s, err := k.Current(ctx, table, shape)
	if err != nil || !s.Outdated(table) {
		return err
	}
	r := k.start(table.ID, shape, false)
	if !wait || !s.misleads(table) {
		return nil
	}
	timer := time.NewTimer(time.Until(r.began.Add(briefWait)))
	defer timer.Stop()
	select {
	case <-r.done:
	case <-timer.C:
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// Analyze returns once the statistics describe this version of the table, or a later version.
func (k *Keeper) Analyze(ctx context.Context, table *stored.Table, shape *layout.Shape) error {
	// The first refresh may have been under way already, with an earlier version.
	for range 2 {
		s, err := k.Current(ctx, table, shape)
		upToDate := s != nil && s.generation >= table.Generation && s.slots() >= shape.Slots
		if err != nil || upToDate || table.Rows == 0 {
			return err
		}
		r := k.start(table.ID, shape, true)
		select {
		case <-r.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if r.err != nil {
			return r.err
		}
	}
	return nil
}

// start begins a refresh, or returns the refresh that is under way. Without retry, it
// also returns a refresh that has failed lately.
func (k *Keeper) start(id string, shape *layout.Shape, retry bool) *refresh {
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.refreshes, func(_ string, r *refresh) bool { return r.isDone() && time.Since(r.ended) > memory })
	r := k.refreshes[id]
	if r != nil && (!r.isDone() || r.err != nil && !retry) {
		return r
	}
	r = &refresh{began: time.Now(), done: make(chan struct{}), err: k.life.Err()}
	if r.err != nil {
		close(r.done)
		return r
	}
	k.refreshes[id] = r
	k.workers.Add(1)
	go func() {
		defer k.workers.Done()
		defer close(r.done)
		k.running <- struct{}{}
		r.result, r.err = k.compute(id, shape)
		<-k.running
		r.ended = time.Now()
		if r.err != nil && k.life.Err() == nil {
			k.logger.Warn("cannot refresh a table's statistics", "table", shape.Name, "error", r.err)
		}
	}()
	return r
}

// compute makes and stores the statistics of a table's newest version. It returns nil if
// the table has been dropped or rewritten.
func (k *Keeper) compute(id string, shape *layout.Shape) (*Statistics, error) {
	data, err := k.download(id, shape)
	// Storing anything raises the store's format, which locks out the proxies of earlier
	// releases. A mere query must not do that, so a table that such a proxy has defined
	// has its statistics in memory.
	inMemory := shape.Registered != nil && shape.Registered.Table.Version < schema.Version
	if data != nil && !inMemory {
		err = k.store.PutStatistics(k.life, id, data, len(data))
	}
	switch {
	case errors.Is(err, slrq.ErrNoTable), data == nil && err == nil:
		return nil, nil
	case err != nil:
		return nil, err
	}
	s, err := decode(data)
	k.mu.Lock()
	defer k.mu.Unlock()
	if inMemory {
		k.unstored[id] = s
	} else {
		delete(k.unstored, id)
	}
	return s, err
}

// download reads the whole table, and returns its encoded statistics.
func (k *Keeper) download(id string, shape *layout.Shape) ([]byte, error) {
	snapshot, err := k.store.Snapshot(k.life)
	if err != nil {
		return nil, err
	}
	defer snapshot.Release()
	table, err := snapshot.Table(k.life, id)
	if err != nil {
		return nil, err
	}
	definition, err := layout.Parse(table.Meta)
	if err != nil || definition.Lineage != shape.Lineage {
		return nil, err
	}
	rows, err := table.Read(k.life, slrq.Search{Boxes: []slrq.Box{make(slrq.Box, table.Keys)}})
	if err != nil {
		return nil, err
	}
	defer rows.Close()

	types := make([]uint32, shape.Slots)
	for _, column := range shape.Columns {
		if column.Slot >= 0 {
			types[column.Slot] = column.Type
		}
	}
	// The clouds can tell plans apart. So the plans for an oblivious table must not depend
	// on how common the values in a statement are, and its statistics quote no values.
	c := newCollector(types, !table.Oblivious)
	values := make([][]byte, shape.Slots)
	for rows.Next() {
		err = shape.Split(values, rows.Data())
		if err != nil {
			return nil, err
		}
		c.add(values)
	}
	if rows.Err() != nil {
		return nil, rows.Err()
	}
	h := header{shape.Lineage, time.Now().UnixNano(), table.Generation, table.Rows, table.Counters[writtenCounter]}
	return encode(h, c.finish()), nil
}
