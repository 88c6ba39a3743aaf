package schema

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
)

// The names of the two table access methods.
const (
	SearchableMethod = "slrq"
	ObliviousMethod  = "slrq_oblivious"
)

// Method returns the table's access method.
func (t *Table) Method() string {
	if t.Oblivious {
		return ObliviousMethod
	}
	return SearchableMethod
}

// Steps returns the statements that turn an engine's table, whose definition is old,
// into one of t. The table has t's name already, and columns are matched by ID. With
// old nil, the statements make the table.
//
// What stays is left in place, with the views and grants on it. An unportable part
// is never made, and is kept as long as t has a part of that name.
func (t *Table) Steps(old *Table) []string {
	s := &script{table: t, old: old}
	if old == nil {
		s.old = new(Table)
		s.create()
	} else {
		if t.Oblivious != old.Oblivious {
			s.alter("SET ACCESS METHOD " + t.Method())
		}
		s.renameIndexes()
		s.dropIndexesAndChecks()
		s.dropAndRenameColumns()
		s.addColumns()
	}
	for _, c := range t.Columns {
		s.alterColumn(c)
	}
	s.addChecksAndIndexes()
	return s.steps
}

// Respell gives an engine's definition the text of each part that is the same in the
// stored definitions was and now. The engine may print an expression differently after
// a restore, and [Table.Steps] must not take that for a change. If was is now, the engine
// has followed no definition yet, so its own indexes and checks count.
func (t *Table) Respell(was, now *Table) {
	for i, index := range t.Indexes {
		before, after := was.Index(index.Name), now.Index(index.Name)
		if was != now && before >= 0 && after >= 0 && was.Indexes[before].satisfies(now.Indexes[after]) {
			t.Indexes[i] = now.Indexes[after]
		}
	}
	for i, check := range t.Checks {
		before, after := findCheck(was.Checks, check.Name), findCheck(now.Checks, check.Name)
		if was != now && before != nil && after != nil && *before == *after {
			t.Checks[i] = *after
		}
	}
	for i := range t.Columns {
		c := &t.Columns[i]
		before, after := was.ColumnByID(c.ID), now.ColumnByID(c.ID)
		if c.Generated != "" && before >= 0 && after >= 0 && now.Columns[after].Generated != "" &&
			was.Columns[before].Generated == now.Columns[after].Generated {
			c.Generated = now.Columns[after].Generated
		}
	}
}

// A script gathers the statements of [Table.Steps].
type script struct {
	table, old *Table
	steps      []string
}

func (s *script) add(statement string) { s.steps = append(s.steps, statement) }

func (s *script) alter(action string) { s.add("ALTER TABLE " + s.table.SQLName() + " " + action) }

func (c Column) typeSQL() string {
	if c.Collation == "" {
		return c.Type
	}
	return c.Type + " COLLATE " + Qualified(cmp.Or(c.CollationSchema, "pg_catalog"), c.Collation)
}

// declaration gives a column its name, its type and any generation expression.
func (c Column) declaration() string {
	text := lex.QuoteIdent(c.Name) + " " + c.typeSQL()
	switch {
	case c.Virtual:
		return text + " GENERATED ALWAYS AS (" + c.Generated + ") VIRTUAL"
	case c.Generated != "" && !c.Unportable:
		return text + " GENERATED ALWAYS AS (" + c.Generated + ") STORED"
	}
	return text
}

func (s *script) create() {
	var columns []string
	for _, c := range s.table.Columns {
		columns = append(columns, c.declaration())
	}
	s.add("CREATE TABLE " + s.table.SQLName() + " (" + strings.Join(columns, ", ") + ") USING " + s.table.Method())
}

// satisfies reports whether an index that the engine has serves for the wanted one.
func (index Index) satisfies(wanted Index) bool {
	return index.Name == wanted.Name && (wanted.Unportable ||
		index.Unique == wanted.Unique && index.Constraint == wanted.Constraint && index.Definition == wanted.Definition)
}

// satisfies reports whether a check that the engine has serves for the wanted one.
func (check Check) satisfies(wanted Check) bool {
	return check.Name == wanted.Name && (wanted.Unportable || check.Expression == wanted.Expression &&
		check.NotValid == wanted.NotValid && check.NotEnforced == wanted.NotEnforced)
}

