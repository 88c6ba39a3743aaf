package owner

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// maxOverlapped is the most changes to a table for which a commit works on all its tables
// and trees at once, so that their round trips overlap. A larger write would need too
// much memory for that.
const maxOverlapped = 64

// forEach calls f for each item, either all at once or in turn, and returns the first error.
// A panic reaches the caller's goroutine, where it can be contained.
func forEach[T any](ctx context.Context, items []T, atOnce bool, f func(context.Context, T) error) error {
	if !atOnce || len(items) == 1 {
		for _, item := range items {
			if err := f(ctx, item); err != nil {
				return err
			}
		}
		return nil
	}
	var panicked atomic.Pointer[any]
	group, ctx := errgroup.WithContext(ctx)
	for _, item := range items {
		group.Go(func() error {
			defer func() {
				if p := recover(); p != nil {
					panicked.Store(&p)
				}
			}()
			return f(ctx, item)
		})
	}
	err := group.Wait()
	if p := panicked.Load(); p != nil {
		panic(*p)
	}
	return err
}
