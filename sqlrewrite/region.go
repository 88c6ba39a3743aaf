package sqlrewrite

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/slrq"
)

// MaxBoxes is the most boxes in a [Search]. More are merged with their neighbours.
const MaxBoxes = 256

// A limit is one end of a span. A NULL key is an open end.
type limit struct {
	key       slrq.Key
	op, bound string // the comparison that it came from
}

func (l limit) String() string { return l.op + " " + l.bound }

type spanKind uint8

const (
	anySpan spanKind = iota
	nullSpan
	valueSpan
)

// A span is a constraint on one range column. The zero span is none.
type span struct {
	kind   spanKind
	lo, hi limit // of a valueSpan
}

// A cell is a box in the making.
type cell [slrq.MaxRangeColumns]span

// A region is a union of cells.
type region []*cell

func everything() region { return region{&cell{}} }

func oneSpan(dimension int, s span) *cell {
	var c cell
	c[dimension] = s
	return &c
}

// compareHi orders upper limits, the open one last.
func compareHi(a, b limit) int {
	if a.key.IsNull() || b.key.IsNull() {
		return b.key.Compare(a.key)
	}
	return a.key.Compare(b.key)
}

func (s span) empty() bool { return !s.hi.key.IsNull() && s.lo.key.Compare(s.hi.key) > 0 }

func (s span) meet(t span) (_ span, ok bool) {
	switch {
	case s.kind == anySpan:
		return t, true
	case t.kind == anySpan:
		return s, true
	}
	if t.lo.key.Compare(s.lo.key) > 0 {
		s.lo = t.lo
	}
	if compareHi(t.hi, s.hi) < 0 {
		s.hi = t.hi
	}
	return s, s.kind == t.kind && !s.empty()
}

func (s span) hull(t span) span {
	if s.kind != t.kind {
		return span{}
	}
	if t.lo.key.Compare(s.lo.key) < 0 {
		s.lo = t.lo
	}
	if compareHi(t.hi, s.hi) > 0 {
		s.hi = t.hi
	}
	return s
}

// maxProduct bounds the work of one intersection.
const maxProduct = 4096

func (r region) intersect(other region) region {
	if len(r) < len(other) {
		r, other = other, r
	}
	if len(r)*len(other) > maxProduct {
		other = other.reduce(maxProduct / len(r))
	}
	var out region
	for _, a := range r {
		for _, b := range other {
			c, ok := *a, true
			for d := 0; d < len(c) && ok; d++ {
				c[d], ok = a[d].meet(b[d])
			}
			if ok {
				out = append(out, &c)
			}
		}
	}
	return out.reduce(MaxBoxes)
}

// compareShapes orders cells by which columns they constrain, and how.
func compareShapes(a, b *cell) int {
	return slices.CompareFunc(a[:], b[:], func(s, t span) int { return cmp.Compare(s.kind, t.kind) })
}

func compareCells(a, b *cell) int {
	return cmp.Or(compareShapes(a, b), slices.CompareFunc(a[:], b[:], func(s, t span) int {
		return cmp.Or(s.lo.key.Compare(t.lo.key), compareHi(s.hi, t.hi))
	}))
}

// reduce returns a superset with no repeats and at most n cells. It merges
// neighbours, and those of one shape for as long as that is enough.
func (r region) reduce(n int) region {
	r = slices.CompactFunc(slices.SortedFunc(slices.Values(r), compareCells), func(a, b *cell) bool { return compareCells(a, b) == 0 })
	if len(r) > 0 && *r[0] == (cell{}) {
		return r[:1]
	}
	if len(r) <= n {
		return r
	}
	shapes := len(slices.CompactFunc(slices.Clone(r), func(a, b *cell) bool { return compareShapes(a, b) == 0 }))
	keepShapes := shapes <= n/2
	if keepShapes {
		n -= shapes // each shape may end on a short run
	}
	run := (len(r) + n - 1) / n
	var out region
	for len(r) > 0 {
		merged, taken := *r[0], 1
		for ; taken < min(run, len(r)) && (!keepShapes || compareShapes(r[0], r[taken]) == 0); taken++ {
			for d := range merged {
				merged[d] = merged[d].hull(r[taken][d])
			}
		}
		out, r = append(out, &merged), r[taken:]
	}
	return out
}

func (r region) search(table *Relation) Search {
	var s Search
	for _, c := range r {
		box, usable := make(slrq.Box, len(table.RangeColumns)), false
		var terms []string
		for d := range box {
			var text []string
			box[d], text = c[d].export()
			for _, t := range text {
				terms, usable = append(terms, table.Columns[table.RangeColumns[d]].Name+" "+t), true
			}
		}
		if !usable {
			return Search{Scan: true}
		}
		s.Boxes, s.Text = append(s.Boxes, box), append(s.Text, strings.Join(terms, " AND "))
	}
	return s
}

// export returns the span's range, and what that says about its column.
func (s span) export() (slrq.Range, []string) {
	lo, hi := s.lo, s.hi
	switch {
	case s.kind == nullSpan:
		return slrq.IsNull(), []string{"IS NULL"}
	case lo.key.IsNull() && hi.key.IsNull():
		return slrq.Range{}, nil
	case lo.key.IsNull():
		return slrq.AtMost(hi.key), []string{hi.String()}
	case hi.key.IsNull():
		return slrq.AtLeast(lo.key), []string{lo.String()}
	case lo.bound == hi.bound:
		return slrq.Between(lo.key, hi.key), []string{"= " + lo.bound}
	}
	return slrq.Between(lo.key, hi.key), []string{lo.String(), hi.String()}
}
