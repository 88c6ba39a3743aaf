// Package source finds the table in a CSV, TSV, xlsx or Parquet file, and reads
// its rows as often as asked, in bounded memory. It settles the encoding, the
// delimiter, the sheet and the header; what a cell's text means is left to the
// caller. Nothing that it writes to disk can be read back without its memory.
package source

import "github.com/pgslrq/pgslrq/internal/load/value"

// Limits on a file's shape.
const (
	maxRowBytes = 16 << 20
	maxFields   = 16384 // a worksheet's width
)

// Options override what Open would work out from the file.
type Options struct {
	Encoding   string // a WHATWG label, such as windows-1251
	Delimiter  byte
	NoQuotes   bool // quotes are ordinary characters
	Escape     Escape
	Sheet      string
	HeaderLine int // counted from 1
	NoHeader   bool
	RowNames   bool // the header has no field for the first column
	SkipLines  Lines
	KeepRows   bool // load rows that look like units, totals, notes or a repeated header
}

// A Kind says how a cell was stored.
type Kind uint8

// The kinds of cell.
const (
	Typed   Kind = iota // text as a person typed it
	Quoted              // in quotes that its delimiter, quotes or line breaks called for
	Guarded             // in quotes that it did not need, which may be there to keep it as it is
	String              // a worksheet's cell of text
	Marked              // text by its format, or by a formula such as ="01234"
	Exact               // a string of a format with types, to be kept as it is
	Native              // a number, date or truth value, in PostgreSQL's spelling
	Binary              // bytes
	Null

	// Cells of a worksheet that are an error if they are loaded.
	unsaved  // a formula with no result
	misdated // a number that is formatted as a date, and is none
)

// A Cell is one value of a row.
type Cell struct {
	Text string
	Kind Kind
}

func (c Cell) blank() bool { return value.Trim(c.Text) == "" }

// A Row is a record and the line on which it starts: in a worksheet or a
// Parquet file, its row number.
type Row struct {
	Line  int
	Cells []Cell
	// afterGap says that an empty line comes before it.
	afterGap bool
}

// filled counts the cells that hold something.
func (r Row) filled() (n int) {
	for _, c := range r.Cells {
		if !c.blank() {
			n++
		}
	}
	return n
}

// text returns cell i without stray spaces, or "" past the row's end.
func (r Row) text(i int) string {
	if i >= len(r.Cells) {
		return ""
	}
	return value.Trim(r.Cells[i].Text)
}

// A Column is a column as the file has it.
type Column struct {
	Header string // "" if it has none
	Type   string // its PostgreSQL type, if the format declares one
	// Problem says why it cannot be read, as in "is a list". Its cells are Null.
	Problem string
	// Skipped may be set by the caller. Its cells are then not to be relied on.
	Skipped bool
}

// A scanner passes each record of a file to yield, empty ones too, with the
// share of the file read so far. The cells are valid until yield returns.
type scanner func(yield func(r Row, done float64) error) error
