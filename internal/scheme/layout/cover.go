package layout

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// manyBoxes is the count from which it pays to look for boxes that meet the same leaves.
const manyBoxes = 512

// Cover visits, in order, the leaves whose part of rank space meets one of the
// boxes, in d dimensions. It gives the number of each one's first bucket, and a
// guess at the share of its points that lie in the boxes. It needs the cuts.
func (n *Node) Cover(boxes []index.Box, d int, visit func(leaf Leaf, first int, share float64)) {
	c := cover{d: d, visit: visit}
	kinds := n.kinds(boxes, d)
	for i := range kinds {
		c.stack = append(c.stack, &kinds[i])
	}
	c.walk(n, 0, index.Everything(d), c.stack)
}

// A kind is a box that stands for so many, which no cut of the tree tells apart.
type kind struct {
	index.Box
	count float64
}

func (n *Node) kinds(boxes []index.Box, d int) (kinds []kind) {
	if len(boxes) < manyBoxes {
		for _, b := range boxes {
			kinds = append(kinds, kind{b, 1})
		}
		return kinds
	}
	cuts := make([][]index.Code, d+1)
	for node := range n.Nodes() {
		cuts[node.Axis] = append(cuts[node.Axis], node.Cuts[:node.Width()-1]...)
	}
	for a := range cuts {
		slices.Sort(cuts[a])
	}
	places := map[index.Box]int{}
	for _, b := range boxes {
		var between index.Box // how many cuts each corner has passed
		for a := range cuts {
			lo, _ := slices.BinarySearch(cuts[a], b.Lo[a]+1)
			hi, _ := slices.BinarySearch(cuts[a], b.Hi[a]+1)
			between.Lo[a], between.Hi[a] = index.Code(lo), index.Code(hi)
		}
		place, known := places[between]
		if !known {
			place, places[between], kinds = len(kinds), len(kinds), append(kinds, kind{Box: b})
		}
		kinds[place].count++
	}
	return kinds
}

type cover struct {
	d     int
	visit func(Leaf, int, float64)
	stack []*kind // the boxes that meet each node on the path
}

func (c *cover) walk(n *Node, first int, region index.Box, boxes []*kind) {
	base := len(c.stack)
	for child := range n.Width() {
		part, from, to := region, index.Code(0), index.NoCut
		if child > 0 {
			from = n.Cuts[child-1]
		}
		if child < len(n.Cuts) {
			to = n.Cuts[child]
		}
		part.Lo[n.Axis], part.Hi[n.Axis] = max(part.Lo[n.Axis], from), min(part.Hi[n.Axis], max(to, 1)-1)
		c.stack = c.stack[:base]
		for _, b := range boxes {
			if b.Lo[n.Axis] >= to || b.Hi[n.Axis] < from {
				continue
			}
			if b.Contains(part.Lo) && b.Contains(part.Hi) { // the others add nothing
				c.stack = append(c.stack[:base], b)
				break
			}
			c.stack = append(c.stack, b)
		}
		switch met := c.stack[base:]; {
		case len(met) == 0:
		case n.Leaves == nil:
			c.walk(n.Children[child], first+n.Before(child), part, met)
		default:
			share := 0.0
			for i := 0; i < len(met) && share < 1; i++ {
				share += met[i].count * met[i].Share(part, c.d)
			}
			c.visit(n.Leaves[child], first+n.Before(child), min(share, 1))
		}
	}
}
