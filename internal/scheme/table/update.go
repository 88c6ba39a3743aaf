package table

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
)

const (
	// A leaf is split when it has grown to this many times the leaf size.
	splitAt = 2
	// maxSplitLeaves bounds the leaves that one split rewrites to save a level.
	maxSplitLeaves = 64
	// A subtree of up to unitLeaves is rewritten in memory as one, splits and all.
	unitLeaves = 96
	// maxExtraLevels is how far splits may deepen the tree before it has drifted.
	maxExtraLevels = 3
)

// Drifted reports whether v has changed so much since it was built that its rank
// maps, its cell size or its tree may no longer fit.
func (v *Version) Drifted() bool {
	return v.changed > max(v.builtRows/2, int64(v.LeafSize)) || v.Root.Height > v.builtHeight+maxExtraLevels
}

// worthRebuilding reports whether a write of n rows should build v afresh: it
// would touch most leaves anyway, or the tree has grown very deep.
func (v *Version) worthRebuilding(n int64) bool {
	return v.Root.Width() == 1 || n >= max(v.Rows/4, int64(v.LeafSize)) || v.Root.Height > layout.MaxHeight/2
}

// A Memo lets an Update that is tried again, with the same changes on a later
// version, keep its work on each leaf that is still there. Otherwise a large write
// would lose to small ones for ever.
type Memo map[layout.ID]layout.Leaf

// Update is the paper's Update: it returns a draft of v with the changes, in which
// each leaf that they touch is encrypted anew, whole. The memo may be nil.
func (w *Writer) Update(ctx context.Context, v *Version, ch Changes, memo Memo) (*Version, error) {
	next := *v
	next.Rows, next.changed = v.Rows+ch.Inserts.Count-ch.Deletes.Count, v.changed+ch.Count()
	return w.edit(ctx, next, func(ctx context.Context, e *edit) (*layout.Node, error) {
		e.memo = memo
		return e.update(ctx, v.Root, 0, ch)
	})
}

// update returns a subtree, which lies so many levels down, with the changes.
func (e *edit) update(ctx context.Context, n *layout.Node, depth int, ch Changes) (*layout.Node, error) {
	switch {
	case e.fits(ch, e.allowance):
		groups, err := e.groups(ctx, n, ch)
		if err != nil {
			return nil, err
		}
		r := &rewrite{edit: e, groups: groups, reader: leafReader{v: e.Version, store: e.w}}
		for _, g := range groups {
			if _, done := e.memo[g.leaf.ID]; !done {
				r.reader.leaves = append(r.reader.leaves, g.leaf)
			}
		}
		return r.subtree(ctx, n, depth, 0)
	case n.Children == nil:
		return e.rebuild(ctx, n, ch)
	}
	next := copyOf(n)
	err := e.divide(ctx, e.w.pool, n, ch, func(i int, ch Changes) (err error) {
		next.Children[i], err = e.update(ctx, n.Children[i], depth+1, ch)
		return err
	})
	if err != nil {
		return nil, err
	}
	return e.level(ctx, next), nil
}

