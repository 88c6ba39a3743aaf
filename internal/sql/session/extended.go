package session

import (
	"bytes"
	"cmp"
	"context"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/answer"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/prepared"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// twoNames returns the two strings that open a Parse or a Bind.
func twoNames(body []byte) (first, second []byte) {
	first, rest, _ := bytes.Cut(body, []byte{0})
	second, _, _ = bytes.Cut(rest, []byte{0})
	return first, second
}

// target returns what a Describe or a Close applies to.
func target(body []byte) (object byte, name string) {
	if len(body) == 0 {
		return 0, ""
	}
	text, _ := twoNames(body[1:])
	return body[0], string(text)
}

// onParse always lets the engine prepare the statement, on the stubs. So errors,
// parameter types and Describe are the engine's own.
func (s *session) onParse(m wire.Message) error {
	first, sql := twoNames(m.Body)
	name, p := string(first), &prepared.Text{SQL: string(sql)}
	if name != "" && s.statements.Get(name) != nil {
		// Only the engine knows whether the name is free again.
		return s.intercept(func() error {
			r := &link.Reply{OnNotice: s.client.Write}
			s.link.Submit(r, m)
			if err := s.engine.Await(r); err != nil {
				return err
			}
			s.statements.Put(name, p)
			s.client.Send(&pgproto3.ParseComplete{})
			return nil
		})
	}
	s.statements.Put(name, p)
	s.link.RelayThen(m, func(ok bool) {
		if !ok {
			s.statements.Remove(name, p)
		}
	})
	return nil
}

func (s *session) onBind(m wire.Message) error {
	first, second := twoNames(m.Body)
	name, source := string(first), string(second)
	others := s.bound != nil // portals that a Sync would close
	if s.bound = &name; name == "" {
		s.answers.Close("")
	} else if s.answers.Portals[name] != nil {
		return s.intercept(func() error { return pgerr.New(pgerr.DuplicatePortal, "cursor %q already exists", name) })
	}
	relay := func() {
		if name != "" {
			s.tx.Keep(name, false)
		}
		s.link.Relay(m)
	}
	if p := s.statements.Get(source); p == nil && source != "" || p != nil && !s.statements.Special(p) {
		err := s.tx.Advance()
		relay()
		return err
	}
	return s.intercept(func() error {
		p, err := s.bind(source, m, others)
		if err != nil {
			return err
		}
		if p == nil {
			relay()
			return nil
		}
		if name == "" {
			s.link.Discard(wire.ObjectPortal, "")
		}
		s.answers.Portals[name] = p
		s.client.Send(&pgproto3.BindComplete{})
		return nil
	})
}

// bind returns nil for a statement that the engine can run as it is.
func (s *session) bind(source string, m wire.Message, others bool) (p *answer.Portal, err error) {
	text := s.statements.Get(source)
	if text == nil && source == "" {
		return nil, pgerr.New(pgerr.NoStatement, "unnamed prepared statement does not exist")
	}
	if text == nil {
		return nil, nil
	}
	stmt, err := s.statements.Parse(text)
	if err == nil && (stmt == nil || stmt.Kind != statement.Fetch) {
		err = cmp.Or(s.tx.Settle(s.executed), s.tx.Advance())
	}
	if stmt == nil || err != nil {
		return nil, err
	}
	if s.link.State().Status == link.FailedBlock && !stmt.EndsFailure() {
		return nil, pgerr.ErrAborted
	}
	var bind pgproto3.Bind
	if bind.Decode(bytes.Clone(m.Body)) != nil {
		return nil, errMalformed
	}

	// The engine has the parameters' types, and says if the result's have changed.
	r := new(link.Reply)
	s.link.Ask(r, &pgproto3.Describe{ObjectType: wire.ObjectStatement, Name: source})
	if err := s.engine.Await(r); err != nil {
		return nil, err
	}
	if n := len(bind.ParameterFormatCodes); n > 1 && n != len(bind.Parameters) {
		return nil, pgerr.New(pgerr.ProtocolViolation, "bind message has %d parameter formats but %d parameters", n, len(bind.Parameters))
	}
	if len(bind.Parameters) != len(r.Types) {
		return nil, pgerr.New(pgerr.ProtocolViolation, "bind message supplies %d parameters, but prepared statement %q requires %d",
			len(bind.Parameters), source, len(r.Types))
	}

	c := link.Call{SQL: text.SQL, Types: r.Types, Formats: bind.ParameterFormatCodes, Params: bind.Parameters, Results: bind.ResultFormatCodes}
	first := !s.executed && !others
	cmd := s.newCommand(plan.Request{Call: c.With(stmt.SQL), Stmt: stmt}, func() (string, error) {
		r := &link.Reply{Forward: s.client, OnNotice: s.client.Write}
		// Some statements must be the first of their transaction, and the proxy's own calls have begun one.
		if s.engine.SpeakTheirs(r); r.Err == nil && first && !stmt.IsControl() && s.link.State().Status == link.NoBlock && s.tx.Open() == nil {
			r.Err = s.engine.Sync()
		}
		err := s.engine.Run(r, c)
		return r.Tag, err
	})
	err = s.step(func(ctx context.Context) (err error) {
		if s.engine.Foreign() && s.statements.MayTouch(stmt) {
			err = s.engine.Recode(link.FromClient, cmd.Params, cmd.Types, cmd.Formats)
		}
		if err == nil {
			p, err = s.answers.Open(ctx, cmd)
		}
		return err
	})
	if err != nil {
		cmd.Trace.End(err)
	}
	return p, err
}

func (s *session) onDescribe(m wire.Message) error {
	object, name := target(m.Body)
	p := s.answers.Portals[name]
	if object != wire.ObjectPortal || p == nil {
		s.link.Relay(m)
		return nil
	}
	return s.intercept(func() error {
		if p.Fields == nil {
			s.client.Send(&pgproto3.NoData{})
		} else {
			s.client.Send(p.Fields)
		}
		return nil
	})
}

func (s *session) onExecute(m wire.Message) error {
	first, afterControl := !s.executed, s.controlled
	s.executed, s.controlled = true, false
	name, _ := twoNames(m.Body)
	p := s.answers.Portals[string(name)]
	if p == nil {
		return s.relayExecute(string(name), m)
	}
	var execute pgproto3.Execute
	malformed := execute.Decode(m.Body) != nil
	return s.intercept(func() error {
		status := s.link.State().Status
		switch {
		case malformed:
			return errMalformed
		case status == link.FailedBlock && !p.Stmt.EndsFailure():
			return pgerr.ErrAborted
		}
		p.First, s.controlled = (first || afterControl) && status == link.NoBlock, p.Stmt.IsControl()
		p.Alone = first && p.First && s.client.SyncIsNext()
		var tag string
		err := s.step(func(ctx context.Context) (err error) {
			tag, err = s.answers.Run(ctx, p, max(0, int(int32(execute.MaxRows))), s.sendRow)
			return err
		})
		if err == nil && tag == "" {
			p.Trace.Add(int64(execute.MaxRows))
			s.client.Send(&pgproto3.PortalSuspended{})
			return nil
		}
		p.Trace.Count(tag)
		if p.Trace.End(err); err != nil {
			s.answers.Close(execute.Portal)
			return err
		}
		s.client.Send(&pgproto3.CommandComplete{CommandTag: []byte(tag)})
		return nil
	})
}

// relayExecute passes on an Execute of one of the engine's portals. In a failed
// block none of them can run, and PostgreSQL 15 may crash on one from before the
// failure, which would end every session.
func (s *session) relayExecute(name string, m wire.Message) error {
	if s.bound != nil && *s.bound == name {
		s.link.Relay(m)
		return nil
	}
	return s.intercept(func() error {
		if s.link.State().Status == link.FailedBlock {
			return pgerr.ErrAborted
		}
		err := s.tx.Resume(name)
		s.link.Relay(m)
		return err
	})
}

func (s *session) onClose(m wire.Message) error {
	object, name := target(m.Body)
	text := s.statements.Get(name)
	if object == wire.ObjectPortal {
		s.answers.Close(name)
		s.tx.Drop(name)
	}
	s.link.RelayThen(m, func(ok bool) {
		if ok && object == wire.ObjectStatement {
			s.statements.Remove(name, text)
		}
	})
	return nil
}

func (s *session) onSync(m wire.Message) error {
	if !s.engaged() {
		s.executed, s.bound = false, nil
		s.link.Relay(m)
		return nil
	}
	if err := s.link.Wait(); err != nil {
		return err
	}
	return s.finish()
}

// finish does what Sync does: outside a block it commits, unless something failed.
func (s *session) finish() error {
	var err error
	if state := s.link.State(); state.Status == link.NoBlock && !state.Skipping {
		err = s.commit(s.engine.Sync)
	} else {
		err = s.engine.Sync()
	}
	if pgerr.IsFatal(err) {
		return err
	}
	if err != nil {
		s.client.Send(&pgerr.From(err).ErrorResponse)
	}
	if s.link.State().Status == link.NoBlock {
		s.tx.End()
	}
	s.ready()
	return nil
}
