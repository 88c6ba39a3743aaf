package load

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// maxColumns is PostgreSQL's limit.
const maxColumns = 1600

// A column is one of the file's columns, and what becomes of it.
type column struct {
	index   int    // among the file's cells
	header  string // as the file spells it
	stem    string // plainName of the header, which others may share
	essence string // of the header
	own     string // the name that no other column of the file has
	name    string // in the table
	renamed bool
	place   int // among the columns of an existing table

	typ sqlType
	// origin says who chose the type. Until it is inferred, typ is zero.
	origin origin
	asked  string // the type that a flag gives

	// What a flag says of this column alone.
	decimal value.Mark
	order   value.Order

	profile profile
	reading reading // how its numbers or dates are spelled
}

type origin uint8

const (
	inferred origin = iota
	fromFile
	fromFlag
	fromTable
)

// addColumns makes a column for each of the file's that has none yet.
func (p *Plan) addColumns() {
	known := len(p.all)
	headers := make([]string, len(p.file.Columns))
	for i, c := range p.file.Columns {
		headers[i] = c.Header
	}
	for i, name := range columnNames(headers)[known:] {
		i += known
		c := &column{index: i, header: headers[i], stem: plainName(headers[i]), essence: essence(headers[i]), own: name, name: name}
		if declared := p.file.Columns[i].Type; declared != "" {
			c.typ, c.origin = parseType(declared), fromFile
		}
		if p.all = append(p.all, c); !p.file.Columns[i].Skipped {
			p.columns = append(p.columns, c)
		}
	}
}

// chooseColumns settles which columns are loaded, and under which names.
func (p *Plan) chooseColumns() error {
	chosen, err := findAll(p.all, "--columns", p.opts.Columns)
	if err != nil {
		return err
	}
	skipped, err := findAll(p.all, "--skip-columns", p.opts.SkipColumns)
	if err != nil {
		return err
	}
	if p.file.SkipNew = len(chosen) > 0; p.file.SkipNew {
		p.columns = chosen
	}
	p.columns = filter(p.columns, func(c *column) bool { return !slices.Contains(skipped, c) })
	var unreadable []*column
	for _, c := range p.all {
		inFile := &p.file.Columns[c.index]
		if inFile.Skipped = !slices.Contains(p.columns, c); !inFile.Skipped && inFile.Problem != "" {
			unreadable = append(unreadable, c)
		}
	}
	if len(unreadable) > 0 {
		return fmt.Errorf("column %s %s: write it as text, or load the rest with --skip-columns %s",
			value.Quote(unreadable[0].header), p.file.Columns[unreadable[0].index].Problem, strings.ReplaceAll(joinNames(unreadable), " ", ""))
	}
	return applyEach(p.columns, "--rename", p.opts.Renames, func(c *column, name string) error {
		if p.target == nil && (name == "" || plainName(name) != name) {
			return fmt.Errorf("--rename: %q is not a name in lower case that needs no quotes", name)
		}
		c.name, c.renamed = name, true
		return nil
	})
}

// applyOptions finds the columns that the other flags name.
func (p *Plan) applyOptions() (err error) {
	if p.ranges, err = findAll(p.columns, "--range-columns", p.opts.RangeColumns); err != nil {
		return err
	}
	if p.key, err = findAll(p.columns, "--primary-key", p.opts.PrimaryKey); err != nil {
		return err
	}
	return errors.Join(
		applyEach(p.columns, "--type", p.opts.Types, func(c *column, name string) error {
			t, err := userType(name)
			if c.asked = t.name; c.origin != fromTable {
				c.typ, c.origin = t, fromFlag
			}
			return err
		}),
		applyEach(p.columns, "--decimal", p.opts.Decimals, func(c *column, mark value.Mark) error { c.decimal = mark; return nil }),
		applyEach(p.columns, "--date-order", p.opts.DateOrders, func(c *column, order value.Order) error { c.order = order; return nil }))
}

// applyEach finds all the columns of a flag's settings, and then sets them.
func applyEach[T any](among []*column, flag string, settings []Setting[T], set func(*column, T) error) error {
	names := make([]string, len(settings))
	for i, s := range settings {
		names[i] = s.Column
	}
	columns, err := findAll(among, flag, names)
	for i, c := range columns {
		err = errors.Join(err, set(c, settings[i].Value))
	}
	return err
}

func findAll(among []*column, flag string, names []string) (found []*column, err error) {
	for _, name := range names {
		c, err := find(among, name)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		if slices.Contains(found, c) {
			return nil, fmt.Errorf("%s names %s twice", flag, c.name)
		}
		found = append(found, c)
	}
	return found, nil
}

// find returns the column that the user means, by its name or its header.
func find(among []*column, name string) (*column, error) {
	name = strings.TrimSpace(name)
	plain := plainName(name)
	for _, is := range []func(*column) bool{
		func(c *column) bool { return c.name == name },
		func(c *column) bool { return c.header == name },
		func(c *column) bool { return strings.EqualFold(c.header, name) },
		func(c *column) bool { return c.own == name },
		func(c *column) bool { return plain != "" && c.stem == plain },
		func(c *column) bool { return c.name == plain },
	} {
		switch found := filter(among, is); {
		case len(found) == 1 && name != "":
			return found[0], nil
		case len(found) > 1 && name != "":
			return nil, fmt.Errorf("%q could be any of %s", name, joinNames(found))
		}
	}
	return nil, fmt.Errorf("there is no column %q to load; the columns are %s", name, joinNames(among))
}

// dropUnused leaves out the columns with no header and no value, as spare
// delimiters and a sheet's margin make.
func (p *Plan) dropUnused() error {
	p.columns = filter(p.columns, func(c *column) bool {
		return c.header != "" || c.origin != inferred || c.profile.values+c.profile.missing.count > 0 ||
			c.renamed || len(p.opts.Columns) > 0 || slices.Contains(p.ranges, c) || slices.Contains(p.key, c)
	})
	switch {
	case len(p.columns) == 0:
		return errors.New("the file has no columns to load")
	case len(p.columns) > maxColumns:
		return fmt.Errorf("the file has %d columns, and a table may have %d: choose some with --columns", len(p.columns), maxColumns)
	}
	taken := map[string]bool{}
	for _, c := range p.columns {
		if taken[c.name] && p.target == nil {
			return fmt.Errorf("--rename: two columns would be named %s", c.name)
		}
		taken[c.name] = true
	}
	return nil
}

// at names a place in the file, for a message.
func (c *column) at(line int) string {
	return fmt.Sprintf("line %d, column %d (%s)", line, c.index+1, c.name)
}

func (c *column) badValue(line int, text string, problem error) error {
	return fmt.Errorf("%s: %s %w", c.at(line), value.Quote(text), problem)
}

// flag returns a flag that sets something of this column, as it is typed.
func (c *column) flag(name, setting string) string {
	return name + " " + value.Argument(c.name+"="+setting)
}

// sqlName returns the name for a statement. Only an existing table's may need quotes.
func (c *column) sqlName() string {
	if c.origin == fromTable && plainName(c.name) != c.name {
		return pgx.Identifier{c.name}.Sanitize()
	}
	return c.name
}

func joinNames(columns []*column) string { return joinEach(columns, (*column).sqlName) }

func joinEach(columns []*column, spell func(*column) string) string {
	parts := make([]string, len(columns))
	for i, c := range columns {
		parts[i] = spell(c)
	}
	return strings.Join(parts, ", ")
}

func filter[T any](all []T, keep func(T) bool) (kept []T) {
	for _, v := range all {
		if keep(v) {
			kept = append(kept, v)
		}
	}
	return kept
}
