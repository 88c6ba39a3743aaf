// Package index is the SLS-index in plaintext: rank space, the predictors and
// the layout of a leaf. It does no I/O and no cryptography.
//
// Every predictor is an integer MLP that is monotone in each coordinate, and
// points are placed by that integer model's own output. So lo ≤ p ≤ hi puts p's
// leaf between lo's and hi's, and p's bucket within the error bound of the leaf
// predictor's outputs for them: recall is 1.
package index

import (
	"cmp"
	"slices"
	"sync"
)

// A Code is a value's place in rank space.
type Code uint32

const (
	// CodeBits is the width of a Code.
	CodeBits = 24
	// Dummy is the code of dummy points. No box holds it.
	Dummy Code = 0
	// Null is the code of NULL.
	Null Code = 1
	// MaxCode is the greatest code.
	MaxCode Code = 1<<CodeBits - 1

	// MaxDims is the most range columns of a table.
	MaxDims = 6
)

// A Point has a code for each of a table's d range columns, and at index d a
// random tie-breaker, by which equal points spread over leaves of ordinary size.
type Point [MaxDims + 1]Code

// A Box holds the points between its corners, both included.
type Box struct{ Lo, Hi Point }

// Everything returns the box of all real points in d dimensions.
func Everything(d int) Box {
	var b Box
	for a := range d {
		b.Lo[a], b.Hi[a] = Null, MaxCode
	}
	b.Hi[d] = MaxCode
	return b
}

// Contains reports whether p lies in b.
func (b Box) Contains(p Point) bool {
	for a, c := range p {
		if c < b.Lo[a] || c > b.Hi[a] {
			return false
		}
	}
	return true
}

// Union returns the least box that holds b and other.
func (b Box) Union(other Box) Box {
	for a := range b.Lo {
		b.Lo[a] = min(b.Lo[a], other.Lo[a])
		b.Hi[a] = max(b.Hi[a], other.Hi[a])
	}
	return b
}

// byWidth returns b's d axes, the widest first.
func (b Box) byWidth(d int) []int {
	axes := []int{0, 1, 2, 3, 4, 5}[:d]
	slices.SortStableFunc(axes, func(x, y int) int { return cmp.Compare(b.Hi[y]-b.Lo[y], b.Hi[x]-b.Lo[x]) })
	return axes
}

// An Entry is a point and the caller's name for what lies there.
type Entry struct {
	Point
	Ref uint32
}

// A sorter is sortOn's working space. Most of a build's garbage would be that.
type sorter struct {
	order, spare []uint64
	entries      []Entry
}

var sorters = sync.Pool{New: func() any { return new(sorter) }}

// sortOn sorts entries by their codes on an axis. Sorting plain integers and then
// moving each entry once is several times quicker than sorting the entries.
func sortOn(entries []Entry, axis int) {
	s := sorters.Get().(*sorter)
	defer sorters.Put(s)
	s.entries, s.order = append(s.entries[:0], entries...), s.order[:0]
	for i := range entries {
		s.order = append(s.order, uint64(entries[i].Point[axis])<<32|uint64(i))
	}
	if len(entries) < 64 {
		slices.Sort(s.order)
	} else {
		s.radixSort()
	}
	for i, o := range s.order {
		entries[i] = s.entries[uint32(o)]
	}
}

// radixSort sorts s.order by the bytes of its codes, the lowest first.
func (s *sorter) radixSort() {
	s.spare = slices.Grow(s.spare[:0], len(s.order))[:len(s.order)]
	for shift := 32; shift < 32+CodeBits; shift += 8 {
		var starts [256]int32
		for _, o := range s.order {
			starts[byte(o>>shift)]++
		}
		var total int32
		for digit, count := range starts {
			starts[digit], total = total, total+count
		}
		for _, o := range s.order {
			s.spare[starts[byte(o>>shift)]] = o
			starts[byte(o>>shift)]++
		}
		s.order, s.spare = s.spare, s.order
	}
}

// MBR returns a bucket's minimum bounding rectangle. An empty bucket's is the
// dummy point, which meets no box.
func MBR(bucket []Entry) Box {
	if len(bucket) == 0 {
		return Box{}
	}
	b := Box{bucket[0].Point, bucket[0].Point}
	for i := range bucket {
		for a, c := range &bucket[i].Point {
			b.Lo[a], b.Hi[a] = min(b.Lo[a], c), max(b.Hi[a], c)
		}
	}
	return b
}

// Params are the sizes that shape an index.
type Params struct {
	Dims       int // d
	BucketSize int // b: points in a bucket
	LeafSize   int // m: points in a leaf when it is built
}
