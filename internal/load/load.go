// Package load turns a file into an encrypted table, as an ordinary client of
// the proxy. It reads the file twice: once to settle each column's type and how
// its values are spelled, and once to send them with COPY, in one transaction.
//
// Where a file can be read in two ways it stops, and names the flag of
// "pgslrq load" that settles the matter.
package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// maxRangeColumns is the index's limit, checked here to fail before the file is read.
const maxRangeColumns = 6

// A Mode says what a load does with a table that exists.
type Mode uint8

// The modes. All but Append make a table that is not there.
const (
	Create  Mode = iota // refuses it
	Append              // adds the file's rows
	Upsert              // updates the rows whose key the file has, and adds the others
	Replace             // puts the file's rows in place of the table's
)

// Options say what to load a file into, and settle what the file leaves open.
// They name a column by its header or its name, in any letter case.
type Options struct {
	Source source.Options

	Table        pgx.Identifier
	Mode         Mode
	RangeColumns []string
	PrimaryKey   []string
	Oblivious    bool

	Columns     []string // those to load, in order; none for all
	SkipColumns []string
	Renames     []Setting[string]
	Types       []Setting[string]

	Decimal    value.Mark // of the columns that do not show their own
	Decimals   []Setting[value.Mark]
	DateOrder  value.Order // "" to work it out
	DateOrders []Setting[value.Order]
	FirstYear  int            // of the century in which two-digit years fall
	TimeZone   *time.Location // of times that have no offset, where one is needed
	Nulls      []string       // texts that mean NULL in every column
	Verbatim   bool           // keep the spaces and the accents of text as they are
	Round      bool           // let a value lose what its type does not hold

	// Progress, if set, is told often how much of a stage is done, from 0 to 1,
	// or Unknown. It may be called from several goroutines at once.
	Progress func(stage Stage, done float64)
}

// A Setting is what a flag says of one column.
type Setting[T any] struct {
	Column string
	Value  T
}

// A Plan is a file that has been read once, and the table that it would make.
type Plan struct {
	opts    Options
	file    *source.Table
	target  *target   // nil if the table is to be made
	all     []*column // the file's
	columns []*column // those that are loaded
	ranges  []*column
	key     []*column
	rows    int64
	notes   []string
	// kinds has a bit for each kind of cell that the file has, and filledKinds
	// for those that hold something. What every cell has sets none apart.
	kinds, filledKinds uint16
}

// Prepare reads the whole of r and plans its load. The connection is used to
// look the table up; it may be nil if the plan will not be run, and its Mode
// is Create. The caller must close the plan, and keep r open until then.
func Prepare(ctx context.Context, conn *pgx.Conn, r io.Reader, opts Options) (*Plan, error) {
	if err := opts.check(); err != nil {
		return nil, err
	}
	p := &Plan{opts: opts}
	var err error
	if conn != nil {
		if p.target, err = lookUp(ctx, conn, opts); err != nil {
			return nil, cmp.Or(ctx.Err(), err)
		}
	}
	p.progress(Opening, Unknown)
	if p.file, err = source.Open(ctx, r, opts.Source); err != nil {
		return nil, err
	}
	if err := p.prepare(ctx, conn); err != nil {
		return nil, errors.Join(cmp.Or(ctx.Err(), err), p.Close())
	}
	return p, nil
}

func (o Options) check() error {
	switch {
	case len(o.RangeColumns) > maxRangeColumns:
		return fmt.Errorf("--range-columns takes at most %d columns", maxRangeColumns)
	case o.Source.NoHeader && (o.Source.HeaderLine != 0 || o.Source.RowNames):
		return errors.New("--no-header does not go with --header-line or --row-names")
	}
	return nil
}

func (p *Plan) prepare(ctx context.Context, conn *pgx.Conn) error {
	p.addColumns()
	exists := p.target != nil
	for _, step := range []struct {
		due bool
		do  func() error
	}{
		// Mistaken flags are reported before the file is read.
		{true, p.chooseColumns},
		{exists, func() error { return p.matcher().match() }},
		{true, p.applyOptions},
		{exists, p.checkTarget},
		{conn != nil, func() error { return p.resolveTypes(ctx, conn) }},
		{true, func() error { return p.survey(ctx) }},
		{true, p.dropUnused},
		{exists, p.checkMatch},
		{true, p.settle},
	} {
		if !step.due {
			continue
		}
		if err := step.do(); err != nil {
			return err
		}
	}
	if !exists && len(p.ranges)+len(p.key) == 0 {
		p.note("the table has no index, so each query reads all of it; --range-columns and --primary-key make one")
	}
	return nil
}

// scan reads the file's rows as one stage.
func (p *Plan) scan(ctx context.Context, stage Stage, each func(source.Row) error) error {
	count := 0
	return p.file.Scan(func(r source.Row, done float64) error {
		if count%256 == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			p.progress(stage, done)
		}
		count++
		return each(r)
	})
}

func (p *Plan) note(format string, args ...any) {
	p.notes = append(p.notes, fmt.Sprintf(format, args...))
}

// Close frees the plan's copy of its input, if it needed one.
func (p *Plan) Close() error { return p.file.Close() }
