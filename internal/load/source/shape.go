package source

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// This file tells names from data, by how a row differs from those below it.

func isWord(s string) bool { return s != "" && !value.IsMissing(s) && !value.IsData(s) }

func hasData(r Row) bool {
	return slices.ContainsFunc(r.Cells, func(c Cell) bool { return value.IsData(value.Trim(c.Text)) })
}

// isFigures reports whether a row has more than one cell of data.
func isFigures(r Row) bool {
	n := 0
	for i := range r.Cells {
		if value.IsData(r.text(i)) {
			n++
		}
	}
	return n > 1
}

// census counts the words and the data in column i.
func census(rows []Row, i int) (words, data int) {
	for _, r := range rows {
		if s := r.text(i); value.IsData(s) {
			data++
		} else if s != "" && !value.IsMissing(s) {
			words++
		}
	}
	return words, data
}

// holdsData reports whether column i has data, and next to no words.
func holdsData(rows []Row, i int) bool {
	words, data := census(rows, i)
	return data > 2*words
}

// headsData reports whether the first row has words over columns of data, and
// more of those than it has data itself.
func headsData(rows []Row) bool {
	words, data := 0, 0
	for i := range rows[0].Cells {
		if s := rows[0].text(i); value.IsData(s) {
			data++
		} else if isWord(s) && holdsData(rows[1:], i) {
			words++
		}
	}
	return words > 0 && words >= data
}

// namesPeriods reports whether the first row's data are periods that name
// columns of other figures: dates, or years that rise or fall.
func namesPeriods(rows []Row) bool {
	var columns, years []int
	for i := range rows[0].Cells {
		s := rows[0].text(i)
		if year, ok := numberWithin(s, firstYear, lastYear); ok {
			years = append(years, year)
		} else if !value.IsData(s) {
			continue
		} else if !isMoment(s) {
			return false
		}
		columns = append(columns, i)
	}
	if len(columns) < 2 || len(years) != 0 && len(years) != len(columns) {
		return false
	}
	// Years at uneven steps could be any figures, unless those below are far from them.
	low, high := firstYear, lastYear
	for i := 1; i < len(years); i++ {
		step, first := years[i]-years[i-1], years[1]-years[0]
		if step*first <= 0 {
			return false
		} else if step != first || len(years) == 2 && step*step != 1 {
			low, high = firstYear/2, 2*lastYear
		}
	}
	alike, unlike := 0, 0
	for _, r := range rows[1:] {
		for _, i := range columns {
			if _, near := numberWithin(r.text(i), low, high); years != nil && near || years == nil && isMoment(r.text(i)) {
				alike++
			} else if r.text(i) != "" && !value.IsMissing(r.text(i)) {
				unlike++
			}
		}
	}
	return unlike > alike && (years != nil || alike == 0)
}

// The years that may name a column.
const firstYear, lastYear = 1800, 2200

func numberWithin(s string, low, high int) (int, bool) {
	n, err := strconv.Atoi(s)
	return n, err == nil && n >= low && n <= high
}

func isMoment(s string) bool {
	_, ok := value.ParseMoment(s)
	return ok
}

// isSubheader reports whether the first of the data rows has only words, and
// has them over data: over nothing else, or over several columns of it.
func isSubheader(rows []Row) bool {
	if len(rows) < 2 || hasData(rows[0]) {
		return false
	}
	words, dashes := 0, 0
	for i := range rows[0].Cells {
		switch s := rows[0].text(i); {
		case !isWord(s) || !holdsData(rows[1:], i):
		case s == "-": // no unit, or no value
			dashes++
		default:
			words++
		}
	}
	return words >= 2 || words+dashes == rows[0].filled() && len(rows[1].Cells) > 1
}

// repeats reports whether r has the header's names.
func repeats(r, header Row) bool {
	for i := range header.Cells {
		if !strings.EqualFold(r.text(i), header.text(i)) {
			return false
		}
	}
	return header.filled() > 1
}

func firstText(r Row) string {
	for i := range r.Cells {
		if s := r.text(i); s != "" {
			return s
		}
	}
	return ""
}
