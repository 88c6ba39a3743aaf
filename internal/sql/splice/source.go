package splice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// RefColumn is the column of a feed that has what tells a row from every other.
const RefColumn = `"slrq.old"`

// table returns a binding's table and its $n, and adds to what it needs.
func (q *Query) table(s *statement.Statement, b *binding) (t *Table, param string) {
	index := slices.IndexFunc(q.Tables, func(t *Table) bool { return t.Relation == b.Relation })
	if index < 0 {
		index = len(q.Tables)
		q.Tables = append(q.Tables, &Table{Relation: b.Relation, Needs: make([]bool, len(b.Table.Columns))})
	}
	t = q.Tables[index]
	if names := b.ref.Node.Alias.GetColnames(); len(names) > 0 {
		t.Aliases = append(t.Aliases, statement.Strings(names))
	}
	for i, used := range named(s, b.Table) {
		c := b.Table.Columns[i].Local
		t.Needs[i] = t.Needs[i] || b.all || b.whole || used || c.OID != c.Base // a domain may refuse NULL
	}
	t.Locked, t.Whole, t.References = t.Locked || b.lock != nil, t.Whole || b.whole && b.ref.Read, t.References+1
	return t, fmt.Sprintf("$%d", q.params+1+index)
}

func columnNames(t *schema.Table) string {
	names := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		names[i] = lex.QuoteIdent(c.Name)
	}
	return strings.Join(names, ", ")
}

// source returns the FROM item that stands for a table.
func (q *Query) source(s *statement.Statement, b *binding) string {
	_, param := q.table(s, b)
	rows := "pg_catalog.unnest(" + param + ")"
	switch source := q.sources[b.Relation]; {
	case b.whole:
		return rows
	case source.Kind == Feed:
		return "(SELECT " + columnNames(b.Table) + " FROM " + b.Feed + ")"
	case source.Kind == Blank:
		return fmt.Sprintf("(SELECT (%s[1]).* FROM (SELECT pg_catalog.generate_series(1, %d::pg_catalog.int8)) AS u)", param, source.Rows)
	case b.lock != nil, q.stmt.Kind == statement.Declare:
		// A function in FROM can be read backwards, and FOR UPDATE passes over it.
		return "(SELECT * FROM " + rows + " AS u)"
	}
	// In a select list, unnest does not copy the rows into a store first.
	return "(SELECT (u.r).* FROM (SELECT " + rows + " AS r) AS u)"
}

// checked puts a table's FROM item behind its source's check.
func (q *Query) checked(b *binding, item string) string {
	if check := q.sources[b.Relation].Check; check != "" {
		return "(SELECT * FROM " + item + " AS u WHERE " + check + ")"
	}
	return item
}

// replace returns the edits that give a read its source.
func (q *Query) replace(s *statement.Statement, b *binding, depth int) (edits []lex.Edit, err error) {
	ts := s.Tokens
	first, end := refSpan(ts, b.ref)
	var source string
	switch b.all = b.all || b.ref.Sample.GetRepeatable() != nil; {
	case b.Table == nil:
		if source, err = q.inline(b, depth+1); err != nil {
			return nil, err
		}
	case q.sources[b.Relation].Kind == Guard && b.lock == nil: // all that changes is that ONLY goes
		source, q.Unseen = b.Table.SQLName(), append(q.Unseen, b.Relation)
	default:
		source = q.checked(b, q.source(s, b))
	}
	if b.ref.Sample != nil {
		var clause lex.Tokens
		if source, clause, err = sample(s, b, source); err != nil {
			return nil, err
		}
		edits = append(edits, lex.Replace(clause, " "))
	}
	if len(b.grouped) > 0 {
		edits = append(edits, extendGrouping(ts, end, b))
	}
	if b.ref.Node.Alias == nil {
		source += " AS " + lex.QuoteIdent(b.alias)
	}
	if ts.At(first - 1).Is("table") {
		first, source = first-1, "SELECT * FROM "+source
	}
	return append(edits, lex.Replace(ts[first:end], " "+source+" ")), nil
}

