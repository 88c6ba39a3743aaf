package slrq

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// maxBackoff is the longest pause after losing a swap to another client.
const maxBackoff = 100 * time.Millisecond

// Commit writes all the transaction's changes or none, and ends it. It returns
// once the DSP has them on disk. Concurrent inserts do not conflict.
//
// After any error but [ErrOutcomeUnknown], nothing was written.
func (tx *Tx) Commit(ctx context.Context) error {
	if tx.done {
		return ErrTxDone
	}
	defer tx.Rollback()
	if tx.frozen {
		return nil
	}
	c := &commit{client: tx.client, writer: table.NewWriter(tx.client.dsp), changes: tx.changes}
	for _, ch := range tx.changes {
		if !ch.created || !ch.dropped {
			c.drafts = append(c.drafts, &draft{change: ch, memo: table.Memo{}})
		}
	}
	if len(c.drafts) == 0 {
		return nil
	}
	if tx.serializable {
		tx.client.mu.Lock()
		c.unchanged = maps.Clone(tx.read)
		tx.client.mu.Unlock()
	}
	return c.run(ctx)
}

// A commit is one swap of the root, tried until no other comes between.
type commit struct {
	client    *Client
	writer    *table.Writer
	changes   []change
	drafts    []*draft
	unchanged map[layout.ID]int64 // tables that must still be at these generations
}

// A draft is a table's next version.
type draft struct {
	change
	base, next *table.Version
	// built says that next was built whole, which is too dear to do again when
	// the base moves.
	built bool
	// maintenance says that the table's rows and label stay as they are.
	maintenance bool
	finished    bool // next has its manifest
	memo        table.Memo
}

func (c *commit) run(ctx context.Context) error {
	ids := make([]layout.ID, len(c.drafts))
	for i, d := range c.drafts {
		ids[i] = d.id
	}
	unlock, err := c.client.lockTables(ctx, ids)
	if err != nil {
		return err
	}
	defer unlock()
	release := func() {}
	defer func() { release() }()
	for pause := time.Millisecond; ; pause = min(2*pause, maxBackoff) {
		snap, err := c.client.snapshot(ctx)
		if err != nil {
			return err
		}
		// A try catches up from the versions of the one before, so that is held until now.
		err = c.try(ctx, snap.Catalog)
		release()
		release = func() { c.client.use(snap, -1) }
		if !errors.Is(err, errMoved) {
			return err
		}
		select {
		case <-time.After(rand.N(pause)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *commit) try(ctx context.Context, catalog *table.Catalog) error {
	entries, err := applyChanges(catalog, c.changes)
	if err != nil {
		return err
	}
	for id, generation := range c.unchanged {
		v, err := c.client.versionIn(ctx, catalog, id)
		if err != nil {
			return err
		}
		if v.Generation != generation {
			return fmt.Errorf("%w: a table that this serializable transaction read has changed", ErrConflict)
		}
	}
	next := &table.Catalog{Seq: catalog.Seq + 1, Key: c.client.ring[0], Tables: entries}
	var delta table.Delta
	for _, d := range c.drafts {
		var base *table.Version
		if !d.created {
			if base, err = c.client.versionIn(ctx, catalog, d.id); err != nil {
				return err
			}
		}
		if d.dropped {
			c.writer.Replace(&delta, base, nil)
			continue
		}
		if d.maintenance && !base.SameBuild(d.base) && base.Key == d.next.Key {
			return nil // it has been built anew meanwhile, and from newer rows
		}
		if err := c.advance(ctx, d, base); err != nil {
			return c.explain(ctx, base, err)
		}
		next.Tables[next.Find(d.id)].Version = d.next.ID
		c.writer.Replace(&delta, base, d.next)
	}
	if err := c.client.dsp.commit(ctx, next, &delta); err != nil {
		return err
	}
	c.client.saw(next)
	for _, d := range c.drafts {
		if !d.dropped {
			c.client.remember(d.next)
			c.client.rebuildIfDrifted(d.next)
		}
	}
	return nil
}

// advance makes d.next follow base, doing again only what a moved base has spoilt.
func (c *commit) advance(ctx context.Context, d *draft, base *table.Version) (err error) {
	if d.finished && (base == nil || base.ID == d.base.ID) {
		return nil
	}
	label := table.Label{Meta: d.now.Meta}
	if base != nil {
		if label.Generation = base.Generation + 1; d.maintenance {
			label = base.Label
		} else if !bytes.Equal(base.Meta, d.was.Meta) {
			return fmt.Errorf("%w: table %q was altered", ErrConflict, d.was.Name)
		}
	}

	key := c.client.ring[0]
	inserts, deletes := d.net()
	switch {
	case d.built && (d.replaces() || base.ID == d.base.ID):
	case d.built:
		d.next, err = c.writer.CatchUp(ctx, d.next, d.base, base)
	case d.replaces():
		d.built = true
		d.next, err = c.writer.Build(ctx, key, d.id, index.Params{Dims: d.now.RangeColumns, BucketSize: d.now.BucketSize, LeafSize: d.now.LeafSize}, inserts)
	case len(inserts)+len(deletes) == 0:
		d.next = base
	case base.WorthRebuilding(len(inserts) + len(deletes)):
		d.built = true
		d.next, err = c.writer.Rebuild(ctx, key, base, inserts, deletes)
	default:
		d.next, err = c.writer.Update(ctx, base, inserts, deletes, d.memo)
	}
	if err != nil {
		return err
	}
	d.base, d.finished = base, true
	d.next, err = c.writer.Finish(ctx, d.next, label)
	return err
}

func (c *commit) explain(ctx context.Context, base *table.Version, err error) error {
	switch {
	case errors.Is(err, table.ErrRowGone):
		return fmt.Errorf("%w: %w", ErrConflict, err)
	case errors.Is(err, table.ErrTooLarge):
		return fmt.Errorf("%w: %w", ErrLimit, err)
	case base != nil:
		return c.client.whyGone(ctx, entryOf(base), err)
	}
	return err
}

// versionIn returns a table's version in a catalog from which it may have been dropped.
func (c *Client) versionIn(ctx context.Context, catalog *table.Catalog, id layout.ID) (*table.Version, error) {
	i := catalog.Find(id)
	if i < 0 {
		return nil, fmt.Errorf("%w: a table was dropped", ErrConflict)
	}
	return c.version(ctx, catalog.Tables[i])
}
