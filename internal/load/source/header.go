package source

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// longestPreamble is how many rows may stand above a header that is not pointed out.
const longestPreamble = 30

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
	if h > 0 {
		t.note("the header is on line %d; what stands above it, from %s, was passed over", rows[h].Line, value.Quote(firstText(rows[0])))
	}
	return t.nameColumns(rows[h], rows[h+1:])
}

func (t *Table) nameColumns(header Row, below []Row) error {
	if err := t.checkCells(header); err != nil {
		return err
	}
	short := t.delimited && isOneShort(header, below)
	switch {
	case t.opts.RowNames || short && quotesRowNames(header, below):
		header.Cells = slices.Insert(header.Cells, 0, Cell{})
		t.note("the header has no name for the first column, as R writes it")
	case short:
		other := ""
		if !hasData(below[0]) {
			other = fmt.Sprintf(", or --header-line %d if the names are on that line", below[0].Line)
		}
		return widthError{fmt.Errorf("line %d has %d names, and each row below it %d fields: give --row-names if it is the first column that has no name%s; "+
			"otherwise add the name, or quote the values that hold the delimiter", header.Line, len(header.Cells), len(header.Cells)+1, other)}
	}
	t.header = header
	named := 0
	for i := range header.Cells {
		t.Columns = append(t.Columns, Column{Header: value.Compose(header.text(i))})
		if header.text(i) != "" {
			named = i + 1
		}
	}
	// The header or the rows may each end in a spare delimiter.
	if len(below) > 1 {
		t.sampleWidth = commonWidth(below)
	}
	if t.width = commonWidth(below); t.width < named || t.width > len(t.Columns) && len(below) == 1 {
		t.width = len(t.Columns)
	}
	if !t.opts.KeepRows && isSubheader(below) {
		return fmt.Errorf("line %d (%s) looks like units or a second header: give --header-line %[1]d if it names the columns, --skip-lines %[1]d to leave it out, or --keep-rows to load it",
			below[0].Line, value.Quote(firstText(below[0])))
	}
	return nil
}

// isOneShort reports whether every row has one field more than the header, and
// not just a spare delimiter.
func isOneShort(header Row, below []Row) bool {
	n := len(header.Cells)
	return !slices.ContainsFunc(below, func(r Row) bool { return len(r.Cells) != n+1 }) &&
		slices.ContainsFunc(below, func(r Row) bool { return r.text(n) != "" })
}

// quotesRowNames reports whether a table has the marks of R's write.table: each
// name in quotes, of the columns and of the rows, no two rows named alike, and
// either the rows' numbers as names or values without quotes.
func quotesRowNames(header Row, below []Row) bool {
	bare := func(c Cell) bool { return c.Kind == Typed }
	names, numbered, someBare := map[string]bool{}, true, false
	for i, r := range below {
		if bare(r.Cells[0]) || names[r.text(0)] {
			return false
		}
		names[r.text(0)] = true
		numbered = numbered && r.text(0) == fmt.Sprint(i+1)
		someBare = someBare || slices.ContainsFunc(r.Cells, bare)
	}
	return (numbered || someBare) && !slices.ContainsFunc(header.Cells, bare)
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
	if h == 1 && t.delimited && isOneShort(rows[0], rows[1:]) && (t.opts.RowNames || hasData(rows[1]) && quotesRowNames(rows[0], rows[1:])) {
		h = 0
	}
	if next := headerBelow(rows, h, fullest); next > h && (!t.opts.RowNames || !isOneShort(rows[h], rows[h+1:])) {
		// Rows as full as it, or a table of their own, may be data.
		if rows[next].afterGap && headsData(rows[h:next]) || !headsData(rows[next:]) && !namesPeriods(rows[next:]) ||
			slices.ContainsFunc(rows[h:next], func(r Row) bool { return r.filled() >= rows[next].filled() && !isComment(r) }) {
			return 0, errTwoHeaders(rows[h], rows[next])
		}
		h = next
	}

	header := rows[h]
	switch {
	case headsData(rows[h:]):
		return h, nil
	case namesPeriods(rows[h:]):
		t.note("the years or dates on line %d were taken for the columns' names", header.Line)
		return h, nil
	case hasData(header) || slices.ContainsFunc(header.Cells, func(c Cell) bool { return value.IsMissing(c.Text) }):
		skip := ""
		if h > 0 {
			skip = fmt.Sprintf(" --skip-lines 1-%d", header.Line-1)
		}
		return 0, fmt.Errorf("line %d looks like data, not column names: give --no-header%s if the data starts there, or the line of the names, as in --header-line %[1]d", header.Line, skip)
	}
	// Every column is text, so only the layout shows that a title is one.
	titles := !slices.ContainsFunc(rows[:h], func(r Row) bool { return r.filled() > 1 })
	if h == 0 || header.afterGap || titles && fullest > 2 {
		return h, nil
	}
	return 0, errTwoHeaders(rows[0], header)
}

