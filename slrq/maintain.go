package slrq

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Rebuild builds a table's index afresh from its committed rows, under the current
// key, while reads and writes go on. The client also does this by itself once
// writes have changed half of a table, or made its tree much deeper.
func (c *Client) Rebuild(ctx context.Context, name string) error {
	return c.withTable(ctx, name, func(v *table.Version) error { return c.rebuild(ctx, v) })
}

// Verify reads a table whole, and checks its seals, ciphertexts, MBRs, error
// bounds and counts. A fault is reported as [ErrCorrupt].
func (c *Client) Verify(ctx context.Context, name string) error {
	return c.withTable(ctx, name, func(v *table.Version) error {
		// The client may hold the manifest and the rank maps; the DSP's are what count.
		stored, err := table.Open(ctx, c.dsp, c.ring, entryOf(v), nil)
		if err != nil {
			return err
		}
		return stored.Verify(ctx, c.dsp)
	})
}

func (c *Client) withTable(ctx context.Context, name string, f func(*table.Version) error) error {
	tx := c.Begin()
	defer tx.Rollback()
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return err
	}
	return c.whyGone(ctx, entryOf(v.stored), f(v.stored))
}

// Rotate moves every table to the current key of keys made by [Keys.Replacing].
// The DAP must hold both keys. From its first step, clients that have only the old
// key are refused. After a crash, run it again; once it has returned nil,
// [Keys.Current] reads everything.
func (c *Client) Rotate(ctx context.Context) error {
	// An empty commit seals the catalog under the current key.
	if err := (&commit{client: c}).run(ctx); err != nil {
		return err
	}
	return c.eachTable(ctx, func(v *table.Version) error {
		if v.Key == c.ring[0].Public {
			return nil
		}
		return c.rebuild(ctx, v)
	})
}

// eachTable calls f on the newest version of each table that is not dropped meanwhile.
func (c *Client) eachTable(ctx context.Context, f func(*table.Version) error) error {
	snap, err := c.snapshot(ctx)
	if err != nil {
		return err
	}
	c.use(snap, -1)
	for _, e := range snap.Tables {
		if err := c.withNewest(ctx, e.ID, f); err != nil {
			return fmt.Errorf("table %q: %w", e.Name, err)
		}
	}
	return nil
}

func (c *Client) withNewest(ctx context.Context, id layout.ID, f func(*table.Version) error) error {
	snap, err := c.snapshot(ctx)
	if err != nil {
		return err
	}
	defer c.use(snap, -1)
	v, err := c.versionIn(ctx, snap.Catalog, id)
	if err == nil {
		err = c.whyGone(ctx, entryOf(v), f(v))
	}
	if errors.Is(err, ErrConflict) { // with maintenance, only a drop conflicts
		return nil
	}
	return err
}

// rebuild builds without the table's lock, and takes it only to catch up and swap.
// The caller holds v's snapshot.
func (c *Client) rebuild(ctx context.Context, v *table.Version) error {
	w := table.NewWriter(c.dsp)
	next, err := w.Rebuild(ctx, c.ring[0], v, nil, nil)
	if err != nil {
		return err
	}
	d := &draft{change: change{id: v.Table}, base: v, next: next, built: true, maintenance: true}
	return (&commit{client: c, writer: w, drafts: []*draft{d}}).run(ctx)
}

func (c *Client) rebuildIfDrifted(v *table.Version) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !v.Drifted() || c.rebuilding[v.Table] {
		return
	}
	c.rebuilding[v.Table] = true
	c.background(func() {
		err := c.withNewest(c.life, v.Table, func(v *table.Version) error {
			if !v.Drifted() { // another client was quicker
				return nil
			}
			return c.rebuild(c.life, v)
		})
		if err != nil && c.life.Err() == nil {
			c.log.Warn("a table that has drifted could not be rebuilt", "table_id", fmt.Sprintf("%x", v.Table), "error", err)
		}
		c.mu.Lock()
		delete(c.rebuilding, v.Table)
		newest := c.versions[v.Table]
		c.mu.Unlock()
		if err == nil && newest != nil && newest != v { // it may have drifted again
			c.rebuildIfDrifted(newest)
		}
	})
}
