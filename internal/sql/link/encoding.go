package link

import (
	"cmp"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// Stored rows, the parser and the proxy's own calls are in UTF-8, but the engine
// converts every text to and from the session's client_encoding, in binary values
// too. Where that is another, the proxy switches it while it works on a statement,
// and back for whatever the client is to get. The engine does all the converting.

// An encodingSwitch is the state of that, within one step.
type encodingSwitch struct {
	theirs   string // the client's encoding, once it has been switched
	switched bool
}

const switchName = "pgslrq encoding"

// Foreign reports whether the client's encoding needs conversion.
func (e *Engine) Foreign() bool {
	encoding := e.Link.Setting("client_encoding")
	return encoding != "UTF8" && encoding != "SQL_ASCII"
}

// IsASCII reports whether text is the same in every encoding.
func IsASCII[T string | []byte](text T) bool {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// SpeakUTF8 switches the session to UTF-8. An error undoes that with the rest of
// the transaction.
func (e *Engine) SpeakUTF8() error {
	if e.encoding.switched || !e.Foreign() {
		return nil
	}
	if e.encoding.theirs == "" { // a change is reported only with the next ReadyForQuery
		r := new(Reply)
		e.askAside(r, "SHOW client_encoding")
		if err := e.Await(r); err != nil {
			return err
		}
		e.encoding.theirs = string(r.Rows[0][0])
	}
	r := new(Reply)
	e.askAside(r, "SET LOCAL client_encoding = 'UTF8'")
	e.encoding.switched = true
	return e.Await(r)
}

// SpeakTheirs switches back, and leaves any error in r.
func (e *Engine) SpeakTheirs(r *Reply) {
	if e.encoding.switched {
		e.encoding.switched = false
		aside := new(Reply)
		e.askAside(aside, "SET LOCAL client_encoding = "+lex.QuoteLiteral(e.encoding.theirs))
		// Requests of r that came before may have failed, which is then the cause.
		r.Fail(cmp.Or(e.Link.Wait(), r.Err, aside.Err))
	}
}

// askAside queues a statement without disturbing the helper portal.
func (e *Engine) askAside(r *Reply, sql string) {
	e.Link.Bind(r, switchName, Call{SQL: sql})
	e.Link.Ask(r, &pgproto3.Execute{Portal: switchName})
	e.Link.Discard(wire.ObjectPortal, switchName)
}

// RestoreEncoding ends a step or a conversion whose outcome is err.
func (e *Engine) RestoreEncoding(err error) error {
	r := &Reply{Err: err}
	if err == nil {
		e.SpeakTheirs(r)
	}
	e.encoding = encodingSwitch{}
	return r.Err
}

// A Direction is the way that a value is converted.
type Direction bool

// The two directions.
const (
	FromClient Direction = false
	ToClient   Direction = true
)

// Recode converts values in place. Each has the given type and format.
func (e *Engine) Recode(way Direction, values [][]byte, types []uint32, formats []int16) error {
	for i, value := range values {
		if IsASCII(value) {
			continue
		}
		c := Call{SQL: "SELECT $1", Types: []uint32{pgtype.TextOID}, Formats: wire.AllBinary, Params: [][]byte{value}, Results: wire.AllBinary}
		if wire.FormatOf(formats, i) == pgproto3.BinaryFormat {
			c.Types[0] = types[i]
		}
		r := new(Reply)
		if way == ToClient {
			r.Fail(e.SpeakUTF8())
			e.Link.Bind(r, HelperName, c)
			e.SpeakTheirs(r)
		} else {
			e.SpeakTheirs(r)
			e.Link.Bind(r, HelperName, c)
			if err := e.Await(r); err != nil {
				return err
			}
			r.Fail(e.SpeakUTF8())
		}
		e.Link.Ask(r, &pgproto3.Execute{Portal: HelperName})
		e.Link.Discard(wire.ObjectPortal, HelperName)
		if err := e.Await(r); err != nil {
			return err
		}
		values[i] = r.Rows[0][0]
	}
	return nil
}

// RecodeRows converts, in place, DataRows that were made in UTF-8.
func (e *Engine) RecodeRows(rows [][]byte, fields []pgproto3.FieldDescription) error {
	var types []uint32
	var formats []int16
	for _, f := range fields {
		types, formats = append(types, f.DataTypeOID), append(formats, f.Format)
	}
	for i, row := range rows {
		values, err := wire.SplitRow(row)
		if err == nil {
			err = e.Recode(ToClient, values, types, formats)
		}
		if err != nil {
			return err
		}
		rows[i] = wire.JoinRow(values...)
	}
	return nil
}
