package retrieve

// Many small reads of one version of a table, as a nested loop or a key check makes them.
//
// On a table that is not oblivious, each read fetches the leaves that no earlier read has,
// so the DSP sees what it would of a fetch, less the repeats. An oblivious table has no such
// cache, since a missing retrieval would show a repeat. Either way, once the requests have
// cost a good part of what the rest of the index would, that is downloaded instead.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// An index is downloaded once requests have taken 1/patience of the time that it would.
const patience = 4

// Lookups reads one version of a table, whose snapshot its user holds. It is not safe for
// concurrent use, but any number of its Cursors may be open. It must be closed.
type Lookups struct {
	clouds *Clouds
	host   *oblivious.Host
	table  *table.Table
	arena  *spill.Arena

	indexes []Index
	cached  []cachedIndex
	spent   []time.Duration // on the requests to each index
	// retrievals are the private ones that have been made.
	retrievals []retrieval
	noRoom     bool // a cloud cannot hold the blocks, so each retrieval would be a scan
}

// NewLookups returns the lookups of a table. It asks no cloud yet.
func (c *Clouds) NewLookups(h *oblivious.Host, t *table.Table) *Lookups {
	return &Lookups{clouds: c, host: h, table: t, arena: h.Pool.NewArena()}
}

func (l *Lookups) open(ctx context.Context) error {
	if l.indexes != nil {
		return nil
	}
	indexes, err := Indexes(ctx, l.host, l.table)
	if err != nil {
		return err
	}
	l.indexes, l.cached, l.spent = indexes, make([]cachedIndex, len(indexes)), make([]time.Duration, len(indexes))
	return nil
}

// A Cursor is the rows of one lookup. It must be closed, and may outlast its Lookups.
type Cursor struct {
	// Plan and Cost say what the clouds were asked. The Strategy is None if nothing.
	Plan Plan
	Cost Cost

	sieve   *Sieve
	source  Source
	batch   []table.Row
	release func()
}

// Next returns the next row and its data, which last until the next call, or io.EOF.
func (c *Cursor) Next(ctx context.Context) (table.Row, []byte, error) {
	for {
		for len(c.batch) > 0 {
			row := c.batch[0]
			c.batch = c.batch[1:]
			if data, in, err := c.sieve.Pass(row); in || err != nil {
				return row, data, err
			}
		}
		err := ctx.Err()
		if err == nil {
			c.batch, err = c.source()
		}
		if err != nil {
			return table.Row{}, nil, err
		}
	}
}

// Close frees what the cursor holds. It must be called once.
func (c *Cursor) Close() { c.release() }

// Read returns the rows in the boxes, and more if the index that it reads lacks a key
// that they constrain.
func (l *Lookups) Read(ctx context.Context, boxes Boxes) (*Cursor, error) {
	if len(boxes.List) == 0 {
		return &Cursor{Plan: Plan{Strategy: None, Reason: "no row can match"}, source: rowset.Rows{}.Open(), release: func() {}}, nil
	}
	if err := l.open(ctx); err != nil {
		return nil, err
	}
	best, leaves := l.choose(boxes)
	return l.read(ctx, best, leaves, boxes)
}

// choose returns the index in which the boxes cost least, and the leaves that they meet.
func (l *Lookups) choose(boxes Boxes) (best int, leaves []leafAt) {
	best = -1
	for i, x := range l.indexes {
		codes, narrows := x.codes(boxes)
		if !narrows {
			continue
		}
		met := x.leavesIn(codes)
		if best < 0 || x.costOf(met) < l.indexes[best].costOf(leaves) {
			best, leaves = i, met
		}
	}
	if best >= 0 {
		return best, leaves
	}
	best = max(0, slices.IndexFunc(l.cached, func(c cachedIndex) bool { return c.whole }))
	return best, l.indexes[best].allLeaves()
}

// Find returns the rows that have one of some keys in an index. Each key has a value, none
// of them NULL, for each of the index's Columns and then each of its Also.
func (l *Lookups) Find(ctx context.Context, place int, keys [][]string, visit func(which int, id table.RowID, data []byte) error) error {
	if len(keys) == 0 {
		return nil
	}
	if err := l.open(ctx); err != nil {
		return err
	}
	spec, x := l.table.Stored()[place], l.indexes[place]
	columns := slices.Concat(spec.Columns, spec.Also)
	boxes := pointBoxes(columns, keys)
	var leaves []leafAt
	if spec.Unique {
		leaves = x.leavesOfKeys(columns, keys)
	} else {
		codes, _ := x.codes(boxes)
		leaves = x.leavesIn(codes)
	}
	cursor, err := l.read(ctx, place, leaves, boxes)
	if err != nil {
		return err
	}
	defer cursor.Close()

	sought := make(map[string][]int, len(keys))
	var joined []byte
	for which, key := range keys {
		joined = joined[:0]
		for _, value := range key {
			joined = rowset.AppendKey(joined, value)
		}
		sought[string(joined)] = append(sought[string(joined)], which)
	}
	for {
		row, data, err := cursor.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		joined = joined[:0]
		for _, column := range columns {
			joined = rowset.AppendKey(joined, string(row.Key(column)))
		}
		for _, which := range sought[string(joined)] {
			if err := visit(which, row.ID, data); err != nil {
				return err
			}
		}
	}
}

