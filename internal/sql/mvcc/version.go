package mvcc

// This file maps a snapshot to a committed version of a table.
//
// The DSP commits before the engine does, and a snapshot can be older or newer than the
// root that its statement has fetched. So the root's version is only a starting point:
// the table's history takes it back before the first commit that the snapshot does not
// see, or forward past the last commit that the snapshot sees. The engine may have ended
// later transactions first. Their writes are then laid over that version.

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// ErrEngineBehind is a conflict with DDL of another engine, which this engine has yet to follow.
var ErrEngineBehind = fmt.Errorf("%w: the table was altered or dropped through another proxy", slrq.ErrConflict)

var (
	errRewritten  = fmt.Errorf("%w: the table was rewritten after this transaction's snapshot was taken", slrq.ErrConflict)
	errInterleave = fmt.Errorf("%w: another proxy committed in the middle of this statement's snapshot", slrq.ErrConflict)
	errTooOld     = fmt.Errorf("%w: the table has had more than %d commits since this snapshot was taken", slrq.ErrStale, maxHistory)
)

// A version is a committed state of a table. With a nil table it has no rows.
type version struct {
	root  *stored.Snapshot
	table *stored.Table
	// overlay has the committed writes that the reader sees and table lacks, oldest first.
	overlay []*Table
}

func (v version) generation() int64 {
	if v.table == nil {
		return -1
	}
	return v.table.Generation
}

func (v version) release() {
	if v.root != nil {
		v.root.Release()
	}
}

func versionAt(ctx context.Context, root *stored.Snapshot, id string) (version, error) {
	table, err := root.Table(ctx, id)
	if errors.Is(err, slrq.ErrNoTable) {
		return version{root: root}, nil
	}
	return version{root: root, table: table}, err
}

// An adjustment is what the history makes of a root's version.
type adjustment struct {
	version
	// pending, if not nil, must be waited for before the history can tell.
	pending <-chan struct{}
	// staleRoot says that the root lacks a commit that has left the history.
	staleRoot bool
	// interleaved says that another engine committed between the root and the version.
	// The statement might then see that commit in one table and not in another.
	interleaved bool
}

// adjust moves a root's version to the one that a snapshot sees. The caller holds s.mu.
func (s *shared) adjust(at version, snapshot *Snapshot) (adjustment, error) {
	if at.table == nil && at.root.Seq() >= s.lastSeq {
		return adjustment{version: at}, nil // another engine has dropped the table, or made it after this root
	}
	if s.isTooOld(snapshot) {
		return adjustment{}, errTooOld
	}
	if s.forgottenGeneration > max(at.generation(), 0) {
		return adjustment{staleRoot: true}, nil
	}
	seen, err := s.seenBatches(snapshot)
	if err != nil {
		return adjustment{}, err
	}
	if seen < len(s.history) {
		next := s.history[seen]
		if !next.isAnswered() && at.generation() > next.before.generation() {
			return adjustment{pending: next.answered}, nil
		}
		overlay, newest := s.overlayFrom(seen, snapshot)
		if len(overlay) > 0 || next.isAnswered() && at.generation() >= next.after.generation() {
			a := adjustment{version: next.before, interleaved: s.hasForeignCommit(next.before.generation(), max(at.generation(), newest))}
			a.overlay = overlay
			return a, nil
		}
	}
	if seen > 0 && s.history[seen-1].after.generation() > at.generation() {
		last := s.history[seen-1].after
		return adjustment{version: last, interleaved: s.hasForeignCommit(at.generation(), last.generation())}, nil
	}
	return adjustment{version: at}, nil
}

// seenBatches returns how many batches of the history a snapshot sees whole, from the first on.
//
// A backend's catalog is always the newest, so a backend that has a table open cannot
// read the rows from before a rewrite. As in PostgreSQL, its snapshot moves past the
// rewrite. A snapshot that must be repeatable only does so if no row has changed.
func (s *shared) seenBatches(snapshot *Snapshot) (int, error) {
	seen := s.surelySeen(snapshot)
	for i := seen; i < len(s.history); i++ {
		b := s.history[i]
		switch {
		case seen == i && snapshot.seesAll(b):
		case !b.replaces || !b.isAnswered():
			continue
		case snapshot.Repeatable && b.before.table == nil:
			return seen, nil // the table did not exist, and reads as empty
		case snapshot.Repeatable && (!b.frozen || i > seen):
			return 0, errRewritten
		}
		seen = i + 1
	}
	return seen, nil
}

