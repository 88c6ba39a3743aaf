package sql

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

// A session speaks the wire protocol, message by message.
type session struct {
	t     *testing.T
	wire  *pgconn.HijackedConn
	plain bool
	// last is the last error of the last conversation.
	last pgproto3.ErrorResponse
}

func open(t *testing.T, url string) *session {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	wire, err := conn.Hijack()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { wire.Conn.Close() })
	return &session{t: t, wire: wire}
}

// A step is a message to send, or an await.
type step any

// An await reads up to a message of the given kind, such as "ReadyForQuery".
type await string

const ready = await("ReadyForQuery")

func query(sql string) []step { return []step{&pgproto3.Query{String: sql}, ready} }

// play returns the answers, a line each. Rows that come one after another are
// sorted, unless the steps ask for an order.
func (s *session) play(steps ...step) (lines []string) {
	s.t.Helper()
	s.last = pgproto3.ErrorResponse{}
	ordered := false
	for _, st := range steps {
		until, waits := st.(await)
		if !waits {
			m := s.adapt(st.(pgproto3.FrontendMessage))
			ordered = ordered || endsInOrder.MatchString(sqlOf(m))
			s.wire.Frontend.Send(m)
			continue
		}
		if err := s.wire.Frontend.Flush(); err != nil {
			s.t.Fatal(err)
		}
		lines = append(lines, s.receive(until)...)
	}
	for i := 0; i < len(lines) && !ordered; i++ {
		n := slices.IndexFunc(lines[i:], func(line string) bool { return !strings.HasPrefix(line, "DataRow") })
		if n > 0 {
			slices.Sort(lines[i : i+n])
			i += n
		}
	}
	return lines
}

var endsInOrder = regexp.MustCompile(`(?i)ORDER BY [^()]*$`)

func sqlOf(m pgproto3.FrontendMessage) string {
	switch m := m.(type) {
	case *pgproto3.Query:
		return m.String
	case *pgproto3.Parse:
		return m.Query
	}
	return ""
}

// adapt has the plain server make plain tables, and the product the kind under test.
func (s *session) adapt(m pgproto3.FrontendMessage) pgproto3.FrontendMessage {
	switch q, ok := m.(*pgproto3.Query); {
	case ok && s.plain:
		return &pgproto3.Query{String: sqltest.Plain(q.String)}
	case ok && *oblivious:
		return &pgproto3.Query{String: sqltest.Oblivious(q.String)}
	}
	return m
}

func (s *session) receive(until await) (lines []string) {
	s.t.Helper()
	for {
		_ = s.wire.Conn.SetDeadline(time.Now().Add(2 * time.Minute)) // a failure shows in Receive
		m, err := s.wire.Frontend.Receive()
		if err != nil {
			s.t.Fatalf("waiting for %s after %.500q: %v", until, lines, err)
		}
		kind := strings.TrimPrefix(fmt.Sprintf("%T", m), "*pgproto3.")
		if status, ok := m.(*pgproto3.ParameterStatus); ok { // it may come at any time before ReadyForQuery
			s.wire.ParameterStatuses[status.Name] = status.Value
			continue
		}
		if lines = append(lines, kind+" "+s.show(m)); kind == string(until) {
			return lines
		}
	}
}

// show leaves out the OIDs that each database picks for itself, and the wording of errors.
func (s *session) show(m pgproto3.BackendMessage) string {
	switch m := m.(type) {
	case *pgproto3.RowDescription:
		var text string
		for _, f := range m.Fields {
			text += fmt.Sprintf("%q(type %d(%d), format %d) ", f.Name, min(f.DataTypeOID, 16384), f.TypeModifier, f.Format)
		}
		return text
	case *pgproto3.DataRow:
		return sqltest.Row(m.Values)
	case *pgproto3.CopyData:
		return fmt.Sprintf("%q", m.Data)
	case *pgproto3.CommandComplete:
		return string(m.CommandTag)
	case *pgproto3.ReadyForQuery:
		status := s.wire.ParameterStatuses
		return fmt.Sprintf("%c %s %s", m.TxStatus, status["client_encoding"], status["DateStyle"])
	case *pgproto3.ErrorResponse:
		s.last = *m
		return fmt.Sprintf("%s %s at %d %s %s", m.Severity, m.Code, m.Position, m.ColumnName, m.ConstraintName)
	case *pgproto3.NoticeResponse:
		return m.Severity + " " + m.Code
	}
	return fmt.Sprint(m)
}

