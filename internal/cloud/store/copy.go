package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// CopyOptions are the choices that Copy leaves out.
type CopyOptions struct {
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
	dst, err := open(ctx, location, false)
	if err != nil {
		return Summary{}, err
	}
	want, err := copyInto(ctx, dst, src, o.Lost)
	return want, errors.Join(err, dst.Close())
}

var errNotEmpty = errors.New("the destination store already holds data: choose a new file or an empty database")

func copyInto(ctx context.Context, dst backend, src Store, lost func(error)) (Summary, error) {
	if root, err := dst.Root(ctx); err != nil {
		return Summary{}, err
	} else if root.Seq != 0 {
		return Summary{}, errNotEmpty
	}
	var ids []ID
	want, root, err := walk(ctx, src, lost, func(parts []Part) error {
		for _, p := range parts {
			if len(ids) == 0 || ids[len(ids)-1] != p.ID {
				ids = append(ids, p.ID)
			}
		}
		return dst.Stage(ctx, parts, time.Now())
	})
	if err == nil {
		err = dst.commitAs(ctx, Commit{Root: root.Data, Adopt: ids}, root.Seq, time.Now())
	}
	if errors.Is(err, ErrMoved) {
		err = errNotEmpty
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
