package owner

// Every root that the DSP shows must lie on one line with the newest seen so far. So a
// DSP that drops a commit, or shows two clients two histories, is caught by any client
// that has seen the lost commit, at its next look.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/pgslrq/pgslrq/internal/scheme/history"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Current returns the catalog that fetch gives, having checked that it has all the
// commits that were seen before the call.
func (o *Owner) Current(ctx context.Context, fetch func(ctx context.Context, known []byte) (Root, error)) (*Catalog, Root, error) {
	o.mu.Lock()
	last, c := o.last, o.newest
	o.mu.Unlock()
	root, err := fetch(ctx, c.Root)
	switch {
	case err != nil:
		return nil, root, err
	case root.Seq < last.Seq:
		return nil, root, o.lost("a rollback: the DSP is at commit %d, and commit %d has been seen", root.Seq, last.Seq)
	case root.Seq == c.Seq && bytes.Equal(root.Data, c.Root):
		return c, root, nil
	}
	if c, err = openCatalog(o.Ring, root.Seq, root.Data); err == nil {
		err = o.admit(ctx, c)
	}
	return c, root, err
}

// admit notes a catalog that the DSP has stored, unless it forks from the newest.
func (o *Owner) admit(ctx context.Context, c *Catalog) error {
	mark := c.Mark()
	for {
		o.mu.Lock()
		last, newest := o.last, o.newest
		o.mu.Unlock()
		later, earlier := c, last
		if c.Seq < last.Seq { // another call was quicker
			later, earlier = newest, mark
		}
		switch has, err := o.has(ctx, later, earlier); {
		case err != nil:
			return err
		case !has:
			return o.lost("a fork: the DSP's commit %d does not follow from the commit %d that has been seen", later.Seq, earlier.Seq)
		case c.Seq < last.Seq || o.advance(last, mark, c):
			return nil
		}
	}
}

// has reports whether a root is c or one before it.
func (o *Owner) has(ctx context.Context, c *Catalog, m history.Mark) (bool, error) {
	if m.Seq == 0 || m.Seq >= c.Seq {
		return m.Seq == 0 || m == c.Mark(), nil
	}
	has, err := c.Past.Has(ctx, o.DSP.Get, m)
	if errors.Is(err, ErrStale) {
		err = o.lost("the DSP lacks the block of its history that would tell whether commit %d is in it", m.Seq)
	}
	return has, err
}

// advance makes c the newest catalog, unless that has moved on from last.
func (o *Owner) advance(last, mark history.Mark, c *Catalog) bool {
	o.mu.Lock()
	current := o.last == last
	if current {
		if !c.sameTables(o.newest) {
			maps.DeleteFunc(o.tables, func(id layout.ID, _ *table.Table) bool { return c.Find(id) < 0 })
		}
		o.last, o.newest = mark, c
	}
	o.mu.Unlock()
	if current && mark != last && o.RootFile != "" {
		if err := o.RootFile.Save(mark); err != nil {
			o.Log.Warn("the last root could not be remembered, so a rollback may go unnoticed after a restart", "error", err)
		}
	}
	return current
}

func (o *Owner) lost(format string, args ...any) error {
	remedy := "restart the proxy"
	if o.RootFile != "" {
		remedy = fmt.Sprintf("stop the proxy, remove %s (pgslrq restore does), and start it again", o.RootFile)
	}
	return fmt.Errorf("%w: %s; if the store was restored on purpose, %s", ErrHistory, fmt.Sprintf(format, args...), remedy)
}

// swap commits a catalog. It takes the DSP's word only for a success, which the next
// look at the root will test. It gives ErrMoved only once another commit is seen in
// this one's place, so a retry can never apply a transaction twice, and each one needs
// a real commit by someone else.
func (o *Owner) swap(ctx context.Context, next *Catalog, delta *table.Delta) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	// A cancel must not turn a known outcome into an unknown one.
	ctx = context.WithoutCancel(ctx)
	answer := o.DSP.Swap(ctx, next, delta)
	switch {
	case answer == nil:
		return unknown(o.admit(ctx, next))
	case errors.Is(answer, ErrOutcomeUnknown):
		return answer
	}
	c, _, err := o.Current(ctx, o.DSP.Root)
	kept := false
	if err == nil {
		kept, err = o.has(ctx, c, next.Mark())
	}
	switch {
	case kept:
		return nil
	case !errors.Is(answer, ErrMoved):
		return answer
	case err != nil:
		return unknown(err)
	case c.Seq < next.Seq:
		return fmt.Errorf("%w: the DSP says that another commit came first, but shows none", ErrOutcomeUnknown)
	}
	return ErrMoved
}

// unknown marks a failure that came after the DSP was sent a commit.
func unknown(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrOutcomeUnknown, err)
}
