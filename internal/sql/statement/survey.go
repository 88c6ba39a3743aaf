package sqlrewrite

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// usage is what a statement does with relations and their columns.
type usage struct {
	refs    []*ref
	columns []columnUse
	words   map[string]bool // every name that may be a column's
	params  int
	limits  int // queries with a LIMIT or an OFFSET

	target *ref     // of the outermost statement
	joined []string // the FROM items beside target
	merged bool     // a join among those has USING or NATURAL
	unlike bool     // one of those may have a whole row that is not the record of its columns

	collates, foreignKey, into bool
}

// A ref is one mention of a relation.
type ref struct {
	node *pg.RangeVar
	name Name

	read, written   bool
	sampled, locked bool
	all             bool // its columns may be used without being named
	twin            bool // a relation of this name in another schema is in the same FROM
}

// An item is an entry of a FROM clause, linked to those that are visible with it.
type item struct {
	name string
	ref  *ref // nil unless it is a relation
	next *item
}

// A columnUse is a column reference, or a star, and the items it can see.
type columnUse struct {
	location int32
	fields   []string
	star     bool // the last field is *
	expands  bool // it stands alone in a select list
	visible  *item
}

// A cte is a WITH query's name, linked to those that are visible with it.
type cte struct {
	name string
	next *cte
}

// A scope holds the names that mean something at a place in a statement.
type scope struct {
	items *item
	ctes  *cte
}

func (sc scope) with(items []item) scope {
	for _, it := range items {
		it.next = sc.items
		sc.items = &it
	}
	return sc
}

func (sc scope) hasCTE(name string) bool {
	for c := sc.ctes; c != nil; c = c.next {
		if c.name == name {
			return true
		}
	}
	return false
}

func survey(root *pg.Node) *usage {
	u := &usage{words: map[string]bool{}}
	u.walk(root, scope{})
	return u
}

func (u *usage) walk(m proto.Message, sc scope) {
	if !m.ProtoReflect().IsValid() {
		return
	}
	switch n := m.(type) {
	case *pg.A_Const, *pg.String:
		return
	case *pg.SelectStmt:
		u.walkSelect(n, sc)
		return
	case *pg.InsertStmt:
		sc = u.walkWith(n.WithClause, sc)
		u.walk(n.SelectStmt, sc)
		u.walkWrite(n.Relation, nil, n.ReturningList, sc, &pg.InsertStmt{Cols: n.Cols, OnConflictClause: n.OnConflictClause})
		return
	case *pg.UpdateStmt:
		u.walkWrite(n.Relation, n.FromClause, n.ReturningList, u.walkWith(n.WithClause, sc), &pg.UpdateStmt{TargetList: n.TargetList, WhereClause: n.WhereClause})
		return
	case *pg.DeleteStmt:
		u.walkWrite(n.Relation, n.UsingClause, n.ReturningList, u.walkWith(n.WithClause, sc), &pg.DeleteStmt{WhereClause: n.WhereClause})
		return
	case *pg.MergeStmt:
		rest := &pg.MergeStmt{JoinCondition: n.JoinCondition, MergeWhenClauses: n.MergeWhenClauses}
		u.walkWrite(n.Relation, []*pg.Node{n.SourceRelation}, nil, u.walkWith(n.WithClause, sc), rest)
		return
	case *pg.MultiAssignRef:
		if n.Colno > 1 {
			return // each column carries a copy of the one source
		}
	case *pg.RangeVar:
		u.addRef(n)
		return
	case *pg.ColumnRef:
		u.addColumn(n, sc, false)
		return
	case *pg.ParamRef:
		u.params = max(u.params, int(n.Number))
	case *pg.CollateClause:
		u.collates = u.collates || !slices.Contains([]string{"C", "POSIX"}, optionValue(n.Collname[len(n.Collname)-1]))
	case *pg.Constraint:
		u.foreignKey = u.foreignKey || n.Pktable != nil
	}
	u.walkChildren(m, sc)
}

func (u *usage) walkChildren(m proto.Message, sc scope) {
	m.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch {
		case field.Message() == nil:
		case field.IsList():
			for i := range v.List().Len() {
				u.walk(v.List().Get(i).Message().Interface(), sc)
			}
		default:
			u.walk(v.Message().Interface(), sc)
		}
		return true
	})
}

