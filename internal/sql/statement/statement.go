// Package sqlrewrite turns SQL over encrypted tables into boxes for the index,
// and into SQL that the engine can run over the rows found. It does no I/O.
//
// A statement goes through three steps:
//
//	Parse           classifies it, and lists the relations that it names
//	Statement.Bind  given those, puts a parameter, an array of rows, in each encrypted table's place
//	Query.Plan      given the engine's plan for the original, says which rows each array needs
//
// The user's text is spliced at token positions and never printed from a tree.
// It must be UTF-8, and written for standard_conforming_strings = on.
package sqlrewrite

import (
	"errors"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"
	"github.com/pganalyze/pg_query_go/v5/parser"
	"google.golang.org/protobuf/proto"
)

// A Kind is what a statement does.
type Kind int

// Beside each kind stand the fields of [Statement] that it sets.
const (
	// Other is any statement not listed here. Refuse it, with
	// [Statement.Refusal], if one of its Names is an encrypted table.
	Other Kind = iota
	Empty
	// Harmless may name an encrypted table, but neither reads nor changes it:
	// GRANT, COMMENT, CREATE VIEW, a change of owner, CREATE TABLE (LIKE t).
	Harmless

	Select // also VALUES, TABLE and SELECT INTO
	Insert // Target
	Update // Target
	Delete // Target
	Merge  // Target

	CopyFrom // Target, Copy
	CopyTo   // Inner (for a table: a SELECT of it, and Target), Copy
	Explain  // Inner, Explain
	TableAs  // Inner, Target: CREATE TABLE AS of an ordinary table

	Declare    // Label, Inner, Hold, Scroll, Binary
	Fetch      // Label, Fetch; also MOVE
	Close      // Label, empty for ALL
	Prepare    // Label, Inner
	Execute    // Label, Args
	Deallocate // Label, empty for ALL

	// Begin to TwoPhase, in a row, control transactions.
	Begin
	Commit     // Chain
	Rollback   // Chain
	Savepoint  // Label
	Release    // Label
	RollbackTo // Label
	TwoPhase   // PREPARE TRANSACTION, COMMIT PREPARED, ROLLBACK PREPARED
	Set        // Label, the setting; also RESET and SET TRANSACTION
	Discard    // Label: all, plans, sequences or temp

	CreateEncrypted // Target, Create, IfExists (for IF NOT EXISTS), and Inner after AS
	Drop            // Names, IfExists, Cascade: DROP TABLE and DROP FOREIGN TABLE
	Truncate        // Names, Cascade
	Reindex         // Target: REINDEX TABLE
	RenameTable     // Target, Label (the new name), IfExists
	SetSchema       // Target, Label (the schema), IfExists
	Vacuum          // Names; also ANALYZE
)

// A Name is a relation's name as a statement spells it.
type Name struct{ Database, Schema, Relation string }

// String returns the name quoted, as to_regclass takes it.
func (n Name) String() string {
	var parts []string
	for _, part := range n.parts() {
		parts = append(parts, QuoteIdent(part))
	}
	return strings.Join(parts, ".")
}

func (n Name) parts() []string {
	return slices.DeleteFunc([]string{n.Database, n.Schema, n.Relation}, func(p string) bool { return p == "" })
}

func nameOf(r *pg.RangeVar) Name { return Name{r.GetCatalogname(), r.GetSchemaname(), r.GetRelname()} }

// A Statement is one parsed statement. It does not change after Parse, and may
// be cached and shared.
type Statement struct {
	Kind Kind
	SQL  string
	Node *pg.Node // the parse tree; nil if Empty

	// Names are the relations that the statement names, Inner's and Target
	// included, each once. References to a WITH query are left out.
	Names []Name
	// Writes are the targets of every INSERT, UPDATE, DELETE and MERGE in it.
	Writes []Name
	Target Name
	// Params is the highest $n.
	Params int

	// Inner is the statement that this one wraps. Before is the text before it,
	// unless Inner was made up for COPY.
	Inner  *Statement
	Before string

	Label   string
	Args    string // in its parentheses; empty if there are none
	Explain *Explanation
	Copy    *Copy
	Create  *Create
	Fetch   *pg.FetchStmt

	IfExists, Cascade, Chain bool
	Hold, Scroll, Binary     bool

	tokens tokens
	uses   *usage
}

