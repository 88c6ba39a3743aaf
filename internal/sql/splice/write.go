package sqlrewrite

import (
	"fmt"
	"slices"
	"strings"
)

// The leading columns of a rewritten write. RETURNING's follow them.
const (
	// OldColumn is a bigint: the place, from 1, of the old row in the target's
	// array. A join may give one several times: the first counts. NULL in an INSERT.
	OldColumn = iota
	// NewColumn is the new row, of the table's row type. NULL in a DELETE.
	NewColumn
	// CheckColumn is an integer: the index in Checks of the first that the new
	// row violates, or NULL.
	CheckColumn
	// WriteColumns is their number.
	WriteColumns
)

// A Write is an INSERT, an UPDATE or a DELETE of an encrypted table, rewritten
// as a SELECT with a row for each row written. That applies casts, defaults and
// CHECK. NOT NULL, and the privilege to write, are left to the caller.
type Write struct {
	*Relation
	// Old is the target's index in Query.Tables; -1 for an INSERT.
	Old int
	// Assigned are the indices of the columns that an INSERT or an UPDATE gives.
	Assigned  []int
	Returning bool
}

// The names of the rewritten write's own items, which no user may pick.
const (
	writtenItem = `"slrq.written"`
	storedItem  = `"slrq.stored"`
	oldField    = `"slrq.old"`
	newField    = `"slrq.new"`
)

// A writer holds the parts of a write while its SELECT is built.
type writer struct {
	*Query
	target *binding
	alias  string // quoted

	with, body, from, where, returning tokens

	values     []func(*builder) // an UPDATE's new value for each column; nil keeps the old
	subSelects []subSelect
}

func (q *Query) bindWrite(sp *spliced) error {
	s := q.stmt
	w := &writer{Query: q, target: sp.target, alias: QuoteIdent(sp.target.alias)}
	first, end := refSpan(s.tokens, w.target.ref)
	if first -= 2; s.Kind == Update { // INSERT INTO, DELETE FROM or UPDATE
		first++
	}
	if w.target.ref.node.Alias != nil {
		if s.tokens.at(end).is("as") {
			end++
		}
		end = s.tokens.skipName(end, 1)
	}
	w.with = s.tokens[:first]
	w.body, w.returning = s.tokens[end:].cut("returning")
	q.Write = &Write{Relation: w.target.Relation, Old: -1, Returning: len(w.returning) > 0}
	if s.Kind == Insert {
		return w.bindInsert(sp.targetEdits)
	}
	return w.bindChange()
}

func (w *writer) start(edits []edit) *builder {
	b := newBuilder(w.stmt.SQL, edits)
	b.copy(w.with)
	return b
}

// bindChange rewrites an UPDATE or a DELETE.
func (w *writer) bindChange() error {
	w.body, w.where = w.body.cut("where")
	w.body, w.from = w.body.cut("from", "using")
	if w.where.at(0).is("current") && w.where.at(1).is("of") {
		return Unsupported("WHERE CURRENT OF", "")
	}
	if w.stmt.Kind == Update {
		w.target.all = true
		if err := w.readAssignments(); err != nil {
			return err
		}
	}
	carried, err := w.carried()
	if err != nil {
		return err
	}

	w.probeChange()

	var param string
	w.Write.Old, param = w.parameter(w.stmt, w.target)
	b := w.start(w.edits)
	w.writeResult(b, carried, func() {
		b.write("SELECT ", oldField, ", ")
		w.writeUpdated(b, func(c Column) string { return w.alias + "." + QuoteIdent(c.Name) }, oldField+" IS NOT NULL")
		b.write(" AS ", newField)
		if w.stmt.Kind == Delete {
			b.write(", ", storedItem)
		}
		for i := range carried {
			b.write(", ", carrier(i))
		}
		b.write(" FROM (SELECT pg_catalog.unnest(", param, ") AS ", storedItem,
			", pg_catalog.generate_series(1, pg_catalog.cardinality(", param, "))::pg_catalog.int8 AS ", oldField, `) AS "slrq.rows", `)
		w.writeTarget(b, storedItem)
		b.clause(", ", w.from)
		for i, name := range carried {
			b.write(", LATERAL (SELECT ", carrier(i), " FROM (SELECT ", name, ".*) AS ", carrier(i), ") AS ", carrier(i))
		}
		b.clause(" WHERE ", w.where)
	})
	return nil
}