// walkWith returns the scope of the statement after the clause. Without
// RECURSIVE, a WITH query sees only those before it.
func (u *usage) walkWith(with *pg.WithClause, sc scope) scope {
	all := sc
	for _, n := range with.GetCtes() {
		all.ctes = &cte{n.GetCommonTableExpr().Ctename, all.ctes}
	}
	for _, n := range with.GetCtes() {
		if with.Recursive {
			sc = all
		}
		u.walk(n, sc)
		sc.ctes = &cte{n.GetCommonTableExpr().Ctename, sc.ctes}
	}
	return all
}

func (u *usage) walkSelect(n *pg.SelectStmt, sc scope) {
	sc = u.walkWith(n.WithClause, sc)
	u.into = u.into || n.IntoClause != nil
	if n.LimitCount != nil || n.LimitOffset != nil {
		u.limits++
	}
	before := len(u.refs)
	items := u.walkFrom(n.FromClause, sc, nil)
	for _, clause := range n.LockingClause {
		lock(clause.GetLockingClause().LockedRels, items, u.refs[before:])
	}
	u.walkTargets(n.TargetList, items, sc.with(items))
	u.walkChildren(&pg.SelectStmt{
		DistinctClause: n.DistinctClause, WhereClause: n.WhereClause, GroupClause: n.GroupClause,
		HavingClause: n.HavingClause, WindowClause: n.WindowClause, ValuesLists: n.ValuesLists,
		SortClause: n.SortClause, LimitOffset: n.LimitOffset, LimitCount: n.LimitCount, Larg: n.Larg, Rarg: n.Rarg,
	}, sc.with(items))
}

// lock marks what a locking clause may reach: the relations that it names, or
// else all that are under the FROM clause.
func lock(names []*pg.Node, items []item, under []*ref) {
	all := len(names) == 0
	for _, it := range items {
		if slices.ContainsFunc(names, func(n *pg.Node) bool { return n.GetRangeVar().Relname == it.name }) {
			if all = all || it.ref == nil; it.ref != nil {
				it.ref.locked = true
			}
		}
	}
	for _, r := range under {
		r.locked = r.locked || all
	}
}

// walkWrite covers a statement with a target; rest holds its other clauses.
func (u *usage) walkWrite(relation *pg.RangeVar, from, returning []*pg.Node, sc scope, rest proto.Message) {
	target := u.addRef(relation)
	target.written = true
	items := u.walkFrom(from, sc, []item{target.item()})
	u.walkTargets(returning, items, sc.with(items))
	u.walkChildren(rest, sc.with(items))

	// The outermost statement gets here last.
	u.target, u.joined, u.merged = target, nil, slices.ContainsFunc(from, mergesColumns)
	u.unlike = slices.ContainsFunc(from, unlikeItsColumns)
	for _, it := range items[1:] {
		u.joined = append(u.joined, it.name)
	}
}

func mergesColumns(from *pg.Node) bool {
	j := from.GetJoinExpr()
	return j != nil && j.Alias == nil && (j.IsNatural || len(j.UsingClause) > 0 || mergesColumns(j.Larg) || mergesColumns(j.Rarg))
}

// unlikeItsColumns reports whether a whole row in a FROM item may be NULL, by an
// outer join, or a function's one value under another name than its column's.
func unlikeItsColumns(from *pg.Node) bool {
	if f := from.GetRangeFunction(); f != nil {
		unaliased := &pg.Node{Node: &pg.Node_RangeFunction{RangeFunction: &pg.RangeFunction{Functions: f.Functions}}}
		return len(f.Alias.GetColnames()) > 0 || !slices.Contains([]string{"generate_series", "unnest"}, functionItemName(unaliased))
	}
	j := from.GetJoinExpr()
	return j != nil && (j.Jointype != pg.JoinType_JOIN_INNER || unlikeItsColumns(j.Larg) || unlikeItsColumns(j.Rarg))
}