// rebuild returns a subtree for the few leaves of n, and more changes than fit in memory.
func (e *edit) rebuild(ctx context.Context, n *layout.Node, ch Changes) (*layout.Node, error) {
	var stored []Row
	present := map[RowID]bool{}
	err := e.EachRow(ctx, e.w, n.Leaves, func(r Row) error {
		stored, present[r.ID] = append(stored, r), true
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = ch.Deletes.Each(ctx, func(r Row) error {
		if !present[r.ID] {
			return ErrRowGone
		}
		delete(present, r.ID)
		return nil
	})
	if err != nil {
		return nil, err
	}
	stored = slices.DeleteFunc(stored, func(r Row) bool { return !present[r.ID] })
	e.w.Report(ch.Deletes.Count - int64(len(stored))) // build will count the rows that stay
	return e.build(ctx, rowset.Of(stored...).Then(ch.Inserts), index.Share{Axis: n.Axis})
}

// A rewrite takes changes that fit in memory through a subtree, in order.
type rewrite struct {
	*edit
	groups []*group   // still to apply
	reader leafReader // of their leaves, but for those in the memo
}

// subtree returns n, whose first bucket has the given number, with the changes.
func (r *rewrite) subtree(ctx context.Context, n *layout.Node, depth, first int) (_ *layout.Node, err error) {
	if len(r.groups) == 0 || r.groups[0].first >= first+n.Buckets {
		return n, nil
	}
	if n.Children == nil || n.LeafCount <= unitLeaves && n.Points <= unitLeaves*r.LeafSize {
		return r.unit(ctx, clone(n), depth)
	}
	next := copyOf(n)
	for i, c := range n.Children {
		if next.Children[i], err = r.subtree(ctx, c, depth+1, first); err != nil {
			return nil, err
		}
		first += c.Buckets
	}
	return r.level(ctx, next), nil
}

func (r *rewrite) unit(ctx context.Context, top *layout.Node, depth int) (*layout.Node, error) {
	for n := range top.Nodes() {
		for i, l := range n.Leaves {
			if len(r.groups) == 0 || r.groups[0].leaf.ID != l.ID {
				continue
			}
			if done, ok := r.memo[l.ID]; ok {
				n.Leaves[i] = done
			} else if err := r.apply(ctx, r.groups[0]); err != nil {
				return nil, err
			}
			r.w.Report(int64(len(r.groups[0].inserts) + len(r.groups[0].deletes)))
			r.groups[0], r.groups = nil, r.groups[1:]
		}
	}
	// First split where that adds no level, and then wherever it is still needed.
	for _, height := range []int{r.Root.Height, layout.MaxHeight} {
		if _, err := r.balance(ctx, top, height-depth); err != nil {
			return nil, err
		}
	}
	return top, r.store(ctx, top)
}

func (r *rewrite) apply(ctx context.Context, g *group) error {
	l, err := r.reader.next(ctx)
	if err == nil {
		err = g.heldBy(l)
	}
	if err != nil {
		return err
	}
	r.adopt(l)
	if len(g.deletes) > 0 {
		l.Delete(func(entry index.Entry) bool { return g.deletes[r.fragments[entry.Ref].ID] }, r.Params())
	}
	var entries []index.Entry
	for i, row := range g.inserts {
		entries = r.appendEntries(entries, row, g.points[i])
	}
	l.Insert(entries, r.Params())
	return nil
}

func clone(n *layout.Node) *layout.Node {
	c := copyOf(n)
	for i, child := range c.Children {
		c.Children[i] = clone(child)
	}
	return c
}

// adopt makes a stored leaf dirty.
func (e *edit) adopt(l *openLeaf) {
	for _, bucket := range l.Buckets {
		for i := range bucket {
			bucket[i].Ref += uint32(len(e.fragments))
		}
	}
	e.fragments, e.dirty[l.at.ID] = append(e.fragments, l.fragments...), &l.Leaf
}

// balance splits overfull leaves by partitioning anew the lowest subtree that then
// fits in room levels. It reports whether one is left below n.
func (e *edit) balance(ctx context.Context, n *layout.Node, room int) (overfull bool, err error) {
	for i, at := range n.Leaves {
		if l := e.dirty[at.ID]; l != nil {
			n.Leaves[i].Points = l.Len()
			overfull = overfull || e.overfull(l)
		}
	}
	for _, c := range n.Children {
		below, err := e.balance(ctx, c, room-1)
		if err != nil {
			return false, err
		}
		overfull = overfull || below
	}
	if top := e.level(ctx, n); top != n {
		*n = *top
		delete(e.newNodes, n)
	}
	if !overfull || e.Params().Depth(n.Points) > room || n.Leaves == nil && n.Points > maxSplitLeaves*e.LeafSize {
		return overfull, nil
	}
	leaves := n.AllLeaves()
	clean := slices.DeleteFunc(slices.Clone(leaves), func(l layout.Leaf) bool { return e.dirty[l.ID] != nil })
	if err := e.readLeaves(ctx, e.w, clean, func(l *openLeaf) error { e.adopt(l); return nil }); err != nil {
		return false, err
	}
	var entries []index.Entry
	for _, l := range leaves {
		entries = append(entries, slices.Concat(e.dirty[l.ID].Buckets...)...)
		delete(e.dirty, l.ID)
	}
	*n, e.newNodes[n] = *e.grow(entries, index.Share{Axis: n.Axis}), true
	return false, nil
}

// overfull does not count a leaf's longest row, whose fragments cannot be parted.
func (e *edit) overfull(l *index.Leaf) bool {
	longest := 0
	for _, bucket := range l.Buckets {
		for _, entry := range bucket {
			longest = max(longest, len(e.fragments[entry.Ref].Body))
		}
	}
	return l.Len()-longest/(e.CellSize-cellOverhead) > splitAt*e.LeafSize
}
