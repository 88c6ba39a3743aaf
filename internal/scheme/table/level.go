package table

// A key that keeps growing, such as a serial, sends every split to one edge of the tree,
// which would soon be deep enough to need a rebuild. But routers on one axis are one
// sorted list of cuts, and can be regrouped as in a B-tree, touching no leaf.

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A branch is a subtree and the least code that goes to it. A first one needs no code.
type branch struct {
	*layout.Node
	from index.Code
}

// level recounts n, whose children have changed. If some on its own axis have grown, it
// returns a subtree of new routers, no higher, in which that height is spread over all.
func (e *edit) level(ctx context.Context, n *layout.Node) *layout.Node {
	was := n.Height
	grown := func(c *layout.Node) bool { return c.Height >= was && c.Axis == n.Axis && c.Children != nil }
	if n.Tally(); !slices.ContainsFunc(n.Children, grown) {
		return n
	}
	var branches []branch
	var flatten func(b branch)
	flatten = func(b branch) {
		for i, c := range b.Children {
			if i > 0 {
				b.from = b.Cuts[i-1]
			}
			if grown(c) {
				flatten(branch{c, b.from})
			} else {
				branches = append(branches, branch{c, b.from})
			}
		}
	}
	flatten(branch{Node: n})
	rising := grown(n.Children[len(n.Children)-1])
	for {
		var above []branch
		for left := (len(branches) + index.Fanout - 1) / index.Fanout; left > 0; left-- {
			// The groups are even, and the end that grows gets those with more room.
			size := len(branches) / left
			if rising {
				size = (len(branches) + left - 1) / left
			}
			group := branches[:size]
			branches = branches[size:]
			router := &layout.Node{ID: layout.NewID(), Router: index.Router{Axis: n.Axis, Cuts: [...]index.Code{index.NoCut, index.NoCut, index.NoCut}}}
			for i, b := range group {
				if router.Children = append(router.Children, b.Node); i > 0 {
					router.Cuts[i-1] = b.from
				}
			}
			e.addNode(ctx, router)
			above = append(above, branch{router.Tally(), group[0].from})
		}
		if branches = above; len(branches) == 1 {
			return branches[0].Node
		}
	}
}
