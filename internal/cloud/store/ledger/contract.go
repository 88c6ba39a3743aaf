// Package ledger is what the kinds of store have in common: their contract, the
// checksums on what they hold, and the records that they keep of a bucket.
package ledger

import (
	"context"
	"errors"
	"time"
)

// An ID names an object. It is random and never used twice.
type ID [16]byte

// A Ref names one part of an object. Parts are read singly and retired together.
type Ref struct {
	ID   ID
	Part uint32
}

// A Part is a Ref with its bytes, which are never empty.
type Part struct {
	Ref
	Data []byte
}

// Root is the store's one mutable record. A new store has Seq 0 and no Data.
type Root struct {
	Seq  uint64
	Data []byte
}

// A Commit replaces the root at Base by one at Base+1.
type Commit struct {
	Base   uint64
	Root   []byte
	Put    []Part // new objects, written with the root
	Adopt  []ID   // staged objects that the new root reaches
	Retire []ID   // objects that the old root reaches and the new one does not
}

var (
	// ErrMoved is returned by Commit when the root is no longer at Base.
	ErrMoved = errors.New("store: the root has moved")
	// ErrMissing is returned by Get for a part that is not there, and by Commit
	// for an adopted object that is not staged.
	ErrMissing = errors.New("store: no such object")
	// ErrFull is returned by a write that failed for lack of space.
	ErrFull = errors.New("store: out of space")
	// ErrDamaged is returned for bytes that are not the ones written. It catches
	// a failing disk, not an adversary: the seals do that.
	ErrDamaged = errors.New("store: damaged data")
)

// A Store is safe for concurrent use. Each write is atomic and is on disk when
// it returns. Times come from the caller, so that tests can move the clock.
type Store interface {
	// Root returns the current root.
	Root(ctx context.Context) (Root, error)
	// Get returns the parts' bytes, in order. The caller owns them.
	Get(ctx context.Context, refs []Ref) ([][]byte, error)
	// Stage writes parts of objects that a later Commit will adopt. An object's
	// parts may come in several calls; staging a part again is harmless.
	Stage(ctx context.Context, parts []Part, now time.Time) error
	// Commit applies c whole, or not at all. After ErrMoved, ErrMissing or ErrFull
	// it was not applied; after any other error, only Root can tell.
	Commit(ctx context.Context, c Commit, now time.Time) error
	// Hold keeps all that the root at seq, or a later one, reaches, until the
	// given time. It replaces the holder's earlier hold.
	Hold(ctx context.Context, holder ID, seq uint64, until time.Time) error
	// Sweep deletes holds that ended before now, objects retired before
	// retiredBefore that no hold keeps, and objects staged before stagedBefore
	// and never adopted. It returns how many objects went, and writes nothing
	// when there is nothing to delete.
	Sweep(ctx context.Context, now, retiredBefore, stagedBefore time.Time) (int, error)
	// Close releases the store.
	Close() error
}
