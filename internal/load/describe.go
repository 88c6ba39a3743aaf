package load

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// Schema returns the statement that creates the table, with comments on where
// its columns come from. For a table that exists it is only a comment.
func (p *Plan) Schema() string {
	var b strings.Builder
	fmt.Fprintf(&b, "-- %s; %s\n", p.file.Format, plural(p.rows, "row"))
	exists := p.target != nil
	if exists {
		fmt.Fprintf(&b, "-- into %s:\n", p.table())
	} else {
		fmt.Fprintf(&b, "CREATE TABLE %s (\n", p.table())
	}
	w := tabwriter.NewWriter(&b, 0, 0, 1, ' ', 0)
	for i, c := range p.columns {
		indent, comma, comment := "  ", ",", ""
		if exists {
			indent = "--   "
		}
		if exists || i == len(p.columns)-1 && len(p.key) == 0 {
			comma = ""
		}
		if c.header != c.name && c.header != "" {
			comment = "\t-- " + value.Quote(c.header)
		}
		fmt.Fprintf(w, "%s%s\t%s%s%s\n", indent, c.sqlName(), c.typ.name, comma, comment)
	}
	_ = w.Flush() // a strings.Builder takes every write
	if !exists {
		for _, key := range p.elements()[len(p.columns):] {
			fmt.Fprintf(&b, "  %s\n", key)
		}
		fmt.Fprintf(&b, ") %s;\n", p.using())
	}
	return b.String()
}

// Notes tell what was assumed about the file, and where the table will differ from it.
func (p *Plan) Notes() []string { return slices.Concat(p.file.Notes, p.notes) }

// Summary says what Run has done.
func (p *Plan) Summary() string {
	format := "loaded %s into %s"
	switch {
	case p.target != nil && p.opts.Mode == Upsert:
		format = "inserted or updated %s in %s"
	case p.target != nil && p.opts.Mode == Replace:
		format = "loaded %s into %s, in place of its old rows"
	}
	return fmt.Sprintf(format, plural(p.rows, "row"), p.table())
}

// elements returns a new table's columns, and then its key.
func (p *Plan) elements() (elements []string) {
	for _, c := range p.columns {
		elements = append(elements, c.definition())
	}
	if len(p.key) > 0 {
		elements = append(elements, "PRIMARY KEY ("+joinNames(p.key)+")")
	}
	return elements
}

func (c *column) definition() string { return c.sqlName() + " " + c.typ.name }

// using needs no escapes: the names of a new table are letters, digits and underscores.
func (p *Plan) using() string {
	using := "USING " + accessMethod(p.opts.Oblivious)
	if len(p.ranges) > 0 {
		using += fmt.Sprintf(" WITH (range_columns = '%s')", joinNames(p.ranges))
	}
	return using
}

func accessMethod(oblivious bool) string {
	if oblivious {
		return "slrq_oblivious"
	}
	return "slrq"
}
