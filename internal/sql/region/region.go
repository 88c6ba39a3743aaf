// Package region is the algebra of unions of boxes. Each operation gives a superset.
package region

import (
	"cmp"
	"slices"

	"github.com/pgslrq/pgslrq/slrq"
)

// MaxBoxes is the most boxes in a region that has been reduced. More are merged with
// their neighbours.
const MaxBoxes = 256

// A Region is a union of boxes of one width. The nil Region holds nothing.
type Region = []slrq.Box

// Everything holds every row that has so many keys.
func Everything(width int) Region { return Region{make(slrq.Box, width)} }

// Of constrains one key.
func Of(width, key int, r slrq.Range) Region {
	region := Everything(width)
	region[0][key] = r
	return region
}

// IsEverything reports whether one of the boxes has no constraint.
func IsEverything(r Region) bool {
	return slices.ContainsFunc(r, func(b slrq.Box) bool {
		return !slices.ContainsFunc(b, func(r slrq.Range) bool { return kindOf(r) != anything })
	})
}

// Values holds the values from lo to hi, where the zero Key is an open end. It
// reports false if there are none.
func Values(lo, hi slrq.Key) (slrq.Range, bool) {
	if lo.IsNull() {
		lo = slrq.Text("")
	}
	if hi.IsNull() {
		return slrq.AtLeast(lo), true
	}
	return slrq.Between(lo, hi), lo.Compare(hi) <= 0
}

type kind uint8

const (
	anything kind = iota
	null
	values
)

func kindOf(r slrq.Range) kind {
	switch r {
	case slrq.Range{}:
		return anything
	case slrq.IsNull():
		return null
	}
	return values
}

// compareHi orders upper ends, the open one last.
func compareHi(a, b slrq.Key) int {
	if a.IsNull() || b.IsNull() {
		return b.Compare(a)
	}
	return a.Compare(b)
}

// ends returns the lower and the upper ends of two ranges, each pair in order.
func ends(a, b slrq.Range) (lo, hi [2]slrq.Key) {
	lo[0], hi[0] = a.Bounds()
	lo[1], hi[1] = b.Bounds()
	slices.SortFunc(lo[:], slrq.Key.Compare)
	slices.SortFunc(hi[:], compareHi)
	return lo, hi
}

func meet(a, b slrq.Range) (_ slrq.Range, ok bool) {
	switch {
	case kindOf(a) == anything:
		return b, true
	case kindOf(b) == anything, a == b:
		return a, true
	case kindOf(a) != kindOf(b):
		return a, false
	}
	lo, hi := ends(a, b)
	return Values(lo[1], hi[0])
}

func hull(a, b slrq.Range) slrq.Range {
	if a == b {
		return a
	}
	if kindOf(a) != kindOf(b) {
		return slrq.Range{}
	}
	lo, hi := ends(a, b)
	both, _ := Values(lo[0], hi[1])
	return both
}

// maxProduct bounds the work of one intersection, unless a region is larger already.
const maxProduct = 4096

// Intersect has at most as many boxes as the larger region, or else MaxBoxes.
func Intersect(r, other Region) Region {
	if len(r) < len(other) {
		r, other = other, r
	}
	if len(r)*len(other) > maxProduct {
		other = Reduce(other, max(1, maxProduct/len(r)))
	}
	var out Region
	for _, a := range r {
		for _, b := range other {
			box, ok := slices.Clone(a), true
			for d := 0; d < len(box) && ok; d++ {
				box[d], ok = meet(a[d], b[d])
			}
			if ok {
				out = append(out, box)
			}
		}
	}
	return Reduce(out, max(MaxBoxes, len(r)))
}

// compareShapes orders boxes by which keys they constrain, and how.
func compareShapes(a, b slrq.Box) int {
	return slices.CompareFunc(a, b, func(s, t slrq.Range) int { return cmp.Compare(kindOf(s), kindOf(t)) })
}

func compareBoxes(a, b slrq.Box) int {
	return cmp.Or(compareShapes(a, b), slices.CompareFunc(a, b, func(s, t slrq.Range) int {
		sLo, sHi := s.Bounds()
		tLo, tHi := t.Bounds()
		return cmp.Or(sLo.Compare(tLo), compareHi(sHi, tHi))
	}))
}

// Reduce returns a region with no repeats and at most n boxes. It merges
// neighbours, and those of one shape for as long as that is enough.
func Reduce(r Region, n int) Region {
	r = slices.CompactFunc(slices.SortedFunc(slices.Values(r), compareBoxes), slices.Equal)
	if len(r) > 0 && IsEverything(r[:1]) {
		return r[:1]
	}
	if len(r) <= n {
		return r
	}
	shapes := len(slices.CompactFunc(slices.Clone(r), func(a, b slrq.Box) bool { return compareShapes(a, b) == 0 }))
	keepShapes := shapes <= n/2
	if keepShapes {
		n -= shapes // each shape may end on a short run
	}
	run := (len(r) + n - 1) / n
	var out Region
	for len(r) > 0 {
		merged, taken := slices.Clone(r[0]), 1
		for ; taken < min(run, len(r)) && (!keepShapes || compareShapes(r[0], r[taken]) == 0); taken++ {
			for d := range merged {
				merged[d] = hull(merged[d], r[taken][d])
			}
		}
		out, r = append(out, merged), r[taken:]
	}
	return out
}
