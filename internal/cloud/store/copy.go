package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"
)

// copyBatch is how many bytes a copy stages at a time.
const copyBatch = 4 << 20

// A Summary describes one version of a store.
type Summary struct {
	Seq     uint64
	Objects int
	Bytes   int64
	Digest  [sha256.Size]byte // of the root and all that it reaches; the same in any backend
}

// Check reads the current version of s whole, and tests every checksum.
func Check(ctx context.Context, s Store) (Summary, error) {
	summary, _, err := summarize(ctx, s, func(Part) error { return nil })
	return summary, err
}

func summarize(ctx context.Context, s Store, visit func(Part) error) (Summary, Root, error) {
	b, ok := s.(backend)
	if !ok {
		return Summary{}, Root{}, errors.New("store: not a store that Open returned")
	}
	var (
		summary Summary
		last    ID
		hash    = sha256.New()
	)
	root, err := b.walk(ctx, func(p Part) error {
		if summary.Objects == 0 || p.ID != last {
			summary.Objects++
			last = p.ID
		}
		summary.Bytes += int64(len(p.Data))
		hash.Write(p.append(words(uint64(len(p.Data)))))
		hash.Write(p.Data)
		return visit(p)
	})
	if err != nil {
		return Summary{}, Root{}, err
	}
	hash.Write(root.Data)
	hash.Write(words(root.Seq, uint64(len(root.Data))))
	hash.Sum(summary.Digest[:0])
	summary.Seq = root.Seq
	summary.Bytes += int64(len(root.Data))
	return summary, root, nil
}

// Copy writes the current version of src, which may be in use, to the empty
// store at location, then reads it back and compares. The root goes last: a copy
// that is cut short leaves an empty store, and can be run again.
func Copy(ctx context.Context, src Store, location string) (Summary, error) {
	if root, err := src.Root(ctx); err != nil {
		return Summary{}, err
	} else if root.Seq == 0 {
		return Summary{}, errors.New("the source store is empty: there is nothing to copy")
	}
	dst, err := open(ctx, location, false)
	if err != nil {
		return Summary{}, err
	}
	want, err := copyInto(ctx, dst, src)
	return want, errors.Join(err, dst.Close())
}

var errNotEmpty = errors.New("the destination store already holds data: choose a new file or an empty database")

func copyInto(ctx context.Context, dst backend, src Store) (Summary, error) {
	if root, err := dst.Root(ctx); err != nil {
		return Summary{}, err
	} else if root.Seq != 0 {
		return Summary{}, errNotEmpty
	}
	var (
		batch []Part
		size  int
		ids   []ID
	)
	flush := func() error {
		err := dst.Stage(ctx, batch, time.Now())
		batch, size = batch[:0], 0
		return err
	}
	want, root, err := summarize(ctx, src, func(p Part) error {
		if len(ids) == 0 || ids[len(ids)-1] != p.ID {
			ids = append(ids, p.ID)
		}
		batch = append(batch, p)
		if size += len(p.Data); size < copyBatch {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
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
