package fewer

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// A Hoist takes the sub-selects out of a statement's bounds.
type Hoist struct {
	// Select has two columns for each: its value, or for IN an array of its values, and
	// the collation of that. It takes the statement's parameters.
	Select *statement.Statement

	plan  *plan.Plan
	links []sublink
}

type sublink struct {
	tokens  lex.Tokens // that the parameter replaces
	query   lex.Tokens // in its parentheses
	format  string     // of what replaces them
	array   bool
	limited bool // it has a small LIMIT of its own
}

// SubSelects returns nil if none is compared with a range column of the given tables.
func SubSelects(p *plan.Plan, large []*plan.Search) *Hoist {
	s, h := p.Stmt, &Hoist{plan: p}
	if !s.Uses.Nodes["SubLink"] {
		return nil
	}
	bounds := func(side *pg.Node) bool {
		found := false
		walk(side, func(m proto.Message) bool {
			if column, ok := m.(*pg.ColumnRef); ok {
				name := statement.Strings(column.Fields)[len(column.Fields)-1]
				found = found || slices.ContainsFunc(large, func(x *plan.Search) bool { return x.Layout.KeyOf(x.Table.Column(name)) >= 0 })
			}
			_, nested := m.(*pg.SubLink)
			return !nested
		})
		return found
	}
	var visit func(n *pg.Node)
	visit = func(n *pg.Node) {
		switch e, in := n.GetAExpr(), n.GetSubLink(); {
		case n.GetBoolExpr() != nil && n.GetBoolExpr().Boolop != pg.BoolExprType_NOT_EXPR:
			for _, arg := range n.GetBoolExpr().Args {
				visit(arg)
			}
		case in.GetSubLinkType() == pg.SubLinkType_ANY_SUBLINK && in.Testexpr.GetColumnRef() != nil && bounds(in.Testexpr):
			h.add(in)
		case e != nil && (bounds(e.Lexpr) || bounds(e.Rexpr)):
			walk(e, func(m proto.Message) bool {
				sub, ok := m.(*pg.SubLink)
				if ok && sub.SubLinkType == pg.SubLinkType_EXPR_SUBLINK {
					h.add(sub)
				}
				return !ok
			})
		}
	}
	for _, l := range levels(s) {
		visit(l.where)
		for _, item := range l.from {
			for j := []*pg.JoinExpr{item.GetJoinExpr()}; len(j) > 0; j = j[1:] {
				if j[0] != nil {
					visit(j[0].Quals)
					j = append(j, j[0].Larg.GetJoinExpr(), j[0].Rarg.GetJoinExpr())
				}
			}
		}
	}
	// One inside another is taken out when that one runs.
	slices.SortFunc(h.links, func(a, b sublink) int { return a.tokens[0].Start - b.tokens[0].Start })
	var outer []sublink
	var columns []string
	for _, l := range h.links {
		if len(outer) > 0 && outer[len(outer)-1].holds(l.tokens[0].Start) {
			continue
		}
		value := l.query.In(s.SQL)
		if l.array && l.limited {
			value = "ARRAY" + value
		} else if l.array {
			value = fmt.Sprintf("ARRAY(SELECT * FROM %s AS q LIMIT %d)", value, MaxRows+1)
		}
		outer, columns = append(outer, l), append(columns, fmt.Sprintf("%s AS v%d", value, len(outer)))
	}
	if h.links = outer; len(outer) == 0 || h.splitsSnapshot() {
		return nil
	}
	var results []string
	for i := range outer {
		results = append(results, fmt.Sprintf("v%d, pg_catalog.pg_collation_for(v%[1]d::pg_catalog.text)", i))
	}
	var err error
	h.Select, err = statement.Parse("SELECT " + strings.Join(results, ", ") + " FROM (SELECT " + strings.Join(columns, ", ") + " OFFSET 0) AS bounds")
	if err != nil || mayBeOuterColumn(h.Select) {
		return nil
	}
	return h
}

