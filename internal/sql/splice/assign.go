package sqlrewrite

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v5"
)

// lengthChecked lists the types whose explicit cast cuts a long value where an
// assignment refuses it, each with the name that its length function shares.
var lengthChecked = map[uint32]string{
	pgtype.VarcharOID: `pg_catalog."varchar"`,
	pgtype.BPCharOID:  "pg_catalog.bpchar",
	pgtype.BitOID:     `pg_catalog."bit"`,
	pgtype.VarbitOID:  "pg_catalog.varbit",
}

var lengthCheckedArrays = map[uint32]uint32{
	pgtype.VarcharArrayOID: pgtype.VarcharOID,
	pgtype.BPCharArrayOID:  pgtype.BPCharOID,
	pgtype.BitArrayOID:     pgtype.BitOID,
	pgtype.VarbitArrayOID:  pgtype.VarbitOID,
}

// assignment returns what to put around a value so that an explicit cast to
// the column's type then acts as an assignment would.
func assignment(c Column) (before, after string) {
	if c.Typmod < 0 {
		return "(", ")"
	}
	if name, ok := lengthChecked[c.Type]; ok {
		return name + "((", fmt.Sprintf(")::%s, %d, false)", name, c.Typmod)
	}
	if element, ok := lengthCheckedArrays[c.Type]; ok {
		return "pg_catalog.array_in(pg_catalog.array_out((",
			fmt.Sprintf(")::%s[]), %d, %d)::pg_catalog.text", lengthChecked[element], element, c.Typmod)
	}
	return "(", ")"
}

// writeRow writes a row of the target's type. A nil value is the column's
// missing one.
func (w *writer) writeRow(b *builder, values []func(*builder), missing func(Column) string) {
	b.write("ROW(")
	for i, c := range w.target.Columns {
		if i > 0 {
			b.write(", ")
		}
		before, after := assignment(c)
		if b.write(before); values[i] == nil {
			b.write(missing(c))
		} else {
			values[i](b)
		}
		b.write(after)
	}
	b.write(")::", w.target.qualified().String())
}

func defaultOf(c Column) string {
	if c.Default == "" {
		return "NULL"
	}
	return c.Default
}

func literal(sql string) func(*builder) { return func(b *builder) { b.write(sql) } }

// value is the user's expression for a column, or DEFAULT.
func (w *writer) value(column int, ts tokens) func(*builder) {
	if bare := ts.unwrap(); len(bare) == 1 && bare[0].is("default") {
		return literal(defaultOf(w.target.Columns[column]))
	}
	return func(b *builder) { b.copy(ts) }
}

// assign fills in Write.Assigned.
func (w *writer) assign(targets []*pg.Node) error {
	for _, n := range targets {
		target := n.GetResTarget()
		i := w.target.column(target.Name)
		switch {
		case i < 0:
			return errorf(codeNoColumn, "column %q of relation %q does not exist", target.Name, w.target.Name)
		case len(target.Indirection) > 0:
			return Unsupported("assigning to an element or a field", "Assign the whole column.")
		case slices.Contains(w.Write.Assigned, i):
			return errorf(CodeSyntax, "multiple assignments to same column %q", target.Name)
		}
		w.Write.Assigned = append(w.Write.Assigned, i)
	}
	return nil
}

// A subSelect is the source of SET (a, b) = (SELECT …).
type subSelect struct {
	query tokens
	alias string // with its column list
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf(`"slrq.%s%d"`, prefix, i+1)
	}
	return names
}

// readAssignments reads the SET list.
func (w *writer) readAssignments() error {
	targets := w.stmt.Node.GetUpdateStmt().TargetList
	if err := w.assign(targets); err != nil {
		return err
	}
	w.values = make([]func(*builder), len(w.target.Columns))
	columns := w.Write.Assigned
	for _, item := range w.body.from(1).split(",") {
		// The lexer does not cut =- in two.
		source := item.from(slices.IndexFunc(item, func(t token) bool { return t.kind == operatorToken }))
		if rest := source[0].text[1:]; rest != "" {
			source = append(tokens{{kind: operatorToken, start: source[0].start + 1, text: rest}}, source[1:]...)
		} else {
			source = source[1:]
		}
		multi, n := targets[0].GetResTarget().Val.GetMultiAssignRef(), 1
		switch {
		case multi == nil:
			w.values[columns[0]] = w.value(columns[0], source)
		case multi.Source.GetSubLink().GetSubLinkType() == pg.SubLinkType_EXPR_SUBLINK:
			n = int(multi.Ncolumns)
			name := fmt.Sprintf("set%d.", len(w.subSelects))
			fields := numbered(name, n)
			w.subSelects = append(w.subSelects, subSelect{source, `"slrq.` + name + `" (` + strings.Join(fields, ", ") + ")"})
			for i, field := range fields {
				w.values[columns[i]] = literal(field)
			}
		default:
			n = int(multi.Ncolumns)
			if source = source.unwrap(); source.at(0).is("row") {
				source, _ = source.group()
			}
			cells := source.split(",")
			if multi.Source.GetRowExpr() == nil || len(cells) != n {
				return errorf(CodeSyntax, "number of columns does not match number of values")
			}
			for i, cell := range cells {
				w.values[columns[i]] = w.value(columns[i], cell)
			}
		}
		targets, columns = targets[n:], columns[n:]
	}
	return nil
}

// writeUpdated writes an UPDATE's new row, and NULL for a DELETE. perRow is a
// condition that holds, but makes the engine compute each row afresh.
func (w *writer) writeUpdated(b *builder, old func(Column) string, perRow string) {
	switch {
	case w.stmt.Kind == Delete:
		b.write("NULL::", w.target.qualified().String())
	case len(w.subSelects) == 0:
		w.writeRow(b, w.values, old)
	default:
		// As in SET, no row gives NULLs and several are an error.
		b.write("(SELECT ")
		w.writeRow(b, w.values, old)
		b.write(` FROM (SELECT) AS "slrq.one"`)
		for _, sub := range w.subSelects {
			b.clause(" LEFT JOIN ", sub.query)
			b.write(" AS ", sub.alias, " ON true")
		}
		b.write(" WHERE ", perRow, ")")
	}
}
