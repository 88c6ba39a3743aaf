// Package pgerr is errors as a client gets them: a SQLSTATE, a message and a hint.
package pgerr

import (
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/slrq"
)

// The SQLSTATEs that the proxy raises or looks for.
const (
	ConnectionFailure  = "08006"
	OutcomeUnknown     = "08007"
	ProtocolViolation  = "08P01"
	NotSupported       = "0A000"
	Encoding           = "22021"
	InvalidParameter   = "22023"
	UniqueViolation    = "23505"
	Dependents         = "2BP01"
	Serialization      = "40001"
	NoPrivilege        = "42501"
	Syntax             = "42601"
	NoTable            = "42P01"
	DuplicateTable     = "42P07"
	DiskFull           = "53100"
	LimitExceeded      = "54000"
	TooComplex         = "54001"
	WrongState         = "55000"
	Canceled           = "57014"
	Shutdown           = "57P01"
	CloudUnavailable   = "58000"
	SnapshotTooOld     = "72000"
	WrongConfiguration = "F0000"
	Internal           = "XX000"
	Corrupt            = "XX001"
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