// must runs statements that have to succeed, and returns the last one's rows.
func (s *session) must(statements ...string) (rows string) {
	s.t.Helper()
	for _, sql := range statements {
		rows = ""
		for _, line := range s.play(query(sql)...) {
			if row, ok := strings.CutPrefix(line, "DataRow "); ok {
				rows += strings.ReplaceAll(row, `"`, "")
			}
		}
		if s.last.Code != "" {
			s.t.Fatalf("%.300s: %s %s", sql, s.last.Code, s.last.Message)
		}
	}
	return strings.TrimSpace(rows)
}

// fails runs a statement that has to fail with the code, and return no row.
func (s *session) fails(code, sql string) {
	s.t.Helper()
	lines := s.play(query(sql)...)
	gaveRows := slices.ContainsFunc(lines, func(line string) bool {
		return strings.HasPrefix(line, "DataRow") || strings.HasPrefix(line, "CopyData")
	})
	if s.last.Code != code || gaveRows {
		s.t.Errorf("%.300s\ngot %q %s, want %s; answers: %.100q", sql, s.last.Code, s.last.Message, code, lines[:min(len(lines), 4)])
	}
}

// A pair is a session with the product and one with the plain server.
type pair struct {
	t            *testing.T
	proxy, plain *session
}

func connect(t *testing.T) pair { return connectTo(t, product.DSN, plainURL) }

func connectTo(t *testing.T, proxyURL, plainURL string) pair {
	p := pair{t, open(t, proxyURL), open(t, plainURL)}
	p.plain.plain = true
	return p
}

// inSchema returns a pair whose tables go in a new schema, named after the test.
func inSchema(t *testing.T) pair {
	p := connect(t)
	p.must("CREATE SCHEMA "+schemaOf(t), "SET search_path = "+schemaOf(t))
	p.dropAtEnd(schemaOf(t))
	return p
}

var notInName = regexp.MustCompile(`\W`)

func schemaOf(t *testing.T) string { return strings.ToLower(notInName.ReplaceAllString(t.Name(), "_")) }

// dropAtEnd lets the test run again.
func (p pair) dropAtEnd(schema string) {
	p.t.Cleanup(func() {
		p.must("ROLLBACK", "RESET ROLE", "CLOSE ALL")
		for _, table := range strings.Fields(p.proxy.must("SELECT table_name FROM slrq.tables WHERE table_schema = '" + schema + "'")) {
			p.must("DROP TABLE IF EXISTS " + schema + "." + table + " CASCADE")
		}
		p.must("DROP SCHEMA IF EXISTS " + schema + " CASCADE")
	})
}

// same plays steps to both sides, and compares the answers.
func (p pair) same(steps ...step) {
	p.t.Helper()
	want := p.plain.play(steps...)
	if diff := sqltest.Diff(p.proxy.play(steps...), want); diff != "" {
		var said []string
		for _, st := range steps {
			if m, ok := st.(pgproto3.FrontendMessage); ok && sqlOf(m) != "" {
				said = append(said, sqlOf(m))
			}
		}
		p.t.Errorf("%.2000s\n%s\nerrors: %q, want %q", strings.Join(said, "\n"), diff, p.proxy.last.Message, p.plain.last.Message)
	}
}

// run sends each statement as a Query of its own, and compares the answers.
func (p pair) run(statements ...string) {
	p.t.Helper()
	for _, sql := range statements {
		p.same(query(sql)...)
	}
}

func (p pair) must(statements ...string) {
	p.t.Helper()
	p.plain.must(statements...)
	p.proxy.must(statements...)
}
