package layout

import "github.com/pgslrq/pgslrq/internal/scheme/index"

// Cover visits, in order, the leaves whose part of rank space meets one of the
// boxes, in d dimensions. It gives the number of each one's first bucket, and a
// guess at the share of its points that lie in the boxes. It needs the cuts.
func (n *Node) Cover(boxes []index.Box, d int, visit func(leaf Leaf, first int, share float64)) {
	c := cover{d: d, visit: visit}
	for i := range boxes {
		c.stack = append(c.stack, &boxes[i])
	}
	c.walk(n, 0, index.Everything(d), c.stack)
}

type cover struct {
	d     int
	visit func(Leaf, int, float64)
	stack []*index.Box // the boxes that meet each node on the path
}

func (c *cover) walk(n *Node, first int, region index.Box, boxes []*index.Box) {
	base := len(c.stack)
	for child := range n.Width() {
		part := region
		if child > 0 {
			part.Lo[n.Axis] = max(part.Lo[n.Axis], n.Cuts[child-1])
		}
		if child < len(n.Cuts) {
			part.Hi[n.Axis] = min(part.Hi[n.Axis], max(n.Cuts[child], 1)-1)
		}
		c.stack = c.stack[:base]
		for _, b := range boxes {
			if n.Child(b.Lo) > child || n.Child(b.Hi) < child {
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
				share += met[i].Share(part, c.d)
			}
			c.visit(n.Leaves[child], first+n.Before(child), min(share, 1))
		}
	}
}
