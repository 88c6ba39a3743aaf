package retrieve

// Which leaves of an index a lookup needs.

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A leafAt is a leaf with the number of its first bucket.
type leafAt struct{ first, buckets, points int }

// leavesIn returns the leaves that boxes in rank space meet, in order.
func (x Index) leavesIn(codes []index.Box) (leaves []leafAt) {
	x.Root.Cover(codes, len(x.Maps), func(leaf layout.Leaf, first int, _ float64) {
		leaves = append(leaves, leafAt{first, leaf.Buckets, leaf.Points})
	})
	return distinct(leaves)
}

func (x Index) allLeaves() []leafAt { return x.leavesIn([]index.Box{index.Everything(len(x.Maps))}) }

// leavesOfKeys returns the leaves of whole keys in a unique index, in order. Each key has
// one, however many other keys share its codes.
func (x Index) leavesOfKeys(columns []int, keys [][]string) []leafAt {
	leaves := make([]leafAt, len(keys))
	values := make([]string, slices.Max(columns)+1)
	var row table.Row
	for i, key := range keys {
		for j, column := range columns {
			values[column] = key[j]
		}
		row.Body = row.Body[:0]
		for _, value := range values {
			row.Body = rowset.AppendKey(row.Body, value)
		}
		leaves[i] = x.leafOf(row)
	}
	slices.SortFunc(leaves, func(a, b leafAt) int { return a.first - b.first })
	return distinct(leaves)
}

func (x Index) leafOf(row table.Row) leafAt {
	var p index.Point
	if x.Blocks != nil {
		p = x.Blocks.Point(row)
	} else {
		p = x.SLS.Point(row)
	}
	leaf, first := x.Root.Route(p)
	return leafAt{first, leaf.Buckets, leaf.Points}
}

// distinct merges ordered leaves that start at the same place. Those are repeats, or else
// an empty leaf of an oblivious table and the leaf after it.
func distinct(leaves []leafAt) []leafAt {
	kept := leaves[:0]
	for _, leaf := range leaves {
		switch last := len(kept) - 1; {
		case last < 0 || kept[last].first != leaf.first:
			kept = append(kept, leaf)
		case leaf.buckets > 0:
			kept[last] = leaf
		}
	}
	return kept
}

// planOf returns the plan that gets some leaves, without its Strategy.
func (x Index) planOf(leaves []leafAt) Plan {
	p := Plan{Index: x}
	for _, leaf := range leaves {
		p.add(leaf.first, leaf.buckets)
	}
	return p
}

func (x Index) costOf(leaves []leafAt) int {
	p := x.planOf(leaves)
	return p.cost()
}
