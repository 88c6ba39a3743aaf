package search

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// maxWindowRows is more rows than a table can have. It keeps sums from overflowing.
const maxWindowRows = 1 << 48

// A window is one step of an ordered scan: the next rows in the order of one column. The
// extension sorts each window. A window holds all rows of a key or none, and the next
// window starts after that key, so keys need not be injective.
//
// Its fields are encoded in this order, by the extension's search.c.
type window struct {
	// column is a Uint16 place among the template's columns.
	column int
	// top says that the greatest values come first.
	top bool
	// nulls says that this window includes the rows in which the column is NULL.
	nulls bool
	// pending says that EXPLAIN asks about the scan's windows in general.
	pending bool
	// wanted is the Uint64 number of rows that the statement takes, or 0 if that is not known.
	wanted int64
	// rows is the Uint64 number of the table's rows to span, or 0 for all that are left.
	rows int64
	// after is the key of the Value that was returned last. It is NULL at the start.
	after slrq.Key

	of    Column
	width int
}

func decodeWindow(d *channel.Decoder, t *template) *window {
	w := &window{column: int(d.Uint16()), width: len(t.columns)}
	if w.column >= w.width {
		d.Fail()
		return nil
	}
	w.of = t.columns[w.column]
	w.top = d.Bool()
	w.nulls = d.Bool()
	w.pending = d.Bool()
	w.wanted = int64(min(d.Uint64(), maxWindowRows))
	w.rows = int64(min(d.Uint64(), maxWindowRows))
	var err error
	w.after, err = sqltype.Key(w.of.Type, d.Value())
	if err != nil {
		d.Fail()
	}
	return w
}

// IsLastWindow reports whether an ordered scan's window would span all the values that
// are left. It asks no cloud to search.
func IsLastWindow(ctx context.Context, encoded []byte, t Table) (bool, error) {
	r, err := decodeRequest(encoded)
	if err != nil || r.window == nil {
		return false, channel.ErrMalformed
	}
	_, last, err := r.window.find(ctx, t, r.boxes(nil))
	return last, err
}

// find returns the window's range of values, and reports whether the boxes have no value
// beyond it.
func (w *window) find(ctx context.Context, t Table, boxes region.Region) (_ slrq.Range, last bool, err error) {
	rest := slrq.NotNull()
	switch {
	case w.after.IsNull():
	case w.top:
		rest = slrq.AtMost(w.after)
	default:
		rest = slrq.AtLeast(w.after)
	}
	var left []slrq.Range
	for _, box := range boxes {
		values := box[w.column].Intersect(rest)
		if !values.Empty() {
			left = append(left, values)
		}
	}
	if w.rows == 0 || w.pending || len(left) == 0 {
		return rest, true, nil
	}
	skipped, err := w.rowsBefore(ctx, t, left)
	if err != nil {
		return rest, false, err
	}
	edge, ok, err := t.Edge(ctx, w.of.Attnum, w.top, skipped+w.rows)
	if !ok || err != nil {
		return rest, true, err
	}
	last = !slices.ContainsFunc(left, func(values slrq.Range) bool { return values.Intersect(edge) != values })
	return rest.Intersect(edge), last, nil
}

// rowsBefore estimates by bisection how many of the table's rows come before the ranges.
func (w *window) rowsBefore(ctx context.Context, t Table, ranges []slrq.Range) (int64, error) {
	var short, long int64 // an edge of short rows misses the ranges, and one of long rows meets them
	for reach := int64(0); reach < maxWindowRows; {
		edge, ok, err := t.Edge(ctx, w.of.Attnum, w.top, reach)
		if err != nil {
			return 0, err
		}
		meets := !ok || slices.ContainsFunc(ranges, func(values slrq.Range) bool { return !values.Intersect(edge).Empty() })
		if meets {
			long = reach
		} else {
			short = reach
		}
		switch {
		case !meets && long == 0:
			reach = 8*reach + w.rows
		case long-short <= max(w.rows/2, 1):
			return long, nil
		default:
			reach = (short + long) / 2
		}
	}
	return maxWindowRows, nil
}

// narrow returns the part of the boxes that lies in the window.
func (w *window) narrow(boxes region.Region, values slrq.Range) region.Region {
	if values == slrq.NotNull() {
		return boxes // an index is of no use in leaving out NULLs alone
	}
	var span region.Region
	if !values.Empty() {
		span = region.Of(w.width, w.column, values)
	}
	if w.nulls {
		span = append(span, region.Of(w.width, w.column, slrq.IsNull())...)
	}
	return region.Intersect(boxes, span)
}

// filter returns the exact test of the window. Boxes are not exact, as they may be merged.
func (w *window) filter(values slrq.Range) func(func(int) []byte) bool {
	return func(value func(attnum int) []byte) bool {
		key, err := sqltype.Key(w.of.Type, value(w.of.Attnum))
		switch {
		case err != nil:
			return true // the engine reports a value that it cannot read
		case key.IsNull():
			return w.nulls
		}
		return key != w.after && values.Contains(key)
	}
}
