package proxy

import (
	"bytes"
	"context"

	"github.com/jackc/pgx/v5/pgproto3"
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
func (s *session) onParse(m message) error {
	first, sql := twoNames(m.body)
	name, p := string(first), &prepared{sql: string(sql)}
	if name != "" && s.statements.get(name) != nil {
		// Only the engine knows whether the name is free again.
		return s.intercept(func() error {
			r := &reply{onNotice: s.client.write}
			s.link.send(request{kind: m.kind, reply: r}, m.body)
			if err := s.await(r); err != nil {
				return err
			}
			s.statements.put(name, p)
			s.client.send(&pgproto3.ParseComplete{})
			return nil
		})
	}
	s.statements.put(name, p)
	s.link.send(request{kind: m.kind, done: func(ok bool) {
		if !ok {
			s.statements.remove(name, p)
		}
	}}, m.body)
	return nil
}

func (s *session) onBind(m message) error {
	first, second := twoNames(m.body)
	name, source := string(first), string(second)
	if s.bound = &name; name == "" {
		s.closePortal("")
	} else if s.portals[name] != nil {
		return s.intercept(func() error { return newError(codeDuplicatePortal, "cursor %q already exists", name) })
	}
	if p := s.statements.get(source); p == nil && source != "" || p != nil && !s.isSpecial(p) {
		s.link.relay(m)
		return nil
	}
	return s.intercept(func() error {
		p, err := s.bind(source, m)
		if err != nil {
			return err
		}
		if p == nil {
			s.link.relay(m)
			return nil
		}
		if name == "" {
			s.link.discard(objectPortal, "")
		}
		s.portals[name] = p
		s.client.send(&pgproto3.BindComplete{})
		return nil
	})
}

// bind returns nil for a statement that the engine can run as it is.
func (s *session) bind(source string, m message) (p *portal, err error) {
	text := s.statements.get(source)
	if text == nil && source == "" {
		return nil, newError(codeNoStatement, "unnamed prepared statement does not exist")
	}
	if text == nil {
		return nil, nil
	}
	stmt, err := s.parse(text)
	if stmt == nil {
		return nil, err
	}
	if s.link.state().status == failedBlock && !endsFailure(stmt) {
		return nil, errAborted
	}
	var bind pgproto3.Bind
	if bind.Decode(bytes.Clone(m.body)) != nil {
		return nil, errMalformed
	}

	// The engine has the parameters' types, and says if the result's have changed.
	r := new(reply)
	s.link.ask(r, &pgproto3.Describe{ObjectType: objectStatement, Name: source})
	if err := s.await(r); err != nil {
		return nil, err
	}
	if n := len(bind.ParameterFormatCodes); n > 1 && n != len(bind.Parameters) {
		return nil, newError(codeProtocolViolation, "bind message has %d parameter formats but %d parameters", n, len(bind.Parameters))
	}
	if len(bind.Parameters) != len(r.types) {
		return nil, newError(codeProtocolViolation, "bind message supplies %d parameters, but prepared statement %q requires %d",
			len(bind.Parameters), source, len(r.types))
	}

	c := call{text.sql, r.types, bind.ParameterFormatCodes, bind.Parameters, bind.ResultFormatCodes}
	cmd := newCommand(stmt, func() (string, error) {
		r := &reply{forward: s.client, onNotice: s.client.write}
		s.speakTheirs(r)
		err := s.run(r, c)
		return r.tag, err
	})
	cmd.call, cmd.sql = c, stmt.SQL
	err = s.step(func(ctx context.Context) (err error) {
		if err = s.recodeParams(cmd); err == nil {
			p, err = s.open(ctx, cmd)
		}
		return err
	})
	if err != nil {
		s.audit(cmd.trace, err)
	}
	return p, err
}

func (s *session) onDescribe(m message) error {
	object, name := target(m.body)
	p := s.portals[name]
	if object != objectPortal || p == nil {
		s.link.relay(m)
		return nil
	}
	return s.intercept(func() error {
		if p.fields == nil {
			s.client.send(&pgproto3.NoData{})
		} else {
			s.client.send(p.fields)
		}
		return nil
	})
}

func (s *session) onExecute(m message) error {
	first := !s.executed
	s.executed = true
	name, _ := twoNames(m.body)
	p := s.portals[string(name)]
	if p == nil {
		return s.relayExecute(string(name), m)
	}
	var execute pgproto3.Execute
	malformed := execute.Decode(m.body) != nil
	return s.intercept(func() error {
		status := s.link.state().status
		switch {
		case malformed:
			return errMalformed
		case status == failedBlock && !endsFailure(p.cmd.stmt):
			return errAborted
		}
		p.cmd.alone = first && status == noBlock && s.client.syncIsNext()
		var tag string
		err := s.step(func(ctx context.Context) (err error) {
			s.setTimeout(p.cmd.timeout)
			tag, err = p.run(ctx, max(0, int(int32(execute.MaxRows))), s.sendRow)
			return err
		})
		if err == nil && tag == "" {
			p.cmd.trace.rows += int64(execute.MaxRows)
			s.client.send(&pgproto3.PortalSuspended{})
			return nil
		}
		p.cmd.trace.count(tag)
		if s.audit(p.cmd.trace, err); err != nil {
			s.closePortal(execute.Portal)
			return err
		}
		s.client.send(&pgproto3.CommandComplete{CommandTag: []byte(tag)})
		return nil
	})
}

// relayExecute passes on an Execute of one of the engine's portals. In a failed
// block none of them can run, and PostgreSQL 15 may crash on one from before the
// failure, which would end every session.
func (s *session) relayExecute(name string, m message) error {
	if s.bound != nil && *s.bound == name {
		s.link.relay(m)
		return nil
	}
	return s.intercept(func() error {
		if s.link.state().status == failedBlock {
			return errAborted
		}
		s.link.relay(m)
		return nil
	})
}

func (s *session) onClose(m message) error {
	object, name := target(m.body)
	r := request{kind: m.kind}
	if object == objectPortal {
		s.closePortal(name)
	} else if p := s.statements.get(name); p != nil {
		r.done = func(ok bool) {
			if ok {
				s.statements.remove(name, p)
			}
		}
	}
	s.link.send(r, m.body)
	return nil
}

func (s *session) onSync(m message) error {
	if !s.engaged() {
		s.executed, s.bound = false, nil
		s.link.relay(m)
		return nil
	}
	if err := s.link.wait(); err != nil {
		return err
	}
	return s.finish()
}

// finish does what Sync does: outside a block it commits, unless something failed.
func (s *session) finish() error {
	var err error
	if state := s.link.state(); state.status == noBlock && !state.skipping {
		err = s.commit(s.syncEngine)
	} else {
		err = s.syncEngine()
	}
	if isFatalError(err) {
		return err
	}
	if err != nil {
		s.client.send(&toSQLError(err).ErrorResponse)
	}
	if s.link.state().status == noBlock {
		s.endTransaction()
	}
	s.ready()
	return nil
}