// renameIndexes keeps an index that has only another name, since a foreign key may rest on it.
func (s *script) renameIndexes() {
	old := *s.old
	old.Indexes = slices.Clone(old.Indexes)
	s.old = &old
	for i, index := range old.Indexes {
		at := slices.IndexFunc(s.table.Indexes, func(wanted Index) bool {
			return old.Index(wanted.Name) < 0 && wanted.Unique == index.Unique &&
				wanted.Constraint == index.Constraint && wanted.Definition == index.Definition
		})
		if at >= 0 && s.table.Index(index.Name) < 0 {
			old.Indexes[i].Name = s.table.Indexes[at].Name
			s.add("ALTER INDEX " + Qualified(s.table.Schema, index.Name) + " RENAME TO " + lex.QuoteIdent(old.Indexes[i].Name))
		}
	}
}

func (s *script) dropIndexesAndChecks() {
	for _, index := range s.old.Indexes {
		switch {
		case slices.ContainsFunc(s.table.Indexes, index.satisfies):
		case index.Constraint != "":
			s.alter("DROP CONSTRAINT " + lex.QuoteIdent(index.Name))
		default:
			s.add("DROP INDEX " + Qualified(s.table.Schema, index.Name))
		}
	}
	for _, check := range s.old.Checks {
		if !slices.ContainsFunc(s.table.Checks, check.satisfies) {
			s.alter("DROP CONSTRAINT " + lex.QuoteIdent(check.Name))
		}
	}
}

func (s *script) dropAndRenameColumns() {
	for _, was := range slices.Backward(s.old.Columns) {
		if s.table.ColumnByID(was.ID) < 0 {
			s.alter("DROP COLUMN " + lex.QuoteIdent(was.Name))
		}
	}
	for _, statement := range s.table.Renames(s.old) {
		s.add(statement)
	}
}

// Renames returns the statements that give old's columns the names that they have in t.
// Two columns may have swapped names, so each goes by way of a spare name. A column
// that t lacks must be gone already, if another has taken its name.
func (t *Table) Renames(old *Table) []string {
	var first, second []string
	rename := "ALTER TABLE " + t.SQLName() + " RENAME COLUMN "
	for _, was := range old.Columns {
		at := t.ColumnByID(was.ID)
		if at >= 0 && t.Columns[at].Name != was.Name {
			spare := lex.QuoteIdent("slrq." + strconv.Itoa(was.ID))
			first = append(first, rename+lex.QuoteIdent(was.Name)+" TO "+spare)
			second = append(second, rename+spare+" TO "+lex.QuoteIdent(t.Columns[at].Name))
		}
	}
	return append(first, second...)
}

// addColumns uses one statement, because a generated column may use a later column.
func (s *script) addColumns() {
	var additions, cleanups []string
	for _, c := range s.table.Columns {
		if s.old.ColumnByID(c.ID) >= 0 {
			continue
		}
		addition := "ADD COLUMN " + c.declaration()
		if c.Generated == "" {
			// Otherwise the engine would evaluate a domain's default, as a superuser.
			addition += " DEFAULT NULL"
			cleanups = append(cleanups, "ALTER COLUMN "+lex.QuoteIdent(c.Name)+" DROP DEFAULT")
		}
		additions = append(additions, addition)
	}
	for _, actions := range [][]string{additions, cleanups} {
		if len(actions) > 0 {
			s.alter(strings.Join(actions, ", "))
		}
	}
}

// alterColumn brings a column, which has its new name, from what it was.
func (s *script) alterColumn(c Column) {
	was := Column{Type: c.Type, Collation: c.Collation, CollationSchema: c.CollationSchema, Generated: c.Generated}
	if at := s.old.ColumnByID(c.ID); at >= 0 {
		was = s.old.Columns[at]
	}
	alter := func(action string) { s.alter("ALTER COLUMN " + lex.QuoteIdent(c.Name) + " " + action) }
	retyped := was.typeSQL() != c.typeSQL()
	newDefault := retyped || was.Default != c.Default && (!was.Unportable || !c.Unportable)
	if was.Generated != "" && c.Generated == "" {
		alter("DROP EXPRESSION")
	}
	if was.Identity != "" && c.Identity == "" {
		alter("DROP IDENTITY")
	}
	if was.Default != "" && newDefault {
		alter("DROP DEFAULT")
	}
	if retyped && was.Generated != "" && c.Generated != "" {
		alter("TYPE " + c.typeSQL())
	} else if retyped {
		alter("TYPE " + c.typeSQL() + " USING NULL")
	}
	if was.Generated != "" && c.Generated != "" && was.Generated != c.Generated && !c.Unportable {
		alter("SET EXPRESSION AS (" + c.Generated + ")")
	}
	if c.NotNull && !was.NotNull {
		alter("SET NOT NULL")
	} else if was.NotNull && !c.NotNull {
		alter("DROP NOT NULL")
	}
	for _, sequence := range s.table.Sequences {
		if sequence.Column == c.Name {
			s.attachSequence(sequence, was, c)
		}
	}
	if c.Default != "" && newDefault && !c.Unportable {
		alter("SET DEFAULT (" + c.Default + ")")
	}
}

