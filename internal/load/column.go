package load

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

// maxColumns is PostgreSQL's limit.
const maxColumns = 1600

// A column is one of the file's columns, and what becomes of it.
type column struct {
	index  int    // among the file's cells
	header string // as the file spells it
	name   string // in the table
	typ    sqlType
	// origin says who chose the type. Until it is inferred, typ is zero.
	origin  origin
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
	known := len(p.columns)
	headers := make([]string, len(p.file.Columns))
	for i, c := range p.file.Columns {
		headers[i] = c.Header
	}
	for i, name := range columnNames(headers)[known:] {
		i += known
		c := &column{index: i, header: headers[i], name: name}
		if declared := p.file.Columns[i].Type; declared != "" {
			c.typ, c.origin = parseType(declared), fromFile
		}
		p.columns = append(p.columns, c)
	}
}

// applyOptions marks the range columns and sets the types that were given.
func (p *Plan) applyOptions() error {
	for _, name := range p.opts.RangeColumns {
		c, err := p.find(name)
		if err != nil {
			return fmt.Errorf("--range-columns: %w", err)
		}
		if slices.Contains(p.ranges, c) {
			return fmt.Errorf("--range-columns names %s twice", c.name)
		}
		p.ranges = append(p.ranges, c)
	}
	for _, o := range p.opts.Types {
		c, err := p.find(o.Column)
		if err != nil {
			return fmt.Errorf("--type: %w", err)
		}
		if c.origin == fromFlag {
			return fmt.Errorf("--type names %s twice", c.name)
		}
		if c.typ, err = userType(o.Type); err != nil {
			return err
		}
		c.origin = fromFlag
	}
	return nil
}

// find returns the column that the user means, by its header or its name.
func (p *Plan) find(name string) (*column, error) {
	name = strings.TrimSpace(name)
	for _, is := range []func(*column) bool{
		func(c *column) bool { return c.name == name },
		func(c *column) bool { return c.header == name },
		func(c *column) bool { return strings.EqualFold(c.header, name) },
		func(c *column) bool { return c.name == plainName(name) },
	} {
		switch found := filter(p.columns, is); {
		case len(found) == 1 && name != "":
			return found[0], nil
		case len(found) > 1 && name != "":
			return nil, fmt.Errorf("%q could be any of %s", name, joinNames(found))
		}
	}
	return nil, fmt.Errorf("the file has no column %q; its columns are %s", name, joinNames(p.columns))
}

// dropUnused leaves out the columns with no header and no value, as spare
// delimiters and a sheet's margin make.
func (p *Plan) dropUnused() error {
	p.columns = filter(p.columns, func(c *column) bool {
		return c.header != "" || c.origin != inferred || c.profile.values+c.profile.missing.count > 0 || slices.Contains(p.ranges, c)
	})
	switch {
	case len(p.columns) == 0:
		return errors.New("the file has no columns")
	case len(p.columns) > maxColumns:
		return fmt.Errorf("the file has %d columns, and a table may have %d", len(p.columns), maxColumns)
	}
	return nil
}

// at names a place in the file, for a message.
func (c *column) at(line int) string {
	return fmt.Sprintf("line %d, column %d (%s)", line, c.index+1, c.name)
}

func (c *column) badValue(line int, text string, problem error) error {
	return fmt.Errorf("%s: %s %w", c.at(line), source.Quote(text), problem)
}

// sqlName returns the name for a statement. Only an existing table's may need quotes.
func (c *column) sqlName() string {
	if c.origin == fromTable && plainName(c.name) != c.name {
		return pgx.Identifier{c.name}.Sanitize()
	}
	return c.name
}

func joinNames(columns []*column) string {
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.sqlName()
	}
	return strings.Join(names, ", ")
}

func filter[T any](all []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(v T) bool { return !keep(v) })
}
