package statement

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// Usage is what a statement does with relations and their columns.
type Usage struct {
	Refs    []*Ref
	Columns []ColumnUse
	Selects []*pg.SelectStmt
	Params  int
	// Nodes has the name of each type of node in the parse tree.
	Nodes map[string]bool

	Target *Ref     // of the outermost statement
	Joined []string // the FROM items beside Target
	Merged bool     // a join among those has USING or NATURAL
	Unlike bool     // one of those is a function, whose whole row may not be the record of its columns

	Collates, ForeignKey bool
	// Equates says that an operator is looked up by a name that the text does not
	// spell, and so cannot qualify, as in USING and NULLIF.
	Equates bool

	into *pg.IntoClause
}

// A Ref is one mention of a relation.
type Ref struct {
	Node *pg.RangeVar
	Name Name

	Read, Written bool
	Locked        bool
	NoWait        bool // locked with NOWAIT or SKIP LOCKED
	Sample        *pg.RangeTableSample
	All           bool // its columns may be used without being named
	Twin          bool // a relation of this name in another schema is in the same FROM
	// GroupedBy are the columns of it that its query may group by in every grouping set,
	// and Grouping those that it may in some.
	GroupedBy, Grouping []string
}

// An Item is an entry of a FROM clause, linked to those that are visible with it.
type Item struct {
	Name string
	Ref  *Ref // nil unless it is a relation
	Next *Item
}

// A ColumnUse is a column reference, or a star, and the items it can see.
type ColumnUse struct {
	Location int32
	Fields   []string
	Star     bool // the last field is *
	Expands  bool // it stands alone in a select list
	Visible  *Item
}

// A cte is a WITH query's name, linked to those that are visible with it.
type cte struct {
	name string
	next *cte
}

// A scope holds the names that mean something at a place in a statement.
type scope struct {
	items *Item
	ctes  *cte
}

