package load

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

// Schema returns the statement that creates the table, with comments on where
// its columns come from. For an append it is only a comment.
func (p *Plan) Schema() string {
	var b strings.Builder
	fmt.Fprintf(&b, "-- %s; %s\n", p.file.Format, plural(p.rows, "row"))
	if p.opts.Append {
		fmt.Fprintf(&b, "-- into %s:\n", p.table())
	} else {
		fmt.Fprintf(&b, "CREATE TABLE %s (\n", p.table())
	}
	w := tabwriter.NewWriter(&b, 0, 0, 1, ' ', 0)
	for i, c := range p.columns {
		indent, comma, comment := "  ", ",", ""
		if p.opts.Append {
			indent = "--   "
		}
		if p.opts.Append || i == len(p.columns)-1 {
			comma = ""
		}
		if c.header != c.name && c.header != "" {
			comment = "\t-- " + source.Quote(c.header)
		}
		fmt.Fprintf(w, "%s%s\t%s%s%s\n", indent, c.sqlName(), c.typ.name, comma, comment)
	}
	_ = w.Flush() // a strings.Builder takes every write
	if !p.opts.Append {
		fmt.Fprintf(&b, ") %s;\n", p.using())
	}
	return b.String()
}

// Notes tell what was assumed about the file, and where the table will differ from it.
func (p *Plan) Notes() []string { return slices.Concat(p.file.Notes, p.notes) }

// Summary says what Run has done.
func (p *Plan) Summary() string {
	return fmt.Sprintf("loaded %s into %s", plural(p.rows, "row"), p.table())
}

// createStatement is Schema without its comments, which quote the file.
func (p *Plan) createStatement() string {
	columns := make([]string, len(p.columns))
	for i, c := range p.columns {
		columns[i] = c.sqlName() + " " + c.typ.name
	}
	return fmt.Sprintf("CREATE TABLE %s (%s) %s", p.table(), strings.Join(columns, ", "), p.using())
}

// using needs no escapes: the names of a new table are letters, digits and underscores.
func (p *Plan) using() string {
	return fmt.Sprintf("USING slrq WITH (range_columns = '%s')", cmp.Or(joinNames(p.ranges), "…"))
}
