package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/spool"
	"github.com/pgslrq/pgslrq/internal/load/value"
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

	// SkipNew says that the columns which a Scan adds are Skipped.
	SkipNew bool

	ctx       context.Context
	opts      Options
	scan      scanner
	delimited bool // a row must have all its fields
	typed     bool // every record is a row, as it stands
	header    Row
	width     int // of a data row, which may have empty fields beyond the header's
	// sampleWidth is the commonest width of the first rows, whatever the header's.
	sampleWidth int
	spools      []*spool.Spool
	changed     func() bool
}

// Open finds the table in r, whose format it tells from the content. A regular
// file is read in place, and must stay open; anything else is read to its end.
// When ctx ends, so does all reading, here and in Scan.
func Open(ctx context.Context, r io.Reader, opts Options) (*Table, error) {
	t := &Table{ctx: ctx, opts: opts}
	if err := t.open(r); err != nil {
		return nil, errors.Join(cmp.Or(ctx.Err(), err), t.Close())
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
	case o.Delimiter != 0 || o.Encoding != "" || o.NoQuotes || o.Escape != "" || o.RowNames:
		return errors.New("--delimiter, --encoding, --escape, --no-quotes and --row-names are for text, and this file is xlsx or Parquet")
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
		if err := t.checkCells(r); err != nil {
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
		return cmp.Or(t.ctx.Err(), err)
	}
	return strays.atEnd()
}

// checkCells refuses the cells of a worksheet that have no value to load.
func (t *Table) checkCells(r Row) error {
	for i, c := range r.Cells {
		switch {
		case c.Kind < unsaved || i < len(t.Columns) && t.Columns[i].Skipped:
		case c.Kind == unsaved:
			return fmt.Errorf("line %d, column %d: the formula has no saved result: open the workbook in a spreadsheet program, and save it", r.Line, i+1)
		default:
			return fmt.Errorf("line %d, column %d: the cell is formatted as a date or a time, but %s is neither: mend it, or change its format", r.Line, i+1, value.Quote(c.Text))
		}
	}
	return nil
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

// A widthError says that a row has another number of fields than the header.
type widthError struct{ error }

// fit gives a row one cell for each column. In delimited text a row of another
// width is bad even if the surplus is empty: a stray delimiter has moved its
// values one column along.
func (t *Table) fit(r Row) (Row, error) {
	n := len(r.Cells)
	if t.delimited && n != len(t.Columns) &&
		(n != t.width || Row{Cells: r.Cells[min(n, len(t.Columns)):]}.filled() > 0) {
		problem, advice := "is missing", fmt.Sprintf("--skip-lines %d to leave it out", r.Line)
		if n == t.sampleWidth && !hasData(r) && r.filled() == n {
			advice = fmt.Sprintf("--header-line %d if it names the columns", r.Line)
		} else if n == t.sampleWidth {
			advice = "the right --header-line or --delimiter: most rows are so"
		}
		if n > len(t.Columns) {
			problem = "is one too many (a value that holds the delimiter needs quotes)"
		}
		return r, widthError{fmt.Errorf("line %d, column %d %s: the row has %d fields and the table %d; mend it, or give %s",
			r.Line, min(n, len(t.Columns))+1, problem, n, len(t.Columns), advice)}
	}
	for !t.delimited && len(t.Columns) < n {
		t.Columns = append(t.Columns, Column{Skipped: t.SkipNew})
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