func (sc scope) with(items []Item) scope {
	for _, it := range items {
		it.Next = sc.items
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

func survey(root *pg.Node) *Usage {
	u := &Usage{Nodes: map[string]bool{}}
	u.walk(root, scope{})
	return u
}

func (u *Usage) walk(m proto.Message, sc scope) {
	if !m.ProtoReflect().IsValid() {
		return
	}
	u.Nodes[string(m.ProtoReflect().Descriptor().Name())] = true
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
		u.Params = max(u.Params, int(n.Number))
	case *pg.CollateClause:
		u.Collates = u.Collates || !slices.Contains([]string{"C", "POSIX"}, optionValue(n.Collname[len(n.Collname)-1]))
	case *pg.A_Expr:
		u.Equates = u.Equates || n.Kind != pg.A_Expr_Kind_AEXPR_OP && n.Kind != pg.A_Expr_Kind_AEXPR_OP_ANY && n.Kind != pg.A_Expr_Kind_AEXPR_OP_ALL ||
			n.Lexpr.GetRowExpr() != nil
	case *pg.CaseExpr:
		u.Equates = u.Equates || n.Arg != nil
	case *pg.SubLink:
		u.Equates = u.Equates || n.Testexpr != nil
	case *pg.Constraint:
		u.ForeignKey = u.ForeignKey || n.Pktable != nil
	}
	u.walkChildren(m, sc)
}

func (u *Usage) walkChildren(m proto.Message, sc scope) {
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
func (u *Usage) walkWith(with *pg.WithClause, sc scope) scope {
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

func (u *Usage) walkSelect(n *pg.SelectStmt, sc scope) {
	sc = u.walkWith(n.WithClause, sc)
	u.into, u.Selects = cmp.Or(u.into, n.IntoClause), append(u.Selects, n)
	before := len(u.Refs)
	items := u.walkFrom(n.FromClause, sc, nil)
	for _, clause := range n.LockingClause {
		lock(clause.GetLockingClause(), items, u.Refs[before:])
	}
	noteGrouping(n, items)
	u.walkTargets(n.TargetList, items, sc.with(items))
	u.walkChildren(&pg.SelectStmt{
		DistinctClause: n.DistinctClause, WhereClause: n.WhereClause, GroupClause: n.GroupClause,
		HavingClause: n.HavingClause, WindowClause: n.WindowClause, ValuesLists: n.ValuesLists,
		SortClause: n.SortClause, LimitOffset: n.LimitOffset, LimitCount: n.LimitCount, Larg: n.Larg, Rarg: n.Rarg,
	}, sc.with(items))
}

// lock marks what a locking clause may reach: the relations that it names, or
// else all that are under the FROM clause.
func lock(clause *pg.LockingClause, items []Item, under []*Ref) {
	names := clause.LockedRels
	mark := func(r *Ref) {
		r.Locked, r.NoWait = true, r.NoWait || clause.WaitPolicy != pg.LockWaitPolicy_LockWaitBlock
	}
	all := len(names) == 0
	for _, it := range items {
		if slices.ContainsFunc(names, func(n *pg.Node) bool { return n.GetRangeVar().Relname == it.Name }) {
			if all = all || it.Ref == nil; it.Ref != nil {
				mark(it.Ref)
			}
		}
	}
	for _, r := range under {
		if all {
			mark(r)
		}
	}
}

// walkWrite covers a statement with a target; rest holds its other clauses.
func (u *Usage) walkWrite(relation *pg.RangeVar, from, returning []*pg.Node, sc scope, rest proto.Message) {
	target := u.addRef(relation)
	target.Written = true
	items := u.walkFrom(from, sc, []Item{target.item()})
	u.walkTargets(returning, items, sc.with(items))
	u.walkChildren(rest, sc.with(items))

	// The outermost statement gets here last.
	u.Target, u.Joined, u.Merged = target, nil, slices.ContainsFunc(from, mergesColumns)
	u.Unlike = slices.ContainsFunc(from, unlikeItsColumns)
	for _, it := range items[1:] {
		u.Joined = append(u.Joined, it.Name)
	}
}

func mergesColumns(from *pg.Node) bool {
	j := from.GetJoinExpr()
	return j != nil && j.Alias == nil && (j.IsNatural || len(j.UsingClause) > 0 || mergesColumns(j.Larg) || mergesColumns(j.Rarg))
}

// unlikeItsColumns reports whether a whole row in a FROM item may be a function's
// one value, under another name than its column's.
func unlikeItsColumns(from *pg.Node) bool {
	if f := from.GetRangeFunction(); f != nil {
		unaliased := &pg.Node{Node: &pg.Node_RangeFunction{RangeFunction: &pg.RangeFunction{Functions: f.Functions}}}
		return len(f.Alias.GetColnames()) > 0 || !slices.Contains([]string{"generate_series", "unnest"}, functionItemName(unaliased))
	}
	j := from.GetJoinExpr()
	return j != nil && (unlikeItsColumns(j.Larg) || unlikeItsColumns(j.Rarg))
}

func (u *Usage) walkTargets(targets []*pg.Node, items []Item, sc scope) {
	for _, target := range targets {
		column := target.GetResTarget().GetVal().GetColumnRef()
		if column == nil {
			u.walk(target, sc)
		} else if use := u.addColumn(column, sc, true); use.Star && len(use.Fields) == 1 {
			useAll(items)
		}
	}
}

func useAll(items []Item) {
	for _, it := range items {
		if it.Ref != nil {
			it.Ref.All = true
		}
	}
}

// walkFrom appends a FROM clause's items to those on its left.
func (u *Usage) walkFrom(from []*pg.Node, sc scope, items []Item) []Item {
	for _, n := range from {
		items = u.walkItem(n, sc, items)
	}
	first := map[string]*Ref{}
	for _, it := range items {
		if twin := first[it.Name]; twin != nil && it.Ref != nil {
			twin.Twin, it.Ref.Twin = true, true
		} else if it.Ref != nil {
			first[it.Name] = it.Ref
		}
	}
	return items
}

func (u *Usage) walkItem(node *pg.Node, sc scope, left []Item) []Item {
	switch n := node.Node.(type) {
	case *pg.Node_RangeVar:
		if v := n.RangeVar; v.Schemaname == "" && sc.hasCTE(v.Relname) {
			return append(left, Item{Name: VisibleName(v)})
		}
		r := u.addRef(n.RangeVar)
		r.Read, r.All = true, len(n.RangeVar.Alias.GetColnames()) > 0
		return append(left, r.item())
	case *pg.Node_RangeTableSample:
		u.walkChildren(&pg.RangeTableSample{Args: n.RangeTableSample.Args, Repeatable: n.RangeTableSample.Repeatable}, sc.with(left))
		left = u.walkItem(n.RangeTableSample.Relation, sc, left)
		if r := left[len(left)-1].Ref; r != nil {
			r.Sample = n.RangeTableSample
		}
		return left
	case *pg.Node_JoinExpr:
		return u.walkJoin(n.JoinExpr, sc, left)
	case *pg.Node_RangeSubselect:
		if n.RangeSubselect.Lateral {
			sc = sc.with(left)
		}
		u.walk(n.RangeSubselect.Subquery, sc)
		return append(left, Item{Name: n.RangeSubselect.Alias.GetAliasname()})
	}
	u.walk(node, sc.with(left))
	return append(left, Item{Name: functionItemName(node)})
}

func (u *Usage) walkJoin(j *pg.JoinExpr, sc scope, left []Item) []Item {
	items := u.walkItem(j.Rarg, sc, u.walkItem(j.Larg, sc, left))
	own := items[len(left):]
	u.walk(j.Quals, sc.with(own))
	u.Equates = u.Equates || j.IsNatural || len(j.UsingClause) > 0
	if j.IsNatural || j.Alias != nil {
		useAll(own)
	}
	switch {
	case j.Alias != nil:
		return append(items[:len(left)], Item{Name: j.Alias.Aliasname})
	case j.JoinUsingAlias != nil:
		return append(items, Item{Name: j.JoinUsingAlias.Aliasname})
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

func (u *Usage) addRef(v *pg.RangeVar) *Ref {
	r := &Ref{Node: v, Name: nameOf(v)}
	u.Refs = append(u.Refs, r)
	return r
}

func (u *Usage) addColumn(c *pg.ColumnRef, sc scope, expands bool) ColumnUse {
	use := ColumnUse{c.Location, Strings(c.Fields), c.Fields[len(c.Fields)-1].GetAStar() != nil, expands, sc.items}
	u.Columns = append(u.Columns, use)
	return use
}

// Last is the column's own name, or the star.
func (c ColumnUse) Last() string { return c.Fields[len(c.Fields)-1] }

func (r *Ref) item() Item { return Item{Name: VisibleName(r.Node), Ref: r} }

// VisibleName is the name by which a query knows a relation.
func VisibleName(v *pg.RangeVar) string {
	if v.Alias != nil {
		return v.Alias.Aliasname
	}
	return v.Relname
}