// probeChange makes a SELECT that reads what an UPDATE or a DELETE reads. One
// that reads no column of its target needs no privilege to, so it is left out.
func (w *writer) probeChange() {
	w.blind = len(w.where) == 0 && !slices.ContainsFunc(w.stmt.uses.columns, func(use columnUse) bool {
		owner, _ := w.owner(use)
		return owner == w.target.ref || len(use.fields) == 1 && (use.star || w.target.column(use.last()) >= 0)
	})
	b := w.start(nil)
	b.write(" SELECT ")
	w.writeUpdated(b, func(Column) string { return "NULL" }, "true") // keeping a value is not reading it
	b.clause(", ", w.returning)
	switch target := w.target.qualified().String(); {
	case w.blind:
		b.write(` FROM (SELECT) AS "slrq.unread"`)
	case w.target.ref.node.Alias != nil:
		b.write(" FROM ", target, " AS ", w.alias)
	default:
		b.write(" FROM ", target)
	}
	b.clause(", ", w.from)
	b.clause(" WHERE ", w.where)
	w.Probe = b.text()
}

// carrier names the record that takes a FROM item's row to RETURNING.
func carrier(i int) string { return fmt.Sprintf(`"slrq.from%d"`, i) }

// returned lists the column references in RETURNING.
func (w *writer) returned() []columnUse {
	return slices.DeleteFunc(slices.Clone(w.stmt.uses.columns), func(use columnUse) bool {
		return len(w.returning) == 0 || int(use.location) < w.returning[0].start
	})
}

// carried returns the quoted names of the FROM items if RETURNING may use them.
func (w *writer) carried() ([]string, error) {
	foreign := slices.ContainsFunc(w.returned(), func(use columnUse) bool {
		owner, _ := w.owner(use)
		return owner != w.target.ref && (len(use.fields) > 1 || w.target.column(use.last()) < 0)
	})
	if !foreign {
		return nil, nil
	}
	if w.stmt.uses.merged || slices.Contains(w.stmt.uses.joined, "") {
		return nil, Unsupported("RETURNING from a join with USING or NATURAL, or from an item with no alias,", "Join with ON, and give each item an alias.")
	}
	if w.stmt.uses.unlike && slices.ContainsFunc(w.returned(), func(use columnUse) bool {
		whole := len(use.fields) == 1 || use.star && !use.expands
		return whole && slices.Contains(w.stmt.uses.joined, use.fields[max(0, len(use.fields)-2)])
	}) {
		return nil, Unsupported("RETURNING a whole row of an outer join or of a function", "Name its columns.")
	}
	var names []string
	for _, name := range w.stmt.uses.joined {
		names = append(names, QuoteIdent(name))
	}
	return names, nil
}

// writeTarget gives a row the target's name.
func (w *writer) writeTarget(b *builder, row string) {
	if w.target.whole {
		b.write("LATERAL pg_catalog.unnest(ARRAY[", row, "]) AS ", w.alias)
	} else {
		b.write("LATERAL (SELECT (", row, ").*) AS ", w.alias)
	}
}

// writeResult puts the checks and RETURNING around the query for the old and
// new rows. OFFSET 0 has that make each row once, and only for a match.
func (w *writer) writeResult(b *builder, carried []string, rows func()) {
	b.write(" SELECT ", oldField, ", ", newField, ", ")
	shown := newField
	if w.stmt.Kind == Delete {
		shown = storedItem
	}
	if w.stmt.Kind == Delete || len(w.target.Checks) == 0 {
		b.write("NULL::pg_catalog.int4")
	} else {
		b.write("(SELECT CASE")
		for i, check := range w.target.Checks {
			b.write(" WHEN NOT (", check, fmt.Sprintf(") THEN %d", i))
		}
		b.write(" END FROM pg_catalog.unnest(ARRAY[", newField, "]) AS ", QuoteIdent(w.target.Name), ")")
	}
	b.write(` AS "slrq.check"`)
	for _, item := range w.returning.split(",") {
		if b.write(", "); len(item) == 1 && item[0].is("*") {
			b.write(strings.Join(append([]string{w.alias}, carried...), ".*, "), ".*")
		} else {
			b.copy(item)
		}
	}
	b.write(" FROM (")
	rows()
	b.write(" OFFSET 0) AS ", writtenItem, ", ")
	w.writeTarget(b, shown)
	for i, name := range carried {
		b.write(", LATERAL (SELECT (", carrier(i), ").*) AS ", name)
	}
	w.Rewritten = b.text()
}