// sample returns a source that takes each row by chance, and the clause that it replaces.
func sample(s *statement.Statement, b *binding, source string) (string, lex.Tokens, error) {
	ts := s.Tokens[s.Tokens.Index(b.ref.Sample.Location)-1:]
	percent, after := ts.Group()
	draw := "pg_catalog.random()"
	if b.ref.Sample.Repeatable != nil {
		var seed lex.Tokens
		seed, after = after.Group()
		draw = `slrq.draw("slrq.sample"::pg_catalog.text, (` + seed.In(s.SQL) + "))"
	}
	clause := ts[:len(ts)-len(after)]
	method := statement.Strings(b.ref.Sample.Method)
	if b.whole || !slices.Contains([]string{"system", "bernoulli"}, method[len(method)-1]) ||
		slices.ContainsFunc(clause, func(t lex.Token) bool { return t.Is("select", "table") }) {
		return "", nil, pgerr.Unsupported("this form of TABLESAMPLE", "Use BERNOULLI or SYSTEM with a number, and name the columns.")
	}
	return `(SELECT * FROM ` + source + ` AS "slrq.sample" WHERE ` + draw + " OPERATOR(pg_catalog.<) (SELECT slrq.fraction(" + percent.In(s.SQL) + ")))", clause, nil
}

// extendGrouping adds columns to the GROUP BY of the query whose FROM has the token at from.
func extendGrouping(ts lex.Tokens, from int, b *binding) lex.Edit {
	var list string
	for _, name := range b.grouped {
		list += " " + lex.QuoteIdent(b.alias) + "." + lex.QuoteIdent(name) + ", "
	}
	for depth := 0; ; from++ {
		switch t := ts[from]; {
		case t.Is("("):
			depth++
		case t.Is(")"):
			depth = max(depth-1, 0) // below 0, it closes a join
		case depth == 0 && t.Is("by") && ts[from-1].Is("group"):
			if ts[from+1].Is("all", "distinct") {
				t = ts[from+1]
			}
			return lex.Edit{Start: t.End(), End: t.End(), Text: list}
		}
	}
}

func (q *Query) inline(b *binding, depth int) (string, error) {
	if depth > maxViewDepth {
		return "", pgerr.New(pgerr.Recursion, "infinite recursion detected in rules for relation %q", b.Name)
	}
	sp, err := q.splice(b.View, depth, b.lock)
	if err != nil {
		return "", err
	}
	view := lex.Apply(b.View.SQL, b.View.Tokens, sp.edits...)
	if len(q.Texts) > maxViews || len(view.SQL) > lex.MaxStatementSize {
		return "", pgerr.New(pgerr.TooComplex, "statement is too large with its views written out")
	}
	source := "(" + view.SQL + ")"
	switch {
	case b.whole:
		return "pg_catalog.unnest(ARRAY(SELECT ROW(v.*)::" + schema.Qualified(b.Schema, b.Name) + " FROM " + source + " AS v))", nil
	case b.Barrier:
		return "(SELECT * FROM " + source + " AS v OFFSET 0)", nil
	}
	return source, nil
}

// refSpan returns the tokens of a reference, without its alias: name, name *,
// ONLY name or ONLY (name).
func refSpan(ts lex.Tokens, r *statement.Ref) (first, end int) {
	first = ts.Index(r.Node.Location)
	end = ts.SkipName(first, len(r.Name.Parts()))
	switch {
	case !r.Node.Inh && ts.At(first-1).Is("("):
		return first - 2, end + 1
	case !r.Node.Inh:
		return first - 1, end
	case ts.At(end).Is("*"):
		return first, end + 1
	}
	return first, end
}

// Only returns the edit that keeps a reference from reaching a stub's guard, which
// the engine would refuse to change.
func Only(s *statement.Statement, r *statement.Ref) lex.Edit {
	first, end := refSpan(s.Tokens, r)
	return lex.Replace(s.Tokens[first:end], " ONLY "+r.Name.String()+" ")
}
