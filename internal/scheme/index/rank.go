package index

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"strings"
)

const (
	// MaxKnotSize is how many leading bytes of a value decide its code.
	MaxKnotSize = 64
	// MaxKnots is the most knots of a RankMap.
	MaxKnots = 2048

	// The knots take the middle half of the codes. The quarter at each end is
	// room for values that come later.
	firstKnot Code = 1 << (CodeBits - 2)
	knotSpan  Code = 1 << (CodeBits - 1)

	// Past the ends a code is a float: the distance's length, then this many bits.
	mantissaBits = 15
	farthest     = 65 << mantissaBits
)

// A RankMap takes a column's values, as byte strings, to codes. It is monotone,
// and values that are close may share a code. It is the column's quantiles in
// strictly rising order, and has at least one.
type RankMap []string

// NewRankMap fits a map of at most the given number of knots to values, which it
// sorts.
func NewRankMap(values []string, knots int) RankMap {
	if len(values) == 0 {
		return RankMap{""}
	}
	slices.Sort(values)
	m := make(RankMap, knots)
	for i := range m {
		m[i] = strings.Clone(truncate(values[i*(len(values)-1)/max(knots-1, 1)]))
	}
	return slices.Compact(m)
}

// Code returns the code of a value that is not NULL.
func (m RankMap) Code(value string) Code {
	value = truncate(value)
	i, found := slices.BinarySearch(m, value)
	return m.codeAt(value, i, found)
}

// A Coder gives a RankMap's codes several times faster, by searching integers.
type Coder struct {
	m      RankMap
	shared string   // the start of every knot
	words  []uint64 // each knot's next eight bytes
}

// Coder returns m's Coder.
func (m RankMap) Coder() *Coder {
	c := &Coder{m: m, shared: m[0][:commonPrefix(m[0], m[len(m)-1])], words: make([]uint64, len(m))}
	for i, knot := range m {
		c.words[i] = word(knot, len(c.shared))
	}
	return c
}

// Code is RankMap.Code.
func (c *Coder) Code(value string) Code {
	if value = truncate(value); !strings.HasPrefix(value, c.shared) {
		return c.m.Code(value)
	}
	w, i := word(value, len(c.shared)), 0
	for n := len(c.words); n > 1; n -= n / 2 { // with no branch to mispredict
		_, below := bits.Sub64(c.words[i+n/2-1], w, 0)
		i += n / 2 & -int(below)
	}
	switch {
	case c.words[i] == w:
		return c.m.Code(value)
	case c.words[i] < w:
		i++
	}
	return c.m.codeAt(value, i, false)
}

// codeAt returns the code of a value that is knot i, or else lies just below it.
func (m RankMap) codeAt(value string, i int, found bool) Code {
	step := knotSpan / Code(len(m))
	switch {
	case found:
		return firstKnot + Code(i)*step
	case i == 0:
		return firstKnot - 1 - m.distance(value, m[0])
	case i == len(m):
		return firstKnot + knotSpan + m.distance(m[i-1], value)
	}
	// A knot may stand for many equal rows, so its neighbours never share its code.
	skip := commonPrefix(m[i-1], m[i])
	lo := word(m[i-1], skip)
	span := word(m[i], skip) - lo
	var offset uint64
	if span > 0 {
		high, low := bits.Mul64(word(value, skip)-lo, uint64(step-2))
		offset, _ = bits.Div64(high, low, span)
	}
	return firstKnot + Code(i-1)*step + 1 + Code(offset)
}

// distance codes how far hi lies above lo, on a scale that is logarithmic, so
// that a column that keeps growing goes on getting new codes.
func (m RankMap) distance(lo, hi string) Code {
	skip := max(0, commonPrefix(m[0], m[len(m)-1])-4)
	if commonPrefix(lo, hi) < skip {
		return farthest
	}
	d := word(hi, skip) - word(lo, skip)
	if d == 0 {
		return 0
	}
	length := bits.Len64(d)
	return Code(length)<<mantissaBits | Code(d<<(65-length)>>(64-mantissaBits))
}

func truncate(s string) string { return s[:min(len(s), MaxKnotSize)] }

func commonPrefix(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// word reads the eight bytes of s from skip on, with zeros past its end.
func word(s string, skip int) uint64 {
	if skip+8 <= len(s) {
		return binary.BigEndian.Uint64([]byte(s[skip : skip+8]))
	}
	var w uint64
	for i := skip; i < len(s); i++ {
		w |= uint64(s[i]) << (56 - 8*(i-skip))
	}
	return w
}
