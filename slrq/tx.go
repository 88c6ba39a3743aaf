package slrq

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A Tx is a transaction over any number of tables. It reads one snapshot of them
// all, and its own writes, which stay here until [Tx.Commit]: in memory, or past
// [Config.MemoryBytes] in sealed temporary files. It blocks no other transaction: a
// conflict shows at the commit.
//
// A Tx is not safe for concurrent use. It must end with Commit or [Tx.Rollback].
type Tx struct {
	client *Client
	done   atomic.Bool
	frozen bool // it is a View

	snap *owner.Snapshot
	txState
	arena *spill.Arena // holds the writes

	serializable bool
	read         *readSet
}

// txState is what a savepoint keeps.
type txState struct {
	changes []owner.Change
	raises  map[owner.Counter]int64 // replaced, never changed
}

// A readSet has the generation at which a transaction, or a View of it, first read
// each table.
type readSet struct {
	sync.Mutex
	generations map[layout.ID]int64
}

// Begin starts a transaction. Its snapshot is taken at its first use.
func (c *Client) Begin() *Tx {
	return &Tx{client: c, arena: c.owner.Pool.NewArena(), read: &readSet{generations: map[layout.ID]int64{}}}
}

// Refresh makes the transaction take a new snapshot at its next use, keeping its
// writes. Calling it before each statement gives SQL's READ COMMITTED.
func (tx *Tx) Refresh() {
	if tx.snap != nil && !tx.frozen {
		tx.snap.Release()
		tx.snap = nil
	}
}

// Serializable makes Commit fail with [ErrConflict] if the transaction has written
// anything, and a table that it has read has changed since.
func (tx *Tx) Serializable() { tx.serializable = true }

// View returns a transaction that can only read, and sees for ever what tx sees now.
// It is safe for concurrent use, also while tx goes on and after it has ended. What it
// reads counts for tx's [Tx.Serializable]. It must end with [Tx.Rollback].
func (tx *Tx) View(ctx context.Context) (*Tx, error) {
	if _, err := tx.catalog(ctx); err != nil {
		return nil, err
	}
	tx.snap.Retain()
	tx.arena.Retain()
	return &Tx{client: tx.client, frozen: true, snap: tx.snap, txState: tx.Savepoint().state, arena: tx.arena, read: tx.read}, nil
}

// A Savepoint is a moment in a transaction.
type Savepoint struct {
	tx    *Tx
	state txState
}

// Savepoint returns the present moment.
func (tx *Tx) Savepoint() Savepoint {
	return Savepoint{tx, txState{slices.Clone(tx.changes), tx.raises}}
}

// RollbackTo undoes all writes since the savepoint, which can be used again.
func (tx *Tx) RollbackTo(sp Savepoint) error {
	if err := tx.writable(); err != nil {
		return err
	}
	if sp.tx != tx {
		return fmt.Errorf("%w: the savepoint is not of this transaction", ErrInvalid)
	}
	tx.txState = txState{slices.Clone(sp.state.changes), sp.state.raises}
	for i, ch := range tx.changes {
		// Open Rows may still see the undone rows, so they are not written over.
		tx.changes[i].Writes = ch.Writes.Fork()
	}
	return nil
}

// Rollback ends the transaction and forgets its writes. After Commit it does nothing.
func (tx *Tx) Rollback() {
	if tx.done.Swap(true) {
		return
	}
	tx.arena.Release()
	if tx.frozen { // another goroutine may still be looking at it
		tx.snap.Release()
		return
	}
	tx.Refresh()
	tx.txState = txState{}
}

