// Package statement is the first stage: it parses one statement, says what kind it
// is, and lists the relations that it names. It does no I/O.
//
// The text must be UTF-8, and written for standard_conforming_strings = on.
package statement

import (
	"errors"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"
	"github.com/pganalyze/pg_query_go/v5/parser"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// A Kind is what a statement does.
type Kind int

// Beside each kind stand the fields of [Statement] that it sets.
const (
	// Other is left to the engine, where a stub refuses what would harm it.
	Other Kind = iota
	Empty
	// Unparsed is too new for the parser, or is wrong. It has only SQL and Tokens.
	Unparsed

	Select // also VALUES and TABLE
	Insert // Target
	Update // Target
	Delete // Target
	Merge  // Target

	CopyFrom // Target, Copy
	CopyTo   // Inner (for a table: a SELECT of it, and Target), Copy
	Explain  // Inner, Explain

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

	CreateTable // Target, IfExists (for IF NOT EXISTS)
	TableAs     // Inner, Target, IfExists: CREATE TABLE AS and SELECT INTO
	Alter       // Names: ALTER TABLE, and making, altering or dropping an index
	AlterType   // of a type, a domain or a sequence, which tables may use
	Drop        // Names: DROP TABLE
	Truncate    // Names
	Reindex     // Target: REINDEX TABLE and REINDEX INDEX
	Vacuum      // Names; also ANALYZE
	AlterRole   // Label: ALTER ROLE, of its attributes
)

// A Name is a relation's name as a statement spells it.
type Name struct{ Database, Schema, Relation string }

// String returns the name quoted, as to_regclass takes it.
func (n Name) String() string {
	var parts []string
	for _, part := range n.Parts() {
		parts = append(parts, lex.QuoteIdent(part))
	}
	return strings.Join(parts, ".")
}

// Parts returns those that were given.
func (n Name) Parts() []string {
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
	// unless Inner was made up, for COPY or SELECT INTO.
	Inner  *Statement
	Before string

	Label   string
	Args    string // in its parentheses; empty if there are none
	Explain *Explanation
	Copy    *Copy
	Fetch   *pg.FetchStmt

	IfExists, Chain      bool
	Hold, Scroll, Binary bool

	Tokens lex.Tokens
	Uses   *Usage
}

// Parse parses one statement; see [lex.Split].
func Parse(sql string) (*Statement, error) {
	ts, err := lex.Tokenize(sql)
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
		return nil, pgerr.New(pgerr.Syntax, "cannot insert multiple commands into a prepared statement")
	}
	for ts.At(0).Is(";") {
		ts = ts[1:]
	}
	for ts.At(len(ts) - 1).Is(";") {
		ts = ts[:len(ts)-1]
	}
	s.Node, s.Tokens = nodes[0].Stmt, ts
	s.Uses = survey(s.Node)
	s.Params = s.Uses.Params
	seen := map[Name]bool{}
	for _, r := range s.Uses.Refs {
		if !seen[r.Name] {
			seen[r.Name] = true
			s.Names = append(s.Names, r.Name)
		}
		if r.Written {
			s.Writes = append(s.Writes, r.Name)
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
		refusal := pgerr.New(pgerr.Syntax, "%v", err)
		if cause := new(parser.Error); errors.As(err, &cause) {
			refusal.Position = int32(cause.Cursorpos)
		}
		return nil, refusal
	}
	var tree pg.ParseResult
	if err := (proto.UnmarshalOptions{RecursionLimit: 16 * lex.MaxDepth}).Unmarshal(data, &tree); err != nil {
		return nil, pgerr.New(pgerr.Encoding, "cannot read the parsed statement: %v", err)
	}
	return tree.Stmts, nil
}

// IsQuery reports whether the engine plans the statement, so that it may read rows.
func (s *Statement) IsQuery() bool {
	return slices.Contains([]Kind{Select, Insert, Update, Delete, Merge, Declare, TableAs}, s.Kind)
}

// IsControl reports whether the statement controls a transaction.
func (s *Statement) IsControl() bool { return s.Kind >= Begin && s.Kind <= TwoPhase }

// EndsFailure reports whether the statement may run in a failed block.
func (s *Statement) EndsFailure() bool {
	return s.IsControl() && !slices.Contains([]Kind{Begin, Savepoint, Release}, s.Kind)
}

// Verb names a write.
func (s *Statement) Verb() string {
	return map[Kind]string{Insert: "INSERT", Update: "UPDATE", Delete: "DELETE", Merge: "MERGE"}[s.Kind]
}
