package owner

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// maxBackoff is the longest pause after losing a swap to another client.
const maxBackoff = 100 * time.Millisecond

// A Counter names one of a table's counters.
type Counter struct {
	Table layout.ID
	Name  string
}

// A Work is all that a transaction commits.
type Work struct {
	Changes []Change
	// Raises are least values for counters. Those of a dropped table are passed over.
	Raises map[Counter]int64
	// Unchanged are tables that must still be at these generations, if any is written.
	Unchanged map[layout.ID]int64
}

// A commit is one swap of the root, tried until no other comes between.
type commit struct {
	Work
	owner  *Owner
	writer *table.Writer
	drafts []*draft
}

func (o *Owner) newCommit(w Work) *commit {
	return &commit{Work: w, owner: o, writer: table.NewWriter(o.DSP, o.Pool)}
}

func (c *commit) add(ch Change, kind draftKind) *draft {
	d := &draft{Change: ch, owner: c.owner, writer: c.writer, kind: kind, raises: map[string]int64{}}
	c.drafts = append(c.drafts, d)
	return d
}

// Commit writes all of w or none. After any error but ErrOutcomeUnknown, nothing was
// written.
func (o *Owner) Commit(ctx context.Context, w Work) error {
	c := o.newCommit(w)
	for _, ch := range w.Changes {
		switch {
		case ch.Created && ch.Dropped:
		case ch.writes():
			c.add(ch, forWrites)
		case ch.Writes.Locks().Count > 0:
			c.add(ch, forLocks)
		}
	}
	if !slices.ContainsFunc(c.drafts, func(d *draft) bool { return d.kind == forWrites }) {
		c.Unchanged = nil
	}
	// A table that is left as it was may have been dropped meanwhile.
	c.Changes = nil
	for _, d := range c.drafts {
		c.Changes = append(c.Changes, d.Change)
	}
	for counter, value := range w.Raises {
		i := slices.IndexFunc(c.drafts, func(d *draft) bool { return d.ID == counter.Table })
		if i < 0 {
			i = len(c.drafts)
			c.add(Change{ID: counter.Table}, forCounters)
		}
		c.drafts[i].raises[counter.Name] = value
	}
	if len(c.drafts) == 0 {
		return nil
	}
	return c.run(ctx)
}

func (c *commit) run(ctx context.Context) error {
	ids := make([]layout.ID, len(c.drafts))
	for i, d := range c.drafts {
		ids[i] = d.ID
	}
	unlock, err := c.owner.lockTables(ctx, ids)
	if err != nil {
		return err
	}
	defer unlock()
	release := func() {}
	defer func() { release() }()
	for pause := time.Millisecond; ; pause = min(2*pause, maxBackoff) {
		snap, err := c.owner.Snapshot(ctx)
		if err != nil {
			return err
		}
		// A try catches up from the versions of the one before, so that is held until now.
		err = c.try(ctx, snap)
		release()
		release = snap.Release
		if !errors.Is(err, ErrMoved) {
			return err
		}
		select {
		case <-time.After(rand.N(pause)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *commit) try(ctx context.Context, snap *Snapshot) error {
	if _, err := Apply(snap.Catalog, c.Changes); err != nil {
		return err
	}
	for id, generation := range c.Unchanged {
		t, err := snap.Table(ctx, id)
		if err != nil {
			return err
		}
		if t.Generation != generation {
			return fmt.Errorf("%w: a table that this serializable transaction read has changed", ErrConflict)
		}
	}
	var changed []*draft
	for _, d := range c.drafts {
		if err := d.follow(ctx, snap); err != nil {
			return err
		}
		if d.next != d.base {
			changed = append(changed, d)
		}
	}
	if len(changed) == 0 && len(c.drafts) > 0 {
		return nil
	}
	if err := c.swap(ctx, snap.Catalog, changed); err != nil {
		return err
	}
	for _, d := range changed {
		if d.next != nil {
			c.owner.remember(d.next)
			c.owner.rebuildIfDrifted(d.next)
		}
	}
	return nil
}

// swap commits drafts that follow a catalog. An owner's swaps take turns, and one goes
// on top of those that touched none of its tables, so they do not spoil each other.
func (c *commit) swap(ctx context.Context, drafted *Catalog, changed []*draft) error {
	o := c.owner
	unlock, err := o.lockTables(ctx, []layout.ID{{}})
	if err != nil {
		return err
	}
	defer unlock()
	o.mu.Lock()
	base := o.newest
	o.mu.Unlock()
	moved := func(id layout.ID) bool { return versionIn(base, id) != versionIn(drafted, id) }
	for id := range c.Unchanged {
		if moved(id) {
			return ErrMoved
		}
	}
	if slices.ContainsFunc(c.drafts, func(d *draft) bool { return moved(d.ID) }) {
		return ErrMoved
	}
	entries, err := Apply(base, c.Changes)
	if err != nil {
		return err
	}
	var added, retired []layout.ID
	for _, d := range changed {
		added, retired = append(added, d.added...), append(retired, d.retired...)
		if i := slices.IndexFunc(entries, func(e table.Entry) bool { return e.ID == d.ID }); i >= 0 {
			entries[i] = d.next.Entry(entries[i].Name)
		}
	}
	next, blocks := base.Next(o.Ring[0], entries)
	delta, err := c.writer.Delta(added, retired)
	if err != nil {
		return err
	}
	delta.Put = append(blocks, delta.Put...)
	return o.swap(ctx, next, delta)
}
