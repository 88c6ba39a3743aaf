package schema

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// Prerequisites returns the statements that make, where they are missing, the
// schemas, extensions and types that the table uses. exists takes a type's name.
func (t *Table) Prerequisites(exists func(typeName string) bool) []string {
	schemas := []string{t.Schema}
	var steps []string
	for _, e := range t.Extensions {
		schemas = append(schemas, e.Schema)
		steps = append(steps, "CREATE EXTENSION IF NOT EXISTS "+lex.QuoteIdent(e.Name)+" SCHEMA "+lex.QuoteIdent(e.Schema))
	}
	for _, s := range t.Sequences {
		schemas = append(schemas, s.Schema)
	}
	for _, typ := range t.Types {
		schemas = append(schemas, typ.Schema)
		name := Qualified(typ.Schema, typ.Name)
		labels := make([]string, len(typ.Labels))
		for i, label := range typ.Labels {
			labels[i] = lex.QuoteLiteral(label)
		}
		switch {
		case exists(name):
			for i, label := range labels {
				step := "ALTER TYPE " + name + " ADD VALUE IF NOT EXISTS " + label
				if i > 0 {
					step += " AFTER " + labels[i-1]
				} else { // its place is before the first that is there
					step = fmt.Sprintf("SELECT slrq.add_first_label(%s, %s)", lex.QuoteLiteral(name), label)
				}
				steps = append(steps, step)
			}
		case typ.Definition != "":
			steps = append(steps, "CREATE DOMAIN "+name+" AS "+typ.Definition)
		default:
			steps = append(steps, "CREATE TYPE "+name+" AS ENUM ("+strings.Join(labels, ", ")+")")
		}
	}
	var first []string
	for _, name := range slices.Compact(slices.Sorted(slices.Values(schemas))) {
		if name != "pg_catalog" {
			first = append(first, "CREATE SCHEMA IF NOT EXISTS "+lex.QuoteIdent(name))
		}
	}
	return append(first, steps...)
}

// Method returns the table's access method.
func (t *Table) Method() string {
	if t.Oblivious {
		return statement.Oblivious
	}
	return statement.Searchable
}

func (c Column) typeSQL() string {
	if c.Collation == "" {
		return c.Type
	}
	return c.Type + " COLLATE " + Qualified("pg_catalog", c.Collation)
}

