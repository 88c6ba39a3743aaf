package statement

import (
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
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
	ts := s.Tokens
	switch n := s.Node.Node.(type) {
	case *pg.Node_SelectStmt:
		s.Kind = Select
		if into := s.Uses.into; into != nil {
			return s.classifyInto(into)
		}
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
		_, inner := ts.Cut("for")
		return s.wrap(inner)
	case *pg.Node_FetchStmt:
		s.Kind, s.Label, s.Fetch = Fetch, n.FetchStmt.Portalname, n.FetchStmt
	case *pg.Node_ClosePortalStmt:
		s.Kind, s.Label = Close, n.ClosePortalStmt.Portalname
	case *pg.Node_PrepareStmt:
		_, inner := ts.Cut("as")
		s.Kind, s.Label = Prepare, n.PrepareStmt.Name
		return s.wrap(inner)
	case *pg.Node_ExecuteStmt:
		s.Kind, s.Label, s.Args = Execute, n.ExecuteStmt.Name, ts[ts.Find("("):].In(s.SQL)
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
	switch n := s.Node.Node.(type) {
	case *pg.Node_CreateStmt:
		s.Kind, s.Target, s.IfExists = CreateTable, nameOf(n.CreateStmt.Relation), n.CreateStmt.IfNotExists
	case *pg.Node_CreateTableAsStmt:
		return s.classifyCreateAs(n.CreateTableAsStmt)
	case *pg.Node_DropStmt:
		s.Kind = kindFor(n.DropStmt.RemoveType)
		if n.DropStmt.RemoveType == pg.ObjectType_OBJECT_TABLE {
			s.Kind = Drop
		}
		for _, object := range n.DropStmt.Objects {
			if parts := append([]string{"", ""}, Strings(object.GetList().GetItems())...); s.Kind == Drop || s.Kind == Alter {
				parts = parts[len(parts)-3:]
				s.Names = append(s.Names, Name{parts[0], parts[1], parts[2]})
			}
		}
	case *pg.Node_TruncateStmt:
		s.Kind = Truncate
	case *pg.Node_ReindexStmt:
		if n.ReindexStmt.Relation != nil {
			s.Kind, s.Target = Reindex, nameOf(n.ReindexStmt.Relation)
		}
	case *pg.Node_RenameStmt:
		s.Kind = kindFor(n.RenameStmt.RenameType)
	case *pg.Node_AlterObjectSchemaStmt:
		s.Kind = kindFor(n.AlterObjectSchemaStmt.ObjectType)
	case *pg.Node_AlterTableStmt:
		s.Kind, s.Target = kindFor(n.AlterTableStmt.Objtype), nameOf(n.AlterTableStmt.Relation)
	case *pg.Node_IndexStmt:
		s.Kind = Alter
	case *pg.Node_AlterSeqStmt, *pg.Node_CreateSeqStmt, *pg.Node_AlterEnumStmt, *pg.Node_AlterDomainStmt:
		s.Kind = AlterType
	case *pg.Node_VacuumStmt:
		s.Kind = Vacuum
	case *pg.Node_AlterRoleStmt:
		s.Kind, s.Label = AlterRole, n.AlterRoleStmt.Role.GetRolename()
	}
	return nil
}

// kindFor returns the kind of a statement that changes an object of the given type.
func kindFor(t pg.ObjectType) Kind {
	switch t {
	case pg.ObjectType_OBJECT_TABLE, pg.ObjectType_OBJECT_INDEX, pg.ObjectType_OBJECT_COLUMN, pg.ObjectType_OBJECT_TABCONSTRAINT:
		return Alter
	case pg.ObjectType_OBJECT_TYPE, pg.ObjectType_OBJECT_DOMAIN, pg.ObjectType_OBJECT_DOMCONSTRAINT, pg.ObjectType_OBJECT_SEQUENCE:
		return AlterType
	}
	return Other
}

// wrap parses a run of tokens as Inner.
func (s *Statement) wrap(inner lex.Tokens) (err error) {
	if len(inner) == 0 {
		return pgerr.New(pgerr.Syntax, "syntax error at end of input")
	}
	s.Before = s.SQL[:inner[0].Start]
	s.Inner, err = Parse(inner.In(s.SQL))
	return err
}

// Strings returns the values of String nodes, and "*" for a star.
func Strings(nodes []*pg.Node) []string {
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
		return strings.Join(Strings(n.TypeName.Names), ".")
	case *pg.Node_AStar:
		return "*"
	}
	return "true"
}
