package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/load"
	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// loadFlags holds the flags of load: in opts those that need no parsing.
type loadFlags struct {
	opts                            load.Options
	dryRun, append, upsert, replace bool

	types, renames, decimals, dateOrders, skipLines []string
	dsn, table, delimiter, escape, timeZone         string
}

func (l *loadFlags) add(cmd *cobra.Command) {
	f, o := cmd.Flags(), &l.opts
	f.SortFlags = false
	f.StringVar(&l.dsn, "dsn", "", "the proxy's connection `URL`")
	f.StringVar(&l.table, "table", "", "the table's `name`, or schema.name")
	f.StringSliceVar(&o.RangeColumns, "range-columns", nil, "up to 6 `columns` to search by: headers or names, in any letter case")
	f.StringSliceVar(&o.PrimaryKey, "primary-key", nil, "the `columns` that tell one row from another")
	f.BoolVar(&o.Oblivious, "oblivious", false, "make a table that hides from the clouds where reads and writes fall")
	f.BoolVar(&l.append, "append", false, "add to an existing table, matching columns by name")
	f.BoolVar(&l.upsert, "upsert", false, "update the rows whose key the file has, and add the others")
	f.BoolVar(&l.replace, "replace", false, "put the file's rows in place of the table's")
	f.BoolVar(&l.dryRun, "dry-run", false, "print the schema and check the rows, but load nothing")

	f.StringSliceVar(&o.Columns, "columns", nil, "load only these `columns`, in this order")
	f.StringSliceVar(&o.SkipColumns, "skip-columns", nil, "leave these `columns` out")
	f.StringArrayVar(&l.renames, "rename", nil, "give a column's name in the table, as `column=name` (repeatable)")
	f.StringArrayVar(&l.types, "type", nil, "give a column's type, as `column=type` (repeatable)")
	f.BoolVar(&o.Round, "round", false, "round or cut a value that its type does not hold whole")

	f.StringArrayVar(&l.dateOrders, "date-order", nil, "`order` of 03/04/2026: dmy, mdy or ymd; for one column, column=order (repeatable)")
	f.IntVar(&o.FirstYear, "first-year", 0, "two-digit years fall in the century from this `year`")
	f.StringVar(&l.timeZone, "time-zone", "", "`zone` of the times that have no offset, such as UTC or Europe/Paris")
	f.StringArrayVar(&l.decimals, "decimal", nil, "the decimal `mark`: point or comma; for one column, column=mark (repeatable)")
	f.StringArrayVar(&o.Nulls, "null", nil, "`text` that means NULL in every column (repeatable)")
	f.BoolVar(&o.Verbatim, "verbatim", false, "keep the spaces around text, and accents that are stored apart")

	f.StringVar(&o.Source.Encoding, "encoding", "", "the text's `encoding`, such as windows-1250 or shift_jis")
	f.StringVar(&l.delimiter, "delimiter", "", "the `character` between fields, or tab")
	f.StringVar(&l.escape, "escape", "", "`how` a quote is written inside quotes: double, backslash or none")
	f.BoolVar(&o.Source.NoQuotes, "no-quotes", false, "quotes are ordinary characters, as in some TSV")
	f.StringVar(&o.Source.Sheet, "sheet", "", "`name` of the worksheet to load")
	f.IntVar(&o.Source.HeaderLine, "header-line", 0, "`number` of the line that names the columns")
	f.BoolVar(&o.Source.NoHeader, "no-header", false, "the first line is data")
	f.BoolVar(&o.Source.RowNames, "row-names", false, "the header has no field for the first column, as R writes it")
	f.StringArrayVar(&l.skipLines, "skip-lines", nil, "`lines` to leave out, such as 2,40-42,500- (repeatable)")
	f.BoolVar(&o.Source.KeepRows, "keep-rows", false, "load rows that look like units, totals, notes or a repeated header")
}

// needsServer is false for a dry run that has no table's types to fetch.
func (l *loadFlags) needsServer() bool { return !l.dryRun || l.append || l.upsert || l.replace }

func (l *loadFlags) options() (load.Options, error) {
	o := l.opts
	for mode, given := range map[load.Mode]bool{load.Append: l.append, load.Upsert: l.upsert, load.Replace: l.replace} {
		if given && o.Mode != load.Create {
			return o, errors.New("give only one of --append, --upsert and --replace")
		} else if given {
			o.Mode = mode
		}
	}
	switch {
	case l.needsServer() && l.dsn == "":
		return o, errors.New(`give the proxy's URL with --dsn, as in --dsn "$(cat vault/dsn)"; --dry-run shows the schema without one`)
	case l.needsServer() && l.table == "":
		return o, errors.New("name the table with --table")
	case o.Source.HeaderLine < 0:
		return o, errors.New("--header-line counts from 1")
	case o.FirstYear != 0 && (o.FirstYear < 1000 || o.FirstYear > 9900):
		return o, errors.New("--first-year is a year of four digits, such as 1950")
	}
	var err error
	if o.Table, err = load.ParseTable(cmp.Or(l.table, "new_table")); err != nil {
		return o, err
	}
	if o.Types, err = assignments(l.types, "--type %q is not column=type, as in --type zip=text"); err != nil {
		return o, err
	}
	if o.Renames, err = assignments(l.renames, "--rename %q is not column=name, as in --rename zip=postcode"); err != nil {
		return o, err
	}
	if list := strings.Join(l.skipLines, ","); list != "" {
		if o.Source.SkipLines, err = source.ParseLines(list); err != nil {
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

// cutColumn splits column=setting. A header may have an = of its own.
func cutColumn(s string) (column, setting string, found bool) {
	i := strings.LastIndexByte(s, '=')
	return s[:max(i, 0)], s[i+1:], i >= 0
}

func assignments(flags []string, complaint string) (settings []load.Setting[string], err error) {
	for _, flag := range flags {
		column, setting, found := cutColumn(flag)
		if !found {
			return nil, fmt.Errorf(complaint, flag)
		}
		settings = append(settings, load.Setting[string]{Column: column, Value: setting})
	}
	return settings, nil
}

// choices reads flags that choose one of several words, for all columns or for one.
func choices[T any](flags []string, words map[string]T, complaint string) (all T, each []load.Setting[T], err error) {
	for _, flag := range flags {
		column, word, forOne := cutColumn(flag)
		choice, known := words[strings.ToLower(word)]
		switch {
		case flag == "":
		case !known:
			return all, nil, fmt.Errorf(complaint, word)
		case forOne:
			each = append(each, load.Setting[T]{Column: column, Value: choice})
		default:
			all = choice
		}
	}
	return all, each, nil
}

func (l *loadFlags) parseSpelling(o *load.Options) (err error) {
	orders := map[string]value.Order{"dmy": value.DMY, "mdy": value.MDY, "ymd": value.YMD}
	if o.DateOrder, o.DateOrders, err = choices(l.dateOrders, orders, "--date-order is dmy, mdy or ymd, not %q"); err != nil {
		return err
	}
	marks := map[string]value.Mark{"point": value.Point, ".": value.Point, "comma": value.Comma, ",": value.Comma}
	if o.Decimal, o.Decimals, err = choices(l.decimals, marks, "--decimal is point or comma, not %q"); err != nil {
		return err
	}
	escapes := map[string]source.Escape{
		"": "", "double": source.Doubled, `"`: source.Doubled, "backslash": source.Backslash, `\`: source.Backslash, "none": source.Unescaped,
	}
	var known bool
	if o.Source.Escape, known = escapes[strings.ToLower(l.escape)]; !known {
		return fmt.Errorf("--escape is double, backslash or none, not %q", l.escape)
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
