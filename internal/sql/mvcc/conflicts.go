package mvcc

// These reads serve the constraints that the engine enforces itself: ON CONFLICT,
// deferrable keys, exclusion constraints, and keys of types that the proxy does not know.

import (
	"context"
	"math"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/search"
	"github.com/pgslrq/pgslrq/slrq"
)

// ReadConflicts returns the rows that may conflict with a key of a constraint, as
// PostgreSQL's dirty snapshot sees them. The engine makes the exact comparison. waiting is
// the inserted row that is about to wait for the key, or [NoTID].
func (t *Table) ReadConflicts(ctx context.Context, index *layout.Index, keys []slrq.Key, waiting TID) (*Cursor, error) {
	t.withdraw(index, waiting)
	v, err := t.version(ctx, latest(t.tx.Epoch), true)
	if err != nil {
		return nil, err
	}
	if !index.Exact || index.Tree < 0 {
		// The library cannot check this constraint against other engines' commits.
		t.claimUnchanged(v)
	}
	if !t.shape.Findable(index) {
		return t.readAllLive(ctx, v, index)
	}
	if slices.ContainsFunc(keys, slrq.Key.IsNull) {
		return &Cursor{next: noRows, Plan: noCloud}, nil
	}
	k := t.keyerOf(index)
	if err := t.indexLoads(ctx, k); err != nil {
		return nil, err
	}
	fromStore, err := t.storedWithKeys(ctx, v, index, [][]slrq.Key{keys})
	if err != nil {
		return nil, err
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	t.shared.observeNumbers(v.table)
	live, err := t.liveWithKeys(k, keys, fromStore[0], v.generation())
	if err != nil {
		return nil, err
	}
	live = slices.DeleteFunc(live, func(c candidate) bool { return t.isWithdrawn(c, index) })
	slices.SortFunc(live, func(a, b candidate) int { return int(numberOf(a.id)) - int(numberOf(b.id)) })
	rows := make([]Row, len(live))
	for i := range live {
		if rows[i], err = t.rowOf(&live[i]); err != nil {
			return nil, err
		}
	}
	return &Cursor{next: fromList(rows), Plan: noCloud}, nil
}

// rowOf gives a live row its TID.
func (t *Table) rowOf(c *candidate) (_ Row, err error) {
	r := Row{ID: c.id, TID: NoTID, WaitFor: c.waitFor, Data: c.data}
	switch {
	case c.inserter == t:
		r.TID, r.Cmin = numberOf(c.id), c.Cid
	case c.inserter == nil || c.inserter.isFinished():
		r.TID, err = t.pin(c.id, c.data, c.generation())
	}
	return r, err
}

// readAllLive returns every live row of the table.
func (t *Table) readAllLive(ctx context.Context, v version, index *layout.Index) (*Cursor, error) {
	c := &Cursor{next: noRows, Plan: noCloud}
	if v.table != nil {
		var err error
		if c.rows, err = t.tx.epoch(t.tx.Epoch).lookupsIn(v.table).Read(ctx, []slrq.Box{make(slrq.Box, v.table.Keys)}); err != nil {
			return nil, err
		}
		c.Plan = c.rows.Stats()
		c.next = fromStore(c.rows).where(ctx, func(r *Row) (bool, error) {
			return t.keepIfLive(r, candidate{row: row{id: r.ID, order: v.generation(), data: r.Data}}, v)
		})
	}
	// The inserted rows come last. A row that was updated meanwhile is then found in its new version.
	c.next = c.next.then(lazily(func() (source, error) { return t.allInserted(v, index) }))
	return c, nil
}

func (t *Table) keepIfLive(r *Row, c candidate, v version) (bool, error) {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	live, err := t.isLive(&c)
	if !live || err != nil {
		return false, err
	}
	t.shared.observeNumbers(v.table)
	*r, err = t.rowOf(&c)
	return true, err
}

// allInserted returns the live rows that are not in a version. It holds the mutex only
// for one row at a time, so it looks each writer up again, in case that has ended.
func (t *Table) allInserted(v version, index *layout.Index) (source, error) {
	t.shared.mu.Lock()
	writers := append(t.writersSince(v.generation()), t)
	t.shared.mu.Unlock()
	record := int64(0)
	return func() (Row, bool, error) {
		t.shared.mu.Lock()
		defer t.shared.mu.Unlock()
		for len(writers) > 0 {
			writer := writers[0]
			isGone := writer != t && !slices.Contains(t.writersSince(v.generation()), writer)
			if isGone || record >= writer.inserted.Len() {
				writers, record = writers[1:], 0
				continue
			}
			r, err := rowAt(&writer.inserted, record)
			if err != nil {
				return Row{}, false, err
			}
			c := candidate{row: r, inserter: writer, record: record}
			record++
			live, err := t.isLive(&c)
			if err != nil {
				return Row{}, false, err
			}
			if live && !t.isWithdrawn(c, index) {
				found, err := t.rowOf(&c)
				return found, err == nil, err
			}
		}
		return Row{}, false, nil
	}, nil
}

// BuildIndex prepares a new constraint for [Table.ReadConflicts], which cannot use the
// constraint's tree before the commit. It returns the rows that have the keys of another row.
func (t *Table) BuildIndex(ctx context.Context, snapshot *Snapshot, index *layout.Index) (*Cursor, error) {
	all, err := search.Decode(ctx, nil, nil)
	if err != nil {
		return nil, err
	}
	c, err := t.Read(ctx, Scan{Snapshot: snapshot, Search: all, Identity: true})
	if err != nil {
		return nil, err
	}
	k := t.keyerOf(index)
	c.Detached = false
	c.next = c.next.where(ctx, func(r *Row) (bool, error) {
		t.shared.mu.Lock()
		defer t.shared.mu.Unlock()
		if _, err := k.compute(t, r.ID, r.Data, 0); err != nil {
			return false, err
		}
		h, ok := k.hashOf(pinnedByKey, k.keys)
		if !ok {
			return false, nil
		}
		others, err := t.liveWithKeys(k, k.keys, nil, math.MaxInt64)
		if err != nil {
			return false, err
		}
		if !t.isReserved(r.TID) {
			err = t.index.Add(t.tx.arena, h, int64(r.TID))
		}
		return slices.ContainsFunc(others, func(other candidate) bool { return other.id != r.ID }), err
	})
	return c, nil
}
