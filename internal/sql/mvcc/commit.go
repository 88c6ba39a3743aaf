package mvcc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// maxRootAge is how old the statement's root may be for the commit to start from it.
// The library moves on to the newest root in any case.
const maxRootAge = time.Second

var errClaim = fmt.Errorf("%w: another proxy has changed a table that this transaction relies on", slrq.ErrConflict)

// A Redefinition is DDL on one stored table.
type Redefinition struct {
	ID string
	// Was is the definition that the DDL started from. It is empty if the table is new.
	Was string
	Now *layout.Definition
	// Table has the rows, and KeyIDs identifies the keys of Now. Both are nil if the table
	// is being dropped. It is then only renamed here, and is dropped once the engine has committed.
	Table  *Table
	KeyIDs []layout.KeyID
	// Frozen says that a rewrite has not changed what the table holds.
	Frozen bool
}

// A Commit is what the backend adds to a transaction's writes.
type Commit struct {
	Xid           uint32
	Redefinitions []Redefinition
	// Counter names the stored counter that follows a column's sequence.
	Counter func(schema.Column) string
}

// A tableCommit is the part of a commit that concerns one stored table.
type tableCommit struct {
	shared *shared
	// opened is the Table of the stored table's present file, if the transaction has used it.
	opened       *Table
	redefinition *Redefinition

	base    version
	change  stored.Change
	rows    *Table  // whose rows the commit writes, if any
	written bool    // the commit makes a new generation
	entry   *commit // in the history, if written
}

// Names returns the stored names of the tables that a commit would write to.
func (tx *Tx) Names(redefinitions []Redefinition) (names []string) {
	for _, r := range redefinitions {
		names = append(names, r.Now.Table.StoredName())
	}
	for _, t := range tx.tables {
		if t.writing && !t.isNew() {
			names = append(names, t.shape.Registered.Table.StoredName())
		}
	}
	return names
}

