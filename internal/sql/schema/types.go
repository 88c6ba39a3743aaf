package schema

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
)

// Prerequisites returns the statements that make the schemas, extensions, collations
// and types that the table uses, or that bring those types up to date.
//
// was is the stored definition that the engine last followed, or nil. A type loses only
// what was has and t lacks. find describes a type as the engine has it, or returns nil.
func (t *Table) Prerequisites(was *Table, find func(sqlName string) *Type) []string {
	was = cmp.Or(was, new(Table))
	schemas := []string{t.Schema}
	var steps []string
	for _, e := range t.Extensions {
		schemas = append(schemas, e.Schema)
		steps = append(steps, "CREATE EXTENSION IF NOT EXISTS "+lex.QuoteIdent(e.Name)+" SCHEMA "+lex.QuoteIdent(e.Schema)+" CASCADE")
	}
	for _, c := range t.Collations {
		schemas = append(schemas, c.Schema)
		steps = append(steps, "CREATE COLLATION IF NOT EXISTS "+Qualified(c.Schema, c.Name)+" ("+c.Options+")")
	}
	for _, s := range t.Sequences {
		schemas = append(schemas, s.Schema)
	}
	for _, typ := range t.Types {
		schemas = append(schemas, typ.Schema)
		present := find(typ.SQLName())
		if present == nil {
			steps = append(steps, typ.create())
			present = &Type{Kind: typ.Kind, Labels: typ.Labels, Attributes: typ.Attributes}
		}
		before := cmp.Or(was.findType(typ.Schema, typ.Name), new(Type))
		switch {
		case present.Kind == CompositeKind:
			steps = append(steps, typ.attributeSteps(before, present)...)
		case typ.Kind != "":
		case typ.Definition == "":
			steps = append(steps, typ.labelSteps(before, present)...)
		case t.Version >= 3:
			steps = append(steps, typ.domainSteps(before, present)...)
		}
	}
	slices.Sort(schemas)
	var first []string
	for _, name := range slices.Compact(schemas) {
		if !strings.HasPrefix(name, "pg_") {
			first = append(first, "CREATE SCHEMA IF NOT EXISTS "+lex.QuoteIdent(name))
		}
	}
	return append(first, steps...)
}

// SQLName is the type's name for use in SQL.
func (typ Type) SQLName() string { return Qualified(typ.Schema, typ.Name) }

// create makes the type. A composite type stands in for the row type of a missing table.
func (typ Type) create() string {
	var items []string
	switch {
	case typ.Kind == RangeKind:
		return "CREATE TYPE " + typ.SQLName() + " AS " + typ.Definition
	case typ.Kind != "":
		for _, a := range typ.Attributes {
			items = append(items, lex.QuoteIdent(a.Name)+" "+a.Type)
		}
		return "CREATE TYPE " + typ.SQLName() + " AS (" + strings.Join(items, ", ") + ")"
	case typ.Definition != "":
		return "CREATE DOMAIN " + typ.SQLName() + " AS " + typ.Definition
	}
	for _, label := range typ.Labels {
		items = append(items, lex.QuoteLiteral(label))
	}
	return "CREATE TYPE " + typ.SQLName() + " AS ENUM (" + strings.Join(items, ", ") + ")"
}

// renames pairs the names that have gone with the new names in their places.
func renames(before, after []string) (pairs [][2]string) {
	next := 0
	for _, name := range before {
		at := slices.Index(after, name)
		switch {
		case at >= 0:
			next = at + 1
		case next < len(after) && !slices.Contains(before, after[next]):
			pairs = append(pairs, [2]string{name, after[next]})
			next++
		}
	}
	return pairs
}

func (typ Type) labelSteps(before, present *Type) (steps []string) {
	alter := "ALTER TYPE " + typ.SQLName()
	labels := slices.Clone(present.Labels)
	for _, pair := range renames(before.Labels, typ.Labels) {
		at := slices.Index(labels, pair[0])
		if at >= 0 && !slices.Contains(labels, pair[1]) {
			labels[at] = pair[1]
			steps = append(steps, alter+" RENAME VALUE "+lex.QuoteLiteral(pair[0])+" TO "+lex.QuoteLiteral(pair[1]))
		}
	}
	for i, label := range typ.Labels {
		add := alter + " ADD VALUE " + lex.QuoteLiteral(label)
		switch {
		case slices.Contains(labels, label):
		case i > 0:
			steps = append(steps, add+" AFTER "+lex.QuoteLiteral(typ.Labels[i-1]))
		case len(labels) > 0:
			steps = append(steps, add+" BEFORE "+lex.QuoteLiteral(labels[0]))
		default:
			steps = append(steps, add)
		}
	}
	return steps
}

func (typ Type) attributeNames() (names []string) {
	for _, a := range typ.Attributes {
		names = append(names, a.Name)
	}
	return names
}

func (typ Type) attributeSteps(before, present *Type) (steps []string) {
	alter := "ALTER TYPE " + typ.SQLName()
	names := present.attributeNames()
	for _, pair := range renames(before.attributeNames(), typ.attributeNames()) {
		at := slices.Index(names, pair[0])
		renamed := typ.Attributes[slices.Index(typ.attributeNames(), pair[1])]
		if at >= 0 && !slices.Contains(names, pair[1]) && present.Attributes[at].Type == renamed.Type {
			names[at] = pair[1]
			steps = append(steps, alter+" RENAME ATTRIBUTE "+lex.QuoteIdent(pair[0])+" TO "+lex.QuoteIdent(pair[1]))
		}
	}
	for _, name := range without(before.attributeNames(), typ.attributeNames()) {
		if slices.Contains(names, name) {
			steps = append(steps, alter+" DROP ATTRIBUTE "+lex.QuoteIdent(name))
		}
	}
	for _, a := range typ.Attributes {
		if !slices.Contains(names, a.Name) {
			steps = append(steps, alter+" ADD ATTRIBUTE "+lex.QuoteIdent(a.Name)+" "+a.Type)
		}
	}
	return steps
}

func (typ Type) domainSteps(before, present *Type) (steps []string) {
	alter := func(action string) { steps = append(steps, "ALTER DOMAIN "+typ.SQLName()+" "+action) }
	switch {
	case typ.Unportable || typ.Default == present.Default:
	case typ.Default != "":
		alter("SET DEFAULT (" + typ.Default + ")")
	case before.Default != "":
		alter("DROP DEFAULT")
	}
	switch {
	case typ.NotNull == present.NotNull:
	case typ.NotNull:
		alter("SET NOT NULL")
	case before.NotNull:
		alter("DROP NOT NULL")
	}
	kept := map[string]bool{}
	for _, check := range present.Checks {
		wanted := findCheck(typ.Checks, check.Name)
		changed := wanted != nil && !wanted.Unportable && wanted.Expression != check.Expression
		if changed || wanted == nil && findCheck(before.Checks, check.Name) != nil {
			alter("DROP CONSTRAINT " + lex.QuoteIdent(check.Name))
		} else {
			kept[check.Name] = true
		}
	}
	for _, check := range typ.Checks {
		if !kept[check.Name] && !check.Unportable {
			// The rows of this engine's plaintext tables must not stand in the way.
			alter("ADD CONSTRAINT " + lex.QuoteIdent(check.Name) + " CHECK (" + check.Expression + ") NOT VALID")
		}
	}
	return steps
}
