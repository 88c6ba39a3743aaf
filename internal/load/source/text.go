package source

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/charset"
)

// An Escape says how a quote is written inside quotes.
type Escape string

// The escapes.
const (
	Doubled   Escape = "double"    // "3"" wide"
	Backslash Escape = "backslash" // "3\" wide"; also before a delimiter, a line end or itself
	Unescaped Escape = "none"      // "3" wide": a quote closes only at the field's end
)

// A dialect is a way to split text into fields.
type dialect struct {
	delimiter byte
	escape    Escape
	noQuotes  bool
}

// A text is a file of delimited text.
type text struct {
	in      input
	charset charset.Charset
	table   *Table
}

// openText prepares to read delimited text.
func (t *Table) openText(in input, head string) error {
	if err := refuseForeign(head); err != nil {
		return err
	}
	content, _, err := in.stream()
	if err != nil {
		return err
	}
	x := text{in: in, table: t}
	if x.charset, err = charset.Find(content, head, t.opts.Encoding); err != nil {
		return err
	} else if x.charset.Note != "" {
		t.note("%s", x.charset.Note)
	}
	d, err := x.findDialect()
	if err != nil {
		return err
	}
	t.delimited, t.scan = true, func(yield func(Row, float64) error) error {
		told := false
		err := x.scan(d)(func(r Row, done float64) error {
			if !told && slices.ContainsFunc(r.Cells, func(c Cell) bool { return c.Kind == Marked }) {
				t.note(`formulas that only hold a text, as ="01234" does, were read as that text`)
				told = true
			}
			return yield(r, done)
		})
		if fault, ok := errors.AsType[*syntaxError](err); ok {
			return x.advise(d, fault)
		}
		return err
	}
	t.CommaSeparated = d.delimiter == ',' || d.delimiter == noDelimiter
	name, ok := map[byte]string{',': "CSV", noDelimiter: "one column of text", '\t': "TSV"}[d.delimiter]
	if !ok {
		name = fmt.Sprintf("CSV with %q between fields", d.delimiter)
	}
	t.Format = name + ", " + x.charset.Name
	return t.findHeader()
}

// findDialect takes backslashes for escapes only if the whole file then reads
// without a fault, and otherwise does not.
func (x text) findDialect() (dialect, error) {
	opts := &x.table.opts
	under := func(escape Escape) (d dialect, err error) {
		d = dialect{escape: escape, noQuotes: opts.NoQuotes}
		d.delimiter, err = x.table.findDelimiter(func(delimiter byte) scanner { return x.scan(dialect{delimiter, escape, d.noQuotes}) })
		return d, err
	}
	usual, err := under(cmp.Or(opts.Escape, Doubled))
	if opts.Escape != "" || !x.hasBackslashes() || err == nil && x.reads(usual) {
		return usual, err
	}
	if other, err := under(Backslash); err == nil && x.reads(other) {
		x.table.note(`a backslash was read as an escape, as in \", since the file cannot be read otherwise`)
		return other, nil
	}
	return usual, err
}

// hasBackslashes reports whether one stands before a quote, a delimiter or a
// line end. A failure to read shows again in the first scan.
func (x text) hasBackslashes() bool {
	r, _, err := x.in.stream()
	if err != nil {
		return false
	}
	r = x.charset.Decode(r)
	escaped := "\",;|\t\r\n" + string(rune(cmp.Or(x.table.opts.Delimiter, ',')))
	block := make([]byte, 64<<10)
	for n := 0; err == nil; block[0] = block[n] {
		n, err = r.Read(block[1:])
		for rest, found := block[:1+n], true; found; {
			if _, rest, found = bytes.Cut(rest, []byte{'\\'}); len(rest) > 0 && strings.IndexByte(escaped, rest[0]) >= 0 {
				return true
			}
		}
	}
	return false
}

// reads reports whether a dialect splits the whole file without a fault, and
// into rows of the header's width.
func (x text) reads(d dialect) bool {
	trial := Table{ctx: x.table.ctx, opts: x.table.opts, scan: x.scan(d), delimited: true}
	trial.opts.KeepRows = true
	err := trial.findHeader()
	if err == nil {
		err = trial.Scan(func(Row, float64) error { return nil })
	}
	_, syntax := errors.AsType[*syntaxError](err)
	_, width := errors.AsType[widthError](err)
	return !syntax && !width
}

// advise adds to a fault the flags that get past it, and only those.
func (x text) advise(d dialect, fault *syntaxError) error {
	var flags []string
	for _, other := range []struct {
		dialect
		flag string
	}{
		{dialect{d.delimiter, Doubled, false}, `--escape double if a quote inside quotes is written ""`},
		{dialect{d.delimiter, Backslash, false}, `--escape backslash if a quote inside quotes is written \"`},
		{dialect{d.delimiter, Unescaped, false}, "--escape none if quotes inside quotes are written as they are"},
		{dialect{d.delimiter, d.escape, true}, "--no-quotes if all quotes are part of the values"},
	} {
		if fault.quoting && len(flags) == 0 && other.dialect != d && x.reads(other.dialect) {
			flags = append(flags, other.flag)
		}
	}
	if fault.encoding && !x.charset.Marked {
		flags = append(flags, "the right --encoding")
	}
	flags = append(flags, fmt.Sprintf("--skip-lines %d to leave the line out", fault.row))
	return fmt.Errorf("%w: mend it, or give %s", fault, strings.Join(flags, ", or "))
}

// scan reads the text's records. Lines that are left out may hold anything: at
// a fault among them it starts again, and passes over them unread.
func (x text) scan(d dialect) scanner {
	return func(yield func(Row, float64) error) error {
		opts := &x.table.opts
		left := append(slices.Clone(opts.SkipLines), [2]int{1, opts.HeaderLine - 1})
		var unread Lines
		for from := 1; ; {
			err := x.scanFrom(d, from, unread, yield)
			fault, ok := errors.AsType[*syntaxError](err)
			if !ok || !left.contain(fault.row) {
				return err
			}
			from, unread = fault.row, append(unread, [2]int{fault.row, left.end(fault.row)})
		}
	}
}

func (x text) scanFrom(d dialect, from int, unread Lines, yield func(Row, float64) error) error {
	r, done, err := x.in.stream()
	if err != nil {
		return err
	}
	records := newCSVReader(r, x.charset, d)
	for {
		var row Row
		if unread.contain(records.line) {
			err = records.skipLine()
		} else {
			row, err = records.next()
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil && row.Line >= from {
			err = yield(row, done())
		}
		if err != nil {
			return err
		}
	}
}