// Parse parses one statement; see [Split]. A CREATE TABLE … USING slrq that asks
// for what encrypted tables lack is refused here.
func Parse(sql string) (*Statement, error) {
	ts, err := tokenize(sql)
	if err != nil {
		return nil, err
	}
	nodes, err := parseTree(sql)
	if err != nil {
		return nil, err
	}
	s := &Statement{SQL: sql}
	switch {
	case len(nodes) == 0:
		s.Kind = Empty
		return s, nil
	case len(nodes) > 1:
		return nil, errorf(CodeSyntax, "cannot insert multiple commands into a prepared statement")
	}
	for ts.at(0).is(";") {
		ts = ts[1:]
	}
	for ts.at(len(ts) - 1).is(";") {
		ts = ts[:len(ts)-1]
	}
	s.Node, s.tokens = nodes[0].Stmt, ts
	s.uses = survey(s.Node)
	s.Params = s.uses.params
	seen := map[Name]bool{}
	for _, r := range s.uses.refs {
		if !seen[r.name] {
			seen[r.name] = true
			s.Names = append(s.Names, r.name)
		}
		if r.written {
			s.Writes = append(s.Writes, r.name)
		}
	}
	if err := s.classify(); err != nil {
		return nil, err
	}
	return s, nil
}

func parseTree(sql string) ([]*pg.RawStmt, error) {
	data, err := parser.ParseToProtobuf(sql)
	if err != nil {
		refusal := &Error{Code: CodeSyntax, Message: err.Error()}
		if cause := new(parser.Error); errors.As(err, &cause) {
			refusal.Position = cause.Cursorpos
		}
		return nil, refusal
	}
	var tree pg.ParseResult
	if err := (proto.UnmarshalOptions{RecursionLimit: 16 * MaxDepth}).Unmarshal(data, &tree); err != nil {
		return nil, errorf(codeEncoding, "cannot read the parsed statement: %v", err)
	}
	return tree.Stmts, nil
}

// Refusal is the error for a statement that cannot be applied to an encrypted
// table. It names the command.
func (s *Statement) Refusal() *Error {
	switch n := s.Node.GetNode().(type) {
	case *pg.Node_IndexStmt:
		return Unsupported("CREATE INDEX", "The range columns are indexed already.")
	case *pg.Node_CreateTrigStmt:
		return Unsupported("CREATE TRIGGER", "")
	case *pg.Node_RenameStmt:
		return Unsupported("ALTER TABLE RENAME of a column or a constraint", "")
	case *pg.Node_RuleStmt:
		return Unsupported("CREATE RULE", "")
	case *pg.Node_CreateTableAsStmt:
		return Unsupported("CREATE MATERIALIZED VIEW", "Use a view.")
	case *pg.Node_CreateStmt, *pg.Node_CreateForeignTableStmt:
		return Unsupported("inheritance, partitioning or a FOREIGN KEY", "")
	case *pg.Node_AlterTableStmt:
		return Unsupported("ALTER TABLE"+alteration(n.AlterTableStmt), "Copy the rows with CREATE TABLE ... USING slrq ... AS SELECT.")
	}
	words := 1
	if s.tokens.at(0).is("create", "alter", "drop") {
		words = 2
	}
	if s.Kind == Merge {
		return Unsupported("MERGE", "Use UPDATE and INSERT in one transaction.")
	}
	return Unsupported(strings.ToUpper(s.tokens[:min(words, len(s.tokens))].in(s.SQL)), "")
}

// alteration spells the first subcommand that is not harmless: AT_AddColumn is
// " ADD COLUMN".
func alteration(stmt *pg.AlterTableStmt) string {
	var b strings.Builder
	if i := slices.IndexFunc(stmt.Cmds, changesTable); i >= 0 {
		for _, r := range strings.TrimPrefix(stmt.Cmds[i].GetAlterTableCmd().GetSubtype().String(), "AT_") {
			if 'A' <= r && r <= 'Z' {
				b.WriteByte(' ')
			}
			b.WriteRune(r)
		}
	}
	return strings.ToUpper(b.String())
}

func changesTable(cmd *pg.Node) bool {
	return cmd.GetAlterTableCmd().GetSubtype() != pg.AlterTableType_AT_ChangeOwner
}
