package splice

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// Limits on the inlining of views, which may be circular or grow exponentially.
const (
	maxViewDepth = 100
	maxViews     = 10_000
)

// A Query is a statement with other sources in the place of its encrypted tables.
type Query struct {
	// Rewritten is what to run. It takes the client's parameters, then an array for
	// each of Tables, and then any of Write's. All their types must be declared.
	Rewritten lex.Text
	Tables    []*Table
	// Write is set if the statement's target is an encrypted table.
	Write *Write
	// Texts are the statement and the views that were written into it.
	Texts []*statement.Statement
	// Unseen are the encrypted tables, and the views over them, that are left to a guard.
	Unseen []*Relation

	stmt    *statement.Statement
	catalog Catalog
	sources map[*Relation]Source
	params  int
	edits   []lex.Edit
}

// A Table is an encrypted table that a query reads. Its source is shared by all
// references to it.
type Table struct {
	*Relation
	// Needs has an entry for each column. One that is not needed may be NULL.
	Needs []bool
	// Locked says that a reference has FOR UPDATE or the like.
	Locked bool
	// Whole says that a row is used as one value, which only an array can supply.
	Whole bool
	// References counts them, and Aliases has their column lists, as in t (a, b).
	References int
	Aliases    [][]string
}

// Bind rewrites a query; of any other statement that wraps one, bind its Inner. params
// is the number of the client's parameters. A table that sources lacks is an array.
//
// Some errors show only in the original, as a missing privilege does. Have the
// engine plan that first.
func Bind(s *statement.Statement, catalog Catalog, params int, sources map[*Relation]Source) (*Query, error) {
	q := &Query{stmt: s, catalog: catalog, sources: sources, params: max(params, s.Params)}
	sp, err := q.splice(s, 0, nil)
	if err != nil {
		return nil, err
	}
	q.edits = slices.Concat(sp.edits, sp.targetEdits)
	if sp.target != nil {
		return q, q.bindWrite(sp.target)
	}
	q.Rewritten = lex.Apply(s.SQL, s.Tokens, q.edits...)
	return q, nil
}

// A binding is a reference to an encrypted table, or to a view over one.
type binding struct {
	*Relation
	ref     *statement.Ref
	alias   string
	renamed bool // its own name would clash with another, or be hidden by it
	all     bool
	whole   bool           // it is used as a value, which must have the relation's row type
	lock    *statement.Ref // the reference that locks it: its own, or a view's
	grouped []string       // the columns to add to GROUP BY
}

// spliced holds the edits of one text.
type spliced struct {
	edits       []lex.Edit
	target      *binding   // if it is an encrypted table
	targetEdits []lex.Edit // of references to the target's columns
}

// ownPrefix starts every name that the rewriting brings in. In the user's text,
// such a name could mean one thing to the probe, which checks the privileges, and
// a whole row to the rewritten statement.
const ownPrefix = "slrq."

func isEscaped(t lex.Token) bool { return t.Kind == lex.Escaped }

func usesOwnName(s *statement.Statement) bool {
	if slices.ContainsFunc(s.Tokens, isEscaped) {
		return strings.Contains(s.Node.String(), `"`+ownPrefix) // only the parser reads the escapes
	}
	return slices.ContainsFunc(s.Tokens, func(t lex.Token) bool { return t.Kind == lex.Quoted && strings.HasPrefix(t.Name(), ownPrefix) })
}

// named says which of a table's columns a text may name. It goes by tokens, since
// the engine's keywords are not quite the parser's.
func named(s *statement.Statement, t *schema.Table) []bool {
	named := make([]bool, len(t.Columns))
	places := make(map[string]int, len(named))
	for i, c := range t.Columns {
		places[c.Name] = i
	}
	for _, token := range s.Tokens {
		if isEscaped(token) {
			return slices.Repeat([]bool{true}, len(named))
		}
		if token.IsName() {
			if i, ok := places[token.Name()]; ok {
				named[i] = true
			}
		}
	}
	return named
}

func (q *Query) splice(s *statement.Statement, depth int, lock *statement.Ref) (*spliced, error) {
	if usesOwnName(s) {
		return nil, pgerr.Unsupported(`a name that starts with "`+ownPrefix+`"`, "Rename it.")
	}
	if err := q.catalog.refuseSystemColumns(s); err != nil {
		return nil, err
	}
	q.Texts = append(q.Texts, s)

	sp, bound := &spliced{}, map[*statement.Ref]*binding{}
	for _, r := range s.Uses.Refs {
		relation := q.catalog[r.Name]
		if relation == nil || !r.Read && !r.Written { // such as the name of a table to create
			continue
		}
		b, err := q.bind(s, r, relation, lock)
		if err != nil {
			return nil, err
		}
		if b != nil {
			if bound[r] = b; r.Written {
				sp.target = b
			}
		} else if depth > 0 && r.Name.Schema == "" {
			// A WITH query around the inlined view must not capture the name.
			sp.edits = append(sp.edits, lex.Before(s.Tokens[s.Tokens.Index(r.Node.Location)], lex.QuoteIdent(relation.Schema)+"."))
		}
	}
	if err := q.bindColumns(s, bound, sp); err != nil {
		return nil, err
	}
	for _, r := range s.Uses.Refs {
		if b := bound[r]; b != nil && r.Read {
			edits, err := q.replace(s, b, depth)
			if err != nil {
				return nil, err
			}
			sp.edits = append(sp.edits, edits...)
		}
	}
	return sp, nil
}