// overlayFrom returns the writes that an MVCC snapshot sees in the batches from one on,
// and the generation that holds the newest of them. A constraint looks at all writers by itself.
func (s *shared) overlayFrom(first int, snapshot *Snapshot) (overlay []*Table, newest int64) {
	for _, b := range s.history[first:] {
		for _, m := range b.members {
			if snapshot.Kind == MVCC && b.isAnswered() && m.writes != nil && snapshot.sees(m) {
				overlay, newest = append(overlay, m.writes), b.after.generation()
			}
		}
	}
	return overlay, newest
}

// hasForeignCommit reports whether another engine made a generation after one and up to another.
func (s *shared) hasForeignCommit(older, newer int64) bool {
	own := int64(0)
	for _, b := range s.since(older) {
		// The last batch may be in the newer generation before its answer has come.
		if b.after.generation() <= newer && (b.isAnswered() || b.before.generation() < newer) {
			own++
		}
	}
	return older >= 0 && newer-older > own
}

// version returns the committed version that a snapshot sees, and holds it until the
// snapshot's epoch ends. With alone, the caller reads no other table in that snapshot.
func (t *Table) version(ctx context.Context, snapshot *Snapshot, alone bool) (version, error) {
	if t.isNew() || t.truncated {
		return version{}, nil
	}
	e := t.tx.epoch(snapshot.Epoch)
	refreshed := e.root == nil
	if refreshed {
		if err := e.fetchRoot(ctx, t.tx.manager.store); err != nil {
			return version{}, err
		}
	}
	for {
		a, err := t.adjustRoot(ctx, e, snapshot)
		if err != nil {
			return version{}, err
		}
		interleaved := a.interleaved && snapshot.Kind == MVCC && !alone
		// A table that did not exist before this engine's commit is rightly empty.
		missing := a.table == nil && a.root == e.root
		switch {
		case interleaved && (e.used || e.root == a.root):
			return version{}, errInterleave
		case interleaved:
			e.root = a.root
		case a.staleRoot, missing, a.table != nil && !t.fits(a.table):
			// The root may only be older than the engine's catalog.
			if refreshed && !a.staleRoot {
				return version{}, ErrEngineBehind
			}
			if e.used && snapshot.Repeatable {
				return version{}, errRewritten
			}
			refreshed = true
			if err := e.fetchRoot(ctx, t.tx.manager.store); err != nil {
				return version{}, err
			}
		default:
			e.used = e.used || snapshot.Kind == MVCC
			return a.version, nil
		}
	}
}

func (t *Table) adjustRoot(ctx context.Context, e *epoch, snapshot *Snapshot) (adjustment, error) {
	at, err := versionAt(ctx, e.root, t.shared.id)
	if err != nil {
		return adjustment{}, err
	}
	for {
		t.shared.mu.Lock()
		a, err := t.shared.adjust(at, snapshot)
		e.hold(a.root)
		for _, writes := range a.overlay {
			if !slices.Contains(e.arenas, writes.tx.arena) {
				writes.tx.arena.Retain()
				e.arenas = append(e.arenas, writes.tx.arena)
			}
		}
		t.shared.mu.Unlock()
		if a.pending == nil {
			return a, err
		}
		select {
		case <-a.pending:
		case <-ctx.Done():
			return adjustment{}, ctx.Err()
		}
	}
}

// fits reports whether the rows of a version can be read with the table's shape.
func (t *Table) fits(table *stored.Table) bool {
	d, err := t.definitionOf(table)
	return err == nil && d.Lineage == t.shape.Lineage && d.Table.Leaving == ""
}

func (t *Table) definitionOf(table *stored.Table) (*layout.Definition, error) {
	if registered := t.shape.Registered; registered != nil && registered.Meta == string(table.Meta) {
		return registered, nil
	}
	return t.tx.manager.definition(table.Meta)
}

// Stored returns the newest committed version that the current statement knows of. It
// is nil if the transaction has made or rewritten the table.
func (t *Table) Stored(ctx context.Context) (*stored.Table, error) {
	v, err := t.version(ctx, latest(t.tx.Epoch), true)
	return v.table, err
}

// RowEstimate returns about how many rows the transaction sees.
func (t *Table) RowEstimate(ctx context.Context) (int64, error) {
	table, err := t.Stored(ctx)
	rows := t.inserted.Len() - t.deletes
	if table != nil {
		rows += table.Rows
	}
	return max(rows, 0), err
}
