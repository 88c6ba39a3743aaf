// Package pgerr is errors as a client gets them: a SQLSTATE, a message and a hint.
package pgerr

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/slrq"
)

// The SQLSTATEs that the proxy raises or looks for.
const (
	ConnectionFailure  = "08006"
	OutcomeUnknown     = "08007"
	ProtocolViolation  = "08P01"
	NotSupported       = "0A000"
	Cardinality        = "21000"
	Encoding           = "22021"
	BadBinary          = "22P03"
	NegativeLimit      = "2201W"
	NegativeOffset     = "2201X"
	InvalidParameter   = "22023"
	NotNullViolation   = "23502"
	UniqueViolation    = "23505"
	CheckViolation     = "23514"
	ReadOnly           = "25006"
	NoTransaction      = "25P01"
	Aborted            = "25P02"
	NoStatement        = "26000"
	Dependents         = "2BP01"
	NoCursor           = "34000"
	NoSchema           = "3F000"
	Serialization      = "40001"
	HalfCommitted      = "40003"
	NoPrivilege        = "42501"
	Syntax             = "42601"
	DuplicateColumn    = "42701"
	BadColumnReference = "42P10"
	Recursion          = "42P17"
	NoColumn           = "42703"
	NoTable            = "42P01"
	DuplicatePortal    = "42P03"
	DuplicateTable     = "42P07"
	DiskFull           = "53100"
	LimitExceeded      = "54000"
	TooComplex         = "54001"
	WrongState         = "55000"
	Canceled           = "57014"
	Shutdown           = "57P01"
	CloudUnavailable   = "58000"
	IOError            = "58030"
	SnapshotTooOld     = "72000"
	WrongConfiguration = "F0000"
	Internal           = "XX000"
	Corrupt            = "XX001"
)

// Errors that several stages raise or look for.
var (
	ErrEngineLost = errors.New("the connection to the engine was lost")
	ErrClientGone = errors.New("the client has gone")

	ErrAborted = New(Aborted, "current transaction is aborted, commands ignored until end of transaction block")
	ErrEscapes = New(NotSupported, "the proxy cannot read this statement under the session's settings").
			WithHint("Set standard_conforming_strings to on, and client_encoding to UTF8.")
	ErrCanceled = New(Canceled, "canceling statement due to user request")
	ErrTimedOut = New(Canceled, "canceling statement due to statement timeout")
)

// An Error is an error for the client, the engine's or the proxy's own.
type Error struct{ pgproto3.ErrorResponse }

func (e *Error) Error() string { return e.Message }

// New returns an error with a SQLSTATE.
func New(code, format string, args ...any) *Error {
	return &Error{pgproto3.ErrorResponse{
		Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: code, Message: fmt.Sprintf(format, args...),
	}}
}

// WithHint sets the hint, and returns e.
func (e *Error) WithHint(format string, args ...any) *Error {
	e.Hint = fmt.Sprintf(format, args...)
	return e
}

// Unsupported refuses a feature by name. The hint may be empty.
func Unsupported(feature, hint string) *Error {
	return New(NotSupported, "%s is not supported on encrypted tables", feature).WithHint("%s", hint)
}

// A Fatal error ends the session, even if it arises inside a statement.
type Fatal struct{ Cause *Error }

func (e Fatal) Error() string { return e.Cause.Message }
func (e Fatal) Unwrap() error { return e.Cause }

// IsFatal reports whether err ends the session.
func IsFatal(err error) bool {
	_, fatal := errors.AsType[Fatal](err)
	return fatal || errors.Is(err, ErrEngineLost) || errors.Is(err, ErrClientGone)
}

var libraryErrors = []struct {
	err        error
	code, hint string
}{
	{slrq.ErrOutcomeUnknown, OutcomeUnknown, "The commit is whole or absent. Look before you run it again."},
	{slrq.ErrConflict, Serialization, "Run the transaction again."},
	{slrq.ErrDuplicate, UniqueViolation, ""},
	{slrq.ErrStale, SnapshotTooOld, "Run the transaction again."},
	{slrq.ErrNoTable, NoTable, ""},
	{slrq.ErrTableExists, DuplicateTable, ""},
	{slrq.ErrInvalid, InvalidParameter, ""},
	{slrq.ErrLimit, LimitExceeded, ""},
	{slrq.ErrStoreFull, DiskFull, ""},
	{slrq.ErrSpill, DiskFull, "Free some space in the proxy's folder."},
	{slrq.ErrWrongKey, WrongConfiguration, "Run pgslrq status."},
	{slrq.ErrCorrupt, Corrupt, "Run pgslrq verify."},
	{slrq.ErrUnavailable, CloudUnavailable, "Run pgslrq status. This session will work again once the cloud is back."},
}

// From returns a copy of err in the form that the client gets.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{e.ErrorResponse}
	}
	for _, known := range libraryErrors {
		if errors.Is(err, known.err) {
			return New(known.code, "%v", err).WithHint("%s", known.hint)
		}
	}
	return New(Internal, "%v", err)
}

// Reposition maps the position in err, if it has one. Zero is no position.
func Reposition(err error, to func(position int) int) error {
	if err == nil {
		return nil
	}
	e := From(err)
	if e.Position == 0 {
		return err
	}
	e.Position = int32(to(int(e.Position)))
	return e
}

// Unplaced drops a position that refers to SQL of the proxy's own.
func Unplaced(err error) error { return Reposition(err, Nowhere) }

// Nowhere maps every position to none.
func Nowhere(int) int { return 0 }

// Rename puts the client's name for something in place of the proxy's stand-in.
func Rename(err error, standIn, name string) error {
	if err == nil || IsFatal(err) {
		return err
	}
	e := From(err)
	e.Message, e.Where = strings.ReplaceAll(e.Message, standIn, name), strings.ReplaceAll(e.Where, standIn, name)
	return e
}
