package mvcc

// Stored rows arrive in the order of an index, which shows the ranks of that index's
// columns. This file puts them in an order that shows nothing of the values.

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// A small result, and any result from a small table, comes in the order of insertion,
// as it does from a plaintext table.
const (
	smallResultRows  = 1000
	smallTableRows   = 1 << 14
	smallResultBytes = 8 << 20
)

// reorder sorts a small result by row number, and leaves a larger one as it is. It
// shuffles a larger one whose rows may get new numbers, because ctid shows those numbers
// to a role that row security keeps from the other rows. With HideOrder it shuffles any result.
func (c *Cursor) reorder(rows source, pool *spill.Pool, tableRows int64, scan Scan) source {
	maxRows := smallResultRows
	if tableRows <= smallTableRows {
		maxRows = smallTableRows
	}
	compare := func(a, b Row) int { return cmp.Compare(numberOf(a.ID), numberOf(b.ID)) }
	if scan.HideOrder {
		compare = func(a, b Row) int { return bytes.Compare(a.ID[:], b.ID[:]) }
	}
	return lazily(func() (source, error) {
		var first []Row
		for size := 0; len(first) <= maxRows && size <= smallResultBytes; {
			r, ok, err := rows()
			if err != nil {
				return nil, err
			}
			if !ok {
				slices.SortFunc(first, compare)
				return fromList(first), nil
			}
			r.Data = slices.Clone(r.Data)
			first = append(first, r)
			size += len(r.Data)
		}
		all := fromList(first).then(rows)
		if !scan.HideOrder && !scan.ForWrite && !scan.ForRewrite {
			return all, nil
		}
		c.arena = pool.NewArena()
		return shuffle(all, c.arena)
	})
}

// shuffle returns rows in the order of their ids, whose first bytes look random. It
// deals the rows out by the first byte, and so sorts only a small part at a time.
func shuffle(rows source, arena *spill.Arena) (source, error) {
	piles := make([]spill.Log, 256)
	for {
		r, ok, err := rows()
		if err != nil {
			return nil, err
		}
		if !ok {
			break
		}
		if err := piles[r.ID[0]].Append(arena, r.ID[:], r.Data); err != nil {
			return nil, err
		}
	}
	var sorted [][]byte
	return func() (_ Row, _ bool, err error) {
		for len(sorted) == 0 {
			if len(piles) == 0 {
				return Row{}, false, nil
			}
			if sorted, err = sortedRecords(piles[0]); err != nil {
				return Row{}, false, err
			}
			piles = piles[1:]
		}
		record := sorted[0]
		sorted = sorted[1:]
		return Row{ID: stored.RowID(record), Data: record[len(stored.RowID{}):]}, true, nil
	}, nil
}

func sortedRecords(log spill.Log) ([][]byte, error) {
	var records [][]byte
	next := recordsOf(log)
	for {
		record, err := next()
		if record == nil {
			slices.SortFunc(records, bytes.Compare)
			return records, err
		}
		records = append(records, record)
	}
}
