package source

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/pgslrq/pgslrq/internal/load/charset"
	"github.com/pgslrq/pgslrq/internal/load/value"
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
	dialect
	r       *bufio.Reader
	charset charset.Charset
	line    int // of the next byte
	row     int // the line on which the record starts

	text  []byte // the record's fields, end to end
	ends  []int
	cells []Cell
}

// noDelimiter never occurs in UTF-8, so each line is one field.
const noDelimiter = 0xff

// A syntaxError is a fault in a file's text, as opposed to a failure to read it.
type syntaxError struct {
	row, line, field  int // the lines on which the record and the field start
	problem           string
	quoting, encoding bool // what is at fault
}

func (e *syntaxError) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.line, e.field, e.problem)
}

func newCSVReader(r io.Reader, c charset.Charset, d dialect) *csvReader {
	return &csvReader{r: bufio.NewReaderSize(c.Decode(r), 64<<10), dialect: d, charset: c, line: 1}
}

// skipLine passes over a line, whatever it holds.
func (c *csvReader) skipLine() error {
	for {
		b, err := c.r.ReadByte()
		if err != nil {
			return err
		} else if b == '\n' || b == '\r' {
			c.endLine(b)
			return nil
		}
	}
}

// next returns the next record, or io.EOF.
func (c *csvReader) next() (Row, error) {
	// Files that were joined have a byte-order mark at the start of each.
	head, err := c.r.Peek(len(charset.UTF8Mark))
	if len(head) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return Row{}, err
	}
	if string(head) == charset.UTF8Mark {
		_, _ = c.r.Discard(len(head)) // cannot fail after Peek
	}
	c.row = c.line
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
			return row, &syntaxError{row: c.row, line: c.row, field: i + 1, encoding: true, problem: value.Quote(field) + " is not valid " + c.charset.Name}
		}
		c.cells[i].Text, start = field, end
		if c.cells[i].Kind == Quoted && strings.HasPrefix(field, `="`) && textFormula.FindString(field) == field {
			c.cells[i] = Cell{formulaText(field), Marked}
		}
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
		case b == '=' && opening && c.formula(start):
			opening, kind = false, Marked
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
				return kind, false, c.quoteFault(line, "text follows the quote that closes this field, on line %d", c.line)
			}
		case len(c.text) >= maxRowBytes:
			return kind, false, c.fault(line, "a row may hold %d MB at most", maxRowBytes>>20)
		case b == '\\' && c.unescape():
			opening = false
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
			return c.quoteFault(line, "a quote opens here and is never closed")
		case err != nil:
			return err
		case b == '\\' && c.unescape():
			continue
		case c.escape == Unescaped && (b == '\n' || b == '\r'):
			return c.quoteFault(line, "a quote opens here and is not closed on its line")
		case b != '"':
		case c.escape == Unescaped && c.endsField(0), c.escape != Unescaped && !c.skip('"'):
			return nil
		}
		c.text = append(c.text, b)
		if (b == '\n' || b == '\r') && c.endLine(b) {
			c.text = append(c.text, '\n')
		}
	}
	return c.quoteFault(line, "a quote opens here and is not closed within %d MB, the most that a row may hold", maxRowBytes>>20)
}

// unescape takes the byte after a backslash as it is, if the dialect has it so.
func (c *csvReader) unescape() bool {
	if c.escape != Backslash {
		return false
	}
	next, _ := c.r.Peek(1)
	if len(next) == 0 || next[0] != c.delimiter && strings.IndexByte("\"\\\r\n", next[0]) < 0 {
		return false
	}
	b, _ := c.r.ReadByte() // cannot fail after Peek
	if c.text = append(c.text, b); (b == '\n' || b == '\r') && c.endLine(b) {
		c.text = append(c.text, '\n')
	}
	return true
}

// textFormula is how a file for a spreadsheet keeps a code as text: ="01234".
var textFormula = regexp.MustCompile(`^="(?:[^"\r\n]|"")*"`)

func formulaText(formula string) string {
	return strings.ReplaceAll(formula[len(`="`):len(formula)-1], `""`, `"`)
}

// formula reads the rest of a field that has begun with =, if it is a textFormula.
func (c *csvReader) formula(start int) bool {
	const longest = 1024 // Excel allows 255 characters
	ahead, _ := c.r.Peek(longest)
	if len(ahead) == 0 || ahead[0] != '"' {
		return false
	}
	formula := textFormula.FindString("=" + string(ahead))
	if formula == "" || !c.endsField(len(formula)-1) {
		return false
	}
	_, _ = c.r.Discard(len(formula) - 1) // cannot fail after Peek
	c.text = append(c.text[:start], formulaText(formula)...)
	return true
}

// endsField reports whether the field ends so many bytes ahead, but for spaces.
func (c *csvReader) endsField(ahead int) bool {
	for ; ; ahead++ {
		next, err := c.r.Peek(ahead + 1)
		if err != nil {
			return errors.Is(err, io.EOF)
		}
		if b := next[ahead]; b != ' ' || b == c.delimiter {
			return b == c.delimiter || b == '\n' || b == '\r'
		}
	}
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

func (c *csvReader) fault(line int, format string, args ...any) *syntaxError {
	return &syntaxError{row: c.row, line: line, field: len(c.cells) + 1, problem: fmt.Sprintf(format, args...)}
}

func (c *csvReader) quoteFault(line int, format string, args ...any) error {
	fault := c.fault(line, format, args...)
	fault.quoting = true
	return fault
}
