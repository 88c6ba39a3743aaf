package link

import (
	"bytes"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// HelperName names the statement and the portal of the proxy's own calls, which
// so leave the client's unnamed ones alone.
const HelperName = "pgslrq helper"

// ArgumentsName names the statement that evaluates the arguments of EXECUTE.
const ArgumentsName = "pgslrq arguments"

// A RowFunc takes the body of a DataRow, which is valid only during the call.
type RowFunc func(row []byte) error

// A Reply gathers the engine's answers to requests of the proxy's. The pump fills
// it in and runs its functions, while the session waits.
type Reply struct {
	Forward  *wire.Client         // if set, gets the rows, their description and COPY's messages
	OnRow    RowFunc              // without this or forward, rows are kept
	OnNotice func(m wire.Message) // without this, notices are dropped
	Raw      bool                 // notices carry rows, and are not looked into
	Theirs   bool                 // the statement's output is in the client's encoding
	OnCopy   func(m wire.Message) // takes COPY's messages in place of forward
	// OnCopyIn runs in the session once [Link.StartCopy] has been called. What it returns
	// gets the client's data in the engine's place, and last a CopyDone or a CopyFail.
	OnCopyIn func() (take func(wire.Message))

	Rows    [][][]byte
	Fields  *pgproto3.RowDescription // nil if the statement returns no rows
	Types   []uint32                 // of the parameters
	Tag     string
	copying atomic.Bool // the engine waits for COPY's data; set under the link's lock

	Err    error
	failed atomic.Bool // err is set
}

// Fail records the first error.
func (r *Reply) Fail(err error) {
	if err != nil && r.Err == nil {
		r.Err = err
		r.failed.Store(true)
	}
}

// Failed may be asked while the engine is still answering.
func (r *Reply) Failed() bool { return r.failed.Load() }

func (r *Reply) receive(m wire.Message) {
	switch m.Kind {
	case wire.Error:
		r.Fail(wire.DecodeError(m))
	case wire.Notice:
		if r.OnNotice != nil {
			r.OnNotice(m)
		}
	case wire.Complete:
		r.Tag = string(bytes.TrimSuffix(m.Body, []byte{0}))
	case wire.Parameters:
		var description pgproto3.ParameterDescription
		r.Fail(description.Decode(m.Body))
		r.Types = description.ParameterOIDs
	case wire.RowDescription, wire.DataRow, wire.CopyIn, wire.CopyOut, wire.CopyData, wire.CopyDone:
		if r.Err == nil {
			r.Fail(r.receiveData(m))
		}
	}
}

func (r *Reply) receiveData(m wire.Message) error {
	switch {
	case r.Forward != nil:
		r.Forward.Write(m)
	case m.Kind == wire.RowDescription:
		r.Fields = new(pgproto3.RowDescription)
		return r.Fields.Decode(bytes.Clone(m.Body))
	case m.Kind != wire.DataRow:
		r.OnCopy(m)
	case r.OnRow != nil:
		return r.OnRow(m.Body)
	default:
		values, err := wire.SplitRow(bytes.Clone(m.Body))
		r.Rows = append(r.Rows, values)
		return err
	}
	return nil
}

// A Call is a statement for the engine, with its parameters.
type Call struct {
	SQL     string
	Types   []uint32
	Formats []int16
	Params  [][]byte
	Results []int16
}

// TextCall is a call with parameters in text form. Its SQL runs under the
// client's search_path, so it must qualify every name.
func TextCall(sql string, params ...string) Call {
	c := Call{SQL: sql}
	for _, p := range params {
		c.Params = append(c.Params, append([]byte{}, p...))
	}
	return c
}

// Ask queues a message of the proxy's, whose answer goes to r.
func (l *Link) Ask(r *Reply, m pgproto3.FrontendMessage) {
	encoded := wire.Encode(m)
	l.send(request{kind: encoded.Kind, reply: r}, encoded.Body)
}

// Discard closes a statement or a portal, if it exists.
func (l *Link) Discard(object byte, name string) {
	l.Ask(new(Reply), &pgproto3.Close{ObjectType: object, Name: name})
}

// Parse makes a statement. One that an error left behind goes first.
func (l *Link) Parse(r *Reply, name, sql string, types []uint32) {
	l.Discard(wire.ObjectStatement, name)
	l.Ask(r, &pgproto3.Parse{Name: name, Query: sql, ParameterOIDs: types})
}

// Abort has the engine fail, by a syntax error that nobody sees.
func (l *Link) Abort() { l.Parse(new(Reply), HelperName, "a statement failed in the proxy", nil) }

// Bind makes a portal that is ready to run c.
func (l *Link) Bind(r *Reply, portal string, c Call) {
	statement := HelperName
	if portal == switchName { // that may come between a helper's Parse and its Describe
		statement = switchName
	}
	l.Discard(wire.ObjectPortal, portal)
	l.Parse(r, statement, c.SQL, c.Types)
	l.Ask(r, &pgproto3.Bind{
		DestinationPortal: portal, PreparedStatement: statement,
		ParameterFormatCodes: c.Formats, Parameters: c.Params, ResultFormatCodes: c.Results,
	})
	l.Discard(wire.ObjectStatement, statement)
}

// TextArray returns a parameter in text form.
func TextArray(values []string) string {
	quoted := make([]string, len(values))
	for i, value := range values {
		quoted[i] = `"` + arrayEscaper.Replace(value) + `"`
	}
	return "{" + strings.Join(quoted, ",") + "}"
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
