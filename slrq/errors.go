package slrq

import (
	"errors"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Errors are wrapped with their cause; test them with [errors.Is]. None quotes
// a key, a row or a bound.
var (
	// ErrNoTable says that no table has the given name.
	ErrNoTable = errors.New("no such encrypted table")
	// ErrTableExists says that the name is taken.
	ErrTableExists = errors.New("encrypted table already exists")
	// ErrInvalid says that an argument makes no sense. Nothing was changed.
	ErrInvalid = errors.New("invalid argument")
	// ErrLimit says that a stated limit was passed. Nothing was changed.
	ErrLimit = errors.New("limit exceeded")
	// ErrTxDone says that the transaction has been committed or rolled back.
	ErrTxDone = errors.New("transaction has ended")

	// ErrConflict says that another transaction changed a row or a table that
	// this one depends on. Nothing was written; run the transaction again.
	ErrConflict = errors.New("conflict with a concurrent transaction")
	// ErrStale says that the DSP has reclaimed the version being read, because
	// it did not hear from this client for too long. Run the transaction again.
	ErrStale = errors.New("the version being read has been reclaimed")
	// ErrOutcomeUnknown says that the DSP was lost in the middle of a commit,
	// which is then either whole or absent.
	ErrOutcomeUnknown = errors.New("the commit's outcome is unknown")

	// ErrUnavailable says that a cloud is down, too slow or cut off, or has
	// refused this client. The message names the cloud.
	ErrUnavailable = errors.New("cloud unavailable")
	// ErrStoreFull says that the DSP is out of space. Nothing was written.
	ErrStoreFull = errors.New("the DSP's store is full")
	// ErrWrongKey says that the client or the DAP lacks the key of the data.
	ErrWrongKey = table.ErrWrongKey
	// ErrCorrupt says that stored data was damaged or tampered with.
	ErrCorrupt = layout.ErrCorrupt
)
