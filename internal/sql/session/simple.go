package proxy

import (
	"bytes"
	"context"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

var errMalformed = newError(codeProtocolViolation, "invalid message format")

// engaged reports whether the proxy has to see the transaction end.
func (s *session) engaged() bool { return s.tx != nil || len(s.portals) > 0 }

func (s *session) onQuery(m message) error {
	text, rest, ended := bytes.Cut(m.body, []byte{0})
	sql := string(text)
	s.statements.remove("", s.statements.get(""))
	if !s.engaged() && !s.server.catalog.watched.Load().mentions(sql) {
		s.executed, s.bound = false, nil
		s.link.relay(m)
		return nil
	}
	if err := s.link.wait(); err != nil || s.link.state().skipping {
		return err
	}
	s.closePortal("")
	err := error(errMalformed)
	if ended && len(rest) == 0 {
		err = s.runString(sql)
	}
	if err = s.fail(err); err == nil && s.implicit {
		err = s.abandon()
	}
	if err != nil {
		return err
	}
	return s.finish()
}

// runString runs the statements of a Query one by one. As in PostgreSQL, several
// share a transaction, and the last is not reported done until that has committed.
func (s *session) runString(sql string) error {
	pieces := sqlrewrite.Split(sql)
	if len(pieces) == 0 {
		s.client.send(&pgproto3.EmptyQueryResponse{})
		return nil
	}
	if len(pieces) > 1 && strings.Contains(sql, `\`) && !s.lexesAsUsual() {
		return errEscapes
	}
	texts := make([]*prepared, len(pieces))
	for i, piece := range pieces {
		texts[i] = &prepared{sql: piece.SQL}
		if len(pieces) > 1 || s.server.catalog.watched.Load().mentionsTable(sql) {
			if err := s.checkSyntax(sql, texts[i]); err != nil {
				return err
			}
		}
	}

	for i, piece := range pieces {
		outside := s.link.state().status == noBlock
		if word := sqlrewrite.FirstWord(piece.SQL); outside && (len(pieces) > 1 || s.tx != nil) && word != "begin" && word != "start" {
			if err := s.exec("BEGIN"); err != nil {
				return err
			}
			s.implicit = true
			s.link.setStatus(inBlock)
		}
		tag, err := s.runPiece(texts[i], outside && len(pieces) == 1 && !s.executed)
		if err != nil {
			return reposition(err, func(p int) int { return p + piece.Offset })
		}
		if i == len(pieces)-1 {
			if err := s.commitString(); err != nil {
				return err
			}
		}
		s.client.send(&pgproto3.CommandComplete{CommandTag: []byte(tag)})
	}
	return nil
}

// lexesAsUsual reports whether a backslash means to the engine what it does to
// the proxy. In some encodings it may be half of a character.
func (s *session) lexesAsUsual() bool {
	switch s.link.setting("client_encoding") {
	case "SJIS", "SHIFT_JIS_2004", "BIG5", "GBK", "UHC", "GB18030", "JOHAB":
		return false
	}
	return s.link.setting("standard_conforming_strings") != "off"
}

// checkSyntax finds a syntax error before any statement of the string has run.
// If the engine sees one too, it is the engine's that is returned.
func (s *session) checkSyntax(whole string, piece *prepared) (err error) {
	if !isASCII(piece.sql) && s.foreign() {
		return nil
	}
	if piece.parsed, err = sqlrewrite.Parse(piece.sql); err == nil || toSQLError(err).Code != sqlrewrite.CodeSyntax {
		return nil
	}
	r := new(reply)
	s.link.parse(r, helperName, whole, nil)
	if refusal := s.await(r); refusal != nil && (isFatalError(refusal) || toSQLError(refusal).Position > 0) {
		return refusal
	}
	return unplaced(err)
}

func (s *session) runPiece(text *prepared, alone bool) (tag string, err error) {
	relay := func() (string, error) {
		r := &reply{forward: s.client, onNotice: s.client.write}
		s.speakTheirs(r)
		s.link.ask(r, &pgproto3.Query{String: text.sql})
		err := s.await(r)
		return r.tag, err
	}
	stmt, err := s.parse(text)
	if err != nil {
		return "", err
	}
	if stmt == nil || stmt.Params > 0 && isQuery(stmt) { // the engine says that it has no parameters
		return relay()
	}
	cmd := newCommand(stmt, relay)
	cmd.alone = alone
	err = s.step(func(ctx context.Context) error {
		p, err := s.open(ctx, cmd)
		if err != nil {
			return err
		}
		if p == nil {
			tag, err = relay()
			return err
		}
		defer s.release(p)
		if p.fields != nil {
			s.client.send(p.fields)
		}
		tag, err = p.run(ctx, 0, s.sendRow)
		return err
	})
	cmd.trace.count(tag)
	s.audit(cmd.trace, err)
	return tag, err
}

func (s *session) commitString() error {
	switch {
	case s.implicit:
		return s.commit(func() error {
			s.link.setStatus(noBlock)
			return s.execAloud("COMMIT")
		})
	case s.link.state().status == noBlock:
		return s.commit(s.syncEngine)
	}
	return nil
}

func (s *session) sendRow(row []byte) error {
	s.client.write(message{msgDataRow, row})
	return nil
}

// onFunctionCall relays a fast-path call, which ends a transaction as Query does.
func (s *session) onFunctionCall(m message) error {
	s.bound = nil
	if s.engaged() {
		if err := s.link.wait(); err != nil {
			return err
		}
		if state := s.link.state(); state.status == noBlock && !state.skipping {
			return newError(codeProtocolViolation, "a function call needs a Sync after a statement on an encrypted table")
		}
	}
	s.link.relay(m)
	return nil
}
