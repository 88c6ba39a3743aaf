package splice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// lengthChecked lists the types whose explicit cast cuts a long value where an
// assignment refuses it, each with the name that its length function shares.
var lengthChecked = map[uint32]string{
	pgtype.VarcharOID: `pg_catalog."varchar"`,
	pgtype.BPCharOID:  "pg_catalog.bpchar",
	pgtype.BitOID:     `pg_catalog."bit"`,
	pgtype.VarbitOID:  "pg_catalog.varbit",
}

// assignment returns what to put around a value so that an explicit cast to
// the column's type then acts as an assignment would.
func assignment(column schema.Column) (before, after string) {
	c := column.Local
	if c.Typmod < 0 {
		return "(", ")"
	}
	if name, ok := lengthChecked[c.Base]; ok {
		return name + "((", fmt.Sprintf(")::%s, %d, false)", name, c.Typmod)
	}
	if name, ok := lengthChecked[c.Element]; ok {
		return "pg_catalog.array_in(pg_catalog.array_out((",
			fmt.Sprintf(")::%s[]), %d, %d)::pg_catalog.text", name, c.Element, c.Typmod)
	}
	return "(", ")"
}

// An expression writes itself.
type expression func(*lex.Builder)

func literal(sql string) expression { return func(b *lex.Builder) { b.Write(sql) } }

// row is a row of the target's type. A nil value is the column's missing one.
func (w *writer) row(values []expression, missing func(schema.Column) string) expression {
	return func(b *lex.Builder) {
		b.Write("ROW(")
		for i, c := range w.target.Table.Columns {
			if i > 0 {
				b.Write(", ")
			}
			before, after := assignment(c)
			if b.Write(before); values[i] == nil {
				b.Write(missing(c))
			} else {
				values[i](b)
			}
			b.Write(after)
		}
		b.Write(")::", w.target.Table.SQLName())
	}
}

// value is the user's expression for a column, or DEFAULT.
func (w *writer) value(column int, ts lex.Tokens) expression {
	switch bare := ts.Unwrap(); {
	case len(bare) == 1 && bare[0].Is("default"):
		return literal(Default(w.target.Table.Columns[column]))
	case bare.At(0).Is("array"), bare.At(len(bare) - 1).Is("*"):
		// A cast would reach into the array's elements, and ROW would expand the star.
		return func(b *lex.Builder) {
			b.Clause("COALESCE(", ts)
			b.Write(")")
		}
	}
	return func(b *lex.Builder) { b.Copy(ts) }
}

// assigned returns the places of the columns that a list of targets names.
func (w *writer) assigned(targets []*pg.Node) (columns []int, err error) {
	for _, n := range targets {
		target := n.GetResTarget()
		i := w.target.Table.Column(target.Name)
		switch {
		case i < 0:
			return nil, pgerr.New(pgerr.NoColumn, "column %q of relation %q does not exist", target.Name, w.target.Name)
		case len(target.Indirection) > 0:
			return nil, pgerr.Unsupported("assigning to an element or a field", "Assign the whole column.")
		case slices.Contains(columns, i):
			return nil, pgerr.New(pgerr.Syntax, "multiple assignments to same column %q", target.Name)
		}
		columns = append(columns, i)
	}
	return columns, nil
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf(`"slrq.%s%d"`, prefix, i+1)
	}
	return names
}

// updated reads a SET list, and returns the row that it makes of the target's.
func (w *writer) updated(targets []*pg.Node, list lex.Tokens) (expression, error) {
	columns, err := w.assigned(targets)
	if err != nil {
		return nil, err
	}
	w.target.all = true
	values := make([]expression, len(w.target.Table.Columns))
	var joins []expression // for each SET (a, b) = (SELECT …)
	for _, item := range list.Split(",") {
		// The lexer does not cut =- in two.
		source := item.From(slices.IndexFunc(item, func(t lex.Token) bool { return t.Kind == lex.Operator }))
		if rest := source[0].Text[1:]; rest != "" {
			source = append(lex.Tokens{{Kind: lex.Operator, Start: source[0].Start + 1, Text: rest}}, source[1:]...)
		} else {
			source = source[1:]
		}
		multi := targets[0].GetResTarget().Val.GetMultiAssignRef()
		n, cells, open := max(1, int(multi.GetNcolumns())), []lex.Tokens{source}, ""
		if row := multi.GetSource().GetRowExpr(); row != nil {
			if source = source.Unwrap(); source.At(0).Is("row") {
				source, _ = source.Group()
			}
			if cells = source.Split(","); slices.ContainsFunc(row.Args, isStar) {
				cells, open = nil, "SELECT "
			}
		} else if multi != nil {
			cells = nil
		}
		switch {
		case cells == nil:
			name := fmt.Sprintf("set%d.", len(joins))
			fields := numbered(name, n)
			joins = append(joins, func(b *lex.Builder) {
				b.Clause(" LEFT JOIN ("+open, source)
				b.Write(`) AS "slrq.`, name, `" (`, strings.Join(fields, ", "), ") ON true")
			})
			for i, field := range fields {
				values[columns[i]] = literal(field)
			}
		case len(cells) != n:
			return nil, pgerr.New(pgerr.Syntax, "number of columns does not match number of values")
		}
		for i, cell := range cells {
			values[columns[i]] = w.value(columns[i], cell)
		}
		targets, columns = targets[n:], columns[n:]
	}
	row := w.row(values, func(c schema.Column) string { return w.alias + "." + lex.QuoteIdent(c.Name) })
	if len(joins) == 0 {
		return row, nil
	}
	// As in SET, no row gives NULLs and several are an error. The condition holds, but
	// makes the engine compute each row afresh.
	return func(b *lex.Builder) {
		b.Write("(SELECT ")
		row(b)
		b.Write(` FROM (SELECT) AS "slrq.one"`)
		for _, join := range joins {
			join(b)
		}
		b.Write(" WHERE ", oldField, " IS NOT NULL)")
	}, nil
}

// isStar reports whether an item of a list stands for several.
func isStar(n *pg.Node) bool {
	if target := n.GetResTarget(); target != nil {
		n = target.Val
	}
	fields := slices.Concat(n.GetColumnRef().GetFields(), n.GetAIndirection().GetIndirection())
	return len(fields) > 0 && fields[len(fields)-1].GetAStar() != nil
}
