package ledger

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"
)

// A Backend is a Store with what Copy needs of it.
type Backend interface {
	Store
	// Pin keeps the current version and later ones from Sweep, until release.
	Pin(ctx context.Context) (r Reader, release func(), err error)
	// CommitAs is Commit with the new root at seq.
	CommitAs(ctx context.Context, c Commit, seq uint64, now time.Time) error
}

// A Reader reads a pinned store in short steps, so that it holds up no writer.
// It tells lost of damage that it can go past, and stops if lost returns an error.
type Reader interface {
	Finder
	// List returns the root and the objects that it reaches, in about the order
	// in which they were written.
	List(ctx context.Context, lost func(error) error) (Root, []ID, error)
	// Parts returns the parts of the objects, in order.
	Parts(ctx context.Context, ids []ID, lost func(error) error) ([]SizedRef, error)
	Get(ctx context.Context, refs []Ref) ([][]byte, error)
}

// A SizedRef is a part with about its length.
type SizedRef struct {
	Ref
	Size int
}

// A Listed object has a number that grows with the time of its writing.
type Listed struct {
	ID    ID
	Order int64
}

// SortListed puts objects in the order of their writing.
func SortListed(objects []Listed) {
	slices.SortFunc(objects, func(a, b Listed) int { return cmp.Or(cmp.Compare(a.Order, b.Order), compareIDs(a.ID, b.ID)) })
}

// InOrder returns the ids in the order of their writing.
func InOrder(objects []Listed) []ID {
	SortListed(objects)
	ids := make([]ID, len(objects))
	for i, o := range objects {
		ids[i] = o.ID
	}
	return ids
}

// ErrNoParts is the error for a listed object of which nothing is left.
func ErrNoParts(id ID) error { return fmt.Errorf("%w: object %x has no parts", ErrDamaged, id) }

// SortedParts puts one object's parts in order, each once.
func SortedParts(refs []SizedRef) []SizedRef {
	slices.SortFunc(refs, func(a, b SizedRef) int { return cmp.Compare(a.Part, b.Part) })
	return slices.CompactFunc(refs, func(a, b SizedRef) bool { return a.Ref == b.Ref })
}
