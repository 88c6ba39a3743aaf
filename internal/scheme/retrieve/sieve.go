package retrieve

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A Range is a closed interval of stored keys, in which NULL is the empty one and
// the least. The zero Range holds all.
type Range struct {
	Min, Max string
	Capped   bool // Max applies
}

func (r *Range) holds(key []byte) bool {
	return string(key) >= r.Min && (!r.Capped || string(key) <= r.Max)
}

func (r Range) union(o Range) Range {
	if !r.Capped || !o.Capped {
		return Range{Min: min(r.Min, o.Min)}
	}
	return Range{min(r.Min, o.Min), max(r.Max, o.Max), true}
}

// Boxes is a union of boxes, none of them empty, over a table's keys.
type Boxes struct {
	// Columns are the keys that some box constrains, in rising order. A box has
	// a Range for each of these alone.
	Columns []int
	List    [][]Range
}

// Everything is the one box that holds every row.
var Everything = Boxes{List: [][]Range{nil}}

// within returns the boxes without their ranges on keys past the first so many.
func (b Boxes) within(keys int) Boxes {
	n, _ := slices.BinarySearch(b.Columns, keys)
	switch {
	case n == len(b.Columns) || len(b.List) == 0:
		return b
	case n == 0:
		return Everything
	}
	wider := Boxes{Columns: b.Columns[:n], List: make([][]Range, len(b.List))}
	for i, box := range b.List {
		wider.List[i] = box[:n]
	}
	return wider
}

// sieveLeaf is how many boxes are tried one by one.
const sieveLeaf = 4

// A Sieve tells whether a row lies in some box. It is a binary tree over the sorted
// boxes, each node with their hull, so many boxes cost little more than one. It is
// not safe for concurrent use.
type Sieve struct {
	Boxes
	hulls [][]Range // of node 1, the root, and of 2n and 2n+1 below n
	// If every box has a single value in some column, these turn most rows away at once.
	values map[string]struct{}
	lead   int      // that column's place in Columns
	keys   [][]byte // the present row's, in Columns
	count  int      // of a row's keys
}

// NewSieve returns a sieve for rows with so many keys. It ignores the ranges on keys that
// the rows lack.
func NewSieve(b Boxes, keys int) *Sieve {
	b = b.within(keys)
	s := &Sieve{Boxes: b, keys: make([][]byte, len(b.Columns)), count: max(keys, 1)}
	if len(b.List) <= sieveLeaf {
		return s
	}
	// Sorting by single values first keeps the hulls apart.
	order, points := make([]int, len(b.Columns)), make([]int, len(b.Columns))
	for c := range order {
		order[c] = c
		for _, box := range b.List {
			if box[c].Capped && box[c].Min == box[c].Max {
				points[c]++
			}
		}
	}
	slices.SortStableFunc(order, func(x, y int) int { return cmp.Compare(points[y], points[x]) })
	if s.lead = order[0]; points[s.lead] == len(b.List) {
		s.values = make(map[string]struct{}, len(b.List))
		for _, box := range b.List {
			s.values[box[s.lead].Min] = struct{}{}
		}
	}
	s.List = slices.Clone(b.List)
	slices.SortFunc(s.List, func(x, y []Range) int {
		for _, c := range order {
			if d := strings.Compare(x[c].Min, y[c].Min); d != 0 {
				return d
			}
		}
		return 0
	})
	s.hulls = make([][]Range, len(s.List)+1)
	s.hull(1, s.List)
	return s
}

func (s *Sieve) hull(node int, boxes [][]Range) []Range {
	if half := len(boxes) / 2; len(boxes) > sieveLeaf {
		boxes = [][]Range{s.hull(2*node, boxes[:half]), s.hull(2*node+1, boxes[half:])}
	}
	hull := slices.Clone(boxes[0])
	for _, box := range boxes[1:] {
		for c := range hull {
			hull[c] = hull[c].union(box[c])
		}
	}
	s.hulls[node] = hull
	return hull
}

// Pass returns a row's data, and whether the row lies in some box. It allocates
// nothing.
func (s *Sieve) Pass(row table.Row) (data []byte, in bool, err error) {
	data = row.Body
	for column, next := 0, 0; column < s.count; column++ {
		size, n := uint64(0), 0
		if len(data) > 0 && data[0] < 0x80 {
			size, n = uint64(data[0]), 1
		} else {
			size, n = binary.Uvarint(data)
		}
		if n <= 0 || size > uint64(len(data)-n) {
			return nil, false, errRow
		}
		if next < len(s.Columns) && s.Columns[next] == column {
			s.keys[next] = data[n : n+int(size)]
			next++
		}
		data = data[n+int(size):]
	}
	if len(s.Columns) == 0 {
		return data, len(s.List) > 0, nil
	}
	if s.values != nil {
		if _, ok := s.values[string(s.keys[s.lead])]; !ok || len(s.Columns) == 1 {
			return data, ok, nil
		}
	}
	return data, s.within(1, s.List), nil
}

func (s *Sieve) appendIfIn(rows []table.Row, row table.Row) ([]table.Row, error) {
	_, in, err := s.Pass(row)
	if in {
		rows = append(rows, row)
	}
	return rows, err
}

// narrowest returns, if the sieve has a single box that constrains anything, one of its
// ranges and the key that it is on. It prefers a range of one value.
func (s *Sieve) narrowest() (key int, r Range, single bool) {
	if len(s.List) != 1 || len(s.Columns) == 0 {
		return 0, r, false
	}
	c := max(0, slices.IndexFunc(s.List[0], func(r Range) bool { return r.Capped && r.Min == r.Max }))
	return s.Columns[c], s.List[0][c], true
}

func (s *Sieve) within(node int, boxes [][]Range) bool {
	if half := len(boxes) / 2; len(boxes) > sieveLeaf {
		return s.holds(s.hulls[node]) && (s.within(2*node, boxes[:half]) || s.within(2*node+1, boxes[half:]))
	}
	for _, box := range boxes {
		if s.holds(box) {
			return true
		}
	}
	return false
}

func (s *Sieve) holds(box []Range) bool {
	for c := range box {
		if !box[c].holds(s.keys[c]) {
			return false
		}
	}
	return true
}

var errRow = fmt.Errorf("%w: malformed row", layout.ErrCorrupt)
