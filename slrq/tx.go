package slrq

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A Tx is a transaction over any number of tables. It reads one snapshot of them
// all, and its own writes, which stay in memory until [Tx.Commit]. It takes no
// locks: a conflict shows at the commit.
//
// A Tx is not safe for concurrent use. It must end with Commit or [Tx.Rollback].
type Tx struct {
	client *Client
	done   bool
	frozen bool // it is a View

	snap     *snapshot
	versions map[layout.ID]*table.Version // of snap, by table
	txState

	serializable bool
	read         map[layout.ID]int64 // the generation at which each table was first read
}

// txState is what a savepoint keeps.
type txState struct {
	changes []change
	bytes   int64
}

// A change is all that a transaction has done to one table. Its rows are only
// appended to, so a copy of it is a snapshot.
type change struct {
	id  layout.ID
	was TableSpec // when the transaction first changed it
	now TableSpec

	created, truncated, altered, dropped bool
	inserts, deletes                     []table.Row
}

// replaces reports whether none of the table's committed rows are left.
func (ch *change) replaces() bool { return ch.created || ch.truncated }

// Begin starts a transaction. Its snapshot is taken at its first use.
func (c *Client) Begin() *Tx { return &Tx{client: c, read: map[layout.ID]int64{}} }

// Refresh makes the transaction take a new snapshot at its next use, keeping its
// writes. Calling it before each statement gives SQL's READ COMMITTED.
func (tx *Tx) Refresh() {
	if tx.snap != nil && !tx.frozen {
		tx.client.use(tx.snap, -1)
		tx.snap, tx.versions = nil, nil
	}
}

// Serializable makes Commit fail with [ErrConflict] if the transaction has written
// anything, and a table that it has read has changed since.
func (tx *Tx) Serializable() { tx.serializable = true }

// View returns a transaction that can only read, and sees for ever what tx sees now.
// It must end with [Tx.Rollback].
func (tx *Tx) View(ctx context.Context) (*Tx, error) {
	if _, err := tx.Tables(ctx); err != nil {
		return nil, err
	}
	tx.client.use(tx.snap, 1)
	return &Tx{client: tx.client, snap: tx.snap, versions: maps.Clone(tx.versions), txState: tx.Savepoint().state, read: tx.read, frozen: true}, nil
}

// A Savepoint is a moment in a transaction.
type Savepoint struct {
	tx    *Tx
	state txState
}

// Savepoint returns the present moment.
func (tx *Tx) Savepoint() Savepoint {
	return Savepoint{tx, txState{slices.Clone(tx.changes), tx.bytes}}
}

// RollbackTo undoes all writes since the savepoint, which can be used again.
func (tx *Tx) RollbackTo(sp Savepoint) error {
	switch {
	case tx.done:
		return ErrTxDone
	case sp.tx != tx:
		return fmt.Errorf("%w: the savepoint is not of this transaction", ErrInvalid)
	}
	tx.txState = txState{slices.Clone(sp.state.changes), sp.state.bytes}
	for i := range tx.changes {
		// Open Rows may still see the undone rows, so they are not written over.
		ch := &tx.changes[i]
		ch.inserts, ch.deletes = slices.Clip(ch.inserts), slices.Clip(ch.deletes)
	}
	return nil
}

// Rollback ends the transaction and forgets its writes. After Commit it does nothing.
func (tx *Tx) Rollback() {
	tx.frozen = false
	tx.Refresh()
	tx.done, tx.txState = true, txState{}
}

// A view is a table as a transaction sees it.
type view struct {
	change
	stored *table.Version // nil if the transaction created the table
}

// catalog returns the tables that the transaction sees.
func (tx *Tx) catalog(ctx context.Context) ([]table.Entry, error) {
	if tx.done {
		return nil, ErrTxDone
	}
	if tx.snap == nil {
		snap, err := tx.client.snapshot(ctx)
		if err != nil {
			return nil, err
		}
		tx.snap, tx.versions = snap, map[layout.ID]*table.Version{}
	}
	return applyChanges(tx.snap.Catalog, tx.changes)
}

// applyChanges returns a catalog's entries with tables created, renamed and dropped.
func applyChanges(catalog *table.Catalog, changes []change) ([]table.Entry, error) {
	entries := slices.Clone(catalog.Tables)
	for _, ch := range changes {
		i := slices.IndexFunc(entries, func(e table.Entry) bool { return e.ID == ch.id })
		switch {
		case ch.created && ch.dropped:
		case ch.created:
			entries = append(entries, table.Entry{Name: ch.now.Name, ID: ch.id})
		case i < 0:
			return nil, fmt.Errorf("%w: table %q was dropped", ErrConflict, ch.was.Name)
		case ch.dropped:
			entries = slices.Delete(entries, i, i+1)
		case ch.altered:
			entries[i].Name = ch.now.Name
		}
	}
	names := make(map[string]bool, len(entries))
	for _, e := range entries {
		if names[e.Name] {
			return nil, fmt.Errorf("%w: %q", ErrTableExists, e.Name)
		}
		names[e.Name] = true
	}
	return entries, nil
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

func (tx *Tx) view(ctx context.Context, e table.Entry) (view, error) {
	var v view
	i := tx.changeOf(e.ID)
	if i >= 0 {
		if v.change = tx.changes[i]; v.created {
			return v, nil
		}
	}
	if v.stored = tx.versions[e.ID]; v.stored == nil {
		var err error
		if v.stored, err = tx.client.version(ctx, e); err != nil {
			return view{}, err
		}
		tx.versions[e.ID] = v.stored
	}
	if i < 0 {
		spec := TableSpec{Name: e.Name, RangeColumns: v.stored.Dims, BucketSize: v.stored.BucketSize, LeafSize: v.stored.LeafSize, Meta: v.stored.Meta}
		v.change = change{id: e.ID, was: spec, now: spec}
	}
	return v, nil
}

func (tx *Tx) changeOf(id layout.ID) int {
	return slices.IndexFunc(tx.changes, func(ch change) bool { return ch.id == id })
}

func (tx *Tx) record(ch change) {
	if i := tx.changeOf(ch.id); i >= 0 {
		tx.changes[i] = ch
	} else {
		tx.changes = append(tx.changes, ch)
	}
}
