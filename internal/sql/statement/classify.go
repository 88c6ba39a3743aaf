package sqlrewrite

import (
	"slices"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"
)

// The bits of DeclareCursorStmt.Options.
const (
	cursorBinary = 0x01
	cursorScroll = 0x02
	cursorHold   = 0x20
)

var transactionKinds = map[pg.TransactionStmtKind]Kind{
	pg.TransactionStmtKind_TRANS_STMT_BEGIN:             Begin,
	pg.TransactionStmtKind_TRANS_STMT_START:             Begin,
	pg.TransactionStmtKind_TRANS_STMT_COMMIT:            Commit,
	pg.TransactionStmtKind_TRANS_STMT_ROLLBACK:          Rollback,
	pg.TransactionStmtKind_TRANS_STMT_SAVEPOINT:         Savepoint,
	pg.TransactionStmtKind_TRANS_STMT_RELEASE:           Release,
	pg.TransactionStmtKind_TRANS_STMT_ROLLBACK_TO:       RollbackTo,
	pg.TransactionStmtKind_TRANS_STMT_PREPARE:           TwoPhase,
	pg.TransactionStmtKind_TRANS_STMT_COMMIT_PREPARED:   TwoPhase,
	pg.TransactionStmtKind_TRANS_STMT_ROLLBACK_PREPARED: TwoPhase,
}

// classify sets Kind and the fields that go with it.
func (s *Statement) classify() error {
	ts := s.tokens
	switch n := s.Node.Node.(type) {
	case *pg.Node_SelectStmt:
		s.Kind = Select
	case *pg.Node_InsertStmt:
		s.Kind, s.Target = Insert, nameOf(n.InsertStmt.Relation)
	case *pg.Node_UpdateStmt:
		s.Kind, s.Target = Update, nameOf(n.UpdateStmt.Relation)
	case *pg.Node_DeleteStmt:
		s.Kind, s.Target = Delete, nameOf(n.DeleteStmt.Relation)
	case *pg.Node_MergeStmt:
		s.Kind, s.Target = Merge, nameOf(n.MergeStmt.Relation)
	case *pg.Node_CopyStmt:
		return s.classifyCopy(n.CopyStmt)
	case *pg.Node_ExplainStmt:
		return s.classifyExplain(n.ExplainStmt)
	case *pg.Node_DeclareCursorStmt:
		flags := n.DeclareCursorStmt.Options
		s.Kind, s.Label = Declare, n.DeclareCursorStmt.Portalname
		s.Hold, s.Scroll, s.Binary = flags&cursorHold != 0, flags&cursorScroll != 0, flags&cursorBinary != 0
		_, inner := ts.cut("for")
		return s.wrap(inner)
	case *pg.Node_FetchStmt:
		s.Kind, s.Label, s.Fetch = Fetch, n.FetchStmt.Portalname, n.FetchStmt
	case *pg.Node_ClosePortalStmt:
		s.Kind, s.Label = Close, n.ClosePortalStmt.Portalname
	case *pg.Node_PrepareStmt:
		_, inner := ts.cut("as")
		s.Kind, s.Label = Prepare, n.PrepareStmt.Name
		return s.wrap(inner)
	case *pg.Node_ExecuteStmt:
		s.Kind, s.Label, s.Args = Execute, n.ExecuteStmt.Name, ts[ts.find("("):].in(s.SQL)
	case *pg.Node_DeallocateStmt:
		s.Kind, s.Label = Deallocate, n.DeallocateStmt.Name
	case *pg.Node_TransactionStmt:
		s.Kind, s.Label, s.Chain = transactionKinds[n.TransactionStmt.Kind], n.TransactionStmt.SavepointName, n.TransactionStmt.Chain
	case *pg.Node_VariableSetStmt:
		s.Kind, s.Label = Set, n.VariableSetStmt.Name
	case *pg.Node_DiscardStmt:
		s.Kind, s.Label = Discard, strings.ToLower(strings.TrimPrefix(n.DiscardStmt.Target.String(), "DISCARD_"))
	default:
		return s.classifyDDL()
	}
	return nil
}

