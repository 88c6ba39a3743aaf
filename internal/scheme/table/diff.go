package table

// What two versions do not share. The pages that they do share are passed over, so
// the work follows the size of the difference.

import (
	"iter"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// Diff returns the objects that only to has, and those that only from has. Either
// may be nil.
func Diff(from, to *Table) (added, retired []layout.ID) {
	before, after := from.objectsOutside(to), to.objectsOutside(from)
	return missing(after, before), missing(before, after)
}

// objectsOutside returns the objects of t, but for some that other has too.
func (t *Table) objectsOutside(other *Table) (ids []layout.ID) {
	if t == nil {
		return nil
	}
	if t.size > 0 {
		ids = append(ids, t.Version)
	}
	if t.Blocks != nil {
		ids = append(ids, t.Blocks.Objects()...)
	}
	if t.Statistics != nil {
		ids = append(ids, t.Statistics.id)
	}
	for _, v := range t.Trees {
		var counterpart *Version
		if other != nil {
			counterpart = other.treeBuiltWith(v)
		}
		ids = append(ids, v.ID, v.ranks.id)
		for n := range v.nodesOutside(counterpart) {
			if ids = append(ids, n.ID); n.Paged() {
				ids = append(ids, n.Page.ID)
			}
			for _, l := range n.Leaves {
				ids = append(ids, l.ID)
			}
		}
	}
	return ids
}

// treeBuiltWith returns the tree of t that comes from the same build as v, or nil.
func (t *Table) treeBuiltWith(v *Version) *Version {
	for _, tree := range t.Trees {
		if tree.ranks.id == v.ranks.id {
			return tree
		}
	}
	return nil
}

// nodesOutside yields v's nodes, but for the pages of other, which may be nil.
func (v *Version) nodesOutside(other *Version) iter.Seq[*layout.Node] {
	pages := layout.Pages{}
	if other != nil {
		pages.Add(other.Root)
	}
	return v.Root.Except(pages.Has)
}

// LeavesNotIn returns those of v's leaves that other does not share, in order.
func (v *Version) LeavesNotIn(other *Version) []layout.Leaf {
	var own, others []layout.Leaf
	for n := range v.nodesOutside(other) {
		own = append(own, n.Leaves...)
	}
	for n := range other.nodesOutside(v) {
		others = append(others, n.Leaves...)
	}
	return missing(own, others)
}

// missing returns the items that others lacks.
func missing[T comparable](items, others []T) []T {
	set := make(map[T]bool, len(others))
	for _, item := range others {
		set[item] = true
	}
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return set[item] })
}
