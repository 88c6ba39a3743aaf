package proxy

import (
	"bytes"
	"encoding/json"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgproto3"
)

// helperName names the statement and the portal of the proxy's own calls, which
// so leave the client's unnamed ones alone.
const helperName = "pgslrq helper"

var allBinary = []int16{pgproto3.BinaryFormat}

// A rowFunc takes the body of a DataRow, which is valid only during the call.
type rowFunc func(row []byte) error

// A reply gathers the engine's answers to requests of the proxy's. The pump fills
// it in and runs its functions, while the session waits.
type reply struct {
	forward  *client         // if set, gets the rows, their description and COPY's messages
	onRow    rowFunc         // without this or forward, rows are kept
	onNotice func(m message) // without this, notices are dropped
	theirs   bool            // the statement's output is in the client's encoding
	onCopy   func(m message) // takes COPY's messages in place of forward

	rows    [][][]byte
	fields  *pgproto3.RowDescription // nil if the statement returns no rows
	types   []uint32                 // of the parameters
	tag     string
	copying bool // the engine waits for COPY's data; guarded by the link's lock

	err    error
	failed atomic.Bool // err is set
}

func (r *reply) fail(err error) {
	if err != nil && r.err == nil {
		r.err = err
		r.failed.Store(true)
	}
}

func (r *reply) receive(m message) {
	switch m.kind {
	case msgError:
		r.fail(decodeError(m))
	case msgNotice:
		if r.onNotice != nil {
			r.onNotice(m)
		}
	case msgComplete:
		r.tag = string(bytes.TrimSuffix(m.body, []byte{0}))
	case msgParameters:
		var description pgproto3.ParameterDescription
		r.fail(description.Decode(m.body))
		r.types = description.ParameterOIDs
	case msgRowDescription, msgDataRow, msgCopyIn, msgCopyOut, msgCopyData, msgCopyDone:
		if r.err == nil {
			r.fail(r.receiveData(m))
		}
	}
}

func (r *reply) receiveData(m message) error {
	switch {
	case r.forward != nil:
		r.forward.write(m)
	case m.kind == msgRowDescription:
		r.fields = new(pgproto3.RowDescription)
		return r.fields.Decode(bytes.Clone(m.body))
	case m.kind != msgDataRow:
		r.onCopy(m)
	case r.onRow != nil:
		return r.onRow(m.body)
	default:
		values, err := splitRow(bytes.Clone(m.body))
		r.rows = append(r.rows, values)
		return err
	}
	return nil
}

// splitRow returns the values of a DataRow, with nil for NULL.
func splitRow(body []byte) ([][]byte, error) {
	var row pgproto3.DataRow
	err := row.Decode(body)
	return row.Values, err
}

// A call is a statement for the engine, with its parameters.
type call struct {
	sql     string
	types   []uint32
	formats []int16
	params  [][]byte
	results []int16
}

// textCall is a call with parameters in text form. Its SQL runs under the
// client's search_path, so it must qualify every name.
func textCall(sql string, params ...string) call {
	c := call{sql: sql}
	for _, p := range params {
		c.params = append(c.params, append([]byte{}, p...))
	}
	return c
}

func (l *link) ask(r *reply, m pgproto3.FrontendMessage) {
	encoded := encode(m)
	l.send(request{kind: encoded.kind, reply: r}, encoded.body)
}

// discard closes a statement or a portal, if it exists.
func (l *link) discard(object byte, name string) {
	l.ask(new(reply), &pgproto3.Close{ObjectType: object, Name: name})
}

// parse makes a statement. One that an error left behind goes first.
func (l *link) parse(r *reply, name, sql string, types []uint32) {
	l.discard(objectStatement, name)
	l.ask(r, &pgproto3.Parse{Name: name, Query: sql, ParameterOIDs: types})
}

// abort has the engine fail, by a syntax error that nobody sees.
func (l *link) abort() { l.parse(new(reply), helperName, "a statement failed in the proxy", nil) }

// bind makes a portal that is ready to run c.
func (l *link) bind(r *reply, portal string, c call) {
	statement := helperName
	if portal == switchName { // that may come between a helper's Parse and its Describe
		statement = switchName
	}
	l.discard(objectPortal, portal)
	l.parse(r, statement, c.sql, c.types)
	l.ask(r, &pgproto3.Bind{
		DestinationPortal: portal, PreparedStatement: statement,
		ParameterFormatCodes: c.formats, Parameters: c.params, ResultFormatCodes: c.results,
	})
	l.discard(objectStatement, statement)
}

// await waits for r to be complete. If the engine asks for COPY's data, it passes
// on the client's.
func (s *session) await(r *reply) error {
	var copying bool
	err := s.link.waitFor(func() bool { copying = r.copying; return copying })
	if err == nil && copying {
		if err = s.relayCopyData(r); err == nil {
			err = s.link.wait()
		}
	}
	if err != nil {
		return err
	}
	return r.err
}

// run runs c in the session's transaction. It sends no Sync, so it commits
// nothing, and an error leaves the engine as the client's own would.
func (s *session) run(r *reply, c call) error {
	s.link.bind(r, helperName, c)
	if r.theirs {
		s.speakTheirs(r)
	}
	s.link.ask(r, &pgproto3.Execute{Portal: helperName})
	err := s.await(r)
	s.link.discard(objectPortal, helperName)
	return err
}

// exec runs statements of the proxy's own, one by one.
func (s *session) exec(statements ...string) error {
	for _, sql := range statements {
		if err := s.run(new(reply), call{sql: sql}); err != nil {
			return unplaced(err)
		}
	}
	return nil
}

// execAloud runs a statement that stands in for the client's, who gets its notices.
func (s *session) execAloud(sql string) error {
	return unplaced(s.run(&reply{onNotice: s.client.write}, call{sql: sql}))
}

// queryJSON runs a call that returns one JSON value, and decodes that into v.
func (s *session) queryJSON(v any, c call) error {
	r := new(reply)
	if err := s.run(r, c); err != nil {
		return unplaced(err)
	}
	if len(r.rows) != 1 || len(r.rows[0]) != 1 || r.rows[0][0] == nil {
		return errors.New("the engine's catalog changed during the statement")
	}
	return json.Unmarshal(r.rows[0][0], v)
}

// syncEngine sends a Sync of the proxy's own. Outside a block, that commits.
func (s *session) syncEngine() error {
	r := &reply{onNotice: s.client.write}
	s.link.ask(r, &pgproto3.Sync{})
	return s.await(r)
}
