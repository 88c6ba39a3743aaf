package session

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/prepared"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

var errMalformed = pgerr.New(pgerr.ProtocolViolation, "invalid message format")

// engaged reports whether the proxy has to see the transaction end.
func (s *session) engaged() bool { return s.tx.Open() != nil || len(s.answers.Portals) > 0 }

func (s *session) onQuery(m wire.Message) error {
	text, rest, ended := bytes.Cut(m.Body, []byte{0})
	sql := string(text)
	s.statements.Remove("", s.statements.Get(""))
	if prepared.Controls(sql) { // a guard's scan in flight belongs to the transaction before it
		if err := cmp.Or(s.link.Wait(), s.tx.Settle(s.executed)); err != nil {
			return err
		}
	}
	if !s.engaged() && !s.statements.Concerns(sql) {
		s.executed, s.bound = false, nil
		s.link.Relay(m)
		return nil
	}
	if err := s.link.Wait(); err != nil || s.link.State().Skipping {
		return err
	}
	s.answers.Close("")
	err := error(errMalformed)
	if ended && len(rest) == 0 {
		err = s.runString(sql)
	}
	if err = s.fail(err); err == nil && s.tx.Implicit {
		err = s.tx.Abandon()
	}
	if err != nil {
		return err
	}
	return s.finish()
}

// runString runs the statements of a Query one by one. As in PostgreSQL, several
// share a transaction, and the last is not reported done until that has committed.
func (s *session) runString(sql string) error {
	pieces := lex.Split(sql)
	if len(pieces) == 0 {
		s.client.Send(&pgproto3.EmptyQueryResponse{})
		return nil
	}
	if len(pieces) > 1 && strings.Contains(sql, `\`) && !s.engine.LexesAsUsual() {
		return pgerr.ErrEscapes
	}
	if handled, err := s.runSequelize(pieces); handled || err != nil {
		return err
	}
	texts := make([]*prepared.Text, len(pieces))
	for i, piece := range pieces {
		texts[i] = &prepared.Text{SQL: piece.SQL}
	}
	if len(texts) > 1 && slices.ContainsFunc(texts, func(t *prepared.Text) bool { return s.statements.SyntaxError(t) != nil }) {
		if err := s.checkSyntax(sql); err != nil {
			return err
		}
	}

	for i, piece := range pieces {
		outside := s.link.State().Status == link.NoBlock
		if word := lex.FirstWord(piece.SQL); outside && (len(pieces) > 1 || s.tx.Open() != nil) && word != "begin" && word != "start" {
			if err := s.engine.Exec("BEGIN"); err != nil {
				return err
			}
			s.tx.Implicit = true
			s.link.SetStatus(link.InBlock)
		}
		tag, err := s.runPiece(texts[i], outside && len(pieces) == 1 && !s.executed)
		if err != nil {
			return pgerr.Reposition(err, func(p int) int { return p + piece.Offset })
		}
		if i == len(pieces)-1 {
			if err := s.commitString(); err != nil {
				return err
			}
		}
		s.client.Send(&pgproto3.CommandComplete{CommandTag: []byte(tag)})
	}
	return nil
}

// checkSyntax has the engine find a syntax error before any statement of the string has
// run. If there is none, it says only that there are several statements, and has failed.
// So it is asked apart from the session's transaction.
func (s *session) checkSyntax(sql string) error {
	if !link.IsASCII(sql) && s.engine.Foreign() {
		return nil
	}
	return s.server.Catalog.CheckSyntax(s.ctx, sql)
}

// relayPiece has the engine run a statement unchanged.
func (s *session) relayPiece(sql string) (string, error) {
	r := &link.Reply{Forward: s.client, OnNotice: s.client.Write}
	s.engine.SpeakTheirs(r)
	// From PostgreSQL 18, a Query that follows an Execute with no Sync joins a block that nothing ends.
	if r.Err == nil && s.link.State().Unsynced {
		r.Err = s.engine.Sync()
	}
	if r.Err != nil {
		return "", r.Err
	}
	s.link.Ask(r, &pgproto3.Query{String: sql})
	err := s.engine.Await(r)
	return r.Tag, err
}

func (s *session) runPiece(text *prepared.Text, alone bool) (tag string, err error) {
	s.answers.Ticks++
	relay := func() (string, error) { return s.relayPiece(text.SQL) }
	stmt, err := s.statements.Parse(text)
	if err == nil && (stmt == nil || stmt.Kind != statement.Fetch) {
		err = cmp.Or(s.tx.Settle(true), s.tx.Advance())
	}
	if err != nil {
		return "", err
	}
	if stmt == nil || stmt.Params > 0 && stmt.IsQuery() { // the engine says that it has no parameters
		return relay()
	}
	cmd := s.newCommand(plan.Request{Call: link.Call{SQL: stmt.SQL}, Stmt: stmt}, relay)
	cmd.First, cmd.Alone = alone, alone
	err = s.step(s.allowingFeed(stmt, func(ctx context.Context) error {
		p, err := s.answers.Open(ctx, cmd)
		if err != nil {
			return err
		}
		if p == nil {
			tag, err = relay()
			return err
		}
		defer s.answers.Release(p)
		if p.Fields != nil {
			s.client.Send(p.Fields)
		}
		tag, err = s.answers.Run(ctx, p, 0, s.sendRow)
		return err
	}))
	cmd.Trace.Count(tag)
	cmd.Trace.End(err)
	return tag, err
}

func (s *session) commitString() error {
	switch {
	case s.tx.Implicit:
		return s.commit(func() error {
			s.link.SetStatus(link.NoBlock)
			_, err := s.engine.Aloud(link.Call{SQL: "COMMIT"})
			return pgerr.Unplaced(err)
		})
	case s.link.State().Status == link.NoBlock:
		return s.commit(s.engine.Sync)
	}
	return nil
}

// commit ends the transaction, in a step that a cancel request can stop.
func (s *session) commit(commitEngine func() error) error {
	return s.step(func(ctx context.Context) error { return s.tx.Commit(ctx, commitEngine) })
}

func (s *session) sendRow(row []byte) error {
	s.client.Write(wire.Message{Kind: wire.DataRow, Body: row})
	return nil
}

// onFunctionCall relays a fast-path call, which ends a transaction as Query does.
func (s *session) onFunctionCall(m wire.Message) error {
	s.bound = nil
	if err := s.tx.Advance(); err != nil {
		return err
	}
	if s.engaged() {
		if err := s.link.Wait(); err != nil {
			return err
		}
		if state := s.link.State(); state.Status == link.NoBlock && !state.Skipping {
			return pgerr.New(pgerr.ProtocolViolation, "a function call needs a Sync after a statement on an encrypted table")
		}
	}
	s.link.Relay(m)
	return nil
}
