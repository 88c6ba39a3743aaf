package statement

import "bytes"

// Lines finds the line that PostgreSQL would name for a row of COPY's data. That differs
// from the row's number by a header, and by the line breaks within CSV's quotes.
type Lines struct {
	copy            *Copy
	quoted, escaped bool
	row             int64   // the one being read, from 1; the header is 0
	extra           int64   // lines that are no row's first, up to those of breaks
	breaks          []int64 // the row of each later one
}

// Lines returns a count that has seen no data.
func (c *Copy) Lines() *Lines {
	if c.header {
		return &Lines{copy: c, extra: 1}
	}
	return &Lines{copy: c, row: 1}
}

// Add takes the next of the data. No row up to done will be asked for.
func (l *Lines) Add(data []byte, done int64) {
	c := l.copy
	if !c.csv {
		return
	}
	for len(l.breaks) > 0 && l.breaks[0] <= done {
		l.extra, l.breaks = l.extra+1, l.breaks[1:]
	}
	if !l.quoted && bytes.IndexByte(data, c.quote) < 0 {
		l.row += int64(bytes.Count(data, []byte{'\n'}))
		return
	}
	for _, b := range data {
		escaped := l.escaped
		l.escaped = l.quoted && !escaped && b == c.escape && b != c.quote
		switch {
		case b == c.quote && !escaped:
			l.quoted = !l.quoted
		case b == '\n' && l.quoted:
			l.breaks = append(l.breaks, l.row)
		case b == '\n':
			l.row++
		}
	}
}

// Of returns a row's last line.
func (l *Lines) Of(row int64) int64 {
	line := row + l.extra
	for _, at := range l.breaks {
		if at <= row {
			line++
		}
	}
	return line
}
