package store

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got %v, want one line with %q", err, text)
	}
}

// watched lets a test act in the middle of a copy, before a part is read.
type watched struct {
	ledger.Backend
	before func(Ref) error
}

type watchedReader struct {
	ledger.Reader
	before func(Ref) error
}

func (w watched) Pin(ctx context.Context) (ledger.Reader, func(), error) {
	r, release, err := w.Backend.Pin(ctx)
	return watchedReader{r, w.before}, release, err
}

func (w watchedReader) Get(ctx context.Context, refs []Ref) ([][]byte, error) {
	for _, ref := range refs {
		if err := w.before(ref); err != nil {
			return nil, err
		}
	}
	return w.Reader.Get(ctx, refs)
}

func TestCopy(t *testing.T) {
	var parts []Part
	for n := range 6 {
		parts = append(parts, part(n, 0, 1<<20), part(n, 7, 10))
	}
	for name, newLocation := range backends {
		t.Run("to "+name, func(t *testing.T) {
			onEach(t, func(t *testing.T, location string) {
				ctx, src, to := t.Context(), mustOpen(t, location), newLocation(t)
				_, err := Copy(ctx, src, to)
				wantText(t, err, "is empty")

				check(t, src.Commit(ctx, Commit{Put: []Part{part(100, 0, 9)}}, at(0)))
				check(t, src.Commit(ctx, Commit{Base: 1, Root: []byte("two"), Put: parts, Retire: []ID{id(100)}}, at(0)))
				check(t, src.Stage(ctx, []Part{part(101, 0, 9)}, at(0)))

				cut := errors.New("cut short")
				_, err = Copy(ctx, watched{src.(ledger.Backend), func(p Ref) error {
					if p.ID == id(5) {
						return cut
					}
					return nil
				}}, to)
				wantErr(t, err, cut)

				// Run again, while a writer replaces and reclaims what is yet to be read.
				got, err := Copy(ctx, watched{src.(ledger.Backend), func(p Ref) error {
					if p != parts[0].Ref {
						return nil
					}
					err := src.Commit(ctx, Commit{Base: 2, Put: []Part{part(102, 0, 9)}, Retire: []ID{id(5)}}, at(0))
					_, sweepErr := src.Sweep(ctx, time.Now(), at(1), at(1))
					return errors.Join(err, sweepErr)
				}}, to)
				check(t, err)
				if got.Seq != 2 || got.Objects != 6 || got.Bytes != 6<<20+63 {
					t.Errorf("copied %+v", got)
				}
				_, err = Copy(ctx, src, to)
				wantErr(t, err, ErrNotEmpty)
				if n, err := src.Sweep(ctx, time.Now(), at(1), at(1)); n != 1 || err != nil {
					t.Errorf("after the copy, swept %d objects, %v", n, err)
				}

				dst := mustOpen(t, to)
				if n, err := dst.Sweep(ctx, at(1e9), at(1e9), at(1e9)); n != 0 || err != nil {
					t.Errorf("the copy holds %d objects of garbage, %v", n, err)
				}
				wantParts(t, dst, parts...)
				if root, err := dst.Root(ctx); err != nil || root.Seq != 2 || string(root.Data) != "two" {
					t.Errorf("root %+v, %v", root, err)
				}
			})
		})
	}
}

func TestCopyIsComparedWithItsSource(t *testing.T) {
	onEach(t, func(t *testing.T, to string) {
		ctx, src := t.Context(), mustOpen(t, filepath.Join(t.TempDir(), "src"))
		check(t, src.Commit(ctx, Commit{Put: []Part{part(1, 0, 9)}}, at(0)))
		dst := mustOpen(t, to)
		check(t, dst.Stage(ctx, []Part{part(1, 0, 8)}, at(0)))
		check(t, dst.Close())
		_, err := Copy(ctx, src, to)
		wantErr(t, err, ErrDamaged)
	})
}
