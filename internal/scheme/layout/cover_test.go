package layout_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

func treeOf(p *index.Partition) *layout.Node {
	n := &layout.Node{Router: p.Router}
	for _, c := range p.Children {
		n.Children = append(n.Children, treeOf(c))
	}
	for _, entries := range p.Leaves {
		n.Leaves = append(n.Leaves, layout.Leaf{Buckets: 1, Points: len(entries)})
	}
	return n.Tally()
}

// The oracle routes every point of every box, in a space small enough for that.
func TestCoverIsExactlyTheLeavesThatTheBoxesMeet(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	code := func() index.Code { return index.Null + index.Code(rng.IntN(200)) }
	entries := make([]index.Entry, 8000)
	for i := range entries {
		entries[i].Point = index.Point{code(), code()}
	}
	root := treeOf(index.Split(entries, index.Params{Dims: 2, LeafSize: 16}, index.Share{}))
	for _, count := range []int{0, 1, 2, 30, 600, 600, 3000} {
		var boxes []index.Box
		var want, got []int
		for range count {
			b := index.Everything(2)
			b.Lo[0], b.Lo[1] = code(), code()
			b.Hi[0], b.Hi[1] = b.Lo[0]+index.Code(rng.IntN(1+90/count)), b.Lo[1]+index.Code(rng.IntN(3))
			boxes = append(boxes, b)
			for x := b.Lo[0]; x <= b.Hi[0]; x++ {
				for y := b.Lo[1]; y <= b.Hi[1]; y++ {
					_, first := root.Route(index.Point{x, y})
					want = append(want, first)
				}
			}
		}
		root.Cover(boxes, 2, func(_ layout.Leaf, first int, _ float64) { got = append(got, first) })
		if slices.Sort(want); !slices.Equal(got, slices.Compact(want)) {
			t.Errorf("%d boxes: got %d leaves, which are not the ones that they meet", count, len(got))
		}
	}
}
