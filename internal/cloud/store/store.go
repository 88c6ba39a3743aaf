// Package store is the DSP's disk: immutable objects under random ids, and one
// root that moves by compare-and-swap.
//
// The store understands nothing it holds. A table's version is a set of objects
// that the root reaches, so a commit of any number of tables is one swap, and a
// reader that keeps an old root keeps a whole old version until Sweep takes it.
//
// A store is a bbolt file (bolt*.go) or a database (postgres*.go). Either may keep
// the objects' bytes in an S3 bucket (tiered*.go), and is then its ledger.
package store

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/cloud/store/bucket"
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

// Options are the choices that Open leaves out.
type Options struct {
	// Objects is s3://bucket/prefix. A store that is given one keeps its objects
	// there from then on, moves those that it has, and needs no telling again.
	Objects string
	// CacheBytes bounds what is kept in memory of a bucket. 0 means DefaultCacheBytes.
	CacheBytes int
	// Metrics, if not nil, counts the requests to a bucket.
	Metrics prometheus.Registerer
}

// DefaultCacheBytes holds a table of about a million short rows.
const DefaultCacheBytes = 128 << 20

// Open opens the store at location, which is a postgres:// URL or the path of a
// bbolt file. A store that is not there is created.
func Open(ctx context.Context, location string) (Store, error) {
	return OpenWith(ctx, location, Options{})
}

// OpenWith is Open with options.
func OpenWith(ctx context.Context, location string, o Options) (Store, error) {
	return open(ctx, location, o, false)
}

// OpenToRead opens a store for Check or Copy, even a damaged one. It creates
// nothing, and writes nothing but the hold on the version that they read.
func OpenToRead(ctx context.Context, location string) (Store, error) {
	return open(ctx, location, Options{}, true)
}

// Lend is Get without the garbage, where the store can do that. It visits the parts
// in order, each once. visit must not block, change data, or keep it.
func Lend(ctx context.Context, s Store, refs []Ref, visit func(i int, data []byte) error) error {
	if file, ok := s.(*boltStore); ok {
		return file.lend(ctx, refs, func(i int, f found) error {
			data, err := unframe(refs[i], f.stored)
			if err != nil {
				return err
			}
			return visit(i, data)
		})
	}
	parts, err := s.Get(ctx, refs)
	for i := 0; i < len(parts) && err == nil; i++ {
		err = visit(i, parts[i])
	}
	return err
}

// Ping checks that the store answers, and its bucket if it has one.
func Ping(ctx context.Context, s Store) error {
	_, err := s.Root(ctx)
	if t, ok := s.(*tiered); ok && err == nil {
		return t.ping(ctx)
	}
	return err
}

// IsURL reports whether location names a database and not a file.
func IsURL(location string) bool { return strings.Contains(location, "://") }

// A backend is a Store with what Copy needs of it.
type backend interface {
	Store
	// pin keeps the current version and later ones from Sweep, until release.
	pin(ctx context.Context) (r reader, release func(), err error)
	// commitAs is Commit with the new root at seq.
	commitAs(ctx context.Context, c Commit, seq uint64, now time.Time) error
}

// A reader reads a pinned store in short steps, so that it holds up no writer.
// It tells lost of damage that it can go past, and stops if lost returns an error.
type reader interface {
	finder
	// list returns the root and the objects that it reaches, in about the order
	// in which they were written.
	list(ctx context.Context, lost func(error) error) (Root, []ID, error)
	// parts returns the parts of the objects, in order.
	parts(ctx context.Context, ids []ID, lost func(error) error) ([]sizedRef, error)
	Get(ctx context.Context, refs []Ref) ([][]byte, error)
}

type sizedRef struct {
	Ref
	size int
}

func open(ctx context.Context, location string, o Options, readOnly bool) (backend, error) {
	if o.CacheBytes < 0 {
		return nil, errors.New("store: the cache's size is negative")
	}
	if _, err := bucket.Parse(o.Objects); err != nil && o.Objects != "" {
		return nil, err
	}
	l, err := openLedger(ctx, location, readOnly)
	if err != nil {
		return nil, err
	}
	s, err := attach(ctx, l, o, readOnly)
	if err != nil {
		l.Close()
		return nil, err
	}
	return s, nil
}

func openLedger(ctx context.Context, location string, readOnly bool) (ledger, error) {
	switch {
	case location == "":
		return nil, errors.New("store: no location given")
	case strings.HasPrefix(location, "postgres://"), strings.HasPrefix(location, "postgresql://"):
		return openPostgres(ctx, location, readOnly)
	case strings.HasPrefix(location, "s3://"):
		return nil, errors.New("store: a bucket holds only a store's objects: give a file's path or a postgres:// URL, " +
			"and the bucket with --objects (for store copy, --to-objects)")
	case IsURL(location):
		return nil, errors.New("store: the location must be a file's path or a postgres:// URL")
	}
	return openBolt(location, readOnly)
}
