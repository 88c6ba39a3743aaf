package source

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Lines is a set of line numbers, as inclusive ranges.
type Lines [][2]int

// ParseLines reads a list such as "2,40-42". A range may be open: "500-".
func ParseLines(list string) (Lines, error) {
	var lines Lines
	for item := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(item), "-")
		if !isRange {
			to = from
		} else if to == "" {
			to = strconv.Itoa(math.MaxInt)
		}
		first, err1 := strconv.Atoi(from)
		last, err2 := strconv.Atoi(to)
		if err1 != nil || err2 != nil || first < 1 || last < first {
			return nil, fmt.Errorf("%q is not a line or a range of lines, as in 2,40-42", item)
		}
		lines = append(lines, [2]int{first, last})
	}
	return lines, nil
}

// end returns the last line of the first range that has line, which one must.
func (l Lines) end(line int) int {
	return l[slices.IndexFunc(l, func(r [2]int) bool { return r[0] <= line && line <= r[1] })][1]
}

func (l Lines) contain(line int) bool {
	return slices.ContainsFunc(l, func(r [2]int) bool { return r[0] <= line && line <= r[1] })
}
