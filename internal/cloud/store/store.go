// Package store is the DSP's disk: immutable objects under random ids, and one
// root that moves by compare-and-swap.
//
// The store understands nothing it holds. A table's version is a set of objects
// that the root reaches, so a commit of any number of tables is one swap, and a
// reader that keeps an old root keeps a whole old version until Sweep takes it.
//
// A store is a bbolt file (package filestore) or a database (pgstore). Either may
// keep the objects' bytes in an S3 bucket, and is then its ledger.
package store

import (
	"context"
	"errors"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/cloud/store/bucket"
	"github.com/pgslrq/pgslrq/internal/cloud/store/filestore"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/pgstore"
)

// The contract of a store is described in package ledger.
type (
	ID     = ledger.ID
	Ref    = ledger.Ref
	Part   = ledger.Part
	Root   = ledger.Root
	Commit = ledger.Commit
	Store  = ledger.Store
)

// These are the errors that callers act on.
var (
	ErrMoved   = ledger.ErrMoved
	ErrMissing = ledger.ErrMissing
	ErrFull    = ledger.ErrFull
	ErrDamaged = ledger.ErrDamaged
)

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

type lender interface {
	Lend(ctx context.Context, refs []Ref, visit func(int, ledger.Found) error) error
}

// Lend is Get without the garbage, where the store can do that. It visits the parts
// in order, each once. visit must not block, change data, or keep it.
func Lend(ctx context.Context, s Store, refs []Ref, visit func(i int, data []byte) error) error {
	if file, ok := s.(lender); ok {
		return file.Lend(ctx, refs, func(i int, f ledger.Found) error {
			data, err := ledger.Unframe(refs[i], f.Stored)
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

func open(ctx context.Context, location string, o Options, readOnly bool) (ledger.Backend, error) {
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

func openLedger(ctx context.Context, location string, readOnly bool) (ledger.Ledger, error) {
	switch {
	case location == "":
		return nil, errors.New("store: no location given")
	case strings.HasPrefix(location, "postgres://"), strings.HasPrefix(location, "postgresql://"):
		return pgstore.Open(ctx, location, readOnly)
	case strings.HasPrefix(location, "s3://"):
		return nil, errors.New("store: a bucket holds only a store's objects: give a file's path or a postgres:// URL, " +
			"and the bucket with --objects (for store copy, --to-objects)")
	case IsURL(location):
		return nil, errors.New("store: the location must be a file's path or a postgres:// URL")
	}
	return filestore.Open(location, readOnly)
}
