package proxy

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

// A command is a parsed statement with its parameters.
type command struct {
	call
	stmt     *sqlrewrite.Statement
	source   *string       // the prepared statement, if this is what an EXECUTE runs
	place    func(int) int // maps a position in this statement to the client's
	internal bool          // its rows are for the proxy, so in UTF-8
	*origin
}

// An origin is the statement as the client sent it, shared with those inside it.
type origin struct {
	relay   func() (tag string, err error) // has the engine run it unchanged
	alone   bool                           // it is the whole of its transaction
	timeout time.Duration
	trace   *trace
}

func newCommand(stmt *sqlrewrite.Statement, relay func() (string, error)) *command {
	return &command{
		call: call{sql: stmt.SQL}, stmt: stmt, place: func(p int) int { return p },
		origin: &origin{relay: relay, trace: &trace{command: strings.ToUpper(sqlrewrite.FirstWord(stmt.SQL)), began: time.Now()}},
	}
}

// derive returns another statement with the same parameters.
func (cmd *command) derive(stmt *sqlrewrite.Statement, place func(int) int) *command {
	derived := *cmd
	derived.stmt, derived.sql, derived.source, derived.place = stmt, stmt.SQL, nil, place
	return &derived
}

// inner returns the statement that this one wraps.
func (cmd *command) inner(results []int16) *command {
	inner := cmd.derive(cmd.stmt.Inner, func(p int) int {
		if !strings.HasPrefix(cmd.sql, cmd.stmt.Before+cmd.stmt.Inner.SQL) { // the parser made it up
			return 0
		}
		return cmd.place(p + utf8.RuneCountInString(cmd.stmt.Before))
	})
	inner.results = results
	return inner
}

// A runner makes a statement's result.
type runner interface {
	// run gives out up to limit rows, or all if that is 0. The tag is empty if
	// it stopped at the limit.
	run(ctx context.Context, limit int, out rowFunc) (tag string, err error)
	// stop ends any search.
	stop()
}

// A portal is a statement that the proxy runs.
type portal struct {
	runner
	cmd    *command
	serial int
	fields *pgproto3.RowDescription // nil if it returns no rows
}

func (s *session) newPortal(cmd *command, fields *pgproto3.RowDescription) *portal {
	s.serial++
	return &portal{cmd: cmd, serial: s.serial, fields: fields}
}

// engineName names the portal in the engine that works for this one.
func (p *portal) engineName() string { return "pgslrq portal " + strconv.Itoa(p.serial) }

func (s *session) release(p *portal) {
	p.stop()
	if _, buffered := p.runner.(*once); !buffered {
		s.link.discard(objectPortal, p.engineName())
	}
}

func (s *session) closePortal(name string) {
	if p := s.portals[name]; p != nil {
		delete(s.portals, name)
		s.release(p)
		s.audit(p.cmd.trace, nil)
	}
}

// closePortalsAfter follows the engine, which closes portals as a transaction or
// a savepoint ends.
func (s *session) closePortalsAfter(serial int) {
	for name, p := range s.portals {
		if p.serial <= serial {
			continue
		}
		delete(s.portals, name)
		p.stop()
		if o, buffered := p.runner.(*once); !buffered || !o.running {
			s.audit(p.cmd.trace, nil)
		}
	}
}

func isQuery(stmt *sqlrewrite.Statement) bool {
	return slices.Contains([]sqlrewrite.Kind{
		sqlrewrite.Select, sqlrewrite.Insert, sqlrewrite.Update, sqlrewrite.Delete, sqlrewrite.Merge,
		sqlrewrite.Declare, sqlrewrite.TableAs,
	}, stmt.Kind)
}

// open returns a portal for cmd, or nil if the engine can run it as it is. It
// plans a query, but searches nothing.
func (s *session) open(ctx context.Context, cmd *command) (*portal, error) {
	var action func(context.Context, *command) (string, error)
	switch stmt := cmd.stmt; {
	case stmt.Kind == sqlrewrite.Declare:
		return s.openDeclare(ctx, cmd)
	case stmt.Kind == sqlrewrite.Fetch:
		return s.openFetch(cmd)
	case stmt.Kind == sqlrewrite.Close:
		action = s.closeCursor
	case stmt.Node.GetCommentStmt().GetObjtype() == pg.ObjectType_OBJECT_TABLE:
		action = s.comment
	case isQuery(stmt), stmt.Kind == sqlrewrite.Execute:
		return s.openQuery(ctx, cmd)
	case stmt.Kind == sqlrewrite.Explain:
		return s.openExplain(ctx, cmd)
	case isControl(stmt):
		action = s.control
	case stmt.Kind == sqlrewrite.Prepare, stmt.Kind == sqlrewrite.Deallocate, stmt.Kind == sqlrewrite.Discard:
		action = s.trackPrepared
	case stmt.Kind == sqlrewrite.Set && strings.EqualFold(stmt.Label, strategySetting):
		action = setStrategy
	case stmt.Kind == sqlrewrite.CopyFrom:
		action = s.copyFrom
	case stmt.Kind == sqlrewrite.CopyTo:
		action = s.copyTo
	case stmt.Kind == sqlrewrite.CreateEncrypted:
		action = s.createTable
	case stmt.Node == nil && stmt.Kind == sqlrewrite.Other: // unparsed, and perhaps a COPY
		action = func(context.Context, *command) (string, error) { return cmd.relay() }
	case s.mayTouch(stmt):
		action = s.utility
	default:
		return nil, nil
	}
	p := s.newPortal(cmd, nil)
	p.runner = s.once(p, func(ctx context.Context, _ rowFunc) (string, error) { return action(ctx, cmd) })
	return p, nil
}

// formatOf reads a list of format codes, where none means text and one stands for all.
func formatOf(formats []int16, i int) int16 {
	if len(formats) == 0 {
		return pgproto3.TextFormat
	}
	return formats[min(i, len(formats)-1)]
}

// spell returns a format code for each of n values.
func spell(formats []int16, n int) []int16 {
	all := make([]int16, n)
	for i := range all {
		all[i] = formatOf(formats, i)
	}
	return all
}

// describe has the engine analyse the statement on the stubs. That raises its
// errors, and locks its relations so that their names keep their meaning.
func (s *session) describe(cmd *command) (*pgproto3.RowDescription, error) {
	r, name := &reply{err: s.speakUTF8()}, helperName
	if cmd.source != nil {
		name = *cmd.source
	}
	s.link.parse(r, helperName, cmd.sql, cmd.types)
	s.speakTheirs(r) // for the names of the columns
	s.link.ask(r, &pgproto3.Describe{ObjectType: objectStatement, Name: name})
	s.link.discard(objectStatement, helperName)
	if err := s.await(r); err != nil || r.fields == nil {
		return nil, reposition(err, cmd.place)
	}
	fields := r.fields.Fields
	if n := len(cmd.results); n > 1 && n != len(fields) {
		return nil, newError(codeProtocolViolation, "bind message has %d result formats but query has %d columns", n, len(fields))
	}
	for i := range fields {
		fields[i].Format = formatOf(cmd.results, i)
	}
	return r.fields, nil
}
