package sqlrewrite

import (
	"fmt"
	"slices"
	"strings"
)

// Limits on the inlining of views, which may be circular or grow exponentially.
const (
	maxViewDepth = 100
	maxViews     = 10_000
)

// A Query is a statement with parameters in the place of its encrypted tables.
type Query struct {
	// Probe is what to EXPLAIN (VERBOSE, FORMAT JSON), with the client's
	// parameters, for [Query.Plan]. It reads the stubs, so the engine checks
	// the privileges to read. Its SQL is empty for an INSERT that reads none.
	Probe Text
	// Rewritten is what to run. It takes the client's parameters and then one
	// for each of Tables. All their types must be declared.
	Rewritten Text
	Tables    []*Table
	// Write is set if the statement's target is an encrypted table.
	Write *Write

	stmt     *Statement
	catalog  Catalog
	params   int
	edits    []edit
	views    int  // inlined so far
	limits   int  // queries with a LIMIT or an OFFSET, views included
	blind    bool // the write needs every row of its target, which Probe leaves out
	collates bool // a collation other than C is named, views included
}

// A Table is an encrypted table that a query reads. Its parameter is an array
// of the table's row type, shared by all references to it.
type Table struct {
	*Relation
	// Needs has an entry for each column. One that is not needed may be NULL.
	Needs []bool

	aliases [][]string // the column lists of its references, as in t (a, b)
}

// Bind rewrites a Select, an Insert, an Update, a Delete, a Merge, a Declare or
// a TableAs; of any other statement that wraps one, bind its Inner. params is the number of the
// client's parameters. A query with no Tables and no Write needs no rewriting.
//
// Some errors show only in the original of a write, as a value whose type has
// no assignment cast does. Have the engine parse that first.
func (s *Statement) Bind(catalog Catalog, params int) (*Query, error) {
	if !slices.Contains([]Kind{Select, Insert, Update, Delete, Merge, Declare, TableAs}, s.Kind) {
		return nil, s.Refusal()
	}
	q := &Query{stmt: s, catalog: catalog, params: max(params, s.Params)}
	sp, err := q.splice(s, 0)
	if err != nil {
		return nil, err
	}
	q.edits = slices.Concat(sp.edits, sp.targetEdits)
	if sp.target != nil {
		if err := q.bindWrite(sp); err != nil {
			return nil, err
		}
		return q, nil
	}
	probe, rewritten := newBuilder(s.SQL, nil), newBuilder(s.SQL, q.edits)
	probe.copy(s.tokens)
	rewritten.copy(s.tokens)
	q.Probe, q.Rewritten = probe.text(), rewritten.text()
	return q, nil
}

// A binding is a reference to an encrypted table, or to a view over one.
type binding struct {
	*Relation
	ref     *ref
	alias   string
	renamed bool // its own name would clash with another, or be hidden by it
	all     bool
	whole   bool // it is used as a value, which must have the relation's row type
}

// spliced holds the edits of one text.
type spliced struct {
	edits       []edit
	target      *binding // if it is an encrypted table
	targetEdits []edit   // of references to the target's columns
}

// ownPrefix starts every name that the rewriting brings in. In the user's text,
// such a name could mean one thing to the probe, which checks the privileges, and
// a whole row to the rewritten statement.
const ownPrefix = "slrq."

func (s *Statement) usesOwnName() bool {
	if slices.ContainsFunc(s.tokens, func(t token) bool { return t.kind == escapedToken }) {
		return strings.Contains(s.Node.String(), `"`+ownPrefix) // only the parser reads the escapes
	}
	return slices.ContainsFunc(s.tokens, func(t token) bool { return t.kind == quotedToken && strings.HasPrefix(t.name(), ownPrefix) })
}

func (q *Query) splice(s *Statement, depth int) (*spliced, error) {
	if s.usesOwnName() {
		return nil, Unsupported(`a name that starts with "`+ownPrefix+`"`, "Rename it.")
	}
	q.limits += s.uses.limits
	q.collates = q.collates || s.uses.collates

	sp, bound := &spliced{}, map[*ref]*binding{}
	for _, r := range s.uses.refs {
		relation := q.catalog[r.name]
		if !q.catalog.reaches(r.name) {
			if depth > 0 && r.name.Schema == "" && relation != nil {
				// A WITH query around the inlined view must not capture the name.
				at := int(r.node.Location)
				sp.edits = append(sp.edits, edit{at, at, QuoteIdent(relation.Schema) + "."})
			}
			continue
		}
		bound[r] = &binding{Relation: relation, ref: r, alias: visibleName(r.node), all: r.all, renamed: r.twin}
		switch {
		case r.sampled:
			return nil, Unsupported("TABLESAMPLE", "Use WHERE random() < fraction.")
		case r.locked:
			return nil, Unsupported("FOR UPDATE or FOR SHARE", "There are no row locks. Use REPEATABLE READ, and retry on SQLSTATE 40001.")
		case r.read:
		case !r.written: // the name of a table to create
			delete(bound, r)
		case s.Kind == Merge:
			return nil, s.Refusal()
		case !relation.Encrypted:
			return nil, Unsupported("writing through a view", "Write to the table.")
		case r != s.uses.target || s.Kind != Insert && s.Kind != Update && s.Kind != Delete:
			return nil, Unsupported("a write inside WITH", "Make it the main statement.")
		default:
			sp.target = bound[r]
		}
	}
	if err := q.bindColumns(s, bound, sp); err != nil {
		return nil, err
	}
	for _, r := range s.uses.refs {
		if b := bound[r]; b != nil && r.read {
			source, err := q.source(s, b, depth)
			if err != nil {
				return nil, err
			}
			sp.edits = append(sp.edits, replaceRef(s.tokens, b, source))
		}
	}
	return sp, nil
}

