package splice

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// The engine finishes each new row in the same way, whichever statement made it.

// Violation is the SQLSTATE that slrq.violate raises. Its message is a number: that of
// a column, from 1, which is NULL against its constraint, or else minus that of a check.
const Violation = "SLRQ1"

// Default returns what a column gets when it is given no value.
func Default(c schema.Column) string {
	if c.Identity != "" {
		return fmt.Sprintf("slrq.next_identity(%d)", c.Local.Sequence)
	}
	return cmp.Or(c.Default, c.Local.Default, "NULL")
}

// Assign returns a value as an assignment to the column converts it, in a ROW that is
// cast to the table's type.
func Assign(c schema.Column, value string) string {
	before, after := assignment(c)
	return before + value + after
}

// over makes a row's columns visible to the table's own expressions.
func over(t *schema.Table, row string) string {
	return " FROM (SELECT (" + row + ").*) AS " + lex.QuoteIdent(t.Name)
}

// Generate returns a row with its generated columns computed. row names one.
func Generate(r *Relation, row string) string {
	t := r.Table
	if !slices.ContainsFunc(t.Columns, func(c schema.Column) bool { return c.Generated != "" }) {
		return row
	}
	values := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		if values[i] = lex.QuoteIdent(c.Name); c.Generated != "" {
			values[i] = Assign(c, withOID(r, c.Generated))
		}
	}
	return "(SELECT ROW(" + strings.Join(values, ", ") + ")::" + t.SQLName() + over(t, row) + ")"
}

// Verify returns an expression that raises [Violation] if a row breaks a constraint,
// and is otherwise a record of the layout's Extras, or NULL if there is nothing to do.
// NOT NULL is left to the caller unless it must come before something: a check, or
// what follows this expression.
func Verify(r *Relation, row string, followed bool) string {
	t := r.Table
	var cases string
	for i, c := range t.Columns {
		if c.NotNull && (followed || len(t.Checks) > 0) {
			cases += fmt.Sprintf(" WHEN %s IS NULL THEN slrq.violate(%d)", lex.QuoteIdent(c.Name), i+1)
		}
	}
	for i, check := range t.Checks {
		cases += fmt.Sprintf(" WHEN NOT (%s) THEN slrq.violate(%d)", withOID(r, check.Expression), -i-1)
	}
	extras := "ROW(" + strings.Join(r.Layout.Extras, ", ") + ")"
	switch {
	case cases != "":
		return "(SELECT CASE" + cases + " ELSE " + extras + " END" + over(t, row) + ")"
	case len(r.Layout.Extras) > 0:
		return "(SELECT " + extras + over(t, row) + ")"
	}
	return "NULL::pg_catalog.record"
}

// withOID gives the one system column that a table's own expression may use its value.
func withOID(r *Relation, expression string) string {
	ts := lex.All(expression)
	var edits []lex.Edit
	for i, t := range ts {
		if t.Is("tableoid") && !ts.At(i+1).Is("(") {
			edits = append(edits, lex.Replace(ts[i:i+1], fmt.Sprintf("'%d'::pg_catalog.oid", r.OID)))
		}
	}
	return lex.Apply(expression, ts, edits...).SQL
}

// Refill returns a SELECT of a new row, and what [Verify] gives for it, for each row of
// a FROM item. values has an expression for each column.
func Refill(r *Relation, values []string, from string) string {
	assigned := make([]string, len(values))
	for i, c := range r.Table.Columns {
		assigned[i] = Assign(c, values[i])
	}
	rows := "SELECT ROW(" + strings.Join(assigned, ", ") + ")::" + r.Table.SQLName() + " AS " + newField + " FROM " + from
	if generated := Generate(r, newField); generated != newField {
		rows = "SELECT " + generated + " AS " + newField + " FROM (" + rows + " OFFSET 0) AS " + writtenItem
	}
	return "SELECT " + newField + ", " + Verify(r, newField, false) + " FROM (" + rows + " OFFSET 0) AS " + writtenItem
}
