package source

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// A Table is the table found in a file.
type Table struct {
	Format  string // for people: "CSV, UTF-8"
	Columns []Column
	// CommaSeparated says that the file follows the convention under which
	// 1.234 has a decimal point.
	CommaSeparated bool
	// Notes tell what was assumed or passed over. The first Scan may add some.
	Notes []string

	opts      Options
	scan      scanner
	delimited bool // a row must have all its fields
	typed     bool // every record is a row, as it stands
	header    Row
	width     int // of a data row, which may have empty fields beyond the header's
	spools    []*spool
	changed   func() bool
}

// Open finds the table in r, whose format it tells from the content. A regular
// file is read in place, and must stay open; anything else is read to its end.
func Open(r io.Reader, opts Options) (*Table, error) {
	t := &Table{opts: opts}
	if err := t.open(r); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

func (t *Table) open(r io.Reader) error {
	in, err := t.reread(r)
	if err != nil {
		return err
	}
	head, err := in.head()
	if in.gzipped = strings.HasPrefix(head, gzipMagic); in.gzipped {
		head, err = in.head()
	}
	if err != nil {
		return err
	}
	workbook := strings.HasPrefix(head, zipMagic)
	// A header may begin as Parquet does, but goes on with text.
	parquet := (strings.HasPrefix(head, parquetMagic) || strings.HasPrefix(head, sealedParquetMagic)) &&
		strings.ContainsAny(head[:min(len(head), 32)], "\x00\x15")
	switch o := t.opts; {
	case o.Sheet != "" && !workbook:
		return errors.New("--sheet is for xlsx workbooks, and this file is not one")
	case !workbook && !parquet:
		return t.openText(in, head)
	case o.Delimiter != 0 || o.Encoding != "" || o.NoQuotes:
		return errors.New("--delimiter, --encoding and --no-quotes are for text, and this file is xlsx or Parquet")
	}
	if in.gzipped { // these formats are not read from start to end
		if r, _, err = in.stream(); err != nil {
			return err
		}
		if in, err = t.reread(r); err != nil {
			return err
		}
	}
	if workbook {
		return t.openWorkbook(in)
	}
	return t.openParquet(in)
}

// Close frees what was spooled.
func (t *Table) Close() (err error) {
	for _, s := range t.spools {
		err = errors.Join(err, s.Close())
	}
	return err
}

func (t *Table) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(t.Notes, note) {
		t.Notes = append(t.Notes, note)
	}
}

// Scan passes each data row to yield, with the share of the file read so far.
// A row has one cell for each of Columns, valid until yield returns. In a
// worksheet, whose rows have no set width, the first Scan may add columns.
func (t *Table) Scan(yield func(r Row, done float64) error) error {
	strays := strays{header: t.header}
	check := !t.typed && !t.opts.KeepRows
	err := t.records(t.scan, func(r Row, done float64) (err error) {
		if r.Line <= t.header.Line {
			return nil
		}
		if r, err = t.fit(r); err != nil {
			return err
		}
		if r.afterGap && len(r.Cells) == 1 {
			t.note(`empty lines were dropped; in a file of one column, a row with no value is written ""`)
		}
		if check {
			if err := strays.see(r); err != nil {
				return err
			}
		}
		return yield(r, done)
	})
	if t.changed != nil && t.changed() {
		return errors.New("the file changed while it was being read")
	}
	if err != nil {
		return err
	}
	return strays.atEnd()
}

// records leaves out the empty rows, and the lines that the user skips.
func (t *Table) records(scan scanner, yield func(Row, float64) error) error {
	gap := false
	return scan(func(r Row, done float64) error {
		if t.opts.SkipLines.contain(r.Line) {
			return nil
		}
		// "" alone on a line is how a one-column file writes an empty value.
		emptyValue := len(t.Columns) == 1 && len(r.Cells) == 1 && r.Cells[0].Kind == Guarded
		if !t.typed && !emptyValue && !slices.ContainsFunc(r.Cells, func(c Cell) bool { return !c.blank() }) {
			gap = true
			return nil
		}
		r.afterGap, gap = gap, false
		return yield(r, done)
	})
}

// fit gives a row one cell for each column. In delimited text a row of another
// width is bad even if the surplus is empty: a stray delimiter has moved its
// values one column along.
func (t *Table) fit(r Row) (Row, error) {
	n := len(r.Cells)
	if t.delimited && n != len(t.Columns) &&
		(n != t.width || Row{Cells: r.Cells[min(n, len(t.Columns)):]}.filled() > 0) {
		problem := "is missing"
		if n > len(t.Columns) {
			problem = "is one too many (a value that holds the delimiter needs quotes)"
		}
		return r, fmt.Errorf("line %d, column %d %s: the row has %d fields and the table %d; mend it, leave it out with --skip-lines %d, or check --delimiter and --header-line",
			r.Line, min(n, len(t.Columns))+1, problem, n, len(t.Columns), r.Line)
	}
	for !t.delimited && len(t.Columns) < n {
		t.Columns = append(t.Columns, Column{})
	}
	for len(r.Cells) < len(t.Columns) {
		r.Cells = append(r.Cells, Cell{})
	}
	r.Cells = r.Cells[:len(t.Columns)]
	return r, nil
}

// sample returns the first rows that are not empty, from the header's line if
// that is known, and with an error those that came before it.
func (t *Table) sample(scan scanner) (rows []Row, err error) {
	const enoughRows, enoughBytes = 200, 4 << 20
	errEnough := errors.New("enough")
	size := 0
	err = t.records(scan, func(r Row, _ float64) error {
		if r.Line < t.opts.HeaderLine {
			return nil
		}
		r.Cells = slices.Clone(r.Cells)
		for _, c := range r.Cells {
			size += len(c.Text) + 1
		}
		if rows = append(rows, r); len(rows) == enoughRows || size > enoughBytes {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return rows, err
}
