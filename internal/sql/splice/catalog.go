// Package splice rewrites a statement so that the engine runs it over rows that the
// proxy supplies, and turns a write into a SELECT of the rows to change. It does no I/O.
//
// The user's text is spliced at token positions and never printed from a tree. A read
// that it is not sure of is left as it is: the stub's guard then supplies the whole table.
package splice

import (
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// A Catalog says what the names of a statement, and of the views that it
// reaches, mean in the session. A name that means nothing is left out.
type Catalog map[statement.Name]*Relation

// A Relation is an encrypted table, a view, or anything else.
type Relation struct {
	OID          uint32
	Schema, Name string

	Table  *schema.Table // nil unless it is encrypted
	Layout *schema.Layout
	Feed   string // the foreign table that streams a narrowed read of it, as SQL

	// Watched says that it is a view over an encrypted table. View is its text, if
	// that can be written into a statement.
	Watched bool
	View    *statement.Statement
	Barrier bool // security_barrier
	// AsCaller says that a view reads its tables as the session's role would:
	// it is that role's own, or has security_invoker.
	AsCaller bool
}

// A Source is the way that a table's rows reach the engine.
type Source struct {
	Kind SourceKind
	Rows int64 // for Blank
	// Check, if set, is a condition that is evaluated before any of the rows is read.
	Check string
}

// A SourceKind is one of the ways.
type SourceKind int

const (
	// Array is a parameter.
	Array SourceKind = iota
	// Feed is the table's feed, from which the engine pulls the rows.
	Feed
	// Blank is so many rows of NULLs, for a read that needs no column.
	Blank
	// Guard leaves the table's references as they are.
	Guard
)

// safeNodes are the parts of SQL that are known to mean the same after the engine has
// printed them and read them again.
var safeNodes = strings.Fields(`Node List String Integer Float Boolean SelectStmt ResTarget ColumnRef A_Star A_Const A_Expr
	A_ArrayExpr A_Indirection A_Indices BoolExpr BooleanTest NullTest CaseExpr CaseWhen CoalesceExpr MinMaxExpr FuncCall NamedArgExpr
	TypeCast TypeName CollateClause SQLValueFunction SubLink SortBy WindowDef RangeFunction Alias CommonTableExpr
	GroupingSet GroupingFunc RowExpr`)

// Rereads reports whether a view's printed text is sure to mean what the view does.
// overloaded says that a user has made an operator, which one that the text cannot
// qualify might turn out to be.
func Rereads(view *statement.Statement, overloaded bool) bool {
	for node := range view.Uses.Nodes {
		if !slices.Contains(safeNodes, node) {
			return false
		}
	}
	// Printing renames the columns of a sub-select or a join, and a whole row shows that.
	return (!overloaded || !view.Uses.Equates) && !slices.ContainsFunc(view.Uses.Columns, func(use statement.ColumnUse) bool {
		if !use.Star || use.Expands {
			return false
		}
		owner, _ := Catalog(nil).owner(use)
		return owner == nil || len(owner.Node.Alias.GetColnames()) > 0
	})
}

// owner finds the relation that a column reference names, if any, and says
// whether a nearer FROM item has the same name.
func (c Catalog) owner(use statement.ColumnUse) (owner *statement.Ref, hidden bool) {
	n := len(use.Fields)
	if n == 1 && use.Star {
		return nil, false
	}
	for it := use.Visible; it != nil; it = it.Next {
		if it.Name != use.Fields[max(0, n-2)] {
			continue
		}
		if n <= 2 {
			return it.Ref, false
		}
		if it.Ref != nil && it.Ref.Node.Alias == nil {
			if r := c[it.Ref.Name]; r != nil && r.Schema == use.Fields[n-3] {
				return it.Ref, hidden
			}
		}
		hidden = true
	}
	return nil, false
}

var systemColumns = []string{"ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"}

// refuseSystemColumns finds a use of one on an encrypted table. The stub has them, so
// the engine takes the statement, and after rewriting the name could mean an outer table's.
func (c Catalog) refuseSystemColumns(s *statement.Statement) error {
	for _, use := range s.Uses.Columns {
		if !slices.Contains(systemColumns, use.Last()) {
			continue
		}
		owner, _ := c.owner(use)
		for it := use.Visible; len(use.Fields) == 1 && owner == nil && it != nil; it = it.Next {
			if it.Ref != nil && c[it.Ref.Name] != nil && !c[it.Ref.Name].Watched {
				owner = it.Ref
			}
		}
		if owner != nil && c[owner.Name] != nil && c[owner.Name].Table != nil {
			return pgerr.New(pgerr.NoColumn, "column %q does not exist", use.Last()).
				WithHint("An encrypted table has no system columns. Use a key.")
		}
	}
	return nil
}
