// Package table is the data owner's side of a stored table: it builds, seals,
// reads, updates and verifies versions. It reaches the DSP through a Store, and
// knows nothing of transactions.
package table

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/crypto/gcm"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

// What a table is made of.
type (
	Row   = rowset.Row
	RowID = rowset.RowID
	Key   = seal.Key
)

const tagSize = gcm.TagSize

var (
	// ErrRowGone says that a row to delete is not in the version.
	ErrRowGone = errors.New("a row was changed or deleted by another transaction")
	// ErrTooLarge says that the index would not fit its format.
	ErrTooLarge = errors.New("the index would be too deep, or a leaf too large")
)

// A Duplicate is the error for a row whose key a unique index has already.
type Duplicate struct {
	Index string
	Row   Row
	// Keys is the number of keys in Row, or zero if it has all of its table's.
	Keys int
}

func (d *Duplicate) Error() string { return fmt.Sprintf("index %q has a key twice", d.Index) }

// A Source is the DSP, as the owner reads it.
type Source interface {
	// Get returns the payloads of parts.
	Get(ctx context.Context, refs []layout.Ref) ([][]byte, error)
}

// A Store is the DSP, as the owner writes to it.
type Store interface {
	Source
	// Stage writes parts ahead of their commit.
	Stage(ctx context.Context, parts []layout.Part) error
}

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", layout.ErrCorrupt, fmt.Sprintf(format, args...))
}
