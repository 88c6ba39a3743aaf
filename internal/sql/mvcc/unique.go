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
	for next < t.inserted.Len() {
		end := min(next+checkBatch, t.inserted.Len())
		var first *Violation
		for _, index := range t.shape.Indexes {
			if !t.shape.ChecksKeys(index) {
				continue
			}
			violation, err := t.checkIndex(ctx, index, cid, next, end)
			if err != nil {
				return nil, err
			}
			if violation != nil && (first == nil || violation.record < first.record) {
				first = violation
			}
		}
		if first != nil {
			t.resumeCheckAt(cid, first.record)
			return first, nil
		}
		next = end
	}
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

// checkIndex checks one index for the inserted rows from one record up to another.
func (t *Table) checkIndex(ctx context.Context, index *layout.Index, cid uint32, from, to int64) (*Violation, error) {
	k := t.keyerOf(index)
	rows, keys, err := t.uncheckedKeys(k, cid, from, to)
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	v, err := t.version(ctx, latest(t.tx.Epoch), true)
	if err != nil {
		return nil, err
	}
	fromStore, err := t.storedWithKeys(ctx, v, index, keys)
	if err != nil {
		return nil, err
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	for i, r := range rows {
		others, err := t.liveWithKeys(k, keys[i], fromStore[i], v.generation())
		if err != nil {
			return nil, err
		}
		for _, other := range others {
			// A later row that has not been checked finds this row in its own check.
			if other.id == r.id || other.order > r.order && t.awaitsCheck(other, cid) {
				continue
			}
			return &Violation{Index: index.OID, TID: numberOf(r.id), WaitFor: other.waitFor, record: r.record}, nil
		}
	}
	return nil, nil
}

// awaitsCheck reports whether a row is still to be checked: by its own transaction, or
// by the check of the given command that is under way.
func (t *Table) awaitsCheck(c candidate, cid uint32) bool {
	if c.inserter == nil || c.inserter.hasCommitted() || c.checked {
		return false
	}
	_, waiting := t.unchecked[c.Cid]
	return c.inserter != t || waiting && c.Cid >= cid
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
