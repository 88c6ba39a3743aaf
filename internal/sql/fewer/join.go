package fewer

import (
	"cmp"
	"fmt"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
)

// A Join gives a table a box for each row of another FROM item.
type Join struct {
	// Select has a column for each bound, and then a digest of them. It takes the
	// statement's parameters.
	Select *statement.Statement
	// Text says that a column is compared under a collation.
	Text bool

	plan     *plan.Plan
	search   *plan.Search
	bounds   []bound
	ordinary bool // the item may change before the statement runs
}

type bound struct {
	column int
	op     string // with the column on its left
	value  *pg.Node
}

// A joiner looks at one reference to a table.
type joiner struct {
	search *plan.Search
	ref    *pg.RangeVar
	// conditions are those that a row of the table must meet, with a row of each of
	// others, to count for anything.
	conditions, others []*pg.Node
	bare               bool // a name with no qualifier is the table's, or else the one other item's
}

// Joins returns the first that could narrow a search, or nil.
func Joins(p *plan.Plan, x *plan.Search) *Join {
	s := p.Stmt
	at := slices.IndexFunc(s.Uses.Refs, func(r *statement.Ref) bool { return p.Relation(r.Name) == x.Relation && (r.Read || r.Written) })
	if at < 0 || x.Use.References != 1 || x.Use.Whole || len(x.Use.Aliases) > 0 || s.Uses.Refs[at].Sample != nil {
		return nil
	}
	for _, l := range levels(s) {
		j := &joiner{search: x, ref: s.Uses.Refs[at].Node}
		for _, item := range l.from {
			found, kept := j.climb(item)
			if !found {
				continue
			}
			if kept {
				j.conditions, j.others = append(j.conditions, conjuncts(l.where)...), nil
				for _, item := range l.from {
					j.others = append(j.others, preserved(item)...)
				}
			}
			j.bare = len(l.from) == 2 && l.from[0].GetJoinExpr() == nil && l.from[1].GetJoinExpr() == nil || len(l.from) == 1 && isPair(item.GetJoinExpr())
			for _, other := range j.others {
				if join := j.against(p, other); join != nil {
					return join
				}
			}
		}
	}
	return nil
}

func isPair(j *pg.JoinExpr) bool {
	return j != nil && j.Larg.GetJoinExpr() == nil && j.Rarg.GetJoinExpr() == nil
}

// climb gathers the conditions of the joins over the reference. kept says that no join
// so far puts NULLs in the place of its rows.
func (j *joiner) climb(item *pg.Node) (found, kept bool) {
	join := item.GetJoinExpr()
	if join == nil || join.Alias != nil {
		return item.GetRangeVar() == j.ref, true
	}
	for side, child := range []*pg.Node{join.Larg, join.Rarg} {
		if found, kept = j.climb(child); !found {
			continue
		}
		preserves := join.Jointype == []pg.JoinType{pg.JoinType_JOIN_LEFT, pg.JoinType_JOIN_RIGHT}[side]
		if !kept || join.Jointype == pg.JoinType_JOIN_FULL || preserves {
			return true, kept && preserves
		}
		j.conditions, j.others = append(j.conditions, conjuncts(join.Quals)...), slices.Concat(preserved(join.Larg), preserved(join.Rarg))
		for _, name := range join.UsingClause {
			column := func(item *pg.Node) *pg.Node {
				return pg.MakeColumnRefNode([]*pg.Node{pg.MakeStrNode(nameOf(item)), name}, 0)
			}
			if isPair(join) {
				j.conditions = append(j.conditions, pg.MakeAExprNode(pg.A_Expr_Kind_AEXPR_OP, []*pg.Node{pg.MakeStrNode("=")}, column(join.Larg), column(join.Rarg), 0))
			}
		}
		return true, join.Jointype == pg.JoinType_JOIN_INNER
	}
	return false, false
}

// preserved lists the items under one whose rows no join replaces by NULLs.
func preserved(item *pg.Node) []*pg.Node {
	switch join := item.GetJoinExpr(); {
	case join == nil:
		return []*pg.Node{item}
	case join.Alias != nil, join.Jointype == pg.JoinType_JOIN_FULL:
		return nil
	case join.Jointype == pg.JoinType_JOIN_LEFT:
		return preserved(join.Larg)
	case join.Jointype == pg.JoinType_JOIN_RIGHT:
		return preserved(join.Rarg)
	default:
		return slices.Concat(preserved(join.Larg), preserved(join.Rarg))
	}
}