// bind returns nil for a reference that stays as it is.
func (q *Query) bind(s *statement.Statement, r *statement.Ref, relation *Relation, lock *statement.Ref) (*binding, error) {
	if relation.Table == nil && !relation.Watched {
		return nil, nil
	}
	b := &binding{Relation: relation, ref: r, alias: statement.VisibleName(r.Node), all: r.All, renamed: r.Twin, lock: lock}
	if r.Locked {
		b.lock = r
	}
	switch {
	case b.lock != nil && b.lock.NoWait:
		return nil, pgerr.Unsupported("NOWAIT or SKIP LOCKED", "A row's lock is checked at commit. Leave this out, and retry on SQLSTATE 40001.")
	case !r.Written:
	case relation.Table == nil:
		return nil, pgerr.Unsupported("writing through a view", "Write to the table.")
	case r != s.Uses.Target || s.Verb() == "":
		return nil, pgerr.Unsupported("a write inside WITH", "Make it the main statement.")
	default:
		return b, nil
	}
	if q.splices(s, b) {
		return b, nil
	}
	if b.lock != nil {
		return nil, pgerr.Unsupported("FOR UPDATE or FOR SHARE through this view", "Lock the table's rows by naming it.")
	}
	q.Unseen = append(q.Unseen, relation)
	return nil, nil
}

// splices reports whether a read can be given another source.
func (q *Query) splices(s *statement.Statement, b *binding) bool {
	if b.Table == nil {
		// Written out, a view would reach a guard with its reader's rights.
		return b.View != nil && (b.AsCaller || !slices.Contains(slices.Collect(maps.Values(q.sources)), Source{Kind: Guard}))
	}
	if q.sources[b.Relation].Kind == Guard && b.lock == nil {
		// ONLY would skip the guard.
		return !b.ref.Node.Inh
	}
	// A table that is grouped by its primary key lets a query use its other columns.
	// A sub-select has no key, so those are added.
	key := b.Table.PrimaryKey()
	if len(key) == 0 || len(b.ref.GroupedBy) == 0 {
		return true
	}
	if len(b.ref.Node.Alias.GetColnames()) > 0 || slices.Contains(b.ref.GroupedBy, statement.AnyColumn) {
		return !b.ref.Node.Inh
	}
	if slices.ContainsFunc(key, func(name string) bool { return !slices.Contains(b.ref.GroupedBy, name) }) {
		return true
	}
	var whole bool
	for _, use := range s.Uses.Columns {
		owner, _ := q.catalog.owner(use)
		b.all = b.all || owner == b.ref && use.Star
		whole = whole || owner == b.ref && (use.Star && !use.Expands || !use.Star && b.Table.Column(use.Last()) < 0)
	}
	for i, used := range named(s, b.Table) {
		c := b.Table.Columns[i]
		if (used || b.all) && !slices.Contains(b.ref.Grouping, c.Name) {
			b.grouped = append(b.grouped, c.Name)
			whole = whole || !c.Local.Enum && !sqltype.Groupable(cmp.Or(c.Local.Element, c.Local.Base))
		}
	}
	return !whole || !b.ref.Node.Inh
}

// bindColumns notes how each binding's columns are used, and mends the
// qualifiers that an alias would no longer answer to.
func (q *Query) bindColumns(s *statement.Statement, bound map[*statement.Ref]*binding, sp *spliced) error {
	owners := make([]*binding, len(s.Uses.Columns))
	for i, use := range s.Uses.Columns {
		owner, hidden := q.catalog.owner(use)
		if b := bound[owner]; b != nil {
			owners[i], b.renamed = b, b.renamed || hidden
		}
	}
	for r, b := range bound {
		if b.renamed = b.renamed && r.Node.Alias == nil; b.renamed {
			b.alias = fmt.Sprint(ownPrefix, r.Node.Location)
		}
	}
	for i, use := range s.Uses.Columns {
		b, n := owners[i], len(use.Fields)
		if b == nil {
			continue
		}
		switch isColumn := b.Table != nil && b.Table.Column(use.Last()) >= 0; {
		case n == 1 && isColumn:
		case n == 1 && b.renamed:
			return pgerr.Unsupported("a whole-row reference to one of two tables of the same name", "Give the table an alias.")
		case use.Star:
			b.all, b.whole = true, b.whole || !use.Expands
		case n == 1, b.Table != nil && !isColumn, b.Table == nil && !b.hasColumn(use.Last()): // t.f may be f(t)
			b.whole = true
		}
		if n > 2 || n == 2 && b.renamed {
			e := requalify(s.Tokens, use, b.alias)
			if b == sp.target {
				sp.targetEdits = append(sp.targetEdits, e)
			} else {
				sp.edits = append(sp.edits, e)
			}
		}
	}
	return nil
}

// hasColumn reports whether a view's text, or the reference, gives it the column.
func (b *binding) hasColumn(name string) bool {
	top := b.View.Node.GetSelectStmt()
	for top.GetLarg() != nil {
		top = top.Larg
	}
	return len(top.GetTargetList()) == 0 || slices.Contains(statement.Strings(b.ref.Node.Alias.GetColnames()), name) ||
		slices.ContainsFunc(b.View.Tokens, func(t lex.Token) bool { return t.IsName() && t.Name() == name })
}

// requalify gives a column reference another qualifier.
func requalify(ts lex.Tokens, use statement.ColumnUse, alias string) lex.Edit {
	first := ts.Index(use.Location)
	return lex.Replace(ts[first:ts.SkipName(first, len(use.Fields)-1)], " "+lex.QuoteIdent(alias))
}
