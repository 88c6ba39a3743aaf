package source

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A split is how the file's first rows come out under one delimiter.
type split struct {
	delimiter byte
	rows      []Row
	width     int // the commonest number of fields
	first     int // the first row of that width, or of one field fewer
	misfits   int // later rows of another width
}

func newSplit(delimiter byte, rows []Row) split {
	s := split{delimiter: delimiter, rows: rows, width: commonWidth(rows)}
	s.first = slices.IndexFunc(rows, func(r Row) bool {
		return len(r.Cells) == s.width || len(r.Cells) > 1 && len(r.Cells) == s.width-1
	})
	for _, r := range rows[s.first+1:] {
		if len(r.Cells) != s.width {
			s.misfits++
		}
	}
	return s
}

func (s split) line() int { return s.rows[s.first].Line }

// beats reports whether s explains the file better than other. The table that
// starts first wins, so that a header is not passed over as a title; unless it
// cannot split the line on which a faultless table starts.
func (s split) beats(other split) bool {
	if s.line() == other.line() {
		return s.misfits < other.misfits
	}
	if s.line() > other.line() {
		return !other.beats(s)
	}
	return other.misfits > 0 || !slices.ContainsFunc(s.rows, func(r Row) bool {
		return r.Line == other.line() && len(r.Cells) == 1
	})
}

// findDelimiter settles the delimiter by the user's word, Excel's "sep=" line,
// or else the file's first rows.
func (t *Table) findDelimiter(under func(byte) scanner) (byte, error) {
	lines, _ := t.sample(under(noDelimiter)) // any fault shows again below
	if len(lines) > 0 && lines[0].Line == 1 {
		if d, ok := strings.CutPrefix(strings.Trim(lines[0].Cells[0].Text, " "), "sep="); ok && len(d) == 1 {
			t.opts.SkipLines = append(slices.Clone(t.opts.SkipLines), [2]int{1, 1})
			t.opts.Delimiter = cmp.Or(t.opts.Delimiter, d[0])
		}
	}
	if t.opts.Delimiter != 0 {
		return t.opts.Delimiter, nil
	}

	var splits []split
	for _, delimiter := range []byte(",;\t| ") {
		rows, err := t.sample(under(delimiter))
		// A space counts only between names in quotes, as R writes them.
		if delimiter == ' ' && (len(rows) == 0 || slices.ContainsFunc(rows[0].Cells, func(c Cell) bool { return c.Kind == Typed })) {
			continue
		}
		if _, syntax := errors.AsType[*syntaxError](err); err != nil && !syntax {
			return 0, err
		}
		if len(rows) == 0 {
			continue
		}
		s := newSplit(delimiter, rows)
		if s.width == 1 && len(rows[0].Cells) > 1 && len(rows) > 1 {
			// A header over short rows, which are then named as bad. A title
			// over a better table loses to it.
			s = split{delimiter: delimiter, rows: rows, width: len(rows[0].Cells), misfits: len(rows)}
		}
		if err != nil {
			s.misfits++
		}
		if s.width > 1 {
			splits = append(splits, s)
		}
	}
	if len(splits) == 0 {
		return ',', nil
	}
	best := splits[0]
	for _, s := range splits[1:] {
		if s.beats(best) {
			best = s
		}
	}
	for _, s := range splits {
		if s.delimiter != best.delimiter && s.line() == best.line() && s.misfits == best.misfits {
			return 0, fmt.Errorf("both %q and %q split the rows evenly: give --delimiter %s or --delimiter %s",
				best.delimiter, s.delimiter, delimiterFlag(best.delimiter), delimiterFlag(s.delimiter))
		}
	}
	if best.delimiter == ',' && decimalCommas(lines) {
		return noDelimiter, nil
	}
	return best.delimiter, nil
}

func delimiterFlag(delimiter byte) string {
	if delimiter == '\t' {
		return "tab"
	}
	return value.Argument(string(rune(delimiter)))
}

// decimalCommas reports whether lines are one name over numbers such as 12,5.
func decimalCommas(lines []Row) bool {
	if len(lines) < 2 || strings.Contains(lines[0].text(0), ",") {
		return false
	}
	return !slices.ContainsFunc(lines[1:], func(r Row) bool {
		return !value.IsData(r.text(0)) && !value.IsMissing(r.text(0))
	})
}

// commonWidth returns the commonest number of fields. Among equals it takes
// the first that is more than one, since a title has one.
func commonWidth(rows []Row) (width int) {
	counts := map[int]int{}
	for _, r := range rows {
		counts[len(r.Cells)]++
	}
	for _, r := range rows {
		if n := len(r.Cells); counts[n] > counts[width] || counts[n] == counts[width] && width == 1 {
			width = n
		}
	}
	return width
}
