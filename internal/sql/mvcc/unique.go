package mvcc

import (
	"context"
	"maps"
	"math"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/slrq"
)

// checkBatch is how many rows' keys are looked up at the DSP together.
const checkBatch = 1 << 14

// A Violation is an inserted row that has the unique key of another row.
type Violation struct {
	Index uint32 // its OID
	TID   TID
	// WaitFor, if not 0, is the open transaction on whose outcome the violation depends.
	WaitFor uint32

	record int64
}

// CheckKeys checks the unique keys of the rows that a command and all later commands
// have inserted. It returns the first violation, or nil.
//
// Checking a statement's keys together takes one round trip to the DSP. PostgreSQL's
// own B-tree would take one for each row.
func (t *Table) CheckKeys(ctx context.Context, cid uint32) (*Violation, error) {
	next := int64(math.MaxInt64)
	for command, first := range t.unchecked {
		if command >= cid {
			next = min(next, first)
		}
	}
	for ; next < t.inserted.Len(); next += checkBatch {
		violation, err := t.checkRecords(ctx, cid, next, min(next+checkBatch, t.inserted.Len()))
		if violation != nil || err != nil {
			return violation, err
		}
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	maps.DeleteFunc(t.unchecked, func(command uint32, _ int64) bool { return command >= cid })
	return nil, nil
}

// resumeCheckAt spares the next check the rows that have passed.
func (t *Table) resumeCheckAt(cid uint32, record int64) {
	for command, first := range t.unchecked {
		if command >= cid {
			t.unchecked[command] = max(first, record)
		}
	}
}

// LastUnchecked returns the newest command that has rows whose keys await their check.
func (t *Table) LastUnchecked() (cid uint32, ok bool) {
	for command := range t.unchecked {
		cid, ok = max(cid, command), true
	}
	return cid, ok
}

// An uncheckedRow is an inserted row without its data.
type uncheckedRow struct {
	row
	record int64
}

// An indexCheck has some unchecked rows, their keys in one index, and the stored rows
// that have those keys.
type indexCheck struct {
	index     *layout.Index
	keyer     *keyer
	rows      []uncheckedRow
	keys      [][]slrq.Key
	fromStore [][]candidate
}

// checkRecords checks the inserted rows from one record up to another. Looking at the
// other writers and counting as checked are one step, so two rows cannot both pass.
func (t *Table) checkRecords(ctx context.Context, cid uint32, from, to int64) (first *Violation, _ error) {
	checks, generation, err := t.prepareChecks(ctx, cid, from, to)
	if err != nil {
		return nil, err
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	for _, check := range checks {
		violation, err := t.checkIndex(check, cid, generation)
		if err != nil {
			return nil, err
		}
		if violation != nil && (first == nil || violation.record < first.record) {
			first = violation
		}
	}
	t.withdrawn = withdrawal{}
	if first != nil {
		to = first.record
		t.withdrawn = withdrawal{from: first.record, to: t.inserted.Len()}
	}
	t.resumeCheckAt(cid, to)
	return first, nil
}

func (t *Table) prepareChecks(ctx context.Context, cid uint32, from, to int64) (checks []indexCheck, generation int64, err error) {
	for _, index := range t.shape.Indexes {
		if !t.shape.ChecksKeys(index) {
			continue
		}
		check := indexCheck{index: index, keyer: t.keyerOf(index)}
		if err := t.indexLoads(ctx, check.keyer); err != nil {
			return nil, 0, err
		}
		if check.rows, check.keys, err = t.uncheckedKeys(check.keyer, cid, from, to); err != nil {
			return nil, 0, err
		}
		if len(check.rows) > 0 {
			checks = append(checks, check)
		}
	}
	if len(checks) == 0 {
		return nil, 0, nil
	}
	v, err := t.version(ctx, latest(t.tx.Epoch), true)
	for i := 0; i < len(checks) && err == nil; i++ {
		checks[i].fromStore, err = t.storedWithKeys(ctx, v, checks[i].index, checks[i].keys)
	}
	return checks, v.generation(), err
}

func (t *Table) checkIndex(check indexCheck, cid uint32, generation int64) (*Violation, error) {
	for i, r := range check.rows {
		others, err := t.liveWithKeys(check.keyer, check.keys[i], check.fromStore[i], generation)
		if err != nil {
			return nil, err
		}
		for _, other := range others {
			// A later row that has not been checked finds this row in its own check. A row
			// that has had to wait goes to the back of the line.
			isLater := other.order > r.order && (other.inserter == t || !t.withdrawn.has(r.record))
			if other.id == r.id || isLater && t.awaitsCheck(other, cid) || t.isWithdrawn(other, check.index) {
				continue
			}
			return &Violation{Index: check.index.OID, TID: numberOf(r.id), WaitFor: other.waitFor, record: r.record}, nil
		}
	}
	return nil, nil
}

// awaitsCheck reports whether a row is still to be checked: by its own transaction, or
// by the check of the given command that is under way.
func (t *Table) awaitsCheck(c candidate, cid uint32) bool {
	return c.isUnchecked() && (c.inserter != t || c.Cid >= cid)
}

func (c *candidate) isUnchecked() bool {
	if c.inserter == nil || c.checked {
		return false
	}
	first, waiting := c.inserter.unchecked[c.Cid]
	return waiting && c.record >= first
}

// A withdrawal is the inserted rows of a transaction that is waiting for a unique key.
// Other transactions do not wait for these rows, or the key's holder would deadlock with
// them when it used the key again. A B-tree likewise has no entry for a row that waits.
type withdrawal struct {
	from, to int64 // records
	// index is the OID of the index that the engine is checking, or 0 for [Table.CheckKeys].
	index uint32
}

func (w withdrawal) has(record int64) bool { return w.from <= record && record < w.to }

// isWithdrawn reports whether a row is another transaction's, and does not yet hold its key in an index.
func (t *Table) isWithdrawn(c candidate, index *layout.Index) bool {
	if c.inserter == nil || c.inserter == t || !c.inserter.withdrawn.has(c.record) {
		return false
	}
	if c.inserter.withdrawn.index == 0 {
		return t.shape.ChecksKeys(index) && c.isUnchecked()
	}
	return c.inserter.withdrawn.index == index.OID
}

// withdraw withdraws the inserted rows from a TID on. With any other TID it ends a withdrawal.
func (t *Table) withdraw(index *layout.Index, from TID) {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	t.withdrawn = withdrawal{}
	if record, ok := t.recordOf(from); ok {
		t.withdrawn = withdrawal{from: record, to: t.inserted.Len(), index: index.OID}
	}
}

func (t *Table) uncheckedKeys(k *keyer, cid uint32, from, to int64) (rows []uncheckedRow, keys [][]slrq.Key, _ error) {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	for record := from; record < to; record++ {
		r, err := rowAt(&t.inserted, record)
		if err != nil {
			return nil, nil, err
		}
		_, waiting := t.unchecked[r.Cid]
		if r.checked || r.Cid < cid || !waiting {
			continue
		}
		live, err := t.isLive(&candidate{row: r, inserter: t})
		if err != nil {
			return nil, nil, err
		}
		if !live {
			continue
		}
		if _, err := k.compute(t, r.id, r.data, 0); err != nil {
			return nil, nil, err
		}
		if !slices.ContainsFunc(k.keys, slrq.Key.IsNull) {
			r.data = nil
			rows, keys = append(rows, uncheckedRow{r, record}), append(keys, slices.Clone(k.keys))
		}
	}
	return rows, keys, nil
}