// Commit writes the transaction's changes at the DSP, all or none. Its rows stay locked,
// and other commits to its tables wait, until [Tx.End] says that the engine has committed too.
func (tx *Tx) Commit(ctx context.Context, c Commit) error {
	parts := tx.tableCommits(c.Redefinitions)
	if len(parts) == 0 {
		return nil
	}
	for _, part := range parts {
		select {
		case part.shared.turn <- struct{}{}:
			tx.commits = append(tx.commits, part)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	e := tx.epoch(tx.Epoch)
	changes, err := tx.prepare(ctx, e, c)
	if err != nil {
		return err
	}
	for _, part := range parts {
		part.announce(c.Xid)
	}
	after, err := tx.manager.store.Commit(ctx, changes)
	if after != nil {
		defer after.Release()
	}
	for _, part := range parts {
		part.settle(after)
	}
	return err
}

// tableCommits lists the stored tables that the commit writes to or makes a claim on.
// They are in the order of their ids, so that two commits never wait for each other's turn.
func (tx *Tx) tableCommits(redefinitions []Redefinition) []*tableCommit {
	byID := map[string]*tableCommit{}
	for i, r := range redefinitions {
		byID[r.ID] = &tableCommit{shared: tx.manager.shared(r.ID), redefinition: &redefinitions[i]}
	}
	writes := len(byID) > 0 || slices.ContainsFunc(tx.tables, func(t *Table) bool { return !t.isNew() && (t.writing || t.truncated) })
	for _, t := range tx.tables {
		relies := writes && t.oldestClaim(false) != unclaimed
		switch {
		case t.isNew():
		case byID[t.ID()] != nil:
			byID[t.ID()].opened = t
		case t.writing || t.truncated || relies:
			byID[t.ID()] = &tableCommit{shared: t.shared, opened: t}
		}
	}
	var parts []*tableCommit
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		parts = append(parts, byID[id])
	}
	return parts
}

// prepare finds each table's newest version, and returns the changes to make to it.
func (tx *Tx) prepare(ctx context.Context, e *epoch, c Commit) ([]stored.Change, error) {
	needsNewest := func(part *tableCommit) bool { return part.redefinition != nil || part.claim() != unclaimed }
	fresh := e.root == nil || time.Since(e.fetched) > maxRootAge || slices.ContainsFunc(tx.commits, needsNewest)
	if fresh {
		if err := e.fetchRoot(ctx, tx.manager.store); err != nil {
			return nil, err
		}
	}
	var changes []stored.Change
	for _, part := range tx.commits {
		if err := part.findBase(ctx, tx, e); err != nil {
			return nil, err
		}
		if err := part.prepare(c); err != nil {
			return nil, err
		}
		if part.written || part.change.Unchanged || part.change.Locks.Open != nil {
			changes = append(changes, part.change)
		}
	}
	return changes, nil
}

func (part *tableCommit) claim() int64 {
	if part.opened == nil {
		return unclaimed
	}
	return part.opened.oldestClaim(part.redefinition != nil)
}

// findBase sets the version that the commit follows, and notes other engines' commits.
func (part *tableCommit) findBase(ctx context.Context, tx *Tx, e *epoch) error {
	s := part.shared
	at, err := versionAt(ctx, e.root, s.id)
	if err != nil {
		return err
	}
	s.mu.Lock()
	if n := len(s.history); n > 0 && s.history[n-1].after.generation() > at.generation() {
		at = s.history[n-1].after
		e.hold(at.root)
	}
	s.mu.Unlock()
	if at.generation() < s.knownGeneration {
		if err := e.fetchRoot(ctx, tx.manager.store); err != nil {
			return err
		}
		if at, err = versionAt(ctx, e.root, s.id); err != nil {
			return err
		}
	}
	if at.generation() > s.knownGeneration {
		s.knownGeneration, s.foreignGeneration = at.generation(), at.generation()
	}
	part.base = at
	return nil
}

// prepare validates the table's part of the commit, and fills in its change.
func (part *tableCommit) prepare(c Commit) error {
	r, base := part.redefinition, part.base.table
	part.change = stored.Change{ID: part.shared.id, Base: base}
	switch {
	case r != nil && r.Was == "":
	case base == nil, r != nil && r.Was != string(base.Meta):
		return ErrEngineBehind
	}
	var err error
	switch {
	case r == nil:
		err = part.prepareWrites(c)
	case r.Table == nil:
		part.prepareLeaving()
	default:
		err = part.prepareRedefinition(c)
	}
	if err != nil {
		return err
	}
	// Preparing the writes may have added a claim.
	if claim := part.claim(); claim != unclaimed {
		if part.shared.foreignGeneration > claim {
			return errClaim
		}
		part.change.Unchanged = true
	}
	return nil
}

// prepareWrites is for a table whose definition the transaction has left alone. Other DDL
// of this engine may have changed that meanwhile, as far as the engine's locks allow.
func (part *tableCommit) prepareWrites(c Commit) error {
	t, base := part.opened, part.base.table
	d, err := t.definitionOf(base)
	if err != nil {
		return ErrEngineBehind
	}
	if d != t.shape.Registered && (d.Meta != part.shared.ownMeta || !t.fits(base)) {
		return ErrEngineBehind
	}
	if t.truncated && base.Rows > 0 {
		part.change.Spec, part.change.Replace, part.written = keptSpec(base), true, true
	}
	return part.addRows(t, d, t.shape.KeyIDs(d), c)
}

func keptSpec(t *stored.Table) *slrq.TableSpec {
	return &slrq.TableSpec{
		Name: t.Name, Meta: t.Meta, RangeColumns: t.Keys, Indexes: t.Indexes,
		Oblivious: t.Oblivious, BucketSize: t.BucketSize, LeafSize: t.LeafSize,
	}
}

func (part *tableCommit) prepareLeaving() {
	spec := keptSpec(part.base.table)
	spec.Name, spec.Meta = schema.LeavingName(part.shared.id), []byte(part.redefinition.Now.Meta)
	part.change.Spec, part.written = spec, true
}

func (part *tableCommit) prepareRedefinition(c Commit) error {
	r := part.redefinition
	part.change.Replace = r.Was != "" && (r.Table.isNew() || r.Table.truncated)
	if r.Now.Meta != r.Was || part.change.Replace {
		part.change.Spec, part.written = r.Now.Spec(), true
	}
	if base := part.base.table; base != nil && !part.change.Replace {
		part.change.KeysOf = r.Table.keysOfStored(r.Now, r.KeyIDs, base.StoredKeys)
	}
	return part.addRows(r.Table, r.Now, r.KeyIDs, c)
}

// announce adds the commit to the table's history before the DSP can show it to anyone.
func (part *tableCommit) announce(xid uint32) {
	if !part.written {
		return
	}
	part.entry = &commit{xid: xid, before: part.base, stored: make(chan struct{})}
	part.base.root.Retain()
	part.entry.replaces = part.base.table == nil || part.change.Replace
	if !part.entry.replaces {
		part.entry.writes = part.rows
	}
	if part.redefinition != nil {
		part.entry.frozen = part.redefinition.Frozen
	}
	if part.entry.writes != nil {
		part.rows.tx.arena.Retain()
	}
	s := part.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	s.history = append(s.history, part.entry)
}

// settle records the DSP's answer. after is nil if the commit has failed.
func (part *tableCommit) settle(after *stored.Snapshot) {
	if part.entry == nil {
		return
	}
	defer close(part.entry.stored)
	var table *stored.Table
	if after != nil {
		// The commit's own snapshot has its tables in memory, so this cannot fail.
		table, _ = after.Table(context.Background(), part.shared.id)
	}
	s := part.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	if table == nil {
		// If the outcome is unknown, the commit will count as another engine's.
		s.history = slices.DeleteFunc(s.history, func(c *commit) bool { return c == part.entry })
		part.entry.release()
		return
	}
	after.Retain()
	part.entry.after = version{after, table}
	if table.Generation > s.knownGeneration+1 {
		s.foreignGeneration = table.Generation
	}
	s.knownGeneration = table.Generation
	if part.redefinition != nil {
		s.ownMeta = string(table.Meta)
	}
}

// finish makes the commit visible to constraints, and its locks void.
func (part *tableCommit) finish() {
	if part.entry == nil || part.entry.after.table == nil {
		return
	}
	s := part.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	part.entry.finished = true
	if part.entry.writes != nil {
		part.rows.committed = part.entry.after.generation()
	}
	if len(s.history) > maxHistory {
		s.forgetOldest(true)
	}
}