func (l sublink) holds(offset int) bool {
	return l.query[0].Start <= offset && offset < l.query[len(l.query)-1].End()
}

// add passes over a sub-select that plainly cannot stand alone. Any other that refers to
// an outer query fails when it is run.
func (h *Hoist) add(sub *pg.SubLink) {
	s := h.plan.Stmt
	ts := s.Tokens[s.Tokens.Index(sub.Location):]
	open := ts.Find("(")
	_, after := ts.Group()
	l := sublink{query: ts[open : len(ts)-len(after)], format: "($%d)", array: sub.SubLinkType == pg.SubLinkType_ANY_SUBLINK}
	if l.tokens = l.query; ts.At(0).Is("in") {
		l.tokens, l.format = ts[:len(ts)-len(after)], "= ANY ($%d)"
	}
	alone, err := statement.Parse(l.query.In(s.SQL))
	if err != nil || alone.Kind != statement.Select || len(sub.OperName) > 1 || slices.ContainsFunc(alone.Uses.Refs, func(r *statement.Ref) bool { return r.Locked }) {
		return
	}
	// A name that it takes for a table's is a WITH query's in the statement.
	inside := slices.DeleteFunc(slices.Clone(s.Uses.Refs), func(r *statement.Ref) bool { return !l.holds(int(r.Node.Location)) })
	if len(inside) != len(alone.Uses.Refs) {
		return
	}
	for _, use := range alone.Uses.Columns {
		known := len(use.Fields) == 1
		for it := use.Visible; it != nil && !known; it = it.Next {
			known = it.Name == use.Fields[len(use.Fields)-2]
		}
		if !known {
			return
		}
	}
	limit := alone.Node.GetSelectStmt().GetLimitCount().GetAConst().GetIval()
	l.limited = limit != nil && limit.Ival <= MaxRows
	h.links = append(h.links, l)
}

// splitsSnapshot reports whether ordinary tables would be read both first and later.
func (h *Hoist) splitsSnapshot() bool {
	var first, later bool
	for _, r := range h.plan.Stmt.Uses.Refs {
		if (r.Read || r.Written) && readsOrdinary(h.plan, r) {
			inside := slices.ContainsFunc(h.links, func(l sublink) bool { return l.holds(int(r.Node.Location)) })
			first, later = first || inside, later || !inside
		}
	}
	return first && later
}

// Apply returns the statement with Select's values as parameters. It reports false if one
// cannot stand for its sub-select.
func (h *Hoist) Apply(row []sqltype.Value) (_ plan.Request, ok bool) {
	req := h.plan.Request
	var edits []lex.Edit
	var params []sqltype.Value
	for i, l := range h.links {
		value, values := row[2*i], row[2*i:][:1]
		if l.array {
			values, _ = sqltype.Elements(value.Data)
			if len(value.Data) < 12 || binary.BigEndian.Uint32(value.Data) > 1 || !sqltype.Indexable(binary.BigEndian.Uint32(value.Data[8:])) {
				return req, false
			}
		}
		if string(row[2*i+1].Data) != `"default"` || len(values) > MaxRows || slices.ContainsFunc(values, func(v sqltype.Value) bool {
			return !sqltype.Equatable(v.Type) || !sqltype.Readable(v.Type, v.Data)
		}) {
			return req, false
		}
		params = append(params, value)
		edits = append(edits, lex.Replace(l.tokens, " "+fmt.Sprintf(l.format, len(req.Params)+len(params))+" "))
	}
	text := lex.Apply(req.Stmt.SQL, req.Stmt.Tokens, edits...)
	stmt, err := statement.Parse(text.SQL)
	if err != nil {
		return req, false
	}
	hoisted := req.Derive(stmt, func(at int) int {
		if at = text.Position(at); at == 0 {
			return 0
		}
		return req.Place(at)
	})
	hoisted.Call = hoisted.With(stmt.SQL, params...)
	return hoisted, true
}
