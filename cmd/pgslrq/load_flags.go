package main

import (
	"errors"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // --time-zone works on a machine with no zone files

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/load"
	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// loadFlags holds the flags of load: in opts those that need no parsing.
type loadFlags struct {
	opts   load.Options
	dryRun bool
	types  []string

	dsn, table, delimiter, skipLines, decimal, dateOrder, timeZone string
}

func (l *loadFlags) add(cmd *cobra.Command) {
	f, o := cmd.Flags(), &l.opts
	f.SortFlags = false
	f.StringVar(&l.dsn, "dsn", "", "the proxy's connection `URL`")
	f.StringVar(&l.table, "table", "", "the table's `name`, or schema.name")
	f.StringSliceVar(&o.RangeColumns, "range-columns", nil, "the 1 to 6 `columns` to search by: headers or names, in any letter case")
	f.BoolVar(&o.Append, "append", false, "add to an existing table, matching columns by name")
	f.BoolVar(&l.dryRun, "dry-run", false, "print the schema and check the rows, but load nothing")
	f.StringArrayVar(&l.types, "type", nil, "give a column's type, as `column=type` (repeatable)")

	f.StringVar(&l.dateOrder, "date-order", "", "`order` of 03/04/2026: dmy, mdy or ymd")
	f.IntVar(&o.FirstYear, "first-year", 0, "two-digit years fall in the century from this `year`")
	f.StringVar(&l.timeZone, "time-zone", "", "`zone` of the times that have no offset, such as UTC or Europe/Paris")
	f.StringVar(&l.decimal, "decimal", "", "the decimal `mark`: point or comma")
	f.StringArrayVar(&o.Nulls, "null", nil, "`text` that means NULL in every column (repeatable)")
	f.BoolVar(&o.Verbatim, "verbatim", false, "keep the spaces around text, and accents that are stored apart")

	f.StringVar(&o.Source.Encoding, "encoding", "", "the text's `encoding`, such as windows-1250 or shift_jis")
	f.StringVar(&l.delimiter, "delimiter", "", "the `character` between fields, or tab")
	f.BoolVar(&o.Source.NoQuotes, "no-quotes", false, "quotes are ordinary characters, as in some TSV")
	f.StringVar(&o.Source.Sheet, "sheet", "", "`name` of the worksheet to load")
	f.IntVar(&o.Source.HeaderLine, "header-line", 0, "`number` of the line that names the columns")
	f.BoolVar(&o.Source.NoHeader, "no-header", false, "the first line is data")
	f.StringVar(&l.skipLines, "skip-lines", "", "`lines` to leave out, such as 2,40-42,500-")
	f.BoolVar(&o.Source.KeepRows, "keep-rows", false, "load rows that look like units, totals, notes or a repeated header")
}

// needsServer is false for a dry run that has no table's types to fetch.
func (l *loadFlags) needsServer() bool { return !l.dryRun || l.opts.Append }

func (l *loadFlags) options() (load.Options, error) {
	o, table := l.opts, l.table
	switch {
	case l.needsServer() && l.dsn == "":
		return o, errors.New(`give the proxy's URL with --dsn, as in --dsn "$(cat vault/dsn)"; --dry-run shows the schema without one`)
	case l.needsServer() && table == "":
		return o, errors.New("name the table with --table")
	case !l.dryRun && !o.Append && len(o.RangeColumns) == 0:
		return o, errors.New("name the columns to search by with --range-columns; --dry-run lists the file's columns")
	case o.Source.HeaderLine < 0:
		return o, errors.New("--header-line counts from 1")
	case o.FirstYear != 0 && (o.FirstYear < 1000 || o.FirstYear > 9900):
		return o, errors.New("--first-year is a year of four digits, such as 1950")
	case table == "":
		table = "new_table"
	}
	var err error
	if o.Table, err = load.ParseTable(table); err != nil {
		return o, err
	}
	for _, t := range l.types {
		i := strings.LastIndexByte(t, '=')
		if i < 0 {
			return o, fmt.Errorf("--type %q is not column=type, as in --type zip=text", t)
		}
		o.Types = append(o.Types, load.Override{Column: t[:i], Type: t[i+1:]})
	}
	if l.skipLines != "" {
		if o.Source.SkipLines, err = source.ParseLines(l.skipLines); err != nil {
			return o, fmt.Errorf("--skip-lines: %w", err)
		}
	}
	if l.timeZone != "" {
		if o.TimeZone, err = time.LoadLocation(l.timeZone); err != nil {
			return o, fmt.Errorf("--time-zone %q is not a zone's name, such as UTC or Europe/Paris", l.timeZone)
		}
	}
	err = l.parseSpelling(&o)
	return o, err
}

func (l *loadFlags) parseSpelling(o *load.Options) error {
	switch o.DateOrder = value.Order(strings.ToLower(l.dateOrder)); o.DateOrder {
	case "", value.DMY, value.MDY, value.YMD:
	default:
		return fmt.Errorf("--date-order is dmy, mdy or ymd, not %q", l.dateOrder)
	}
	switch strings.ToLower(l.decimal) {
	case "":
	case "point", ".":
		o.Decimal = value.Point
	case "comma", ",":
		o.Decimal = value.Comma
	default:
		return fmt.Errorf("--decimal is point or comma, not %q", l.decimal)
	}
	switch d := l.delimiter; {
	case d == "":
	case d == "tab" || d == `\t`:
		o.Source.Delimiter = '\t'
	case len(d) == 1 && d[0] < 0x80 && !strings.Contains("\"\r\n", d):
		o.Source.Delimiter = d[0]
	default:
		return fmt.Errorf("--delimiter is tab, or one ASCII character other than a quote, not %q", d)
	}
	return nil
}
