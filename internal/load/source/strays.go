package source

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// strays watches for rows that are not data: the header again, as in files
// that were joined, and totals or notes at the foot. Loading one would spoil
// every sum, and dropping one unasked might lose a row, so each is an error.
type strays struct {
	header Row
	rows   int
	totals int      // rows labelled as a total
	total  sighting // the last of them, if only notes follow
	notes  sighting // the first of the closing one-cell rows after an empty line
}

// A sighting is a row's first text, and its line.
type sighting struct {
	line int
	text string
}

var totalLabel = regexp.MustCompile(`(?i)^((grand )?totals?|sum|summe|gesamt(summe)?|totaal|totale|total général|итого|合计|合計) ?:?$`)

var noteLabel = regexp.MustCompile(`(?i)^(sources?:|notes?:|(generated|exported|printed) |[*©] ?\pL)`)

func (s *strays) see(r Row) error {
	if i := slices.IndexFunc(r.Cells, func(c Cell) bool { return holdsRows(c, len(r.Cells)) }); i >= 0 {
		return fmt.Errorf("line %d, column %d: the quote that opens here takes in what look like further rows: give --no-quotes if quotes are ordinary characters in this file, or --keep-rows if the value is right", r.Line, i+1)
	}
	if repeats(r, s.header) {
		return stray(sighting{r.Line, firstText(r)}, "repeats the header", "")
	}
	s.rows++
	label := firstText(r)
	note := len(r.Cells) > 2 && s.rows > 1 && r.filled() == 1 && isWord(label) &&
		(r.afterGap || s.notes.line != 0 || noteLabel.MatchString(label))
	switch {
	case !note:
		s.notes, s.total = sighting{}, sighting{}
	case s.notes.line == 0:
		s.notes = sighting{r.Line, label}
	}
	if len(label) <= len("total général :") && label >= "A" && totalLabel.MatchString(label) && hasData(r) {
		s.total = sighting{r.Line, label}
		s.totals++
	}
	return nil
}

// holdsRows reports whether a quoted cell has just the tabs and line ends of
// whole rows. Many programs write TSV with no quoting at all, and two ditto
// marks in such a file would make one value of the rows between them.
func holdsRows(c Cell, width int) bool {
	if c.Kind != Quoted || width < 2 {
		return false
	}
	lines := max(strings.Count(c.Text, "\n"), strings.Count(c.Text, "\r"))
	return lines > 0 && strings.Count(c.Text, "\t") == lines*(width-1)
}

func (s *strays) atEnd() error {
	switch {
	case s.total.line != 0 && s.totals == 1 && s.rows > 1: // one of many is a category
		return stray(s.total, "looks like a row of totals", "-")
	case s.notes.line != 0:
		return stray(s.notes, "looks like a note below the table", "-")
	}
	return nil
}

func stray(at sighting, problem, onward string) error {
	return fmt.Errorf("line %d (%s) %s: give --skip-lines %[1]d%[4]s to leave it out, or --keep-rows to load it",
		at.line, value.Quote(at.text), problem, onward)
}
