package slrq

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// MaxBoxes is the most boxes in a trapdoor. A query may have more: they are merged
// for the clouds, and the rows that this adds are dropped here.
const MaxBoxes = protocol.MaxBoxes

// A Strategy is a way to read a table.
type Strategy string

const (
	// Auto is ByIndex while the β ranges fit about one batch, and otherwise ByFetch.
	// With no range to search it scans, and the DSP sees an early stop.
	Auto = Strategy(retrieve.Auto)
	// ByIndex runs SLRQ with both clouds.
	ByIndex = Strategy(retrieve.ByIndex)
	// ByFetch downloads the leaves that the boxes meet. The DSP sees which they are.
	ByFetch = Strategy(retrieve.ByFetch)
	// ByScan downloads the table. That shows the clouds nothing of what is sought:
	// after an early Close, the download goes on to its end in the background.
	ByScan = Strategy(retrieve.ByScan)

	// ByPIR, in Stats, says that blocks of an oblivious table were retrieved privately.
	ByPIR = Strategy(retrieve.ByPIR)
	// None, in Stats, says that no cloud was asked.
	None = Strategy(retrieve.None)
)

// A Search says which rows to read, and how.
type Search struct {
	// Boxes may be any number. Each has one Range for every key of the table.
	Boxes []Box
	// Strategy is Auto if it is empty.
	Strategy Strategy
	// Limit, if it is not zero, says that the caller will likely stop after so
	// many rows. It is only a hint.
	Limit int64
}

// Read returns exactly the rows whose keys lie in at least one of the boxes, each
// once. ctx governs the whole life of the Rows.
//
// Stored rows come in the order of the index that is used, under every strategy,
// and then the transaction's own. The exception is a forced ByIndex past one batch,
// which has the clouds' random order if there is a Limit or the rows pass 32 MiB.
//
// An oblivious table is read [ByPIR] under every Strategy but ByScan, and scanned if the
// rows are too many for that. Read then returns once all has come and has been verified.
func (tx *Tx) Read(ctx context.Context, name string, s Search) (*Rows, error) {
	v, boxes, plan, err := tx.plan(ctx, name, s)
	if err != nil {
		return nil, err
	}
	r := tx.client.newRows(ctx, v.stored, v.Now.Keys, boxes, plan, tx.reading(v))
	r.overlay(v.Writes)
	return r.start(tx.snap, s)
}

// Query reads the rows in the boxes [ByIndex], and gives them as they come, in no order.
func (tx *Tx) Query(ctx context.Context, name string, boxes ...Box) (*Rows, error) {
	return tx.Read(ctx, name, Search{Boxes: boxes, Strategy: ByIndex, Limit: 1})
}

// Scan reads all rows [ByScan].
func (tx *Tx) Scan(ctx context.Context, name string) (*Rows, error) {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	return tx.Read(ctx, name, Search{Boxes: []Box{make(Box, v.Now.Keys)}, Strategy: ByScan})
}

// Plan returns the Strategy, Index, Reason and Estimate that Read would have. It
// asks no cloud to search.
func (tx *Tx) Plan(ctx context.Context, name string, s Search) (Stats, error) {
	_, _, plan, err := tx.plan(ctx, name, s)
	return planStats(plan), err
}

func (tx *Tx) plan(ctx context.Context, name string, s Search) (v view, boxes retrieve.Boxes, plan retrieve.Plan, err error) {
	if err := s.Strategy.check(); err != nil {
		return v, boxes, plan, err
	}
	if v, err = tx.lookup(ctx, name); err != nil {
		return v, boxes, plan, err
	}
	if boxes, err = toBoxes(s.Boxes, v.Now.Keys); err != nil {
		return v, boxes, plan, err
	}
	plan, err = tx.client.plan(ctx, v.stored, boxes, s.Strategy, true)
	if len(boxes.List) > 0 {
		plan.Estimate += v.Writes.Inserts().Count
	}
	return v, boxes, plan, err
}

// check fails unless s can be asked for.
func (s Strategy) check() error {
	if !slices.Contains([]Strategy{"", Auto, ByIndex, ByFetch, ByScan}, s) {
		return fmt.Errorf("%w: a strategy is auto, index, fetch or scan, not %.20q", ErrInvalid, s)
	}
	return nil
}

