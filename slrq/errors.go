package slrq

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Errors are wrapped with their cause; test them with [errors.Is]. None quotes
// a key, a row or a bound.
var (
	// ErrNoTable says that no table has the given name.
	ErrNoTable = errors.New("no such encrypted table")
	// ErrTableExists says that the name is taken.
	ErrTableExists = owner.ErrTableExists
	// ErrInvalid says that an argument makes no sense. Nothing was changed.
	ErrInvalid = errors.New("invalid argument")
	// ErrLimit says that a stated limit was passed. Nothing was changed.
	ErrLimit = owner.ErrLimit
	// ErrTxDone says that the transaction has been committed or rolled back.
	ErrTxDone = errors.New("transaction has ended")
	// ErrDuplicate is wrapped by every [DuplicateError].
	ErrDuplicate = errors.New("duplicate key in a unique index")
	// ErrSpill says that a temporary file failed, as on a full disk. Nothing was changed.
	ErrSpill = spill.ErrDisk

	// ErrConflict says that another transaction changed a row or a table that
	// this one depends on. Nothing was written; run the transaction again.
	ErrConflict = owner.ErrConflict
	// ErrStale says that the DSP has reclaimed the version being read, because
	// it did not hear from this client for too long. Run the transaction again.
	ErrStale = owner.ErrStale
	// ErrOutcomeUnknown says that the DSP was lost in the middle of a commit,
	// which is then either whole or absent.
	ErrOutcomeUnknown = owner.ErrOutcomeUnknown

	// ErrUnavailable says that a cloud is down, too slow or cut off, or has
	// refused this client. The message names the cloud.
	ErrUnavailable = errors.New("cloud unavailable")
	// ErrStoreFull says that the DSP is out of space. Nothing was written.
	ErrStoreFull = errors.New("the DSP's store is full")
	// ErrWrongKey says that the client or the DAP lacks the key of the data.
	ErrWrongKey = seal.ErrWrongKey
	// ErrCorrupt says that stored data was damaged or tampered with.
	ErrCorrupt = layout.ErrCorrupt
	// ErrHistory says that the DSP lacks a commit that this client, or one with the same
	// [Config.RootFile], has seen: a rollback or a fork. It is also an ErrCorrupt.
	ErrHistory = owner.ErrHistory
)

// A DuplicateError says that two rows have one key in a unique index.
type DuplicateError struct {
	Table, Index string
	// Row is one of the two.
	Row Row
}

func (e *DuplicateError) Error() string {
	return fmt.Sprintf("%v: index %q of table %q", ErrDuplicate, e.Index, e.Table)
}

// Unwrap returns [ErrDuplicate].
func (e *DuplicateError) Unwrap() error { return ErrDuplicate }

// fromOwner gives a duplicate this package's type.
func fromOwner(err error) error {
	d, ok := errors.AsType[*owner.Duplicate](err)
	if !ok {
		return err
	}
	row := table.Row{ID: d.Row.ID, Body: bytes.Clone(d.Row.Body)}
	return &DuplicateError{d.Table.Name, d.Index, toRow(row, cmp.Or(d.Keys, d.Table.Keys), d.Table.Keys)}
}