func conjuncts(n *pg.Node) (all []*pg.Node) {
	if n == nil {
		return nil
	}
	if n.GetBoolExpr().GetBoolop() != pg.BoolExprType_AND_EXPR {
		return []*pg.Node{n}
	}
	for _, arg := range n.GetBoolExpr().Args {
		all = append(all, conjuncts(arg)...)
	}
	return all
}

func nameOf(item *pg.Node) string {
	if v := item.GetRangeVar(); v != nil {
		return statement.VisibleName(v)
	}
	return cmp.Or(item.GetRangeSubselect().GetAlias().GetAliasname(), item.GetRangeFunction().GetAlias().GetAliasname())
}

// column returns the place of the table's range column that n is, or -1.
func (j *joiner) column(n *pg.Node) int {
	fields := statement.Strings(n.GetColumnRef().GetFields())
	if len(fields) == 1 && j.bare || len(fields) == 2 && fields[0] == statement.VisibleName(j.ref) {
		if i := j.search.Table.Column(fields[len(fields)-1]); j.search.Layout.KeyOf(i) >= 0 {
			return i
		}
	}
	return -1
}

// over reports whether n is made of the named item's columns, and of no others.
func (j *joiner) over(n *pg.Node, name string) bool {
	columns := all[*pg.ColumnRef](n)
	return len(columns) > 0 && len(all[*pg.SubLink](n)) == 0 && !slices.ContainsFunc(columns, func(c *pg.ColumnRef) bool {
		fields := statement.Strings(c.Fields)
		own := len(fields) == 1 && j.bare && j.search.Table.Column(fields[0]) < 0 && fields[0] != statement.VisibleName(j.ref)
		return !own && (len(fields) != 2 || fields[0] != name)
	})
}

