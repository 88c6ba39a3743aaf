package table

// Rows are taken to their leaves in the tree's order, since their own would show the
// DSP which is which.

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
)

// Changes are rows to insert, and other rows to delete, each once. Of a row to delete
// only the ID and the keys are needed.
type Changes struct{ Inserts, Deletes rowset.Rows }

// Count returns the number of changes.
func (ch Changes) Count() int64 { return ch.Inserts.Count + ch.Deletes.Count }

func (v *Version) fits(ch Changes, allowance int64) bool {
	return v.weigh(ch.Inserts)+v.weigh(ch.Deletes) <= allowance
}

// divide deals changes out to n's children, and visits those that get any.
func (v *Version) divide(ctx context.Context, pool *spill.Pool, n *layout.Node, ch Changes, visit func(child int, ch Changes) error) error {
	arena := pool.NewArena()
	defer func() { arena.Release() }()
	var inserts, deletes [index.Fanout]rowset.Log
	deal := func(rows rowset.Rows, to *[index.Fanout]rowset.Log) error {
		return rows.Each(ctx, func(r Row) error { return to[n.Child(v.Point(r))].Add(arena, r) })
	}
	if err := cmp.Or(deal(ch.Inserts, &inserts), deal(ch.Deletes, &deletes)); err != nil {
		return err
	}
	for i := range n.Children {
		part := Changes{inserts[i].Rows(), deletes[i].Rows()}
		if part.Count() == ch.Count() { // as with a key that grows: keep no copy for each level
			arena.Release()
			arena = pool.NewArena()
			return visit(i, ch)
		}
		if part.Count() > 0 {
			if err := visit(i, part); err != nil {
				return err
			}
		}
	}
	return nil
}

// A group is the changes that fall in one leaf.
type group struct {
	leaf    layout.Leaf
	first   int // the number of its first bucket
	inserts []Row
	points  []index.Point // of the inserts
	deletes map[RowID]bool
}

// groups returns changes that fit in memory by the leaves below n, in order.
func (v *Version) groups(ctx context.Context, n *layout.Node, ch Changes) ([]*group, error) {
	groups := map[int]*group{}
	of := func(p index.Point) *group {
		leaf, first := n.Route(p)
		if groups[first] == nil {
			groups[first] = &group{leaf: leaf, first: first, deletes: map[RowID]bool{}}
		}
		return groups[first]
	}
	err := cmp.Or(ch.Inserts.Each(ctx, func(r Row) error {
		p := v.Point(r)
		g := of(p)
		g.inserts, g.points = append(g.inserts, r), append(g.points, p)
		return nil
	}), ch.Deletes.Each(ctx, func(r Row) error {
		of(v.Point(r)).deletes[r.ID] = true
		return nil
	}))
	return slices.SortedFunc(maps.Values(groups), func(a, b *group) int { return a.first - b.first }), err
}

// heldBy fails unless the leaf has each row that the group deletes.
func (g *group) heldBy(l *openLeaf) error {
	found := 0
	for i := 0; i < len(l.rows) && found < len(g.deletes); i++ {
		if g.deletes[l.rows[i].ID] {
			found++
		}
	}
	if found < len(g.deletes) {
		return ErrRowGone
	}
	return nil
}

// Holds fails with ErrRowGone unless v has all the rows, of which it needs the IDs and
// the keys.
func (v *Version) Holds(ctx context.Context, store Source, pool *spill.Pool, rows rowset.Rows) error {
	return v.probe(ctx, store, pool, Changes{Deletes: rows}, (*group).heldBy)
}

// Admits fails with a *Duplicate if v has a row, other than a deleted one, with the
// unique key of one of these.
func (v *Version) Admits(ctx context.Context, store Source, pool *spill.Pool, rows rowset.Rows, deleted func(RowID) (bool, error)) error {
	if !v.Index.Unique || v.Rows == 0 {
		return nil
	}
	return v.probe(ctx, store, pool, Changes{Inserts: rows}, func(g *group, l *openLeaf) error {
		byTie := map[index.Code][]Row{}
		for i, p := range g.points {
			byTie[p[v.Dims]] = append(byTie[p[v.Dims]], g.inserts[i])
		}
		for _, entry := range slices.Concat(l.Buckets...) {
			stored := l.fragments[entry.Ref]
			for _, r := range byTie[entry.Point[v.Dims]] {
				if stored.offset > 0 || !v.Index.clash(r, stored.Row) {
					continue
				}
				if gone, err := deleted(stored.ID); err != nil || !gone {
					return cmp.Or[error](err, &Duplicate{Index: v.Index.Name, Row: r})
				}
			}
		}
		return nil
	})
}

// probe opens each leaf that changes would touch, and changes nothing.
func (v *Version) probe(ctx context.Context, store Source, pool *spill.Pool, ch Changes, check func(*group, *openLeaf) error) error {
	allowance, giveBack := pool.Borrow()
	defer giveBack()
	inMemory := func(n *layout.Node, ch Changes) error {
		groups, err := v.groups(ctx, n, ch)
		if err != nil {
			return err
		}
		leaves := make([]layout.Leaf, len(groups))
		for i, g := range groups {
			leaves[i] = g.leaf
		}
		return v.readLeaves(ctx, store, leaves, func(l *openLeaf) error {
			g := groups[0]
			groups = groups[1:]
			return check(g, l)
		})
	}
	var below func(n *layout.Node, ch Changes) error
	below = func(n *layout.Node, ch Changes) error {
		switch {
		case v.fits(ch, allowance):
			return inMemory(n, ch)
		case n.Children != nil:
			return v.divide(ctx, pool, n, ch, func(i int, ch Changes) error { return below(n.Children[i], ch) })
		}
		return cmp.Or(
			inPortions(ctx, ch.Inserts, allowance, func(rows rowset.Rows) error { return inMemory(n, Changes{Inserts: rows}) }),
			inPortions(ctx, ch.Deletes, allowance, func(rows rowset.Rows) error { return inMemory(n, Changes{Deletes: rows}) }))
	}
	return below(v.Root, ch)
}

// inPortions visits rows in portions that fit the allowance.
func inPortions(ctx context.Context, rows rowset.Rows, allowance int64, visit func(rowset.Rows) error) error {
	var portion []Row
	var weight int64
	err := rows.Each(ctx, func(r Row) (err error) {
		portion = append(portion, r)
		if weight += int64(len(r.Body)) + entryBytes; weight >= allowance {
			err = visit(rowset.Of(portion...))
			portion, weight = nil, 0
		}
		return err
	})
	if err != nil {
		return err
	}
	return visit(rowset.Of(portion...))
}
