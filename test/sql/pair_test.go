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
	// codes are the SQLSTATEs of all its errors.
	codes []string
	// notices are the texts of its notices.
	notices []string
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

// A step is a message to send, an await, or a failsWith.
type step any

// A failsWith says that a conversation has an error with this SQLSTATE.
type failsWith string

// An await reads up to a message of the given kind, such as "ReadyForQuery".
type await string

const ready = await("ReadyForQuery")

func query(sql string) []step { return []step{&pgproto3.Query{String: sql}, ready} }

// play returns the answers, a line each. Rows that come one after another are
// sorted, unless the steps ask for an order.
func (s *session) play(steps ...step) (lines []string) {
	s.t.Helper()
	s.last, s.codes, s.notices = pgproto3.ErrorResponse{}, nil, nil
	ordered := false
	for _, st := range steps {
		if _, isClaim := st.(failsWith); isClaim {
			continue
		}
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

func sqlOf(m step) string {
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
		s.last, s.codes = *m, append(s.codes, m.Code)
		return fmt.Sprintf("%s %s at %d %s %s", m.Severity, m.Code, m.Position, m.ColumnName, m.ConstraintName)
	case *pgproto3.NoticeResponse:
		s.notices = append(s.notices, m.Message+" "+m.Detail)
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

func schemaOf(t *testing.T) string {
	name := strings.ToLower(notInName.ReplaceAllString(t.Name(), "_"))
	return name[:min(len(name), 50)]
}

// dropAtEnd lets the test run again.
func (p pair) dropAtEnd(schema string) {
	p.t.Cleanup(func() {
		p.must("ROLLBACK", "RESET ROLE", "CLOSE ALL", "DROP SCHEMA IF EXISTS "+schema+" CASCADE")
	})
}

// same compares the answers to a conversation, which must have exactly the errors that
// it claims: by failsWith, or by a comment such as "-- 23505" at the end of a statement.
func (p pair) same(steps ...step) {
	p.t.Helper()
	p.alike(steps...)
	var claimed []string
	for _, st := range steps {
		if code, isClaim := st.(failsWith); isClaim {
			claimed = append(claimed, string(code))
		} else if code := sqltest.ExpectedError(sqlOf(st)); code != "" {
			claimed = append(claimed, code)
		}
	}
	if !slices.Equal(p.plain.codes, claimed) {
		p.t.Errorf("%.2000s\nPostgreSQL's errors are %q, and the test claims %q: %s", textOf(steps), p.plain.codes, claimed, p.plain.last.Message)
	}
}

// alike compares the answers to a conversation whose outcome the test cannot know.
func (p pair) alike(steps ...step) {
	p.t.Helper()
	want := p.plain.play(steps...)
	diff := sqltest.Diff(p.proxy.play(steps...), want)
	if diff != "" || p.proxy.last.Message != p.plain.last.Message {
		p.t.Errorf("%.2000s\n%s\nerrors: %q, want %q", textOf(steps), diff, p.proxy.last.Message, p.plain.last.Message)
	}
}

func textOf(steps []step) string {
	var statements []string
	for _, st := range steps {
		if sql := sqlOf(st); sql != "" {
			statements = append(statements, sql)
		}
	}
	return strings.Join(statements, "\n")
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

// rollBackAfter compares what a transaction has written, unless its last statement has failed.
func (p pair) rollBackAfter(read string) {
	p.t.Helper()
	if p.plain.last.Code == "" {
		p.run(read)
	}
	p.run("ROLLBACK")
}