var mirrored = map[string]string{"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

// against returns nil unless a condition bounds the table by the other item's columns.
func (j *joiner) against(p *plan.Plan, other *pg.Node) *Join {
	name, join := nameOf(other), &Join{plan: p, search: j.search}
	if name == "" || name == statement.VisibleName(j.ref) {
		return nil
	}
	add := func(column *pg.Node, op string, value *pg.Node) {
		if i := j.column(column); i >= 0 && op != "" && j.over(value, name) {
			join.bounds, join.Text = append(join.bounds, bound{i, op, value}), join.Text || sqltype.IsText(j.search.Table.Columns[i].TypeOID)
		}
	}
	var filters []*pg.Node
	for _, condition := range j.conditions {
		switch e := condition.GetAExpr(); {
		case j.over(condition, name):
			filters = append(filters, condition)
		case e.GetKind() == pg.A_Expr_Kind_AEXPR_OP && len(e.Name) == 1 && e.Lexpr != nil:
			op := e.Name[0].GetString_().GetSval()
			add(e.Lexpr, mirrored[mirrored[op]], e.Rexpr)
			add(e.Rexpr, mirrored[op], e.Lexpr)
		case e.GetKind() == pg.A_Expr_Kind_AEXPR_BETWEEN:
			add(e.Lexpr, ">=", e.Rexpr.GetList().Items[0])
			add(e.Lexpr, "<=", e.Rexpr.GetList().Items[1])
		}
	}
	if len(join.bounds) == 0 || !join.build(other, filters) {
		return nil
	}
	return join
}

// steadyAggregates give one result whatever the order of their rows.
var steadyAggregates = []string{"min", "max", "count", "generate_series", "unnest"}

// build makes Select. It reports false if that might not give the rows that the statement will see.
func (j *Join) build(item *pg.Node, filters []*pg.Node) bool {
	s := j.plan.Stmt
	query := &pg.SelectStmt{FromClause: []*pg.Node{item}, Op: pg.SetOperation_SETOP_NONE, LimitOption: pg.LimitOption_LIMIT_OPTION_DEFAULT}
	for i, b := range j.bounds {
		query.TargetList = append(query.TargetList, pg.MakeResTargetNodeWithNameAndVal(fmt.Sprint("v", i), b.value, 0))
	}
	if len(filters) == 1 {
		query.WhereClause = filters[0]
	} else if len(filters) > 1 {
		query.WhereClause = pg.MakeBoolExprNode(pg.BoolExprType_AND_EXPR, filters, 0)
	}
	// It may name a WITH query of the statement's, but of no level between.
	withs := all[*pg.WithClause](s.Node)
	if slices.ContainsFunc(all[*pg.RangeVar](item), func(v *pg.RangeVar) bool {
		return !slices.ContainsFunc(s.Uses.Refs, func(r *statement.Ref) bool { return r.Node == v })
	}) {
		if query.WithClause = s.Node.GetSelectStmt().GetWithClause(); len(withs) != 1 || query.WithClause == nil || len(s.Writes) > 0 {
			return false
		}
	}
	sql, ok := deparse(query)
	if !ok {
		return false
	}
	var err error
	j.Select, err = statement.Parse(fmt.Sprintf("SELECT *, pg_catalog.md5(bounds::pg_catalog.text) AS digest FROM (%s LIMIT %d) AS bounds", sql, MaxRows+1))
	if err != nil || mayBeOuterColumn(j.Select) {
		return false
	}
	encrypted := false
	for _, r := range j.Select.Uses.Refs {
		relation := j.plan.Relation(r.Name)
		if relation == nil || relation.Watched || r.Locked || r.Sample != nil {
			return false
		}
		// What is not a table may give other rows under one snapshot, too.
		j.ordinary, encrypted = j.ordinary || relation.Table == nil, encrypted || relation.Table != nil
	}
	// It runs twice, so nothing in it may hang on the order of rows, or on the moment.
	steady := !slices.ContainsFunc(all[*pg.SelectStmt](query), func(n *pg.SelectStmt) bool {
		return n.LimitCount != nil || n.LimitOffset != nil || len(n.DistinctClause) > 0 && n.DistinctClause[0].Node != nil
	}) && !slices.ContainsFunc(all[*pg.FuncCall](query), func(f *pg.FuncCall) bool {
		name := statement.Strings(f.Funcname)
		known := slices.Contains(stubs.SteadyWords, name[len(name)-1]) && !slices.Contains(j.plan.Env.Shadowed, name[len(name)-1])
		return f.Over != nil || len(name) > 1 && name[0] != "pg_catalog" || !known && !slices.Contains(steadyAggregates, name[len(name)-1])
	})
	return steady && (!j.ordinary || !encrypted)
}

// deparse prints a query, and checks that it reads back as the same tree.
func deparse(query *pg.SelectStmt) (sql string, ok bool) {
	sql, err := pg.Deparse(&pg.ParseResult{Stmts: []*pg.RawStmt{{Stmt: &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: query}}}}})
	if err != nil {
		return "", false
	}
	again, err := statement.Parse(sql)
	if err != nil {
		return "", false
	}
	bare := func(m proto.Message) proto.Message {
		m = proto.Clone(m)
		walk(m, func(m proto.Message) bool {
			if field := m.ProtoReflect().Descriptor().Fields().ByName("location"); field != nil {
				m.ProtoReflect().Clear(field)
			}
			return true
		})
		return m
	}
	return sql, proto.Equal(bare(query), bare(again.Node.GetSelectStmt()))
}

// Apply narrows the search by Select's rows, unless they are too many.
func (j *Join) Apply(rows [][]sqltype.Value) {
	if len(rows) > MaxRows {
		return
	}
	x := j.search
	var boxes region.Region
	var digests []string
	for _, row := range rows {
		meet := region.Everything(len(x.Layout.Keys))
		for i, b := range j.bounds {
			// A bound of another type may be compared by a user's operator.
			if confined, ok := j.plan.Confine(x, b.column, b.op, row[i]); ok && sqltype.Indexable(row[i].Type) {
				meet = region.Intersect(meet, confined)
			}
		}
		boxes, digests = append(boxes, meet...), append(digests, string(row[len(j.bounds)].Data))
	}
	x.Boxes, x.Ends = region.Intersect(region.Reduce(boxes, MaxRows), x.Boxes), nil
	if j.ordinary { // the statement has a later snapshot, in which it must find no other row
		x.Check = "slrq.unchanged(NOT EXISTS (SELECT FROM (" + j.Select.SQL + ") AS now WHERE digest OPERATOR(pg_catalog.<>) ALL (" +
			lex.QuoteLiteral(link.TextArray(digests)) + "::pg_catalog.text[])))"
	}
}
