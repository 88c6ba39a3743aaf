package table

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

const (
	// A leaf is split when it has grown to this many times the leaf size.
	splitAt = 2
	// maxSplitLeaves bounds the leaves that one split rewrites to save a level.
	maxSplitLeaves = 64
	// maxExtraLevels is how far splits may deepen the tree before it has drifted.
	maxExtraLevels = 3
)

// Drifted reports whether v has changed so much since it was built that its rank
// maps, its cell size or its tree may no longer fit.
func (v *Version) Drifted() bool {
	return v.changed > max(v.builtRows/2, int64(v.LeafSize)) || v.Root.Height > v.builtHeight+maxExtraLevels
}

// SameBuild reports whether v and other come from one build.
func (v *Version) SameBuild(other *Version) bool { return v.ranks.id == other.ranks.id }

// WorthRebuilding reports whether a write of n rows should build v afresh: it
// would touch most leaves anyway, or the tree has grown very deep.
func (v *Version) WorthRebuilding(n int) bool {
	return v.Root.Width() == 1 || int64(n) >= max(v.Rows/4, int64(v.LeafSize)) || v.Root.Height > layout.MaxHeight/2
}

// A Memo lets an Update that is tried again, with the same changes on a later
// version, keep its work on each leaf that is still there. Otherwise a large write
// would lose to small ones for ever.
type Memo map[layout.ID]layout.Leaf

// Update is the paper's Update: it returns a draft of v with the changes, in which
// each leaf that they touch is encrypted anew, whole. Of a row to delete it needs
// the ID and the keys.
func (w *Writer) Update(ctx context.Context, v *Version, inserts, deletes []Row, memo Memo) (*Version, error) {
	e := w.edit(*v)
	e.Root, e.memo = clone(v.Root), memo
	added, gone := map[layout.ID][]index.Entry{}, map[layout.ID]map[RowID]bool{}
	for _, r := range inserts {
		p := v.Point(r)
		leaf, _ := v.Root.Route(p)
		added[leaf.ID] = e.appendEntries(added[leaf.ID], r, p)
	}
	for _, r := range deletes {
		leaf, _ := v.Root.Route(v.Point(r))
		if gone[leaf.ID] == nil {
			gone[leaf.ID] = map[RowID]bool{}
		}
		gone[leaf.ID][r.ID] = true
	}
	e.Rows, e.changed = e.Rows+int64(len(inserts)), e.changed+int64(len(inserts))

	// In the tree's order, since that of the rows would show the DSP which is which.
	var touched []layout.Leaf
	for n := range e.Root.Nodes() {
		for i, l := range n.Leaves {
			e.Rows, e.changed = e.Rows-int64(len(gone[l.ID])), e.changed+int64(len(gone[l.ID]))
			if done, ok := memo[l.ID]; ok {
				n.Leaves[i] = done
			} else if added[l.ID] != nil || gone[l.ID] != nil {
				touched = append(touched, l)
			}
		}
	}
	if err := e.open(ctx, touched); err != nil {
		return nil, err
	}
	for id, l := range e.dirty {
		found := map[RowID]bool{}
		l.Delete(func(entry index.Entry) bool {
			row := e.fragments[entry.Ref].ID
			if gone[id][row] {
				found[row] = true
			}
			return gone[id][row]
		}, v.Params())
		if len(found) < len(gone[id]) {
			return nil, ErrRowGone
		}
		l.Insert(added[id], v.Params())
	}

	// First split where that adds no level, and then wherever it is still needed.
	for _, room := range []int{v.Root.Height, layout.MaxHeight} {
		if _, err := e.balance(ctx, e.Root, room); err != nil {
			return nil, err
		}
	}
	return e.store(ctx)
}

func clone(n *layout.Node) *layout.Node {
	c := *n
	c.Leaves, c.Children = slices.Clone(n.Leaves), slices.Clone(n.Children)
	for i, child := range c.Children {
		c.Children[i] = clone(child)
	}
	return &c
}

// open makes stored leaves dirty.
func (e *edit) open(ctx context.Context, leaves []layout.Leaf) error {
	leaves = slices.DeleteFunc(leaves, func(l layout.Leaf) bool { return e.dirty[l.ID] != nil })
	// Some may be of an earlier draft, and not have left the writer yet.
	if slices.ContainsFunc(leaves, func(l layout.Leaf) bool { return e.w.holds(l.ID) }) {
		if err := e.w.flush(ctx); err != nil {
			return err
		}
	}
	return e.readLeaves(ctx, e.w.store, leaves, func(l *openLeaf) error {
		for _, bucket := range l.Buckets {
			for i := range bucket {
				bucket[i].Ref += uint32(len(e.fragments))
			}
		}
		e.fragments, e.dirty[l.at.ID] = append(e.fragments, l.fragments...), &l.Leaf
		return nil
	})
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
	n.Tally()
	if !overfull || e.Params().Depth(n.Points) > room || n.Leaves == nil && n.Points > maxSplitLeaves*e.LeafSize {
		return overfull, nil
	}
	leaves := n.AllLeaves()
	if err := e.open(ctx, slices.Clone(leaves)); err != nil {
		return false, err
	}
	var entries []index.Entry
	for _, l := range leaves {
		entries = append(entries, slices.Concat(e.dirty[l.ID].Buckets...)...)
		delete(e.dirty, l.ID)
	}
	*n, e.newNodes[n] = *e.grow(index.Split(entries, e.Params(), n.Axis)), true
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
