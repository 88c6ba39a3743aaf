package splice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// The leading columns of a rewritten write. RETURNING's follow them.
const (
	// OldColumn is a bytea: the old row's reference, as it was supplied. A join may give
	// one several times. NULL for a row that is inserted.
	OldColumn = iota
	// NewColumn is the new row, of the table's row type. NULL for one that is deleted.
	NewColumn
	// ExtrasColumn is what [Verify] gives for the new row.
	ExtrasColumn
	// WriteColumns is their number.
	WriteColumns
)

// A Write is an INSERT, an UPDATE, a DELETE or a MERGE of an encrypted table, rewritten
// as a SELECT with a row for each row written. That applies casts, defaults, generated
// columns and CHECK.
type Write struct {
	*Relation
	// Old is the target's index in Query.Tables, or -1 for an INSERT. The SELECT then
	// takes one more parameter: a bytea[] of the references to the rows in its array.
	Old int
	// Conflict is set for ON CONFLICT. The SELECT then gives the proposed rows.
	Conflict *Conflict
}

// A Conflict is the second half of an INSERT with ON CONFLICT.
type Conflict struct {
	Updates bool // DO UPDATE
	// Resolve is a rewritten write, which is empty if it would change nothing. It takes
	// three more arrays, of one length: proposed rows, the rows that they conflict with,
	// and the references to those. Where there is no conflict, that is NULL.
	Resolve lex.Text
}

// The names of the rewritten write's own items, which no user may pick.
const (
	writtenItem = `"slrq.written"`
	storedItem  = `"slrq.stored"`
	oldField    = RefColumn
	newField    = `"slrq.new"`
	finished    = `"slrq.finished"` // the new row with its generated columns
)

// A writer holds the parts of a write while its SELECT is built.
type writer struct {
	*Query
	target *binding
	alias  string // quoted

	with, body, from, where, returning lex.Tokens
	// returnsOld says that RETURNING uses the row as it was.
	returnsOld bool
}

func (q *Query) bindWrite(target *binding) error {
	s := q.stmt
	w := &writer{Query: q, target: target, alias: lex.QuoteIdent(target.alias)}
	first, end := refSpan(s.Tokens, target.ref)
	if first -= 2; s.Kind == statement.Update { // INSERT INTO, DELETE FROM, MERGE INTO or UPDATE
		first++
	}
	if target.ref.Node.Alias != nil {
		if s.Tokens.At(end).Is("as") {
			end++
		}
		end = s.Tokens.SkipName(end, 1)
	}
	w.with = s.Tokens[:first]
	w.body, w.returning = s.Tokens[end:].Cut("returning")
	q.Write = &Write{Relation: target.Relation, Old: -1}
	if err := w.bindOldAndNew(); err != nil {
		return err
	}
	switch s.Kind {
	case statement.Insert:
		return w.bindInsert()
	case statement.Merge:
		return w.bindMerge()
	}
	return w.bindChange()
}

// oldRows returns a FROM item with the target's rows and their references.
func (w *writer) oldRows() string {
	t, param := w.table(w.stmt, w.target)
	w.Write.Old = slices.Index(w.Tables, t)
	rows := "(SELECT pg_catalog.unnest(" + param + ") AS " + storedItem + ", pg_catalog.unnest(" + w.param(1) + ") AS " + oldField + ")"
	if w.sources[w.target.Relation].Kind == Feed {
		rows = "(SELECT ROW(" + columnNames(t.Table) + ")::" + t.Table.SQLName() + " AS " + storedItem + ", " + oldField + " FROM " + t.Feed + ")"
	}
	return w.checked(w.target, rows) + ` AS "slrq.rows"`
}

// param returns the nth parameter after the tables'.
func (w *writer) param(n int) string { return fmt.Sprintf("$%d", w.params+len(w.Tables)+n) }

// named gives a row the target's name.
func (w *writer) named(row string) string {
	if w.target.whole {
		return "LATERAL pg_catalog.unnest(ARRAY[" + row + "]) AS " + w.alias
	}
	return "LATERAL (SELECT (" + row + ").*) AS " + w.alias
}

