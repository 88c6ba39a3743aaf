package table

import (
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// boxCost is what one more box costs the clouds, in buckets scanned.
const boxCost = 32

// Plan returns the boxes of a trapdoor that covers the given ones. It merges
// boxes that are too many or nearly touch. Then it cuts those that straddle a
// split of the tree, whose β range would run through all that lies between their
// two ends in Z order.
func (v *Version) Plan(boxes []index.Box) []index.Box {
	boxes = index.Merge(boxes, v.Dims, protocol.MaxBoxes, float64(boxCost*v.BucketSize)/float64(max(v.Root.Points, 1)))
	for len(boxes) < protocol.MaxBoxes {
		best, most := -1, boxCost
		var halves [2]index.Box
		for i, b := range boxes {
			for _, pair := range v.cuts(b) {
				if gain := v.Reach(b) - v.Reach(pair[0]) - v.Reach(pair[1]); gain > most {
					best, most, halves = i, gain, pair
				}
			}
		}
		if best < 0 {
			break
		}
		boxes[best] = halves[0]
		boxes = append(boxes, halves[1])
	}
	return boxes
}

// Reach counts the buckets of the leaves from that of b's low corner to that of
// its high one.
func (v *Version) Reach(b index.Box) int {
	_, from := v.Root.Route(b.Lo)
	leaf, first := v.Root.Route(b.Hi)
	return first + leaf.Buckets - from
}

// Spans reports whether beta runs from the leaf of b's low corner to that of its
// high one, as b's β range must.
func (v *Version) Spans(b index.Box, beta protocol.Range) bool {
	within := func(corner index.Point, bucket int) bool {
		leaf, first := v.Root.Route(corner)
		return first <= bucket && bucket < first+leaf.Buckets
	}
	return beta.Len() > 0 && within(b.Lo, beta.From) && within(b.Hi, beta.To-1)
}

// cuts returns the ways to halve b at the node where its corners part.
func (v *Version) cuts(b index.Box) [][2]index.Box {
	n := v.Root
	for n.Children != nil && n.Child(b.Lo) == n.Child(b.Hi) {
		n = n.Children[n.Child(b.Lo)]
	}
	if n.Axis == v.Dims { // the filter does not look at the tie-breaker
		return nil
	}
	var pairs [][2]index.Box
	for _, cut := range n.Cuts[n.Child(b.Lo):n.Child(b.Hi)] {
		below, above := b, b
		below.Hi[n.Axis], above.Lo[n.Axis] = cut-1, cut
		pairs = append(pairs, [2]index.Box{below, above})
	}
	return pairs
}

// RankMaps returns the rank map of each axis.
func (v *Version) RankMaps() []index.RankMap { return v.ranks.maps }