// Steps returns the statements that turn a stub of old into one of t. The stub has
// t's name already. What stays is left in place, with the views and grants on it.
// With old nil, they make the stub.
func (t *Table) Steps(old *Table) []string {
	var steps []string
	fresh := old == nil
	if fresh {
		old = new(Table)
	}
	alter := func(format string, args ...any) {
		steps = append(steps, "ALTER TABLE "+t.SQLName()+" "+fmt.Sprintf(format, args...))
	}
	if t.Oblivious != old.Oblivious && !fresh {
		alter("SET ACCESS METHOD %s", t.Method())
	}
	sameIndex := func(a Index) func(Index) bool {
		return func(b Index) bool {
			return a.Name == b.Name && a.Constraint == b.Constraint && a.Definition == b.Definition
		}
	}
	for _, index := range old.Indexes {
		if slices.ContainsFunc(t.Indexes, sameIndex(index)) {
			continue
		}
		if index.Constraint != "" {
			alter("DROP CONSTRAINT %s", lex.QuoteIdent(index.Name))
		} else {
			steps = append(steps, "DROP INDEX "+Qualified(t.Schema, index.Name))
		}
	}
	for _, check := range old.Checks {
		if !slices.Contains(t.Checks, check) {
			alter("DROP CONSTRAINT %s", lex.QuoteIdent(check.Name))
		}
	}

	// Two columns may have swapped names, so each goes by way of a spare one.
	spare := func(c Column) string { return lex.QuoteIdent(fmt.Sprint("slrq.", c.ID)) }
	for _, was := range slices.Backward(old.Columns) {
		if i := t.ColumnByID(was.ID); i < 0 {
			alter("DROP COLUMN %s", lex.QuoteIdent(was.Name))
		} else if t.Columns[i].Name != was.Name {
			alter("RENAME COLUMN %s TO %s", lex.QuoteIdent(was.Name), spare(was))
		}
	}
	for _, c := range t.Columns {
		if i := old.ColumnByID(c.ID); i >= 0 && old.Columns[i].Name != c.Name {
			alter("RENAME COLUMN %s TO %s", spare(c), lex.QuoteIdent(c.Name))
		}
	}
	// A generated column may use a later one, so those that are new come in one statement.
	var added []string
	for _, c := range t.Columns {
		if old.ColumnByID(c.ID) < 0 {
			column := lex.QuoteIdent(c.Name) + " " + c.typeSQL()
			if c.Generated != "" {
				column += " GENERATED ALWAYS AS (" + c.Generated + ") STORED"
			}
			added = append(added, column)
		}
	}
	if fresh {
		steps = append(steps, "CREATE TABLE "+t.SQLName()+" ("+strings.Join(added, ", ")+") USING "+t.Method())
	} else if len(added) > 0 {
		alter("ADD COLUMN %s", strings.Join(added, ", ADD COLUMN "))
	}
	for _, c := range t.Columns {
		was := Column{Type: c.Type, Collation: c.Collation, Generated: c.Generated}
		if i := old.ColumnByID(c.ID); i >= 0 {
			was = old.Columns[i]
		}
		steps = append(steps, t.columnSteps(was, c)...)
	}

	for _, check := range t.Checks {
		if !slices.Contains(old.Checks, check) {
			alter("ADD CONSTRAINT %s CHECK (%s)%s", lex.QuoteIdent(check.Name), check.Expression, map[bool]string{true: " NOT VALID"}[check.NotValid])
		}
	}
	for _, index := range t.Indexes {
		switch {
		case slices.ContainsFunc(old.Indexes, sameIndex(index)):
		case index.Constraint != "":
			alter("ADD CONSTRAINT %s %s", lex.QuoteIdent(index.Name), index.Constraint)
		default:
			unique := map[bool]string{true: "UNIQUE "}[index.Unique]
			steps = append(steps, "CREATE "+unique+"INDEX "+lex.QuoteIdent(index.Name)+" ON "+t.SQLName()+" "+index.Definition)
		}
	}
	return steps
}

// columnSteps brings one column, under its new name, from what it was.
func (t *Table) columnSteps(was, c Column) (steps []string) {
	alter := func(action string) {
		steps = append(steps, "ALTER TABLE "+t.SQLName()+" ALTER COLUMN "+lex.QuoteIdent(c.Name)+" "+action)
	}
	retyped := was.typeSQL() != c.typeSQL()
	if was.Generated != "" && c.Generated == "" {
		alter("DROP EXPRESSION")
	}
	if was.Identity != "" && c.Identity == "" {
		alter("DROP IDENTITY")
	}
	if was.Default != "" && (was.Default != c.Default || retyped) {
		alter("DROP DEFAULT")
	}
	if retyped && c.Generated != "" {
		alter("TYPE " + c.typeSQL())
	} else if retyped {
		alter("TYPE " + c.typeSQL() + " USING NULL")
	}
	if was.NotNull != c.NotNull {
		alter(map[bool]string{true: "SET", false: "DROP"}[c.NotNull] + " NOT NULL")
	}
	generation := map[string]string{"a": "GENERATED ALWAYS", "d": "GENERATED BY DEFAULT"}[c.Identity]
	for _, s := range t.Sequences {
		name := Qualified(s.Schema, s.Name)
		switch {
		case s.Column != c.Name:
		case c.Identity != "" && was.Identity == "":
			alter("ADD " + generation + " AS IDENTITY (SEQUENCE NAME " + name + " " + s.Options + ")")
		case c.Identity != "":
			alter("SET " + generation)
		default:
			steps = append(steps, "CREATE SEQUENCE IF NOT EXISTS "+name+" AS "+s.Type+" "+s.Options)
			if s.Owned {
				steps = append(steps, "ALTER SEQUENCE "+name+" OWNED BY "+t.SQLName()+"."+lex.QuoteIdent(c.Name))
			}
		}
	}
	if c.Default != "" && (was.Default != c.Default || retyped) {
		alter("SET DEFAULT (" + c.Default + ")")
	}
	return steps
}
