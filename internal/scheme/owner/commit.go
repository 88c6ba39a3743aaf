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
	// Unchanged are tables that must still be at these generations.
	Unchanged map[layout.ID]int64
	// Optimistic lets the first try start from a root that was the newest a moment ago.
	// That saves a round trip, and the swap still finds any commit that came since. But a key
	// or a name that another client has just freed may still count as taken.
	Optimistic bool
	// AfterBuild are called once new indexes are built, before any table is locked.
	AfterBuild []func() error
}

// A commit is one swap of the root, tried until no other comes between.
type commit struct {
	Work
	owner  *Owner
	writer *table.Writer
	drafts []*draft
	// reseal says that a new root is wanted even if no table changes.
	reseal bool

	committed *Catalog  // set by a swap that succeeds
	swapped   time.Time // when that began
}

func (o *Owner) newCommit(w Work) *commit {
	return &commit{Work: w, owner: o, writer: table.NewWriter(o.DSP, o.Pool)}
}

func (c *commit) add(ch Change, kind draftKind) *draft {
	d := &draft{Change: ch, owner: c.owner, writer: c.writer.Sibling(), kind: kind, raises: map[string]int64{}}
	c.drafts = append(c.drafts, d)
	return d
}

// Commit writes all of w or none. It returns the snapshot of exactly that commit, which the
// caller must release, or nil if there was nothing to write. After any error but
// ErrOutcomeUnknown, nothing was written.
func (o *Owner) Commit(ctx context.Context, w Work) (*Snapshot, error) {
	c := o.newCommit(w)
	drafts := map[layout.ID]*draft{}
	// A table that is left as it was may have been dropped meanwhile.
	c.Changes = nil
	for _, ch := range w.Changes {
		switch {
		case ch.Modifies():
			drafts[ch.ID] = c.add(ch, forWrites)
		case !ch.Dropped && ch.Writes.Locks().Count > 0:
			drafts[ch.ID] = c.add(ch, forLocks)
		default:
			continue
		}
		c.Changes = append(c.Changes, ch)
	}
	for counter, value := range w.Raises {
		if drafts[counter.Table] == nil {
			drafts[counter.Table] = c.add(Change{ID: counter.Table}, forCounters)
		}
		drafts[counter.Table].raises[counter.Name] = value
	}
	if len(c.drafts) == 0 && len(c.Unchanged) == 0 {
		return nil, nil
	}
	release, err := c.buildAhead(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	for _, call := range w.AfterBuild {
		if err := call(); err != nil {
			return nil, err
		}
	}
	if err := c.run(ctx); err != nil || c.committed == nil {
		return nil, err
	}
	snap := o.snapshotOf(c.committed, c.swapped)
	for _, d := range c.drafts {
		if d.next != nil {
			snap.opened.Store(d.ID, d.next)
		}
	}
	return snap, nil
}

// buildAhead builds new indexes before any table is locked, so that other commits go on
// meanwhile. The commit then catches up from the snapshot that release lets go of.
func (c *commit) buildAhead(ctx context.Context) (release func(), err error) {
	early := func(d *draft) bool { return d.reindexes() && !d.Dropped && !d.Now.Oblivious }
	if !slices.ContainsFunc(c.drafts, early) {
		return func() {}, nil
	}
	snap, err := c.owner.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	err = c.check(ctx, snap)
	for _, d := range c.drafts {
		if err == nil && early(d) {
			err = d.buildAhead(ctx, snap)
		}
	}
	if err != nil {
		snap.Release()
		return nil, err
	}
	return snap.Release, nil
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
		snap, err := c.nextSnapshot(ctx)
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

// nextSnapshot returns the snapshot for a try. A commit that writes no row may make no
// swap, so it always asks the DSP.
func (c *commit) nextSnapshot(ctx context.Context) (*Snapshot, error) {
	optimistic := c.Optimistic && slices.ContainsFunc(c.drafts, func(d *draft) bool { return d.kind == forWrites && !d.Dropped })
	c.Optimistic = false
	if optimistic {
		return c.owner.RecentSnapshot(ctx)
	}
	return c.owner.Snapshot(ctx)
}

// check fails if a snapshot's list of tables, or a table that must be unchanged, forbids the commit.
func (c *commit) check(ctx context.Context, snap *Snapshot) error {
	if _, err := Apply(snap.Catalog, c.Changes); err != nil {
		return err
	}
	for id, generation := range c.Unchanged {
		t, err := snap.Table(ctx, id)
		if err != nil {
			return err
		}
		if t.Generation != generation {
			return fmt.Errorf("%w: a table that this transaction read has changed", ErrConflict)
		}
	}
	return nil
}

func (c *commit) try(ctx context.Context, snap *Snapshot) error {
	if err := c.check(ctx, snap); err != nil {
		return err
	}
	if err := c.followAll(ctx, snap); err != nil {
		return err
	}
	var changed []*draft
	for _, d := range c.drafts {
		if d.next != d.base {
			changed = append(changed, d)
		}
	}
	if len(changed) == 0 && !c.reseal {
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

// followAll makes every draft follow a snapshot. Small writes to several tables go at once.
func (c *commit) followAll(ctx context.Context, snap *Snapshot) error {
	isLarge := func(d *draft) bool {
		return d.Reshaped || d.Replaces() || d.kind == forRebuild || d.Writes.Changes().Count() > maxOverlapped
	}
	atOnce := !slices.ContainsFunc(c.drafts, isLarge)
	return forEach(ctx, c.drafts, atOnce, func(ctx context.Context, d *draft) error { return d.follow(ctx, snap) })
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
	versions := make(map[layout.ID]*table.Table, len(changed))
	for _, d := range changed {
		added, retired = append(added, d.added...), append(retired, d.retired...)
		versions[d.ID] = d.next
	}
	entries = slices.Clone(entries)
	for i, e := range entries {
		if t := versions[e.ID]; t != nil {
			entries[i] = t.Entry(e.Name)
		}
	}
	next, blocks := base.Next(o.Ring[0], entries)
	delta, err := c.writer.Delta(added, retired)
	if err != nil {
		return err
	}
	delta.Put = append(blocks, delta.Put...)
	c.swapped = time.Now()
	if err := o.swap(ctx, next, delta); err != nil {
		return err
	}
	c.committed = next
	return nil
}
