package splice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// An insertion is the part of an INSERT, or of a MERGE's, that says which rows.
type insertion struct {
	*writer
	columns  []int      // those that are given values
	source   lex.Tokens // VALUES, a query, or DEFAULT VALUES
	override bool       // OVERRIDING USER VALUE
}

// readInsertion reads what follows the table's name. width is the number of values,
// or of the table's columns if that is not known.
func (w *writer) readInsertion(targets []*pg.Node, ts lex.Tokens, width int) (_ *insertion, err error) {
	in := &insertion{writer: w, source: ts}
	if in.columns, err = w.assigned(targets); err != nil {
		return nil, err
	}
	if len(targets) > 0 {
		_, in.source = in.source.Group()
	}
	if in.source.At(0).Is("overriding") {
		in.override, in.source = in.source.At(1).Is("user"), in.source.From(3)
	}
	for i := 0; len(targets) == 0 && i < min(width, len(w.target.Table.Columns)); i++ {
		in.columns = append(in.columns, i)
	}
	if width != len(in.columns) {
		return nil, pgerr.New(pgerr.Syntax, "INSERT has %d expressions for %d target columns", width, len(in.columns))
	}
	return in, nil
}

// newRow is the new row, given a value for each of the columns.
func (in *insertion) newRow(value func(n, column int) expression) expression {
	values := make([]expression, len(in.target.Table.Columns))
	for n, column := range in.columns {
		if !in.override || in.target.Table.Columns[column].Identity == "" {
			values[column] = value(n, column)
		}
	}
	return in.row(values, Default)
}

func (w *writer) bindInsert() error {
	stmt := w.stmt.Node.GetInsertStmt()
	var conflict lex.Tokens
	for i := range w.body.Outer() {
		if w.body[i].Is("on") && w.body.At(i+1).Is("conflict") && stmt.OnConflictClause != nil && w.body[i+1].Start > int(stmt.OnConflictClause.Location) {
			w.body, conflict = w.body[:i], w.body[i:]
			break
		}
	}
	source := stmt.SelectStmt.GetSelectStmt()
	width, known := width(source)
	if len(stmt.Cols) > 0 && !known {
		width, known = len(stmt.Cols), true
	} else if !known {
		width = len(w.target.Table.Columns)
	}
	in, err := w.readInsertion(stmt.Cols, w.body, width)
	if err != nil {
		return err
	}
	if err := in.checkIntervals(source, known); err != nil {
		return err
	}
	rows := func(b *lex.Builder) { in.writeSelected(b, known) }
	if source == nil || isPlainValues(source) {
		values, err := in.values()
		if err != nil {
			return err
		}
		rows = func(b *lex.Builder) { writeValues(b, values) }
	}
	if conflict == nil {
		w.Rewritten = w.result(nil, w.returning, rows)
		return nil
	}
	w.Rewritten = w.result(nil, nil, rows)
	return w.bindConflict(stmt, conflict)
}

// bindConflict makes the SELECT that turns proposed rows into the rows to write.
func (w *writer) bindConflict(stmt *pg.InsertStmt, clause lex.Tokens) (err error) {
	const proposed = `"slrq.proposed"`
	_, action := clause.Cut("do")
	w.Write.Conflict = &Conflict{Updates: action.At(0).Is("update")}
	if !w.Write.Conflict.Updates && len(w.returning) == 0 {
		return nil
	}
	if len(w.stmt.Writes) > 1 {
		// It runs for each batch of rows, and so would a WITH query that writes.
		if slices.ContainsFunc(slices.Concat(clause, w.returning), func(t lex.Token) bool { return t.Is("select", "table") }) {
			return pgerr.Unsupported("a sub-select in ON CONFLICT or RETURNING, after a WITH query that writes,", "Make that write a statement of its own.")
		}
		w.with = nil
	}
	list, where := action.From(2).Cut("where")
	row := literal(proposed)
	if w.Write.Conflict.Updates {
		if row, err = w.updated(stmt.OnConflictClause.TargetList, list); err != nil {
			return err
		}
	}
	w.Write.Conflict.Resolve = w.result(nil, w.returning, func(b *lex.Builder) {
		b.Write("SELECT ", oldField, ", CASE WHEN ", oldField, " IS NULL THEN ", proposed, " ELSE ")
		row(b)
		b.Write(" END AS ", newField, ", ", storedItem, " FROM (SELECT pg_catalog.unnest(", w.param(1), ") AS ", proposed, ", pg_catalog.unnest(", w.param(2), ") AS ", storedItem,
			", pg_catalog.unnest(", w.param(3), ") AS ", oldField, `) AS "slrq.rows", `, w.named(storedItem), ", LATERAL (SELECT (", proposed, ").*) AS excluded")
		if len(where) > 0 {
			b.Clause(" WHERE CASE WHEN "+oldField+" IS NULL THEN true ELSE (", where)
			b.Write(") END")
		}
	})
	return nil
}

