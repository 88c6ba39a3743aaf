// Package fewer finds, in a planned statement, what can be evaluated first so that it
// needs fewer rows: a sub-select that is a bound, or a small relation that a table is
// joined to. It does no I/O. The caller runs each SELECT at the statement's version, in
// a way that lets it fail, and goes on without it if it does.
package fewer

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// MaxRows is the most that a sub-select or a relation may have to count as small.
const MaxRows = 20_000

// walk visits a tree, and the children of each node for which visit is true.
func walk(m proto.Message, visit func(proto.Message) bool) {
	if !m.ProtoReflect().IsValid() || !visit(m) {
		return
	}
	m.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch {
		case field.Message() == nil:
		case field.IsList():
			for i := range v.List().Len() {
				walk(v.List().Get(i).Message().Interface(), visit)
			}
		default:
			walk(v.Message().Interface(), visit)
		}
		return true
	})
}

// all lists the nodes of one type in a tree.
func all[T proto.Message](m proto.Message) (found []T) {
	walk(m, func(m proto.Message) bool {
		if n, ok := m.(T); ok {
			found = append(found, n)
		}
		return true
	})
	return found
}

// A level is one query's FROM and WHERE, with a write's target among its items.
type level struct {
	from  []*pg.Node
	where *pg.Node
}

func levels(s *statement.Statement) (found []level) {
	item := func(v *pg.RangeVar) *pg.Node { return &pg.Node{Node: &pg.Node_RangeVar{RangeVar: v}} }
	for _, n := range s.Uses.Selects {
		found = append(found, level{n.FromClause, n.WhereClause})
	}
	switch n := s.Node.Node.(type) {
	case *pg.Node_UpdateStmt:
		found = append(found, level{append([]*pg.Node{item(n.UpdateStmt.Relation)}, n.UpdateStmt.FromClause...), n.UpdateStmt.WhereClause})
	case *pg.Node_DeleteStmt:
		found = append(found, level{append([]*pg.Node{item(n.DeleteStmt.Relation)}, n.DeleteStmt.UsingClause...), n.DeleteStmt.WhereClause})
	case *pg.Node_MergeStmt:
		join := &pg.JoinExpr{Jointype: pg.JoinType_JOIN_LEFT, Larg: n.MergeStmt.SourceRelation, Rarg: item(n.MergeStmt.Relation), Quals: n.MergeStmt.JoinCondition}
		found = append(found, level{from: []*pg.Node{{Node: &pg.Node_JoinExpr{JoinExpr: join}}}})
	}
	return found
}

// readsOrdinary reports whether a reference may be to something that another
// transaction can change between two of the engine's statements.
func readsOrdinary(p *plan.Plan, r *statement.Ref) bool {
	if p.Env.Isolation == "repeatable read" || p.Env.Isolation == "serializable" {
		return false
	}
	relation := p.Relation(r.Name)
	if relation != nil && relation.View != nil {
		return slices.ContainsFunc(relation.View.Uses.Refs, func(r *statement.Ref) bool { return readsOrdinary(p, r) })
	}
	return relation == nil || relation.Table == nil
}

// mayBeOuterColumn reports whether a bare name would mean a whole row of a part of the
// statement, where in the whole it could mean an outer query's column.
func mayBeOuterColumn(part *statement.Statement) bool {
	return slices.ContainsFunc(part.Uses.Columns, func(use statement.ColumnUse) bool {
		for it := use.Visible; it != nil && len(use.Fields) == 1; it = it.Next {
			if it.Name == use.Fields[0] && it.Ref != nil {
				return true
			}
		}
		return false
	})
}
