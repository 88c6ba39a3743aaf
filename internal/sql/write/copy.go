package proxy

import (
	"context"
	"encoding/hex"
	"errors"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

// COPY FROM is read by the engine, so that its formats, options and errors are
// PostgreSQL's own. It goes into a temporary view, the funnel, whose trigger
// stores nothing and sends each row back in a notice. See slrq.make_funnel.
const (
	funnelName = "pgslrq_funnel"
	funnel     = "pg_temp." + funnelName
	// codeFunnelRow marks a notice that holds a row.
	codeFunnelRow = "SLRQ0"
)

func (s *session) copyFrom(ctx context.Context, cmd *command) (string, error) {
	stmt := cmd.stmt
	if !s.mayTouch(stmt) {
		return cmd.relay()
	}
	env, err := s.lookup(cmd, stmt.Target)
	if err != nil {
		return "", err
	}
	table := env.Relations[0]
	if !table.encrypted() {
		return cmd.relay()
	}
	if err := s.admitCopy(stmt.Copy, env, table); err != nil {
		return "", err
	}
	tx := s.snapshot(env)
	if err := tx.confirm(ctx, table); err != nil {
		return "", err
	}
	if err := s.run(new(reply), textCall("SELECT slrq.make_funnel($1, $2)", table.oid(), strconv.FormatBool(s.foreign()))); err != nil {
		return "", err
	}

	w := newWriter(tx, table.meta)
	r := &reply{forward: s.client, theirs: true}
	r.onNotice = func(m message) {
		if notice := decodeError(m); notice.Code != codeFunnelRow {
			s.client.write(m)
		} else if r.err == nil {
			r.fail(w.insertNotice(ctx, notice))
		}
	}
	err = s.run(r, call{sql: "COPY " + funnel + columnList(stmt.Copy.Columns) + " FROM STDIN " + stmt.Copy.Options})
	if err != nil {
		return "", rename(unplaced(err), funnelName, table.Name)
	}
	if r.tag != "COPY "+strconv.FormatInt(w.written, 10) {
		return "", newError(codeWrongState, "the engine reported %s, but gave the proxy %d rows", r.tag, w.written).
			hint("COPY needs triggers, so session_replication_role must not be replica.")
	}
	tx.resized = true
	return r.tag, s.exec("DROP VIEW "+funnel, "DROP FUNCTION "+funnel+"()")
}

func columnList(columns []string) string {
	if len(columns) == 0 {
		return ""
	}
	quoted := make([]string, len(columns))
	for i, name := range columns {
		quoted[i] = sqlrewrite.QuoteIdent(name)
	}
	return " (" + strings.Join(quoted, ", ") + ")"
}

func (s *session) admitCopy(c *sqlrewrite.Copy, env *environment, table *relation) error {
	switch {
	case !c.Stdio:
		return errServerFile
	case c.HasWhere:
		return sqlrewrite.Unsupported("COPY FROM with WHERE", "Filter the rows before they are sent.")
	}
	var columns []int
	for _, name := range c.Columns {
		if columns = append(columns, table.meta.columnIndex(name)); table.meta.columnIndex(name) < 0 {
			return newError(codeNoColumn, "column %q of relation %q does not exist", name, table.Name)
		}
	}
	for i := 0; c.Columns == nil && i < len(table.Columns); i++ {
		columns = append(columns, i)
	}
	if err := env.usable(); err != nil {
		return err
	}
	if err := s.require(table, "INSERT", columns); err != nil {
		return err
	}
	return env.writable("COPY FROM")
}

// insertNotice adds the row in a notice of the funnel's.
func (w *writer) insertNotice(ctx context.Context, notice *sqlError) error {
	record, err := hex.DecodeString(notice.Message)
	violated := -1
	if err == nil && notice.Detail != "" {
		violated, err = strconv.Atoi(notice.Detail)
	}
	if err == nil {
		err = w.insertRecord(ctx, record, violated)
	}
	if err == nil {
		return nil
	}
	// After the trigger's own line of context comes COPY's, which names the line.
	e := toSQLError(err)
	_, e.Where, _ = strings.Cut(notice.Where, "\n")
	return e
}

// relayCopyData passes the client's data to the engine, until either of them ends
// the COPY. It returns only an error that ends the session.
func (s *session) relayCopyData(r *reply) error {
	abort := func(why string) { writeMessage(s.link.out, msgCopyFail, []byte(why), []byte{0}) }
	for !r.failed.Load() {
		m, err := s.read()
		switch {
		case errors.Is(err, errWoken):
		case err != nil:
			abort("the client has gone")
			return err
		case m.kind == msgCopyData:
			writeMessage(s.link.out, m.kind, m.body)
		case m.kind == msgCopyDone, m.kind == msgCopyFail:
			writeMessage(s.link.out, m.kind, m.body)
			return nil
		case m.kind != msgFlush && m.kind != msgSync:
			abort("unexpected message")
			return fatalError{newError(codeProtocolViolation, "unexpected message type 0x%02X during COPY from stdin", m.kind)}
		}
	}
	abort("a row was refused") // the engine ignores this if the error was its own
	return nil
}
