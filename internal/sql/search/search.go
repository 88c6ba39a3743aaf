// Package search turns the conditions that the extension sends with a scan into boxes
// of keys, and describes the resulting reads for EXPLAIN.
//
// The boxes hold every row that satisfies the conditions, and may hold more. The engine
// applies every condition again.
//
// An encoded search has these fields, which the extension's search.c writes:
//
//	Byte    the strategy
//	Uint64  how many rows the caller will likely take, or 0
//	Bool    whether the scan may run again with other bounds
//	String  the session's time zone
//	Bytes   the template: the conditions without their values
//	        one bound for each parameter of the scan's own condition
//	Bool    whether join keys follow
//	        a Count of rows, each with one bound for each parameter of the join condition
//	Bool    whether a window follows, as it does in an ordered scan
package search

import (
	"bytes"
	"context"
	"math"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Search says which rows of a table a scan needs.
type Search struct {
	// Columns are the columns that the boxes constrain. They need not be indexed.
	Columns []Column
	// Boxes each have one range for each of Columns. One box without ranges stands
	// for all rows, and no box for no row.
	Boxes    []slrq.Box
	Strategy slrq.Strategy
	// Limit is a hint, as in [slrq.Search].
	Limit int64
	// Keep, unless it is nil, must be applied to every row, stored or uncommitted. It
	// takes a function that returns a column's stored value, or nil for NULL.
	Keep func(value func(attnum int) []byte) bool
	// Ordered says that the extension sorts the rows, so their order shows nothing.
	Ordered bool

	// request is what EXPLAIN describes. It is nil for a search of all rows.
	request *request
}

// A Column is a column of an indexable type. A value's key is sqltype.Key(Type, value).
type Column struct {
	Attnum int
	Type   uint32
}

// A Table is the table that is searched.
type Table interface {
	// Edge is [slrq.Tx.Edge] for the column with this attribute number.
	Edge(ctx context.Context, attnum int, top bool, rows int64) (slrq.Range, bool, error)
}

// strategies is in the order of the extension's enum SlrqStrategy.
var strategies = []slrq.Strategy{slrq.Auto, slrq.ByIndex, slrq.ByFetch, slrq.ByScan}

// maxJoinKeys is the most rows of the other side of a join that a search can have.
const maxJoinKeys = 20_000

// A request is a decoded search.
type request struct {
	*template
	strategy slrq.Strategy
	limit    int64
	repeats  bool
	zone     string
	bounds   []bound
	joined   bool
	joinKeys [][]bound
	window   *window
}

// Decode returns the search that the extension has encoded. No bytes stand for all rows
// under the strategy auto. The result does not share the bytes of encoded.
func Decode(ctx context.Context, encoded []byte, t Table) (*Search, error) {
	if len(encoded) == 0 {
		return &Search{Boxes: region.Everything(0), Strategy: slrq.Auto}, nil
	}
	r, err := decodeRequest(bytes.Clone(encoded))
	if err != nil {
		return nil, err
	}
	s := &Search{Strategy: r.strategy, Limit: r.limit, request: r}
	boxes := r.boxes(nil)
	if r.window != nil {
		var values slrq.Range
		values, _, err = r.window.find(ctx, t, boxes)
		if err != nil {
			return nil, err
		}
		boxes = r.window.narrow(boxes, values)
		s.Keep = r.window.filter(values)
		s.Ordered = true
	}
	s.Columns, s.Boxes = dropFreeColumns(r.columns, r.assumeNarrow(boxes))
	return s, nil
}

func decodeRequest(encoded []byte) (*request, error) {
	d := channel.NewDecoder(encoded)
	strategy := int(d.Byte())
	r := &request{limit: int64(min(d.Uint64(), math.MaxInt32))}
	r.repeats = d.Bool()
	r.zone = d.String()
	var err error
	r.template, err = templates.get(d.Bytes())
	if err != nil || strategy >= len(strategies) {
		return nil, channel.ErrMalformed
	}
	r.strategy = strategies[strategy]
	r.bounds = decodeBounds(d, r.own.types)
	r.joined = d.Bool()
	if r.joined {
		rows := d.Count()
		if rows > maxJoinKeys {
			return nil, channel.ErrMalformed
		}
		for ; rows > 0 && d.Err() == nil; rows-- {
			r.joinKeys = append(r.joinKeys, decodeBounds(d, r.join.types))
		}
	}
	if d.Bool() {
		r.window = decodeWindow(d, r.template)
	}
	return r, d.Finish()
}

// boxes returns the region of the conditions. It fills in labels unless that is nil.
func (r *request) boxes(labels labels) region.Region {
	e := evaluator{width: len(r.columns), zone: r.zone, labels: labels}
	boxes := e.condition(r.own, r.bounds)
	if !r.joined {
		return boxes
	}
	var matches region.Region
	for _, bounds := range r.joinKeys {
		matches = append(matches, e.condition(r.join, bounds)...)
	}
	return region.Intersect(boxes, region.Reduce(matches, maxJoinKeys))
}

// pendingColumns lists the columns that will be narrowed by values that EXPLAIN cannot
// know without running the statement.
func (r *request) pendingColumns() []int {
	columns := r.own.pendingColumns(r.bounds)
	if len(r.joinKeys) == 1 {
		columns = append(columns, r.join.pendingColumns(r.joinKeys[0])...)
	}
	if r.window != nil && r.window.pending {
		columns = append(columns, r.window.column)
	}
	return columns
}

// assumeNarrow takes each pending column to be narrowed to one value. That is the read
// which shows the clouds most, so EXPLAIN does not report less than the run will show.
func (r *request) assumeNarrow(boxes region.Region) region.Region {
	for _, column := range r.pendingColumns() {
		for _, box := range boxes {
			lo, _ := box[column].Bounds()
			if lo.IsNull() {
				lo = slrq.Text("")
			}
			box[column] = slrq.Equal(lo)
		}
	}
	return boxes
}

// dropFreeColumns leaves out the columns that no box constrains.
func dropFreeColumns(columns []Column, boxes region.Region) ([]Column, []slrq.Box) {
	if region.IsEverything(boxes) {
		return nil, region.Everything(0)
	}
	columns = slices.Clone(columns)
	for c := len(columns) - 1; c >= 0; c-- {
		if slices.ContainsFunc(boxes, func(box slrq.Box) bool { return box[c] != slrq.Range{} }) {
			continue
		}
		columns = slices.Delete(columns, c, c+1)
		for i := range boxes {
			boxes[i] = slices.Delete(boxes[i], c, c+1)
		}
	}
	return columns, boxes
}