// checkIntervals refuses a bare string that an INSERT … SELECT may put in a column
// such as interval day. PostgreSQL reads '3' as days there, and a cast as seconds.
func (in *insertion) checkIntervals(source *pg.SelectStmt, widthKnown bool) error {
	for i, n := range source.GetTargetList() {
		columns := in.columns
		if widthKnown && !slices.ContainsFunc(source.TargetList, isStar) {
			columns = columns[i : i+1]
		}
		if n.GetResTarget().GetVal().GetAConst().GetSval() != nil && slices.ContainsFunc(columns, func(c int) bool {
			local := in.target.Table.Columns[c].Local
			return local.Base == pgtype.IntervalOID && local.Typmod >= 0
		}) {
			return pgerr.Unsupported("a string without a type, selected into an interval column with fields,", "Give it one, as in interval '3' day.")
		}
	}
	return nil
}

// width counts the columns of an INSERT's source, unless it has a star.
func width(source *pg.SelectStmt) (n int, known bool) {
	for source.GetLarg() != nil {
		source = source.Larg
	}
	columns := source.GetTargetList()
	if len(source.GetValuesLists()) > 0 {
		columns = source.ValuesLists[0].GetList().Items
	}
	return len(columns), !slices.ContainsFunc(columns, isStar)
}

// isPlainValues reports whether each value is converted by itself, and may be DEFAULT.
func isPlainValues(s *pg.SelectStmt) bool {
	_, known := width(s)
	return known && len(s.ValuesLists) > 0 && s.WithClause == nil && len(s.SortClause) == 0 &&
		s.LimitCount == nil && s.LimitOffset == nil && len(s.LockingClause) == 0
}

// values returns the rows of VALUES, or the one of DEFAULT VALUES.
func (in *insertion) values() (rows []expression, err error) {
	if in.source.At(0).Is("default") {
		return []expression{in.newRow(nil)}, nil
	}
	for _, row := range in.source.Unwrap().From(1).Split(",") {
		inside, _ := row.Group()
		cells := inside.Split(",")
		if len(cells) != len(in.columns) {
			return nil, pgerr.New(pgerr.Syntax, "VALUES lists must all be the same length")
		}
		rows = append(rows, in.newRow(func(n, column int) expression { return in.value(column, cells[n]) }))
	}
	return rows, nil
}

const selectInserted = "SELECT NULL::pg_catalog.bytea AS " + oldField + ", "

func writeValues(b *lex.Builder, rows []expression) {
	b.Write(selectInserted)
	if len(rows) == 1 { // which may call a set-returning function
		rows[0](b)
		b.Write(" AS ", newField)
		return
	}
	b.Write(newField, " FROM (VALUES ")
	for i, row := range rows {
		if i > 0 {
			b.Write(", ")
		}
		b.Write("(")
		row(b)
		b.Write(")")
	}
	b.Write(`) AS "slrq.values" (`, newField, ")")
}

// writeSelected covers INSERT … SELECT. If a star hides the source's width, the
// source is padded with columns that count down: the one that lands after the
// table's last column then tells the width.
func (in *insertion) writeSelected(b *lex.Builder, widthKnown bool) {
	n := len(in.columns)
	fields := numbered("", n+1)
	b.Write(selectInserted)
	in.newRow(func(i, column int) expression {
		if widthKnown {
			return literal(fields[i])
		}
		c := in.target.Table.Columns[column]
		return literal(fmt.Sprintf("CASE WHEN %s::pg_catalog.int4 OPERATOR(pg_catalog.>) %d THEN %s::%s ELSE (%s)::%[4]s END",
			fields[n], i, fields[i], c.Local.BaseName, Default(c)))
	})(b)
	if b.Write(" AS ", newField, " FROM ("); widthKnown {
		b.Copy(in.source)
		fields = fields[:n]
	} else {
		b.Write("SELECT *")
		for width := n; width >= 0; width-- {
			b.Write(fmt.Sprintf(", '%d'::pg_catalog.text", width))
		}
		b.Clause(" FROM (", in.source)
		b.Write(`) AS "slrq.source" OFFSET 0`)
	}
	if b.Write(`) AS "slrq.source"`); len(fields) > 0 {
		b.Write(" (", strings.Join(fields, ", "), ")")
	}
}
