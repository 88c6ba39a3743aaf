package link

import (
	"encoding/json"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// An Engine runs the proxy's own statements in a session's transaction.
type Engine struct {
	Link *Link
	// Read returns the client's next message, for a COPY FROM.
	Read func() (wire.Message, error)

	encoding encodingSwitch
	untidy   bool // an error may have left statements of the proxy's behind
}

// Client returns the connection to the session's client.
func (e *Engine) Client() *wire.Client { return e.Link.client }

// Await waits for r to be complete. If the engine asks for COPY's data, it passes
// on the client's.
func (e *Engine) Await(r *Reply) error {
	var copying bool
	err := e.Link.waitFor(func() bool { copying = r.copying.Load(); return copying })
	if err == nil && copying {
		if err = e.relayCopyData(r); err == nil {
			err = e.Link.Wait()
		}
	}
	if err != nil {
		return err
	}
	return r.Err
}

// relayCopyData passes the client's data to the engine, until either of them ends
// the COPY. It returns only an error that ends the session.
func (e *Engine) relayCopyData(r *Reply) error {
	take := func(m wire.Message) { e.Link.Post(m.Kind, m.Body) }
	if r.OnCopyIn != nil {
		take = r.OnCopyIn()
	}
	abort := func(why string) { take(wire.Encode(&pgproto3.CopyFail{Message: why})) }
	for !r.Failed() {
		m, err := e.Read()
		switch {
		case errors.Is(err, wire.ErrWoken):
		case err != nil:
			abort("the client has gone")
			return err
		case m.Kind == wire.CopyData:
			take(m)
		case m.Kind == wire.CopyDone, m.Kind == wire.CopyFail:
			take(m)
			return nil
		case m.Kind != wire.Flush && m.Kind != wire.Sync:
			abort("unexpected message")
			return pgerr.Fatal{Cause: pgerr.New(pgerr.ProtocolViolation, "unexpected message type 0x%02X during COPY from stdin", m.Kind)}
		}
	}
	abort("a row was refused") // the engine ignores this if the error was its own
	return nil
}

// Queue sends c without waiting, so that several calls share a round trip. If one
// fails, those after it are skipped: look at their errors in order.
func (e *Engine) Queue(r *Reply, c Call) {
	e.Link.Bind(r, HelperName, c)
	e.Link.Ask(r, &pgproto3.Execute{Portal: HelperName})
	e.Link.Discard(wire.ObjectPortal, HelperName)
}

// Run runs c. It sends no Sync, so it commits nothing, and an error leaves the
// engine as the client's own would.
func (e *Engine) Run(r *Reply, c Call) error {
	e.Link.Bind(r, HelperName, c)
	if r.Theirs {
		e.SpeakTheirs(r)
	}
	e.Link.Ask(r, &pgproto3.Execute{Portal: HelperName})
	err := e.Await(r)
	e.Link.Discard(wire.ObjectPortal, HelperName)
	return err
}

// Exec runs statements, in one round trip.
func (e *Engine) Exec(statements ...string) error {
	r := new(Reply)
	for _, sql := range statements {
		e.Queue(r, Call{SQL: sql})
	}
	return pgerr.Unplaced(e.Await(r))
}

// Aloud runs a statement that stands in for the client's, who gets its notices.
func (e *Engine) Aloud(c Call) (tag string, err error) {
	r := &Reply{OnNotice: e.Link.client.Write}
	err = e.Run(r, c)
	return r.Tag, err
}

// QueryJSON runs a call that returns one JSON value, and decodes that into v.
func (e *Engine) QueryJSON(v any, c Call) error {
	r := new(Reply)
	if err := e.Run(r, c); err != nil {
		return pgerr.Unplaced(err)
	}
	return r.JSON(v)
}

// JSON decodes a reply's one value.
func (r *Reply) JSON(v any) error {
	if len(r.Rows) != 1 || len(r.Rows[0]) != 1 || r.Rows[0][0] == nil {
		return errors.New("the engine's catalog changed during the statement")
	}
	return json.Unmarshal(r.Rows[0][0], v)
}

// Evaluate returns the rows of a SELECT, in binary, with text in UTF-8.
func (e *Engine) Evaluate(c Call) ([][]sqltype.Value, error) {
	r := &Reply{Err: e.SpeakUTF8()}
	c.Results = wire.AllBinary
	e.Link.Bind(r, HelperName, c)
	e.Link.Ask(r, &pgproto3.Describe{ObjectType: wire.ObjectPortal, Name: HelperName})
	e.Link.Ask(r, &pgproto3.Execute{Portal: HelperName})
	e.Link.Discard(wire.ObjectPortal, HelperName)
	if err := e.Await(r); err != nil {
		return nil, err
	}
	rows := make([][]sqltype.Value, len(r.Rows))
	for n, row := range r.Rows {
		for i, data := range row {
			rows[n] = append(rows[n], sqltype.Value{Type: r.Fields.Fields[i].DataTypeOID, Data: data})
		}
	}
	return rows, nil
}

// Untidy has the next Sync close the statements that an error kept from being closed.
func (e *Engine) Untidy() { e.untidy = true }

// Sync sends a Sync of the proxy's own. Outside a block, that commits.
func (e *Engine) Sync() error {
	r := &Reply{OnNotice: e.Link.client.Write}
	e.Link.Ask(r, &pgproto3.Sync{})
	if e.untidy {
		e.untidy = false
		e.Link.Discard(wire.ObjectStatement, HelperName)
		e.Link.Discard(wire.ObjectStatement, ArgumentsName)
		e.Link.Ask(r, &pgproto3.Sync{})
	}
	err := e.Await(r)
	if e.Link.State().Status == NoBlock {
		e.encoding = encodingSwitch{} // the switch lasts only for its transaction
	}
	return err
}

// LexesAsUsual reports whether a backslash means to the engine what it does to
// the proxy. In some encodings it may be half of a character.
func (e *Engine) LexesAsUsual() bool {
	switch e.Link.Setting("client_encoding") {
	case "SJIS", "SHIFT_JIS_2004", "BIG5", "GBK", "UHC", "GB18030", "JOHAB":
		return false
	}
	return e.Link.Setting("standard_conforming_strings") != "off"
}

// With returns c with another statement, and with more parameters, in binary.
func (c Call) With(sql string, more ...sqltype.Value) Call {
	c.SQL, c.Types, c.Params = sql, slices.Clone(c.Types), slices.Clone(c.Params)
	c.Formats = wire.Formats(c.Formats, len(c.Params))
	for _, v := range more {
		c.Types, c.Formats, c.Params = append(c.Types, v.Type), append(c.Formats, pgproto3.BinaryFormat), append(c.Params, v.Data)
	}
	return c
}
