package load

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A matcher pairs a file's columns with those of a table that exists.
type matcher struct {
	all, columns []*column // the file's, and those of them that are loaded
	table        []tableColumn
	tableName    string
	byPlace      bool // the file has no header
	note         func(format string, args ...any)
}

func (p *Plan) matcher() matcher {
	return matcher{p.all, p.columns, p.target.columns, p.table(), p.opts.Source.NoHeader, p.note}
}

// match gives the file's columns the names and types of the table's. Each rule
// pairs only columns that it tells apart from all others, since headers that
// differ can make one name. A file with no header is matched by position.
func (m matcher) match() error {
	named := func(name string) bool {
		return slices.ContainsFunc(m.table, func(t tableColumn) bool { return t.Name == name })
	}
	recorded := map[string]bool{}
	for _, t := range m.table {
		recorded[t.headerEssence] = true
	}
	byNames := !slices.ContainsFunc(m.columns, func(c *column) bool { return !named(c.header) })
	m.pair(func(c *column, t tableColumn) bool { return c.renamed && c.name == t.Name })
	for _, same := range []func(*column, tableColumn) bool{
		func(c *column, t tableColumn) bool {
			return m.byPlace && t.place < len(m.columns) && m.columns[t.place] == c
		},
		func(c *column, t tableColumn) bool { return byNames && c.header == t.Name },
		func(c *column, t tableColumn) bool { return c.header == cmp.Or(t.Header, t.Name) },
		func(c *column, t tableColumn) bool { return t.Header != "" && c.essence == t.headerEssence },
		func(c *column, t tableColumn) bool { return c.essence == t.nameEssence && !recorded[c.essence] },
		// What the header has beyond the name may be what set the numbered column apart.
		func(c *column, t tableColumn) bool {
			return t.Header == "" && c.stem != "" && c.stem == t.stem && !m.awaits(numbered(c.stem, 2))
		},
	} {
		m.pair(func(c *column, t tableColumn) bool { return !c.renamed && same(c, t) })
	}
	if err := m.matchByPlace(); err != nil {
		return err
	}
	for _, c := range m.columns {
		if c.origin == fromTable && m.table[c.place].Generated {
			return fmt.Errorf("table %s works out %s by itself: give --skip-columns %s", m.tableName, c.name, c.own)
		}
	}
	return m.refuseUnmatched(func(c *column) bool { return c.header != "" })
}

// pair matches each free column of the file with the one free column of the
// table that is the same as it, and as no other.
func (m matcher) pair(same func(*column, tableColumn) bool) {
	for _, c := range m.columns {
		if c.origin == fromTable {
			continue
		}
		found := filter(m.table, func(t tableColumn) bool { return same(c, t) })
		if len(found) == 1 && m.awaits(found[0].Name) && len(filter(m.columns, func(o *column) bool { return same(o, found[0]) })) == 1 {
			c.place = found[0].place
			c.name, c.typ, c.origin = found[0].Name, parseType(found[0].Type), fromTable
		}
	}
}

// awaits reports whether the table has a column of that name, still unmatched.
func (m matcher) awaits(name string) bool {
	return slices.ContainsFunc(m.table, func(t tableColumn) bool { return t.Name == name }) &&
		!slices.ContainsFunc(m.columns, func(c *column) bool { return c.origin == fromTable && c.name == name })
}

// twins returns the file's columns whose headers make the same name as c's, c too.
func (m matcher) twins(c *column) []*column {
	return filter(m.all, func(o *column) bool { return o.stem == c.stem && (o.header == "") == (c.header == "") })
}

// matchByPlace matches the columns that only their places name: those with no
// name, and those with the very same header. That is sound only if the file's
// columns are in the table's order.
func (m matcher) matchByPlace() error {
	free := filter(m.columns, func(c *column) bool {
		twins := m.twins(c)
		return c.origin != fromTable && !c.renamed && (c.stem == "" || len(twins) > 1) &&
			!slices.ContainsFunc(twins, func(o *column) bool { return o.header != c.header })
	})
	m.pair(func(c *column, t tableColumn) bool {
		return c.own == t.Name && (t.Header == "" || t.headerEssence == c.essence) && slices.Contains(free, c)
	})
	matched := filter(m.columns, func(c *column) bool { return c.origin == fromTable })
	for _, c := range free {
		switch twins := m.twins(c); {
		case c.origin != fromTable || len(twins) == 1:
		case !slices.IsSortedFunc(matched, func(a, b *column) int { return a.place - b.place }):
			return m.errTwins(twins)
		case c.header != "" && c == twins[0]:
			m.note("the columns headed %s were matched in their order", value.Quote(c.header))
		}
	}
	return nil
}

func (m matcher) errTwins(twins []*column) error {
	var headers, flags []string
	for _, c := range twins {
		headers = append(headers, fmt.Sprintf("%d (%.200q)", c.index+1, c.header))
		flags = append(flags, fmt.Sprintf("--rename %s=COLUMN", c.own))
	}
	return fmt.Errorf("the file's columns %s make one name, so it is not known where each belongs: give %s; %s",
		strings.Join(headers, " and "), strings.Join(flags, " "), m.tableColumns())
}

func (m matcher) tableColumns() string {
	var names []string
	for _, t := range m.table {
		if t.Header != "" && t.headerEssence != t.nameEssence {
			t.Name += fmt.Sprintf(" (from %.200q)", t.Header)
		}
		names = append(names, t.Name)
	}
	return "the table's columns are " + strings.Join(names, ", ")
}

func (m matcher) refuseUnmatched(counts func(*column) bool) error {
	for _, c := range m.columns {
		switch {
		case c.origin == fromTable || !counts(c):
		case c.renamed:
			return fmt.Errorf("--rename: %s is not in table %s, or is named twice; %s", c.name, m.tableName, m.tableColumns())
		case c.header != "" && len(m.twins(c)) > 1:
			return m.errTwins(m.twins(c))
		default:
			return fmt.Errorf("the file's column %d (%.200q) is not in table %s: give --skip-columns %s, or --rename %[4]s=COLUMN; %s",
				c.index+1, c.header, m.tableName, c.own, m.tableColumns())
		}
	}
	return nil
}

// checkMatch accounts for the columns that only the file or the table has, now
// that it is known which of the nameless ones hold values.
func (p *Plan) checkMatch() error {
	m := p.matcher()
	if err := m.refuseUnmatched(func(*column) bool { return true }); err != nil {
		return err
	}
	var absent []string
	for _, t := range p.target.columns {
		if !t.Generated && m.awaits(t.Name) {
			absent = append(absent, t.Name)
		}
	}
	switch list := strings.Join(absent, ", "); {
	case len(absent) == 0:
	case p.opts.Source.NoHeader && len(p.opts.Renames) == 0:
		return errors.New("with --no-header the file must have all of the table's columns, in order; it lacks " + list)
	case p.opts.Mode == Upsert:
		p.note("the file lacks %s, which an updated row keeps, and a new row has as NULL or the column's default", list)
	default:
		p.note("the file lacks %s, which will be NULL or the column's default", list)
	}
	return nil
}