// Commit writes all the transaction's changes or none, and ends it. It returns
// once the DSP has them on disk. Concurrent inserts do not conflict, unless they have
// one key in a unique index. A cancel stops it at any time until the DSP is asked to
// commit, and is ignored from then on.
//
// After any error but [ErrOutcomeUnknown], nothing was written.
func (tx *Tx) Commit(ctx context.Context) error {
	if tx.done.Load() {
		return ErrTxDone
	}
	defer tx.Rollback()
	if tx.frozen {
		return nil
	}
	work := owner.Work{Changes: tx.changes, Raises: tx.raises}
	if tx.serializable && slices.ContainsFunc(tx.changes, func(ch owner.Change) bool { return ch.Modifies() }) {
		tx.read.Lock()
		work.Unchanged = maps.Clone(tx.read.generations)
		tx.read.Unlock()
	}
	snap, err := tx.client.owner.Commit(ctx, work)
	if snap != nil {
		snap.Release()
	}
	return fromOwner(err)
}

func (tx *Tx) writable() error {
	switch {
	case tx.done.Load():
		return ErrTxDone
	case tx.frozen:
		return fmt.Errorf("%w: a view cannot write", ErrInvalid)
	}
	return nil
}

// A view is a table as a transaction sees it.
type view struct {
	owner.Change
	committed *table.Table // nil if the transaction created the table
	stored    *table.Table // the same, or nil if none of its rows are left
}

// rows returns the number of the view's rows.
func (v view) rows() int64 {
	if v.stored == nil {
		return v.Writes.Inserts().Count
	}
	return v.stored.Rows() + v.Writes.Inserts().Count - v.Writes.Deletes().Count
}

// reading notes a read of v, and keeps all that v needs until release is called.
func (tx *Tx) reading(v view) (release func()) {
	if v.stored != nil {
		tx.read.Lock()
		// Views may be read in any order, and the oldest is the one to go stale.
		if first, seen := tx.read.generations[v.ID]; !seen || v.stored.Generation < first {
			tx.read.generations[v.ID] = v.stored.Generation
		}
		tx.read.Unlock()
	}
	snap := tx.snap
	snap.Retain()
	tx.arena.Retain()
	return func() {
		snap.Release()
		tx.arena.Release()
	}
}

// catalog returns the tables that the transaction sees.
func (tx *Tx) catalog(ctx context.Context) (_ []table.Entry, err error) {
	if tx.done.Load() {
		return nil, ErrTxDone
	}
	if tx.snap == nil {
		if tx.snap, err = tx.client.owner.Snapshot(ctx); err != nil {
			return nil, err
		}
	}
	return owner.Apply(tx.snap.Catalog, tx.changes)
}

func (tx *Tx) lookup(ctx context.Context, name string) (view, error) {
	entries, err := tx.catalog(ctx)
	if err != nil {
		return view{}, err
	}
	i := slices.IndexFunc(entries, func(e table.Entry) bool { return e.Name == name })
	if i < 0 {
		return view{}, fmt.Errorf("%w: %q", ErrNoTable, name)
	}
	return tx.view(ctx, entries[i])
}

func (tx *Tx) view(ctx context.Context, e table.Entry) (v view, err error) {
	i := tx.changeOf(e.ID)
	if i >= 0 {
		if v.Change = tx.changes[i]; v.Created {
			return v, nil
		}
	}
	if v.committed, err = tx.snap.Table(ctx, e.ID); err != nil {
		return view{}, err
	}
	if i < 0 {
		v.Change = owner.Unchanged(e.Name, v.committed)
	}
	if !v.Replaces() {
		v.stored = v.committed
	}
	return v, v.Fits(v.committed)
}

// change applies f to a table, whole or not at all.
func (tx *Tx) change(ctx context.Context, name string, f func(*view) error) error {
	if err := tx.writable(); err != nil {
		return err
	}
	v, err := tx.lookup(ctx, name)
	if err == nil {
		err = f(&v)
	}
	if err == nil {
		tx.record(v.Change)
	}
	return fromOwner(err)
}

func (tx *Tx) changeOf(id layout.ID) int {
	return slices.IndexFunc(tx.changes, func(ch owner.Change) bool { return ch.ID == id })
}

func (tx *Tx) record(ch owner.Change) {
	switch i := tx.changeOf(ch.ID); {
	case i >= 0:
		tx.changes[i] = ch
	case ch.Replaces() || ch.Altered || ch.Writes.Bytes() > 0:
		tx.changes = append(tx.changes, ch)
	}
}
