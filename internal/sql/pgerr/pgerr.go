package proxy

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

// The SQLSTATEs that the proxy raises or looks for.
const (
	codeConnectionFailure  = "08006"
	codeOutcomeUnknown     = "08007"
	codeProtocolViolation  = "08P01"
	codeNegativeLimit      = "2201W"
	codeNegativeOffset     = "2201X"
	codeInvalidParameter   = "22023"
	codeNotNullViolation   = "23502"
	codeCheckViolation     = "23514"
	codeReadOnly           = "25006"
	codeNoTransaction      = "25P01"
	codeAborted            = "25P02"
	codeNoStatement        = "26000"
	codeDependents         = "2BP01"
	codeNoCursor           = "34000"
	codeNoSchema           = "3F000"
	codeSerialization      = "40001"
	codeHalfCommitted      = "40003"
	codeNoPrivilege        = "42501"
	codeNoColumn           = "42703"
	codeNoTable            = "42P01"
	codeDuplicatePortal    = "42P03"
	codeDuplicateTable     = "42P07"
	codeDiskFull           = "53100"
	codeLimitExceeded      = "54000"
	codeWrongState         = "55000"
	codeCanceled           = "57014"
	codeShutdown           = "57P01"
	codeCloudUnavailable   = "58000"
	codeSnapshotTooOld     = "72000"
	codeWrongConfiguration = "F0000"
	codeInternal           = "XX000"
	codeCorrupt            = "XX001"
)

var (
	errCanceled = newError(codeCanceled, "canceling statement due to user request")
	errTimedOut = newError(codeCanceled, "canceling statement due to statement timeout")
)

// A sqlError is an error for the client, the engine's or the proxy's own.
type sqlError struct{ pgproto3.ErrorResponse }

func (e *sqlError) Error() string { return e.Message }

func newError(code, format string, args ...any) *sqlError {
	return &sqlError{pgproto3.ErrorResponse{
		Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: code, Message: fmt.Sprintf(format, args...),
	}}
}

func (e *sqlError) hint(format string, args ...any) *sqlError {
	e.Hint = fmt.Sprintf(format, args...)
	return e
}

// at returns the error as a message of another severity.
func (e *sqlError) at(severity string) message {
	response := e.ErrorResponse
	response.Severity, response.SeverityUnlocalized = severity, severity
	m := encode(&response)
	if severity != "FATAL" {
		m.kind = msgNotice
	}
	return m
}

// decodeError decodes an error or a notice of the engine's.
func decodeError(m message) *sqlError {
	e := new(sqlError)
	if e.Decode(m.body) != nil {
		return newError(codeProtocolViolation, "the engine sent a malformed message")
	}
	return e
}

func isFatal(m message) bool {
	severity := decodeError(m).SeverityUnlocalized
	return severity == "FATAL" || severity == "PANIC"
}

// stubFile is the file, named in schema.sql, that every stub fails to open.
const stubFile = "/dev/null/an encrypted table is read only through pgslrq"

var libraryErrors = []struct {
	err        error
	code, hint string
}{
	{slrq.ErrOutcomeUnknown, codeOutcomeUnknown, "The commit is whole or absent. Look before you run it again."},
	{slrq.ErrConflict, codeSerialization, "Run the transaction again."},
	{slrq.ErrStale, codeSnapshotTooOld, "Run the transaction again."},
	{slrq.ErrNoTable, codeNoTable, ""},
	{slrq.ErrTableExists, codeDuplicateTable, ""},
	{slrq.ErrInvalid, codeInvalidParameter, ""},
	{slrq.ErrLimit, codeLimitExceeded, ""},
	{slrq.ErrStoreFull, codeDiskFull, ""},
	{slrq.ErrWrongKey, codeWrongConfiguration, "Run pgslrq status."},
	{slrq.ErrCorrupt, codeCorrupt, "Run pgslrq verify."},
	{slrq.ErrUnavailable, codeCloudUnavailable, "Run pgslrq status. This session will work again once the cloud is back."},
}

// toSQLError returns a copy of err in the form that the client gets.
func toSQLError(err error) *sqlError {
	if e, ok := errors.AsType[*sqlError](err); ok {
		return &sqlError{e.ErrorResponse}
	}
	if refusal, ok := errors.AsType[*sqlrewrite.Error](err); ok {
		e := newError(refusal.Code, "%s", refusal.Message)
		e.Hint, e.Position = refusal.Hint, int32(refusal.Position)
		return e
	}
	for _, known := range libraryErrors {
		if errors.Is(err, known.err) {
			return newError(known.code, "%v", err).hint("%s", known.hint)
		}
	}
	return newError(codeInternal, "%v", err)
}

// reposition maps the position in err, if it has one. Zero is no position.
func reposition(err error, to func(position int) int) error {
	if err == nil {
		return nil
	}
	e := toSQLError(err)
	if e.Position == 0 {
		return err
	}
	e.Position = int32(to(int(e.Position)))
	return e
}

// unplaced drops a position that refers to SQL of the proxy's own.
func unplaced(err error) error { return reposition(err, nowhere) }

func nowhere(int) int { return 0 }

// rename puts the client's name for something in place of the proxy's stand-in.
func rename(err error, standIn, name string) error {
	if err == nil || isFatalError(err) {
		return err
	}
	e := toSQLError(err)
	e.Message, e.Where = strings.ReplaceAll(e.Message, standIn, name), strings.ReplaceAll(e.Where, standIn, name)
	return e
}
