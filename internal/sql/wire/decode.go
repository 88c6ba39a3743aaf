package wire

import (
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// AllBinary asks for every value in binary format.
var AllBinary = []int16{pgproto3.BinaryFormat}

// FormatOf reads a list of format codes, where none means text and one stands for all.
func FormatOf(formats []int16, i int) int16 {
	if len(formats) == 0 {
		return pgproto3.TextFormat
	}
	return formats[min(i, len(formats)-1)]
}

// Formats returns a format code for each of n values.
func Formats(formats []int16, n int) []int16 {
	all := make([]int16, n)
	for i := range all {
		all[i] = FormatOf(formats, i)
	}
	return all
}

// SplitRow returns the values of a DataRow, with nil for NULL.
func SplitRow(body []byte) ([][]byte, error) {
	var row pgproto3.DataRow
	err := row.Decode(body)
	return row.Values, err
}

// JoinRow returns the body of a DataRow.
func JoinRow(values ...[]byte) []byte { return Encode(&pgproto3.DataRow{Values: values}).Body }

// DecodeError decodes an error or a notice of the engine's.
func DecodeError(m Message) *pgerr.Error {
	e := new(pgerr.Error)
	if e.Decode(m.Body) != nil {
		return pgerr.New(pgerr.ProtocolViolation, "the engine sent a malformed message")
	}
	return e
}

// IsFatal reports whether an error ends its session.
func IsFatal(m Message) bool {
	severity := DecodeError(m).SeverityUnlocalized
	return severity == "FATAL" || severity == "PANIC"
}

// Report returns an error as a message of the given severity.
func Report(e *pgerr.Error, severity string) Message {
	response := e.ErrorResponse
	response.Severity, response.SeverityUnlocalized = severity, severity
	m := Encode(&response)
	if severity != "FATAL" && severity != "ERROR" {
		m.Kind = Notice
	}
	return m
}