func (s *script) attachSequence(sequence Sequence, was, c Column) {
	name := Qualified(sequence.Schema, sequence.Name)
	column := "ALTER COLUMN " + lex.QuoteIdent(c.Name)
	generation := "GENERATED BY DEFAULT"
	if c.Identity == "a" {
		generation = "GENERATED ALWAYS"
	}
	switch {
	case c.Identity != "" && was.Identity == "":
		s.alter(column + " ADD " + generation + " AS IDENTITY (SEQUENCE NAME " + name + " " + sequence.Options + ")")
		return
	case c.Identity != "" && c.Identity != was.Identity:
		s.alter(column + " SET " + generation)
	}

	// The column's own sequence keeps its value through a change of name or of options.
	at := slices.IndexFunc(s.old.Sequences, func(o Sequence) bool {
		sameName := o.Schema == sequence.Schema && o.Name == sequence.Name
		renamed := o.Owned && sequence.Owned && o.Schema == sequence.Schema && !s.table.hasSequence(o.Name)
		return o.Column == was.Name && (sameName || renamed) && (c.Identity == "") == (was.Identity == "")
	})
	present := Sequence{Name: sequence.Name, Type: sequence.Type, Options: sequence.Options}
	if at >= 0 {
		present = s.old.Sequences[at]
	} else {
		s.add("CREATE SEQUENCE IF NOT EXISTS " + name + " AS " + sequence.Type + " " + sequence.Options)
	}
	if present.Name != sequence.Name {
		s.add("ALTER SEQUENCE " + Qualified(present.Schema, present.Name) + " RENAME TO " + lex.QuoteIdent(sequence.Name))
	}
	if present.Type != sequence.Type || present.Options != sequence.Options {
		s.add("ALTER SEQUENCE " + name + " AS " + sequence.Type + " " + sequence.Options)
	}
	if sequence.Owned && !present.Owned && c.Identity == "" {
		s.add("ALTER SEQUENCE " + name + " OWNED BY " + s.table.SQLName() + "." + lex.QuoteIdent(c.Name))
	}
}

func (t *Table) hasSequence(name string) bool {
	return slices.ContainsFunc(t.Sequences, func(s Sequence) bool { return s.Name == name })
}

func (s *script) addChecksAndIndexes() {
	for _, check := range s.table.Checks {
		present := slices.ContainsFunc(s.old.Checks, func(o Check) bool { return o.satisfies(check) })
		if present || check.Unportable {
			continue
		}
		action := "ADD CONSTRAINT " + lex.QuoteIdent(check.Name) + " CHECK (" + check.Expression + ")"
		if check.NoInherit {
			action += " NO INHERIT"
		}
		if check.NotEnforced {
			action += " NOT ENFORCED"
		} else if check.NotValid {
			action += " NOT VALID"
		}
		s.alter(action)
	}
	for _, index := range s.table.Indexes {
		present := slices.ContainsFunc(s.old.Indexes, func(o Index) bool { return o.satisfies(index) })
		target := lex.QuoteIdent(index.Name) + " ON " + s.table.SQLName() + " " + index.Definition
		switch {
		case present || index.Unportable:
		case index.Constraint != "":
			s.alter("ADD CONSTRAINT " + lex.QuoteIdent(index.Name) + " " + index.Constraint)
		case index.Unique:
			s.add("CREATE UNIQUE INDEX " + target)
		default:
			s.add("CREATE INDEX " + target)
		}
	}
}