func (u *usage) walkTargets(targets []*pg.Node, items []item, sc scope) {
	for _, target := range targets {
		column := target.GetResTarget().GetVal().GetColumnRef()
		if column == nil {
			u.walk(target, sc)
		} else if use := u.addColumn(column, sc, true); use.star && len(use.fields) == 1 {
			useAll(items)
		}
	}
}

func useAll(items []item) {
	for _, it := range items {
		if it.ref != nil {
			it.ref.all = true
		}
	}
}

// walkFrom appends a FROM clause's items to those on its left.
func (u *usage) walkFrom(from []*pg.Node, sc scope, items []item) []item {
	for _, n := range from {
		items = u.walkItem(n, sc, items)
	}
	first := map[string]*ref{}
	for _, it := range items {
		if twin := first[it.name]; twin != nil && it.ref != nil {
			twin.twin, it.ref.twin = true, true
		} else if it.ref != nil {
			first[it.name] = it.ref
		}
	}
	return items
}

func (u *usage) walkItem(node *pg.Node, sc scope, left []item) []item {
	switch n := node.Node.(type) {
	case *pg.Node_RangeVar:
		if v := n.RangeVar; v.Schemaname == "" && sc.hasCTE(v.Relname) {
			return append(left, item{name: visibleName(v)})
		}
		r := u.addRef(n.RangeVar)
		r.read, r.all = true, len(n.RangeVar.Alias.GetColnames()) > 0
		return append(left, r.item())
	case *pg.Node_RangeTableSample:
		u.walkChildren(&pg.RangeTableSample{Args: n.RangeTableSample.Args, Repeatable: n.RangeTableSample.Repeatable}, sc.with(left))
		left = u.walkItem(n.RangeTableSample.Relation, sc, left)
		if r := left[len(left)-1].ref; r != nil {
			r.sampled = true
		}
		return left
	case *pg.Node_JoinExpr:
		return u.walkJoin(n.JoinExpr, sc, left)
	case *pg.Node_RangeSubselect:
		if n.RangeSubselect.Lateral {
			sc = sc.with(left)
		}
		u.walk(n.RangeSubselect.Subquery, sc)
		return append(left, item{name: n.RangeSubselect.Alias.GetAliasname()})
	}
	u.walk(node, sc.with(left))
	return append(left, item{name: functionItemName(node)})
}

func (u *usage) walkJoin(j *pg.JoinExpr, sc scope, left []item) []item {
	items := u.walkItem(j.Rarg, sc, u.walkItem(j.Larg, sc, left))
	own := items[len(left):]
	u.walk(j.Quals, sc.with(own))
	for _, name := range strs(j.UsingClause) {
		u.words[name] = true
	}
	if j.IsNatural || j.Alias != nil {
		useAll(own)
	}
	switch {
	case j.Alias != nil:
		return append(items[:len(left)], item{name: j.Alias.Aliasname})
	case j.JoinUsingAlias != nil:
		return append(items, item{name: j.JoinUsingAlias.Aliasname})
	}
	return items
}

// functionItemName is empty if the name is not plain to see.
func functionItemName(node *pg.Node) string {
	f := node.GetRangeFunction()
	switch {
	case f == nil:
		return node.GetRangeTableFunc().GetAlias().GetAliasname()
	case f.Alias != nil:
		return f.Alias.Aliasname
	}
	name := f.Functions[0].GetList().GetItems()[0].GetFuncCall().GetFuncname()
	if len(name) == 0 {
		return ""
	}
	return optionValue(name[len(name)-1])
}

func (u *usage) addRef(v *pg.RangeVar) *ref {
	r := &ref{node: v, name: nameOf(v)}
	u.refs = append(u.refs, r)
	return r
}

func (u *usage) addColumn(c *pg.ColumnRef, sc scope, expands bool) columnUse {
	use := columnUse{c.Location, strs(c.Fields), c.Fields[len(c.Fields)-1].GetAStar() != nil, expands, sc.items}
	u.columns = append(u.columns, use)
	u.words[use.last()] = true
	return use
}

func (c columnUse) last() string { return c.fields[len(c.fields)-1] }

func (r *ref) item() item { return item{name: visibleName(r.node), ref: r} }

func visibleName(v *pg.RangeVar) string {
	if v.Alias != nil {
		return v.Alias.Aliasname
	}
	return v.Relname
}
