// Package load turns a file into an encrypted table, as an ordinary client of
// the proxy. It reads the file twice: once to settle each column's type and how
// its values are spelled, and once to send them with COPY, in one transaction.
//
// Where a file can be read in two ways it stops, and names the flag of
// "pgslrq load" that settles the matter.
package load

import (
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

// Options say what to load a file into, and settle what the file leaves open.
type Options struct {
	Source source.Options

	Table        pgx.Identifier
	RangeColumns []string // headers or column names, in any letter case
	Append       bool
	Types        []Override

	Decimal   value.Mark     // 0 to work it out
	DateOrder value.Order    // "" to work it out
	FirstYear int            // of the century in which two-digit years fall
	TimeZone  *time.Location // of times that have no offset, where one is needed
	Nulls     []string       // texts that mean NULL in every column
	Verbatim  bool           // keep the spaces and the accents of text as they are

	// Progress, if set, is told often how much of a stage is done, from 0 to 1.
	Progress func(stage Stage, done float64)
}

// A Stage is a part of the work, named for a progress bar.
type Stage string

// The stages, in order.
const (
	Reading    Stage = "reading"
	Checking   Stage = "checking"
	Sending    Stage = "sending"
	Encrypting Stage = "encrypting" // by the proxy, which reports no progress
)

// An Override gives a column's type.
type Override struct {
	Column string
	Type   string
}

// A Plan is a file that has been read once, and the table that it would make.
type Plan struct {
	opts    Options
	file    *source.Table
	columns []*column // those that are loaded
	ranges  []*column
	rows    int64
	notes   []string
	// quotesAll says that every field is in quotes, which then protect nothing.
	quotesAll bool
}

// Prepare reads the whole of r and plans its load. The connection is used to
// look the table up; it may be nil if the plan will not be run, unless it is to
// append. The caller must close the plan, and keep r open until then.
func Prepare(ctx context.Context, conn *pgx.Conn, r io.Reader, opts Options) (*Plan, error) {
	if err := opts.check(); err != nil {
		return nil, err
	}
	var target []tableColumn
	var err error
	if conn != nil {
		if target, err = lookUp(ctx, conn, opts); err != nil {
			return nil, err
		}
	}
	if opts.Progress == nil {
		opts.Progress = func(Stage, float64) {}
	}
	file, err := source.Open(r, opts.Source)
	if err != nil {
		return nil, err
	}
	p := &Plan{opts: opts, file: file}
	if err := p.prepare(ctx, target); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return p, nil
}

func (o Options) check() error {
	switch {
	case o.Append && (len(o.RangeColumns) > 0 || len(o.Types) > 0):
		return errors.New("with --append the table's own types and range columns hold: leave out --type and --range-columns")
	case len(o.RangeColumns) > maxRangeColumns:
		return fmt.Errorf("--range-columns takes at most %d columns", maxRangeColumns)
	case o.Source.NoHeader && o.Source.HeaderLine != 0:
		return errors.New("give --no-header or --header-line, not both")
	}
	return nil
}

func (p *Plan) prepare(ctx context.Context, target []tableColumn) error {
	p.addColumns()
	// Mistaken names are reported before the file is read.
	if err := p.applyOptions(); err != nil {
		return err
	}
	if p.opts.Append {
		if err := p.matchNamed(target); err != nil {
			return err
		}
	}
	if err := p.survey(ctx); err != nil {
		return err
	}
	if err := p.dropUnused(); err != nil {
		return err
	}
	if p.opts.Append {
		if err := p.checkMatch(target); err != nil {
			return err
		}
	}
	return p.settle()
}

// scan reads the file's rows as one stage.
func (p *Plan) scan(ctx context.Context, stage Stage, each func(source.Row) error) error {
	count := 0
	return p.file.Scan(func(r source.Row, done float64) error {
		if count%256 == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			p.opts.Progress(stage, done)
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
