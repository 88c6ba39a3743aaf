package mvcc

// This file turns a transaction's rows and marks into the library's change to a table.

import (
	"fmt"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

var errMissingKey = fmt.Errorf("%w: an index was built on the table while this transaction ran, or this engine lacks one of its indexes", slrq.ErrConflict)

// addRows adds the rows that t inserts, deletes and locks, with the keys of a definition.
func (p *part) addRows(t *Table, d *layout.Definition, keyIDs []layout.KeyID, c Commit) error {
	p.rows = t
	// Another transaction may be carrying a lock over to a new version.
	t.shared.mu.Lock()
	inserts, deletes, locks := t.liveInserts(), t.marksOfStored(false), t.marksOfStored(true)
	t.shared.mu.Unlock()

	raises, inserted, err := t.counters(inserts(), d, c.Counter)
	if err != nil {
		return err
	}
	_, deleted, err := deletes()()
	if err != nil {
		return err
	}
	locked, err := t.keepValidLocks(locks())
	if err != nil {
		return err
	}
	keyed := func(rows func() source) stored.RowSource {
		return stored.RowSource{Open: func() func() (stored.Row, bool, error) { return t.withKeys(rows(), d, keyIDs) }}
	}
	if inserted {
		p.change.Inserts, p.change.Raises = keyed(inserts), raises
	}
	if deleted {
		p.change.Deletes = keyed(deletes)
	}
	if locked {
		p.change.Locks = keyed(locks)
	}
	p.written = p.written || inserted || deleted
	return nil
}

// keptRecords returns a way to go through a log, as often as needed. pick turns a record
// into a row, and reports whether to keep that row.
func keptRecords(log spill.Log, pick func(record []byte) (Row, bool, error)) func() source {
	return func() source {
		next := recordsOf(log)
		return func() (Row, bool, error) {
			for {
				record, err := next()
				if record == nil {
					return Row{}, false, err
				}
				r, keep, err := pick(record)
				if err != nil {
					return Row{}, false, err
				}
				if keep {
					return r, true, nil
				}
			}
		}
	}
}

// liveInserts returns a way to go through the inserted rows that are still there.
func (t *Table) liveInserts() func() source {
	hasDeletes := t.deletes > 0
	return keptRecords(t.inserted.Log(), func(record []byte) (_ Row, _ bool, err error) {
		r := parseRow(record)
		gone := t.tx.isAborted(r.Xid)
		if !gone && hasDeletes {
			gone, err = t.isRemoved(r.id)
		}
		return Row{ID: r.id, Data: r.data}, !gone, err
	})
}

func (t *Table) isRemoved(id stored.RowID) (bool, error) {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	_, removed, err := t.removal(id)
	return removed, err
}

// marksOfStored returns a way to go through the stored rows that the transaction has
// locked and kept, or else those that it has removed.
func (t *Table) marksOfStored(locks bool) func() source {
	return keptRecords(t.marks.Log(), func(record []byte) (_ Row, _ bool, err error) {
		m := parseMark(record)
		skip := !m.ofStored || (m.action == Lock) != locks || t.tx.isAborted(m.Xid)
		if !skip && locks {
			skip, err = t.isRemoved(m.id)
		}
		return Row{ID: m.id, Data: m.data}, !skip, err
	})
}

// keepValidLocks reports whether the library should check that the locked rows still
// exist. It cannot if an update of this engine has replaced a row under its KEY SHARE
// lock. The transaction then claims the whole table in place of its rows.
func (t *Table) keepValidLocks(locks source) (bool, error) {
	for found := false; ; found = true {
		r, ok, err := locks()
		if !ok || err != nil {
			return found, err
		}
		replaced, err := t.wasReplaced(r.ID)
		if replaced || err != nil {
			t.constraint = min(t.constraint, t.oldestPinned)
			return false, err
		}
	}
}

func (t *Table) wasReplaced(id stored.RowID) (bool, error) {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	for _, writer := range t.writersSince(t.oldestPinned) {
		_, removed, err := writer.removal(id)
		if err != nil || removed && writer.storedIn > 0 {
			return true, err
		}
	}
	return false, nil
}

// counters returns what the table's counters must be raised to for the inserted rows,
// and whether there are any such rows. A new engine starts its sequences past them.
func (t *Table) counters(inserts source, d *layout.Definition, name func(schema.Column) string) (map[string]int64, bool, error) {
	raises := map[string]int64{numberCounter: int64(t.endOfNumbers())}
	sequences := d.Table.Sequences
	names := make([]string, len(sequences))
	places := make([]int, len(sequences))
	for i, s := range sequences {
		places[i] = d.Table.Column(s.Column)
		names[i] = name(d.Table.Columns[places[i]])
	}
	values := make([][]byte, max(d.Slots, t.shape.Slots))
	for found := false; ; found = true {
		r, ok, err := inserts()
		if !ok || err != nil || len(sequences) == 0 {
			return raises, found || ok, err
		}
		if err := t.shape.Split(values, r.Data); err != nil {
			return nil, false, err
		}
		for i, s := range sequences {
			n, isInteger := sqltype.Integer(d.Table.Columns[places[i]].TypeOID, values[d.Columns[places[i]].Slot])
			if s.Descends {
				n = -n
			}
			if old, known := raises[names[i]]; isInteger && (!known || n > old) {
				raises[names[i]] = n
			}
		}
	}
}

// withKeys gives each row the keys of a definition.
func (t *Table) withKeys(rows source, d *layout.Definition, keyIDs []layout.KeyID) func() (stored.Row, bool, error) {
	k := newKeyer(t.shape, d.Keys, keyIDs)
	return func() (stored.Row, bool, error) {
		r, ok, err := rows()
		if ok {
			err = t.computeForCommit(k, r.ID, r.Data, 0)
		}
		return stored.Row{ID: r.ID, Keys: k.keys, Data: r.Data}, ok && err == nil, err
	}
}

// keysOfStored returns the function by which the library completes a stored row's keys
// for a new tree.
func (t *Table) keysOfStored(d *layout.Definition, keyIDs []layout.KeyID, storedKeys int) func(stored.RowID, []byte, []slrq.Key) error {
	k := newKeyer(t.shape, d.Keys, keyIDs)
	var mu sync.Mutex
	return func(id stored.RowID, data []byte, keys []slrq.Key) error {
		mu.Lock()
		defer mu.Unlock()
		err := t.computeForCommit(k, id, data, storedKeys)
		copy(keys[storedKeys:], k.keys[storedKeys:])
		return err
	}
}

// computeForCommit sets k.keys. The build of an index does not see the rows that the
// transaction has removed before, so their keys for that index are NULL.
func (t *Table) computeForCommit(k *keyer, id stored.RowID, data []byte, from int) error {
	if !slices.ContainsFunc(k.specs[from:], func(spec layout.Key) bool { return spec.Kind == layout.FromEngine }) {
		_, err := k.compute(t, id, data, from)
		return err
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	complete, err := k.compute(t, id, data, from)
	if complete || err != nil {
		return err
	}
	_, removed, err := t.removal(id)
	if !removed && err == nil {
		return errMissingKey
	}
	return err
}