// pointBoxes returns a box for each key, whose values are those of some columns. Of a
// column that is named twice, it takes the first value.
func pointBoxes(columns []int, keys [][]string) Boxes {
	boxes := Boxes{Columns: slices.Compact(slices.Sorted(slices.Values(columns))), List: make([][]Range, len(keys))}
	ranges := make([]Range, 0, len(keys)*len(boxes.Columns))
	for i, key := range keys {
		for _, column := range boxes.Columns {
			value := key[slices.Index(columns, column)]
			ranges = append(ranges, Range{Min: value, Max: value, Capped: true})
		}
		boxes.List[i], ranges = ranges, ranges[len(ranges):]
	}
	return boxes
}

// read returns the rows in some leaves of an index that lie in the boxes.
func (l *Lookups) read(ctx context.Context, place int, leaves []leafAt, boxes Boxes) (*Cursor, error) {
	x, cached := l.indexes[place], &l.cached[place]
	c := &Cursor{
		Plan:  Plan{Strategy: None, Reason: "earlier lookups have downloaded the leaves in range", Index: Index{Name: x.Name}},
		sieve: NewSieve(boxes, x.Keys),
	}
	var err error
	switch {
	case cached.whole:
	case x.SLS != nil:
		err = l.fetchMissing(ctx, place, leaves, c)
	default:
		c.Plan = x.planOf(leaves)
		c.Plan.Class = x.Blocks.Class(c.Plan.Runs)
		if c.Plan.Class != pir.Scan && !l.worthScanning(place) {
			return c, l.retrieve(ctx, place, c)
		}
		err = l.scanBlocks(ctx, place, c)
	}
	if err != nil {
		return nil, err
	}
	l.arena.Retain()
	c.source, c.release = cached.source(leaves, c.sieve), l.arena.Release
	return c, nil
}

// fetchMissing downloads those of some leaves that are not cached, or all that are not.
func (l *Lookups) fetchMissing(ctx context.Context, place int, leaves []leafAt, c *Cursor) error {
	x, cached := l.indexes[place], &l.cached[place]
	has := func(leaf leafAt) bool {
		_, ok := cached.leaves[leaf.first]
		return ok
	}
	if !slices.ContainsFunc(leaves, func(leaf leafAt) bool { return !has(leaf) }) {
		return nil
	}
	reason := "it is one of many lookups"
	rest := int64(x.Root.Buckets-cached.buckets) * int64(x.SLS.CellsSize())
	if l.spent[place]*patience >= l.clouds.Link.Time(rest) {
		leaves, reason = x.allLeaves(), "so many lookups cost more than the rest of the index"
	}
	missing := slices.DeleteFunc(slices.Clone(leaves), has)
	c.Plan = x.planOf(missing)
	c.Plan.Strategy, c.Plan.Reason = ByFetch, reason
	if c.Plan.buckets == x.Root.Buckets && place == 0 {
		c.Plan.Strategy = ByScan
	}

	start := time.Now()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	g := &gatherer{arena: l.arena, leaves: map[int][]*piece{}}
	// The rows come in the order of their leaves, each of which has a known number of points.
	at, left := -1, 0
	err := each(l.clouds.Fetch(ctx, x.SLS, c.Plan.Runs, false, &c.Cost, func() {}), func(r table.Row) error {
		for left == 0 && at+1 < len(missing) {
			at++
			left = missing[at].points
		}
		left -= x.SLS.Points(r)
		if left < 0 {
			return errPoints
		}
		return g.add(missing[at].first, r)
	})
	if err == nil {
		err = g.flush()
	}
	if err != nil {
		return err
	}
	if left > 0 || slices.ContainsFunc(missing[at+1:], func(leaf leafAt) bool { return leaf.points > 0 }) {
		return errPoints
	}
	if cached.leaves == nil {
		cached.leaves = map[int][]*piece{}
	}
	for _, leaf := range missing {
		cached.leaves[leaf.first] = g.leaves[leaf.first]
	}
	cached.buckets += c.Plan.buckets
	cached.whole = cached.buckets == x.Root.Buckets
	l.spent[place] += time.Since(start)
	return nil
}

var errPoints = fmt.Errorf("%w: a leaf does not hold the count of points that the manifest gives", layout.ErrCorrupt)

// each visits all rows of a source.
func each(source Source, visit func(table.Row) error) error {
	for {
		rows, err := source()
		if errors.Is(err, io.EOF) {
			return nil
		}
		for i := 0; i < len(rows) && err == nil; i++ {
			err = visit(rows[i])
		}
		if err != nil {
			return err
		}
	}
}

// Pad pads the count of private retrievals so far, and starts a new count.
func (l *Lookups) Pad() {
	// All rows have been served, and a cloud that fails now can only spoil the padding.
	_ = l.pad(l.clouds.Life)
	l.retrievals = nil
}

// Close pads the count of private retrievals, and frees the cache once no Cursor is open.
// It must be called once.
func (l *Lookups) Close() {
	l.Pad()
	l.arena.Release()
}