// headerBelow returns the last row that has a claim to be the header in place
// of rows[h], or h. Notes, group names or details may stand above it.
func headerBelow(rows []Row, h, fullest int) int {
	best := h
	for next := h + 1; next < min(len(rows)-1, h+longestPreamble); next++ {
		r, above := rows[next], rows[next-1]
		periods := hasData(rows[next+1]) && namesPeriods(rows[next:])
		if isComment(r) || hasData(r) && !periods || 2*r.filled() <= fullest || repeats(r, rows[best]) {
			continue
		}
		// A row that names no more than the one above it is left to isSubheader.
		fuller := !slices.ContainsFunc(rows[best:next], func(o Row) bool { return o.filled() >= r.filled() })
		if next == best+1 && !fuller && !periods && isSubheader(rows[next:]) && !r.afterGap && !isComment(above) && !hasData(above) {
			continue
		}
		setOff := r.afterGap || isComment(rows[h]) && isComment(above) || fuller
		switch {
		case periods && (setOff || !slices.ContainsFunc(rows[best:next], isFigures)),
			setOff && r.filled() >= fullest && headsData(rows[next:]),
			namesAllData(rows[best:next], rows[next:]),
			fuller && r.filled() >= fullest && !headsData(rows[best:]) && leavesUnnamed(rows[best], rows[next:]):
			best = next
		}
	}
	return best
}

// namesAllData reports whether rows[0] has a word of its own over each column
// that has nothing but data below it. One such word may be a stray, if a
// full row above has data in its place.
func namesAllData(above, rows []Row) bool {
	var names []string
	stray := false
	for i := range rows[0].Cells {
		if words, data := census(rows[1:], i); words > 0 || data == 0 {
			continue
		}
		name := rows[0].text(i)
		if i == 0 && name == "" { // an index
			continue
		}
		if !isWord(name) || !strings.ContainsFunc(name, unicode.IsLetter) || slices.Contains(names, name) {
			return false
		}
		names = append(names, name)
		stray = stray || slices.ContainsFunc(above[1:], func(r Row) bool { return value.IsData(r.text(i)) && r.filled() >= rows[0].filled() })
	}
	return len(names) > 1 || len(names) == 1 && !stray && len(rows) > 2
}

// leavesUnnamed reports whether header lacks a name for a column, after the
// first, that most of the rows fill.
func leavesUnnamed(header Row, rows []Row) bool {
	for i := 1; i < len(rows[0].Cells); i++ {
		if words, data := census(rows, i); header.text(i) == "" && 2*(words+data) > len(rows) {
			return !isOneShort(header, rows) || !quotesRowNames(header, rows)
		}
	}
	return false
}

func isComment(r Row) bool { return strings.HasPrefix(r.text(0), "# ") }

func errTwoHeaders(first, other Row) error {
	return fmt.Errorf("cannot tell whether the column names are on line %d or line %d (%s): give --header-line %[1]d or --header-line %[2]d",
		first.Line, other.Line, value.Quote(firstText(other)))
}
