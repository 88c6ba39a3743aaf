package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// CopyOptions are the choices that Copy leaves out.
type CopyOptions struct {
	// Objects is the copy's bucket, as in Options. Without one the copy holds its objects itself.
	Objects string
	// Lost, if not nil, makes the copy go past damage in the source, and is told
	// of each thing that it lacks.
	Lost func(error)
}

// Copy writes the current version of src, which may be in use, to the empty
// store at location, then reads it back and compares. The root goes last: a copy
// that is cut short leaves an empty store, and can be run again. Any damage in
// the source fails it.
func Copy(ctx context.Context, src Store, location string) (Summary, error) {
	return CopyWith(ctx, src, location, CopyOptions{})
}

// CopyWith is Copy with options.
func CopyWith(ctx context.Context, src Store, location string, o CopyOptions) (Summary, error) {
	if root, err := src.Root(ctx); err != nil {
		return Summary{}, err
	} else if root.Seq == 0 {
		return Summary{}, errors.New("the source store is empty: there is nothing to copy")
	}
	if o.Objects != "" { // a store that is in use must not be given the bucket
		if err := checkEmpty(ctx, location); err != nil {
			return Summary{}, err
		}
	}
	dst, err := OpenWith(ctx, location, Options{Objects: o.Objects, CacheBytes: 1})
	if err != nil {
		return Summary{}, err
	}
	want, err := Import(ctx, dst, func(ctx context.Context, visit func(Part) error) (Summary, Root, error) {
		return walk(ctx, src, o.Lost, visit)
	})
	return want, errors.Join(err, dst.Close())
}

func checkEmpty(ctx context.Context, location string) error {
	l, err := openLedger(ctx, location, false)
	if err != nil {
		return err
	}
	defer l.Close()
	root, err := l.Root(ctx)
	if err == nil && root.Seq != 0 {
		return ErrNotEmpty
	}
	return err
}

// ErrNotEmpty is returned by Copy and Import for a destination that has a root.
var ErrNotEmpty = errors.New("the destination store already holds data: choose a new file or an empty database")

// Export visits every part of one version of s, which is fixed before the first
// visit. An object's parts come together, and objects in about the order in which
// they were written. Any damage fails it.
func Export(ctx context.Context, s Store, visit func(Part) error) (Summary, Root, error) {
	return walk(ctx, s, nil, visit)
}

// A Source gives a version as Export does. It does not use a part's bytes again.
type Source func(ctx context.Context, visit func(Part) error) (Summary, Root, error)

// Import is Copy from a Source to a store that is open.
func Import(ctx context.Context, to Store, from Source) (Summary, error) {
	dst, ok := to.(ledger.Backend)
	if !ok {
		return Summary{}, errForeign
	}
	if root, err := dst.Root(ctx); err != nil {
		return Summary{}, err
	} else if root.Seq != 0 {
		return Summary{}, ErrNotEmpty
	}
	var (
		batch []Part
		size  int
		ids   []ID
	)
	flush := func() error {
		err := dst.Stage(ctx, batch, time.Now())
		batch, size = nil, 0
		return err
	}
	want, root, err := from(ctx, func(p Part) error {
		if len(ids) == 0 || ids[len(ids)-1] != p.ID {
			ids = append(ids, p.ID)
		}
		batch = append(batch, p)
		if size += len(p.Data); size < walkBytes {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	if err == nil {
		err = dst.CommitAs(ctx, Commit{Root: root.Data, Adopt: ids}, root.Seq, time.Now())
	}
	if errors.Is(err, ErrMoved) {
		err = ErrNotEmpty
	}
	if err != nil {
		return Summary{}, err
	}
	got, err := Check(ctx, dst)
	if err == nil && got != want {
		err = fmt.Errorf("%w: the copy differs from its source, and must not be used", ErrDamaged)
	}
	return want, err
}
