package supply

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// FewRows is the estimate under which a read is not worth narrowing further.
	FewRows = 500
	// endBytes bounds the rows that are read from the ends of a table's columns.
	endBytes = 16 << 20
)

// Estimate guesses how many rows are in the boxes. It asks no cloud.
func Estimate(ctx context.Context, view *slrq.Tx, x *plan.Search, boxes region.Region) (int64, error) {
	stats, err := view.Plan(ctx, x.Table.StoredName(), slrq.Search{Boxes: boxes, Strategy: slrq.ByFetch})
	return stats.Estimate, err
}

// gatherEnds fills the batch with the rows at each of a search's ends. It reports false
// if they would be too many, and the whole search should be run instead.
func (g *gathering) gatherEnds(ctx context.Context, view *slrq.Tx, x *plan.Search, batch *schema.Batch) (bool, error) {
	seen := map[string]bool{}
	for _, end := range x.Ends {
		rows, ok, err := g.readEnd(ctx, view, x, end)
		if !ok || err != nil {
			return false, err
		}
		for _, row := range rows {
			if ref := string(row.AppendRef(nil)); !seen[ref] {
				seen[ref] = true
				if err := batch.Add(row.Data, x.Use.Needs); err != nil {
					return false, err
				}
			}
		}
	}
	return batch.Size() <= g.room, nil
}

// readEnd widens a range at one end of a column until it has enough rows that pass the
// filter. Any other row has a key beyond the range, so it sorts after all of those.
func (g *gathering) readEnd(ctx context.Context, view *slrq.Tx, x *plan.Search, end plan.End) (rows []slrq.Row, ok bool, err error) {
	all, err := Estimate(ctx, view, x, end.Boxes)
	wanted := 2 * end.Rows
	if end.Count != "" && err == nil {
		wanted, err = filteredReach(ctx, view, x, end, all)
	}
	for err == nil && all > FewRows && wanted < all/3 {
		var boxes region.Region
		if boxes, ok, err = edge(ctx, view, x, end, wanted); !ok || err != nil {
			break
		}
		if end.Nulls {
			boxes = append(boxes, region.Intersect(end.Boxes, region.Of(len(x.Layout.Keys), end.Key, slrq.IsNull()))...)
		}
		read := ReadOf(g.plan, x, g.trace)
		read.Boxes, read.Refs = boxes, true
		search, err := g.Start(ctx, view, read)
		if err != nil {
			return nil, false, err
		}
		batch := g.plan.Stubs[x.Relation].NewBatch()
		rows = rows[:0]
		size := 0
		ended, err := search.Each(ctx, func(row slrq.Row) (bool, error) {
			rows, size = append(rows, row), size+len(row.Data)+64
			return size > endBytes, batch.Add(row.Data, x.Use.Needs)
		})
		if search.Close(); !ended || err != nil {
			return nil, false, err
		}
		passed := int64(len(rows))
		if end.Count != "" && passed >= end.Rows {
			counted, err := g.Engine.Evaluate(link.Call{}.With(end.Count, batch.Value()))
			if err != nil {
				return nil, false, pgerr.Unplaced(err)
			}
			passed = int64(binary.BigEndian.Uint64(counted[0][0].Data))
		}
		if passed >= end.Rows {
			return rows, true, nil
		}
		wanted = max(wanted, int64(len(rows))) * min(max(4, 2*end.Rows/max(passed, 1)), 32)
	}
	return nil, false, err
}

// filteredReach returns how many rows to ask for first, when a filter will reject some.
// In an index of several columns even a thin edge meets many leaves. They are downloaded
// whole, so taking more of their rows costs little beside having to come back for them.
func filteredReach(ctx context.Context, view *slrq.Tx, x *plan.Search, end plan.End, all int64) (int64, error) {
	wanted := max(16*end.Rows, FewRows)
	if wanted >= all/3 {
		return wanted, nil
	}
	boxes, ok, err := edge(ctx, view, x, end, wanted)
	if !ok || err != nil {
		return wanted, err
	}
	thin, errThin := view.Plan(ctx, x.Table.StoredName(), slrq.Search{Boxes: boxes, Strategy: slrq.ByFetch})
	whole, errWhole := view.Plan(ctx, x.Table.StoredName(), slrq.Search{Boxes: end.Boxes, Strategy: slrq.ByFetch})
	table, err := view.Table(ctx, x.Table.StoredName())
	downloaded := all * int64(thin.Leaves) / int64(max(whole.Leaves, 1))
	room := endBytes / 2 * table.Rows / max(table.Bytes, 1)
	return max(wanted, min(downloaded/16, room)), errors.Join(errThin, errWhole, err)
}

// edge returns the part of an end's boxes, nearest that end, that likely has so many rows.
func edge(ctx context.Context, view *slrq.Tx, x *plan.Search, end plan.End, wanted int64) (best region.Region, ok bool, err error) {
	// The boxes may start far from the column's end, so search for how far to reach.
	for short, long, reach := int64(0), int64(0), wanted; long == 0 || long-short > wanted; {
		r, within, err := view.Edge(ctx, x.Table.StoredName(), end.Key, end.Top, reach)
		var boxes region.Region
		estimate := wanted
		if within && err == nil {
			boxes = region.Intersect(end.Boxes, region.Of(len(x.Layout.Keys), end.Key, r))
			if !region.IsEverything(end.Boxes) {
				estimate, err = Estimate(ctx, view, x, boxes)
			}
		}
		switch {
		case err != nil:
			return nil, false, err
		case estimate < wanted:
			short = reach
		default:
			long, best, ok = reach, boxes, within
		}
		if reach = (short + long) / 2; long == 0 {
			reach = 8 * short
		}
	}
	return best, ok, nil
}