// bindColumns notes how each binding's columns are used, and mends the
// qualifiers that an alias would no longer answer to.
func (q *Query) bindColumns(s *Statement, bound map[*ref]*binding, sp *spliced) error {
	owners := make([]*binding, len(s.uses.columns))
	for i, use := range s.uses.columns {
		owner, hidden := q.owner(use)
		if b := bound[owner]; b != nil {
			owners[i], b.renamed = b, b.renamed || hidden
		}
	}
	for r, b := range bound {
		if b.renamed = b.renamed && r.node.Alias == nil; b.renamed {
			b.alias = fmt.Sprint(ownPrefix, r.node.Location)
		}
	}
	for i, use := range s.uses.columns {
		b, n := owners[i], len(use.fields)
		switch {
		case b == nil:
			continue
		case n == 1 && b.column(use.last()) >= 0:
		case n == 1 && b.renamed:
			return Unsupported("a whole-row reference to one of two tables of the same name", "Give the table an alias.")
		case use.star:
			b.all, b.whole = true, b.whole || !use.expands
		case n == 1, b.Encrypted && b.column(use.last()) < 0: // t.f may be f(t)
			b.whole = true
		}
		if n > 2 || n == 2 && b.renamed {
			first := s.tokens.index(use.location)
			e := edit{int(use.location), s.tokens.at(s.tokens.skipName(first, n-1) - 1).end(), " " + QuoteIdent(b.alias)}
			if b == sp.target {
				sp.targetEdits = append(sp.targetEdits, e)
			} else {
				sp.edits = append(sp.edits, e)
			}
		}
	}
	return nil
}

// owner finds the relation that a column reference names, if any, and says
// whether a nearer FROM item has the same name.
func (q *Query) owner(use columnUse) (owner *ref, hidden bool) {
	n := len(use.fields)
	if n == 1 && use.star {
		return nil, false
	}
	for it := use.visible; it != nil; it = it.next {
		if it.name != use.fields[max(0, n-2)] {
			continue
		}
		if n <= 2 {
			return it.ref, false
		}
		if it.ref != nil && it.ref.node.Alias == nil {
			if r := q.catalog[it.ref.name]; r != nil && r.Schema == use.fields[n-3] {
				return it.ref, hidden
			}
		}
		hidden = true
	}
	return nil, false
}

// parameter returns the $n of a binding's table, and adds to what it needs.
func (q *Query) parameter(s *Statement, b *binding) (index int, param string) {
	index = slices.IndexFunc(q.Tables, func(t *Table) bool { return t.qualified() == b.qualified() })
	if index < 0 {
		index = len(q.Tables)
		q.Tables = append(q.Tables, &Table{Relation: b.Relation, Needs: make([]bool, len(b.Columns))})
	}
	t := q.Tables[index]
	if names := b.ref.node.Alias.GetColnames(); len(names) > 0 {
		t.aliases = append(t.aliases, strs(names))
	}
	for i, c := range b.Columns {
		t.Needs[i] = t.Needs[i] || b.all || b.whole || s.uses.words[c.Name]
	}
	return index, fmt.Sprintf("$%d", q.params+1+index)
}

// source returns the FROM item that stands for a binding.
func (q *Query) source(s *Statement, b *binding, depth int) (string, error) {
	if !b.Encrypted {
		return q.inline(b, depth+1)
	}
	_, param := q.parameter(s, b)
	rows := "pg_catalog.unnest(" + param + ")"
	if b.whole {
		return rows, nil
	}
	// In a select list, unnest does not copy the rows into a store first.
	return "(SELECT (u.r).* FROM (SELECT " + rows + " AS r) AS u)", nil
}

func (q *Query) inline(b *binding, depth int) (string, error) {
	if depth > maxViewDepth {
		return "", errorf(codeRecursion, "infinite recursion detected in rules for relation %q", b.Name)
	}
	// Written out, the view reads its ordinary tables as the session's role.
	if !b.AsCaller && slices.ContainsFunc(b.View.Names, q.catalog.hasRowSecurity) {
		return "", Unsupported("another role's view that also reads a table with row security", "Give the view security_invoker.")
	}
	sp, err := q.splice(b.View, depth)
	if err != nil {
		return "", err
	}
	view := newBuilder(b.View.SQL, sp.edits)
	view.copy(b.View.tokens)
	if q.views++; q.views > maxViews || view.out.Len() > MaxStatementSize {
		return "", errorf(codeTooComplex, "statement is too large with its views written out")
	}
	source := "(" + view.out.String() + ")"
	switch {
	case b.whole:
		return "pg_catalog.unnest(ARRAY(SELECT ROW(v.*)::" + b.qualified().String() + " FROM " + source + " AS v))", nil
	case b.Barrier:
		return "(SELECT * FROM " + source + " AS v OFFSET 0)", nil
	}
	return source, nil
}

// refSpan returns the tokens of a reference, without its alias: name, name *,
// ONLY name or ONLY (name).
func refSpan(ts tokens, r *ref) (first, end int) {
	first = ts.index(r.node.Location)
	end = ts.skipName(first, len(r.name.parts()))
	switch {
	case !r.node.Inh && ts.at(first-1).is("("):
		return first - 2, end + 1
	case !r.node.Inh:
		return first - 1, end
	case ts.at(end).is("*"):
		return first, end + 1
	}
	return first, end
}

func replaceRef(ts tokens, b *binding, source string) edit {
	first, end := refSpan(ts, b.ref)
	if b.ref.node.Alias == nil {
		source += " AS " + QuoteIdent(b.alias)
	}
	if ts.at(first - 1).is("table") {
		first, source = first-1, "SELECT * FROM "+source
	}
	return edit{ts.at(first).start, ts.at(end - 1).end(), " " + source + " "}
}