func (s *Statement) classifyDDL() error {
	const cascade = pg.DropBehavior_DROP_CASCADE
	switch n := s.Node.Node.(type) {
	case *pg.Node_CreateStmt:
		return s.classifyCreate(n.CreateStmt)
	case *pg.Node_CreateTableAsStmt:
		return s.classifyCreateAs(n.CreateTableAsStmt)
	case *pg.Node_DropStmt:
		if d := n.DropStmt; isTable(d.RemoveType) {
			s.Kind, s.IfExists, s.Cascade = Drop, d.MissingOk, d.Behavior == cascade
			for _, object := range d.Objects {
				parts := append([]string{"", ""}, strs(object.GetList().GetItems())...)
				parts = parts[len(parts)-3:]
				s.Names = append(s.Names, Name{parts[0], parts[1], parts[2]})
			}
		}
	case *pg.Node_TruncateStmt:
		s.Kind, s.Cascade = Truncate, n.TruncateStmt.Behavior == cascade
	case *pg.Node_ReindexStmt:
		if n.ReindexStmt.Kind == pg.ReindexObjectType_REINDEX_OBJECT_TABLE {
			s.Kind, s.Target = Reindex, nameOf(n.ReindexStmt.Relation)
		}
	case *pg.Node_RenameStmt:
		if r := n.RenameStmt; isTable(r.RenameType) {
			s.Kind, s.Target, s.Label, s.IfExists = RenameTable, nameOf(r.Relation), r.Newname, r.MissingOk
		}
	case *pg.Node_AlterObjectSchemaStmt:
		if a := n.AlterObjectSchemaStmt; isTable(a.ObjectType) {
			s.Kind, s.Target, s.Label, s.IfExists = SetSchema, nameOf(a.Relation), a.Newschema, a.MissingOk
		}
	case *pg.Node_AlterTableStmt:
		if !slices.ContainsFunc(n.AlterTableStmt.Cmds, changesTable) {
			s.Kind = Harmless
		}
	case *pg.Node_VacuumStmt:
		s.Kind = Vacuum
	case *pg.Node_GrantStmt, *pg.Node_CommentStmt, *pg.Node_ViewStmt:
		s.Kind = Harmless
	}
	return nil
}

func isTable(t pg.ObjectType) bool {
	return t == pg.ObjectType_OBJECT_TABLE || t == pg.ObjectType_OBJECT_FOREIGN_TABLE
}

// wrap parses a run of tokens as Inner.
func (s *Statement) wrap(inner tokens) (err error) {
	if len(inner) == 0 {
		return errorf(CodeSyntax, "syntax error at end of input")
	}
	s.Before = s.SQL[:inner[0].start]
	s.Inner, err = Parse(inner.in(s.SQL))
	return err
}

// strs returns the values of String nodes, and "*" for a star.
func strs(nodes []*pg.Node) []string {
	var values []string
	for _, n := range nodes {
		values = append(values, optionValue(n))
	}
	return values
}

func options(list []*pg.Node) map[string]string {
	values := map[string]string{}
	for _, n := range list {
		values[n.GetDefElem().GetDefname()] = optionValue(n.GetDefElem().GetArg())
	}
	return values
}

// optionValue is "true" for an option with no value.
func optionValue(arg *pg.Node) string {
	switch n := arg.GetNode().(type) {
	case *pg.Node_String_:
		return n.String_.Sval
	case *pg.Node_Integer:
		return strconv.Itoa(int(n.Integer.Ival))
	case *pg.Node_Float:
		return n.Float.Fval
	case *pg.Node_Boolean:
		return strconv.FormatBool(n.Boolean.Boolval)
	case *pg.Node_TypeName:
		return strings.Join(strs(n.TypeName.Names), ".")
	case *pg.Node_AStar:
		return "*"
	}
	return "true"
}
