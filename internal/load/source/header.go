package source

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// findHeader settles which row names the columns.
func (t *Table) findHeader() error {
	rows, err := t.sample(t.scan)
	if err != nil {
		return err
	}
	if len(rows) == 0 && t.opts.HeaderLine == 0 {
		return errors.New("the file is empty")
	}
	h := 0
	switch {
	case t.opts.NoHeader:
		t.width = len(rows[0].Cells)
		t.Columns = make([]Column, t.width)
		return nil
	case t.opts.HeaderLine == 0:
		if h, err = t.guessHeader(rows); err != nil {
			return err
		}
	case len(rows) == 0 || rows[0].Line != t.opts.HeaderLine:
		return fmt.Errorf("--header-line %d: no row starts on that line", t.opts.HeaderLine)
	}
	t.header = rows[h]
	if h > 0 {
		t.note("the header is on line %d; what stands above it, from %s, was passed over", t.header.Line, Quote(firstText(rows[0])))
	}
	named := 0
	for i := range t.header.Cells {
		t.Columns = append(t.Columns, Column{Header: value.Compose(t.header.text(i))})
		if t.header.text(i) != "" {
			named = i + 1
		}
	}
	// The header or the rows may each end in a spare delimiter.
	if t.width = commonWidth(rows[h+1:]); t.width < named || t.width > len(t.Columns) && len(rows) == h+2 {
		t.width = len(t.Columns)
	}
	if !t.opts.KeepRows && isSubheader(rows[h+1:]) {
		r := rows[h+1]
		return fmt.Errorf("line %d (%s) looks like units or a second header: give --skip-lines %d to leave it out, --header-line %[3]d if it names the columns, or --keep-rows to load it",
			r.Line, Quote(firstText(r)), r.Line)
	}
	return nil
}

// guessHeader returns the index of the header among a file's first rows. It
// passes over a row only on evidence, since a wrong guess would lose one.
func (t *Table) guessHeader(rows []Row) (int, error) {
	width, fullest := commonWidth(rows), 0
	for _, r := range rows {
		if !t.delimited || len(r.Cells) <= width {
			fullest = max(fullest, r.filled())
		}
	}
	h := slices.IndexFunc(rows, func(r Row) bool { return 2*r.filled() > fullest })
	// An index column often has no name, which leaves ",value" half empty.
	if first := rows[0]; h == 1 && first.text(0) == "" && first.filled() == fullest-1 && !headsData(rows[1:]) {
		h = 0
	}
	if next := headerBelow(rows, h, fullest); next > h {
		// Rows as full as it, or a table of their own, may be data.
		if rows[next].afterGap && headsData(rows[h:next]) || slices.ContainsFunc(rows[h:next], func(r Row) bool {
			return r.filled() >= rows[next].filled() && !isComment(r)
		}) {
			return 0, errNoHeader(rows[h], rows[next])
		}
		h = next
	}

	header := rows[h]
	if headsData(rows[h:]) || namesYears(header) {
		return h, nil
	}
	if hasData(header) || slices.ContainsFunc(header.Cells, func(c Cell) bool { return value.IsMissing(c.Text) }) {
		if h > 0 {
			return 0, errNoHeader(rows[0], header)
		}
		return 0, fmt.Errorf("line %d looks like data, not column names: give --no-header, or --header-line N to say where the names are", header.Line)
	}
	// Every column is text, so only the layout shows that a title is one.
	titles := !slices.ContainsFunc(rows[:h], func(r Row) bool { return r.filled() > 1 })
	if h == 0 || header.afterGap || titles && fullest > 2 {
		return h, nil
	}
	return 0, errNoHeader(rows[0], header)
}

// headerBelow returns a better header than rows[h], or h. It may stand under a
// row of group names, under comments, or after a block of details and a gap.
func headerBelow(rows []Row, h, fullest int) int {
	const longestBlock = 30
	for next := h + 1; next < min(len(rows), h+longestBlock); next++ {
		r, above := rows[next], rows[next-1]
		setOff := r.afterGap || isComment(rows[h]) && isComment(above) || next == h+1 && above.filled() < r.filled()
		if setOff && r.filled() >= fullest && !isComment(r) && !hasData(r) && headsData(rows[next:]) {
			return next
		}
	}
	return h
}

func isComment(r Row) bool { return strings.HasPrefix(r.text(0), "# ") }

func errNoHeader(first, other Row) error {
	return fmt.Errorf("cannot tell whether the column names are on line %d or line %d: give --header-line N, or --no-header", first.Line, other.Line)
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

// holdsData reports whether column i has data, and next to no words.
func holdsData(rows []Row, i int) bool {
	words, data := 0, 0
	for _, r := range rows {
		if s := r.text(i); value.IsData(s) {
			data++
		} else if isWord(s) {
			words++
		}
	}
	return data > 2*words
}

// namesYears reports whether a row is words and then rising years, as a table
// with a column for each year has.
func namesYears(r Row) bool {
	years, last := 0, 1800
	for i := range r.Cells {
		if s := r.text(i); value.IsData(s) {
			year, err := strconv.Atoi(s)
			if err != nil || year > 2200 || year <= last || years > 0 && year != last+1 {
				return false
			}
			years, last = years+1, year
		}
	}
	return years >= 2 && years < r.filled()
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

func isWord(s string) bool { return s != "" && !value.IsMissing(s) && !value.IsData(s) }

func hasData(r Row) bool {
	return slices.ContainsFunc(r.Cells, func(c Cell) bool { return value.IsData(value.Trim(c.Text)) })
}

func firstText(r Row) string {
	for i := range r.Cells {
		if s := r.text(i); s != "" {
			return s
		}
	}
	return ""
}
