package source

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

// A csvReader splits UTF-8 text into records by RFC 4180, and also takes lone
// carriage returns as line ends, spaces around quotes, and a quote inside an
// unquoted field.
//
// encoding/csv, against which it is fuzzed, takes none of those without the
// risk of swallowing rows. It also rewrites line ends inside quotes, does not
// tell "" from an empty field, and holds the rest of the file in memory after
// a quote that is never closed.
type csvReader struct {
	r         *bufio.Reader
	delimiter byte
	noQuotes  bool
	charset   charset
	line      int // of the next byte

	text  []byte // the record's fields, end to end
	ends  []int
	cells []Cell
}

// noDelimiter never occurs in UTF-8, so each line is one field.
const noDelimiter = 0xff

// A syntaxError is a fault in a file's text, as opposed to a failure to read it.
type syntaxError struct {
	line, field int
	problem     string
}

func (e *syntaxError) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.line, e.field, e.problem)
}

func newCSVReader(r io.Reader, c charset, delimiter byte) *csvReader {
	if c.Encoding != nil {
		r = c.NewDecoder().Reader(r)
	}
	return &csvReader{r: bufio.NewReaderSize(r, 64<<10), delimiter: delimiter, charset: c, line: 1}
}

// next returns the next record, or io.EOF.
func (c *csvReader) next() (Row, error) {
	// Files that were joined have a byte-order mark at the start of each.
	head, err := c.r.Peek(len(utf8Mark))
	if len(head) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return Row{}, err
	}
	if string(head) == utf8Mark {
		_, _ = c.r.Discard(len(head)) // cannot fail after Peek
	}
	row := Row{Line: c.line}
	c.text, c.ends, c.cells = c.text[:0], c.ends[:0], c.cells[:0]
	for more := true; more; {
		if len(c.cells) == maxFields {
			return row, c.fault(row.Line, "a row may have %d fields at most", maxFields)
		}
		var kind Kind
		if kind, more, err = c.field(); err != nil {
			return row, err
		}
		c.ends, c.cells = append(c.ends, len(c.text)), append(c.cells, Cell{Kind: kind})
	}
	text, start := string(c.text), 0
	for i, end := range c.ends {
		field := text[start:end]
		if !utf8.ValidString(field) || c.charset.Encoding != nil && strings.ContainsRune(field, utf8.RuneError) {
			return row, &syntaxError{row.Line, i + 1, fmt.Sprintf("%s is not valid %s: mend the file, or give the right --encoding", Quote(field), c.charset.name)}
		}
		c.cells[i].Text, start = field, end
	}
	row.Cells = c.cells
	return row, nil
}

// field reads one field, and reports whether the record has more.
func (c *csvReader) field() (kind Kind, more bool, err error) {
	start, line := len(c.text), c.line
	opening := !c.noQuotes // nothing but spaces so far
	for {
		b, err := c.r.ReadByte()
		switch {
		case errors.Is(err, io.EOF):
			return kind, false, nil
		case err != nil:
			return kind, false, err
		case b == c.delimiter && b != noDelimiter:
			return kind, true, nil
		case b == '\n' || b == '\r':
			c.endLine(b)
			return kind, false, nil
		case b == '"' && opening:
			c.text, opening, kind = c.text[:start], false, Guarded
			if err := c.quoted(); err != nil {
				return kind, false, err
			}
			if s := c.text[start:]; bytes.IndexByte(s, c.delimiter) >= 0 || bytes.ContainsAny(s, "\"\r\n") {
				kind = Quoted
			}
		case kind != Typed:
			if b != ' ' && b != '\t' {
				return kind, false, c.fault(line, `text follows the quote that closes this field, on line %d; inside quotes, a quote is written twice (""), and --no-quotes makes quotes ordinary`, c.line)
			}
		case len(c.text) >= maxRowBytes:
			return kind, false, c.fault(line, "a row may hold %d MB at most", maxRowBytes>>20)
		default:
			c.text, opening = append(c.text, b), opening && (b == ' ' || b == '\t')
		}
	}
}

// quoted reads up to and including the closing quote.
func (c *csvReader) quoted() error {
	line := c.line
	for len(c.text) < maxRowBytes {
		b, err := c.r.ReadByte()
		switch {
		case errors.Is(err, io.EOF):
			return c.fault(line, "a quote opens here and is never closed; --no-quotes makes quotes ordinary")
		case err != nil:
			return err
		case b == '"' && !c.skip('"'):
			return nil
		}
		c.text = append(c.text, b)
		if (b == '\n' || b == '\r') && c.endLine(b) {
			c.text = append(c.text, '\n')
		}
	}
	return c.fault(line, "a quote opens here and is not closed within %d MB, the most that a row may hold", maxRowBytes>>20)
}

// endLine counts a line that ends with b, and reports whether it took a line
// feed after a carriage return too.
func (c *csvReader) endLine(b byte) bool {
	c.line++
	return b == '\r' && c.skip('\n')
}

// skip takes the next byte if it is b. A failure to read shows again at the
// next call, since every reader under us keeps its error.
func (c *csvReader) skip(b byte) bool {
	if next, _ := c.r.Peek(1); len(next) == 0 || next[0] != b {
		return false
	}
	_, _ = c.r.Discard(1) // cannot fail after Peek
	return true
}

func (c *csvReader) fault(line int, format string, args ...any) error {
	return &syntaxError{line, len(c.cells) + 1, fmt.Sprintf(format, args...)}
}