// bindChange rewrites an UPDATE or a DELETE.
func (w *writer) bindChange() error {
	w.body, w.where = w.body.Cut("where")
	w.body, w.from = w.body.Cut("from", "using")
	if w.where.At(0).Is("current") && w.where.At(1).Is("of") {
		return pgerr.Unsupported("WHERE CURRENT OF", "Name the row by its key.")
	}
	row := literal("NULL::" + w.target.Table.SQLName())
	if w.stmt.Kind == statement.Update {
		var err error
		if row, err = w.updated(w.stmt.Node.GetUpdateStmt().TargetList, w.body.From(1)); err != nil {
			return err
		}
	}
	carried, err := w.carried()
	if err != nil {
		return err
	}
	old := w.oldRows()
	w.Rewritten = w.result(carried, w.returning, func(b *lex.Builder) {
		if b.Write("SELECT "); len(w.from) > 0 && len(w.returning) > 0 {
			b.Write("DISTINCT ON (", oldField, ") ") // RETURNING is evaluated once for a row that a join gives twice
		}
		b.Write(oldField, ", ")
		row(b)
		if b.Write(" AS ", newField); w.stmt.Kind == statement.Delete || w.returnsOld {
			b.Write(", ", storedItem)
		}
		for i, name := range carried {
			b.Write(", ", carrier(i), ", pg_catalog.num_nonnulls(", name, ".*) AS ", presence(i))
		}
		b.Write(" FROM ", old, ", ", w.named(storedItem))
		b.Clause(", ", w.from)
		for i, name := range carried {
			b.Write(", LATERAL (SELECT ", carrier(i), " FROM (SELECT ", name, ".*) AS ", carrier(i), ") AS ", carrier(i))
		}
		b.Clause(" WHERE ", w.where)
	})
	return nil
}

// carrier names the record that takes a FROM item's row to RETURNING, and presence
// the number that is 0 if an outer join gave that item no row.
func carrier(i int) string  { return fmt.Sprintf(`"slrq.from%d"`, i) }
func presence(i int) string { return fmt.Sprintf(`"slrq.present%d"`, i) }

// carried returns the quoted names of the FROM items if RETURNING may use them.
func (w *writer) carried() ([]string, error) {
	uses, foreign, whole := w.stmt.Uses, false, false
	for _, use := range uses.Columns {
		if len(w.returning) == 0 || int(use.Location) < w.returning[0].Start {
			continue
		}
		owner, _ := w.catalog.owner(use)
		n := len(use.Fields)
		foreign = foreign || owner != w.target.ref && (n > 1 || w.target.Table.Column(use.Last()) < 0)
		whole = whole || (n == 1 || use.Star && !use.Expands) && slices.Contains(uses.Joined, use.Fields[max(0, n-2)])
		// A carried item has no schema.
		edited := slices.ContainsFunc(w.edits, func(e lex.Edit) bool { return e.Start == int(use.Location) })
		if n > 2 && !edited && owner != nil && int(owner.Node.Location) < w.returning[0].Start {
			w.edits = append(w.edits, requalify(w.stmt.Tokens, use, use.Fields[n-2]))
		}
	}
	switch {
	case !foreign:
		return nil, nil
	case uses.Merged || slices.Contains(uses.Joined, ""):
		return nil, pgerr.Unsupported("RETURNING from a join with USING or NATURAL, or from an item with no alias,", "Join with ON, and give each item an alias.")
	case uses.Unlike && whole:
		return nil, pgerr.Unsupported("RETURNING a whole row of a function", "Name its columns.")
	}
	var names []string
	for _, name := range uses.Joined {
		names = append(names, lex.QuoteIdent(name))
	}
	return names, nil
}

// result puts the checks and RETURNING around the query for the old and new rows.
// OFFSET 0 has that make each row once, and only for a match.
func (w *writer) result(carried []string, returning lex.Tokens, rows func(*lex.Builder)) lex.Text {
	b := lex.NewBuilder(w.stmt.SQL, w.edits)
	b.Copy(w.with)
	row, shown, verified := newField, storedItem, "NULL::pg_catalog.record"
	generated := Generate(w.target.Relation, newField)
	if w.stmt.Kind != statement.Delete {
		if generated != newField {
			row = finished
		}
		shown, verified = row, Verify(w.target.Relation, row, len(returning) > 0)
	}
	if w.stmt.Kind == statement.Merge { // which may also delete
		deleted := "CASE WHEN pg_catalog.num_nonnulls(" + newField + ") OPERATOR(pg_catalog.>) 0 THEN "
		generated, verified = deleted+generated+" END", deleted+verified+" END"
	}
	b.Write(" SELECT ", oldField, ", ", row, ", ", verified, ` AS "slrq.extras"`)
	for _, item := range returning.Split(",") {
		if b.Write(", "); len(item) == 1 && item[0].Is("*") {
			b.Write(strings.Join(append([]string{w.alias}, carried...), ".*, "), ".*")
		} else {
			b.Copy(item)
		}
	}
	if b.Write(" FROM ("); row == finished {
		b.Write("SELECT *, ", generated, " AS ", finished, " FROM (")
		rows(b)
		b.Write(" OFFSET 0) AS ", writtenItem)
	} else {
		rows(b)
	}
	if b.Write(" OFFSET 0) AS ", writtenItem); len(returning) > 0 {
		b.Write(" CROSS JOIN ", w.named(shown))
	}
	for i, name := range carried {
		b.Write(" LEFT JOIN LATERAL (SELECT (", carrier(i), ").*) AS ", name, " ON ", presence(i), " OPERATOR(pg_catalog.>) 0")
	}
	return b.Text()
}
