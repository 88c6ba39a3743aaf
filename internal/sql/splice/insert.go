package sqlrewrite

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v5"
)

func (w *writer) bindInsert(targetEdits []edit) error {
	stmt := w.stmt.Node.GetInsertStmt()
	if stmt.OnConflictClause != nil {
		return Unsupported("ON CONFLICT", "An encrypted table has no unique constraints.")
	}
	if err := w.assign(stmt.Cols); err != nil {
		return err
	}
	if len(stmt.Cols) > 0 {
		_, w.body = w.body.group()
	}
	if w.body.at(0).is("overriding") {
		w.body = w.body.from(3) // it concerns identity columns only
	}
	source := stmt.SelectStmt.GetSelectStmt()
	width, known := width(source)
	if len(stmt.Cols) > 0 && !known {
		width, known = len(stmt.Cols), true
	} else if !known {
		width = len(w.target.Columns)
	}
	if len(stmt.Cols) == 0 {
		for i := range min(width, len(w.target.Columns)) {
			w.Write.Assigned = append(w.Write.Assigned, i)
		}
	}
	if width != len(w.Write.Assigned) {
		return errorf(CodeSyntax, "INSERT has %d expressions for %d target columns", width, len(w.Write.Assigned))
	}
	if err := w.checkIntervals(source, known); err != nil {
		return err
	}

	rows := func(b *builder) { w.writeSelected(b, known) }
	if source == nil || isPlainValues(source) {
		lists, err := w.valuesLists(source == nil)
		if err != nil {
			return err
		}
		rows = func(b *builder) { w.writeValues(b, lists) }
	}
	if reads := w.returningReads(); len(w.Tables) > 0 || len(reads) > 0 {
		probe := w.start(targetEdits)
		w.writeResult(probe, nil, func() { rows(probe) })
		if len(reads) > 0 { // the engine checks the privilege, and plans no scan
			probe.write(" LEFT JOIN (SELECT ", strings.Join(reads, ", "), " FROM ", w.target.qualified().String(), ` WHERE false) AS "slrq.privileges" (`)
			probe.write(strings.Join(numbered("read", len(reads)), ", "), ") ON true")
		}
		w.Probe = probe.text()
	}
	b := w.start(w.edits)
	w.writeResult(b, nil, func() { rows(b) })
	return nil
}

// checkIntervals refuses a bare string that an INSERT … SELECT may put in a column
// such as interval day. PostgreSQL reads '3' as days there, and a cast as seconds.
func (w *writer) checkIntervals(source *pg.SelectStmt, widthKnown bool) error {
	for i, n := range source.GetTargetList() {
		columns := w.Write.Assigned
		if widthKnown {
			columns = columns[i : i+1]
		}
		if n.GetResTarget().GetVal().GetAConst().GetSval() != nil && slices.ContainsFunc(columns, func(c int) bool {
			return w.target.Columns[c].Type == pgtype.IntervalOID && w.target.Columns[c].Typmod >= 0
		}) {
			return Unsupported("a string without a type, selected into an interval column with fields,", "Give it one, as in interval '3' day.")
		}
	}
	return nil
}

// returningReads lists the target's columns that RETURNING may read.
func (w *writer) returningReads() []string {
	var names []string
	returned := w.returned()
	for _, c := range w.target.Columns {
		if w.target.all || w.target.whole || slices.ContainsFunc(returned, func(use columnUse) bool { return use.last() == c.Name }) {
			names = append(names, QuoteIdent(c.Name))
		}
	}
	return names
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
	return len(columns), !slices.ContainsFunc(columns, func(n *pg.Node) bool {
		if target := n.GetResTarget(); target != nil {
			n = target.Val
		}
		fields := slices.Concat(n.GetColumnRef().GetFields(), n.GetAIndirection().GetIndirection())
		return len(fields) > 0 && fields[len(fields)-1].GetAStar() != nil
	})
}

// isPlainValues reports whether each value is converted by itself, and may be DEFAULT.
func isPlainValues(s *pg.SelectStmt) bool {
	_, known := width(s)
	return known && len(s.ValuesLists) > 0 && s.WithClause == nil && len(s.SortClause) == 0 &&
		s.LimitCount == nil && s.LimitOffset == nil && len(s.LockingClause) == 0
}

func (w *writer) valuesLists(defaultValues bool) ([][]tokens, error) {
	if defaultValues {
		return [][]tokens{nil}, nil
	}
	var lists [][]tokens
	for _, row := range w.body.unwrap().from(1).split(",") {
		inside, _ := row.group()
		cells := inside.split(",")
		if len(cells) != len(w.Write.Assigned) {
			return nil, errorf(CodeSyntax, "VALUES lists must all be the same length")
		}
		lists = append(lists, cells)
	}
	return lists, nil
}

const selectInserted = "SELECT NULL::pg_catalog.int8 AS " + oldField + ", "

func (w *writer) writeValues(b *builder, lists [][]tokens) {
	values := make([]func(*builder), len(w.target.Columns))
	row := func(cells []tokens) {
		for i, cell := range cells {
			values[w.Write.Assigned[i]] = w.value(w.Write.Assigned[i], cell)
		}
		w.writeRow(b, values, defaultOf)
	}
	b.write(selectInserted)
	if len(lists) == 1 { // which may call a set-returning function
		row(lists[0])
		b.write(" AS ", newField)
		return
	}
	b.write(newField, " FROM (VALUES ")
	for i, cells := range lists {
		if i > 0 {
			b.write(", ")
		}
		b.write("(")
		row(cells)
		b.write(")")
	}
	b.write(`) AS "slrq.values" (`, newField, ")")
}

// writeSelected covers INSERT … SELECT. If a star hides the source's width, the
// source is padded with columns that count down: the one that lands after the
// table's last column then tells the width.
func (w *writer) writeSelected(b *builder, widthKnown bool) {
	n := len(w.Write.Assigned)
	fields := numbered("", n+1)
	values := make([]func(*builder), len(w.target.Columns))
	for i, column := range w.Write.Assigned {
		values[column] = literal(fields[i])
	}
	b.write(selectInserted)
	if widthKnown {
		w.writeRow(b, values, defaultOf)
		b.write(" AS ", newField, " FROM (")
		b.copy(w.body)
		b.write(`) AS "slrq.source"`)
		fields = fields[:n]
	} else {
		for i, c := range w.target.Columns {
			values[i] = literal(fmt.Sprintf("CASE WHEN %s::pg_catalog.int4 OPERATOR(pg_catalog.>) %d THEN %s::%s ELSE (%s)::%[4]s END",
				fields[n], i, fields[i], c.TypeName, defaultOf(c)))
		}
		w.writeRow(b, values, defaultOf)
		b.write(" AS ", newField, " FROM (SELECT *")
		for width := n; width >= 0; width-- {
			b.write(fmt.Sprintf(", '%d'::pg_catalog.text", width))
		}
		b.write(" FROM (")
		b.copy(w.body)
		b.write(`) AS "slrq.source" OFFSET 0) AS "slrq.source"`)
	}
	if len(fields) > 0 {
		b.write(" (", strings.Join(fields, ", "), ")")
	}
}