// plan plans a read of t, which is nil if no stored row counts.
//
// An index that was built before SQL gave its table more keys lacks those. An exact plan
// reads only an index that has all the keys that are stored.
func (c *Client) plan(ctx context.Context, t *table.Table, boxes retrieve.Boxes, asked Strategy, exact bool) (retrieve.Plan, error) {
	switch {
	case len(boxes.List) == 0:
		return retrieve.Plan{Strategy: retrieve.None, Reason: "no row can match"}, nil
	case t == nil:
		return retrieve.Plan{Strategy: retrieve.None, Reason: "all rows are the transaction's own"}, nil
	}
	indexes, err := c.indexes(ctx, t)
	if err != nil {
		return retrieve.Plan{}, err
	}
	if exact {
		keys := t.StoredKeys()
		if n := len(boxes.Columns); n > 0 && boxes.Columns[n-1] >= keys {
			return retrieve.Plan{}, fmt.Errorf("%w: no index of the table stores range column %d", ErrInvalid, boxes.Columns[n-1])
		}
		indexes = slices.DeleteFunc(indexes, func(x retrieve.Index) bool { return x.Keys < keys })
	}
	return retrieve.Choose(indexes, t.Rows(), boxes, retrieve.Strategy(cmp.Or(asked, Auto))), nil
}

func (c *Client) indexes(ctx context.Context, t *table.Table) ([]retrieve.Index, error) {
	indexes, err := retrieve.Indexes(ctx, c.owner.Oblivious, t)
	return indexes, c.owner.WhyGone(ctx, t, err)
}

// toBoxes copies the boxes that hold anything, without the keys that none constrains.
func toBoxes(boxes []Box, keys int) (out retrieve.Boxes, err error) {
	constrained, all := make([]bool, keys), false
	for _, b := range boxes {
		if len(b) != keys {
			return out, fmt.Errorf("%w: a box has %d ranges, and its table %d range columns", ErrInvalid, len(b), keys)
		}
		whole := true
		for c, r := range b {
			if r != (Range{}) {
				constrained[c], whole = true, false
			}
		}
		all = all || whole
	}
	if all {
		return retrieve.Everything, nil
	}
	for c := range constrained {
		if constrained[c] {
			out.Columns = append(out.Columns, c)
		}
	}
	ranges := make([]retrieve.Range, 0, len(boxes)*len(out.Columns))
	for _, b := range boxes {
		if !slices.ContainsFunc(b, Range.Empty) {
			for _, c := range out.Columns {
				ranges = append(ranges, retrieve.Range{Min: b[c].min.enc, Max: b[c].max.enc, Capped: b[c].capped})
			}
			out.List, ranges = append(out.List, ranges), ranges[len(ranges):]
		}
	}
	return out, nil
}

// Count returns the number of rows. It asks no cloud to search.
func (tx *Tx) Count(ctx context.Context, name string) (int64, error) {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return 0, err
	}
	defer tx.reading(v)()
	return v.rows(), nil
}

// Edge returns a range of a column's values that is open towards its top, or its
// bottom, and likely holds at least so many rows. It grows with rows. Edge reports
// false once that would be every value, or if no index has the column. It asks no
// cloud to search.
func (tx *Tx) Edge(ctx context.Context, name string, column int, top bool, rows int64) (Range, bool, error) {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return Range{}, false, err
	}
	return tx.client.edge(ctx, v.stored, v.Now.Keys, column, top, rows)
}

// edge is Edge for a table with so many keys. t is nil if no stored row counts.
func (c *Client) edge(ctx context.Context, t *table.Table, keys, column int, top bool, rows int64) (Range, bool, error) {
	switch {
	case column < 0 || column >= keys:
		return Range{}, false, fmt.Errorf("%w: the table has no range column %d", ErrInvalid, column)
	case t == nil:
		return Range{}, false, nil
	}
	indexes, err := c.indexes(ctx, t)
	if err != nil {
		return Range{}, false, err
	}
	for _, x := range indexes {
		if axis := slices.Index(x.Columns, column); axis >= 0 {
			switch bound, ok := x.Maps[axis].Edge(top, max(rows, 0), t.Rows()); {
			case !ok:
			case top:
				return AtLeast(Key{bound}), true, nil
			default:
				return AtMost(Key{bound}), true, nil
			}
		}
	}
	return Range{}, false, nil
}
