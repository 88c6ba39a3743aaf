package proxy

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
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

// foreign reports whether the client's encoding needs conversion.
func (s *session) foreign() bool {
	encoding := s.link.setting("client_encoding")
	return encoding != "UTF8" && encoding != "SQL_ASCII"
}

func isASCII[T string | []byte](text T) bool {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// speakUTF8 switches the session to UTF-8. An error undoes that with the rest of
// the transaction.
func (s *session) speakUTF8() error {
	if s.encoding.switched || !s.foreign() {
		return nil
	}
	if s.encoding.theirs == "" { // a change is reported only with the next ReadyForQuery
		r := new(reply)
		s.askAside(r, "SHOW client_encoding")
		if err := s.await(r); err != nil {
			return err
		}
		s.encoding.theirs = string(r.rows[0][0])
	}
	r := new(reply)
	s.askAside(r, "SET LOCAL client_encoding = 'UTF8'")
	s.encoding.switched = true
	return s.await(r)
}

// speakTheirs switches back, and leaves any error in r.
func (s *session) speakTheirs(r *reply) {
	if s.encoding.switched {
		s.encoding.switched = false
		aside := new(reply)
		s.askAside(aside, "SET LOCAL client_encoding = "+quoteLiteral(s.encoding.theirs))
		// Requests of r that came before may have failed, which is then the cause.
		r.fail(cmp.Or(s.link.wait(), r.err, aside.err))
	}
}

// askAside queues a statement without disturbing the helper portal.
func (s *session) askAside(r *reply, sql string) {
	s.link.bind(r, switchName, call{sql: sql})
	s.link.ask(r, &pgproto3.Execute{Portal: switchName})
	s.link.discard(objectPortal, switchName)
}

// restoreEncoding ends a step or a conversion whose outcome is err.
func (s *session) restoreEncoding(err error) error {
	r := &reply{err: err}
	if err == nil {
		s.speakTheirs(r)
	}
	s.encoding = encodingSwitch{}
	return r.err
}

type direction bool

const (
	fromClient direction = false
	toClient   direction = true
)

// recode converts values in place. Each has the given type and format.
func (s *session) recode(way direction, values [][]byte, types []uint32, formats []int16) error {
	for i, value := range values {
		if isASCII(value) {
			continue
		}
		c := call{sql: "SELECT $1", types: []uint32{pgtype.TextOID}, formats: allBinary, params: [][]byte{value}, results: allBinary}
		if formatOf(formats, i) == pgproto3.BinaryFormat {
			c.types[0] = types[i]
		}
		r := new(reply)
		if way == toClient {
			r.fail(s.speakUTF8())
			s.link.bind(r, helperName, c)
			s.speakTheirs(r)
		} else {
			s.speakTheirs(r)
			s.link.bind(r, helperName, c)
			if err := s.await(r); err != nil {
				return err
			}
			r.fail(s.speakUTF8())
		}
		s.link.ask(r, &pgproto3.Execute{Portal: helperName})
		s.link.discard(objectPortal, helperName)
		if err := s.await(r); err != nil {
			return err
		}
		values[i] = r.rows[0][0]
	}
	return nil
}

// sqlInUTF8 converts a statement for the parser.
func (s *session) sqlInUTF8(p *prepared) (string, error) {
	if p.inUTF8 || isASCII(p.sql) || !s.foreign() {
		return p.sql, nil
	}
	if controlsTransaction(p.sql) { // the engine may be unable to run anything else
		return escapeBytes(p.sql), nil
	}
	text := [][]byte{[]byte(p.sql)}
	err := s.restoreEncoding(s.recode(fromClient, text, nil, nil))
	return string(text[0]), err
}

// escapeBytes makes text ASCII, and keeps different names of savepoints apart.
func escapeBytes(text string) string {
	var ascii strings.Builder
	for _, b := range []byte(text) {
		if b < utf8.RuneSelf {
			ascii.WriteByte(b)
		} else {
			ascii.WriteString("_" + strconv.FormatUint(uint64(b), 16))
		}
	}
	return ascii.String()
}

// recodeParams gives a command parameters in UTF-8.
func (s *session) recodeParams(cmd *command) error {
	if !s.foreign() || !s.mayTouch(cmd.stmt) {
		return nil
	}
	cmd.params = slices.Clone(cmd.params)
	return s.recode(fromClient, cmd.params, cmd.types, cmd.formats)
}

// recodeRows converts, in place, DataRows that were made in UTF-8.
func (s *session) recodeRows(rows [][]byte, fields []pgproto3.FieldDescription) error {
	var types []uint32
	var formats []int16
	for _, f := range fields {
		types, formats = append(types, f.DataTypeOID), append(formats, f.Format)
	}
	for i, row := range rows {
		values, err := splitRow(row)
		if err == nil {
			err = s.recode(toClient, values, types, formats)
		}
		if err != nil {
			return err
		}
		rows[i] = encode(&pgproto3.DataRow{Values: values}).body
	}
	return nil
}
