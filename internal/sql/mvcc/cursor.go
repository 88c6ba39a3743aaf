package mvcc

import (
	"context"
	"errors"
	"io"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Row is a row version as a cursor returns it.
type Row struct {
	ID stored.RowID
	// TID is set only if the read asked for it.
	TID TID
	// Cmin is the command that inserted the row, if this transaction did.
	Cmin uint32
	// WaitFor is set by [Table.ReadConflicts]. It is the open transaction that is
	// inserting or removing the row, or 0.
	WaitFor uint32
	// Data is in stored form, and valid until the next row.
	Data []byte
}

// A source returns one row after another, and false at the end.
type source func() (Row, bool, error)

// A Cursor is a stream of rows. It is not safe for concurrent use.
type Cursor struct {
	next source
	// Plan says how the clouds are asked.
	Plan slrq.Stats
	// Detached says that Next may run beside the transaction's goroutine.
	Detached bool
	// Count is the number of rows, if the read has asked for nothing else.
	Count int64

	rows  *stored.Rows // nil if no cloud is asked
	arena *spill.Arena // nil unless the cursor has had to hold all its rows
}

var noCloud = slrq.Stats{Strategy: slrq.None, DSPSaw: "nothing", DAPSaw: "nothing"}

// Next returns the next row, or false at the end.
func (c *Cursor) Next() (Row, bool, error) { return c.next() }

// Close stops the clouds' work, and returns what the read has cost. It may be called
// more than once.
func (c *Cursor) Close() slrq.Stats {
	if c.arena != nil {
		c.arena.Release()
		c.arena = nil
	}
	if c.rows == nil {
		return c.Plan
	}
	c.rows.Close()
	if c.Plan.Strategy != slrq.None {
		reason := c.Plan.Reason
		c.Plan = c.rows.Stats()
		c.Plan.Reason = reason
	}
	c.rows = nil
	return c.Plan
}

func noRows() (Row, bool, error) { return Row{}, false, nil }

func fromStore(rows *stored.Rows) source {
	return func() (Row, bool, error) {
		if !rows.Next() {
			return Row{}, false, rows.Err()
		}
		return Row{ID: rows.ID(), Data: rows.Data()}, true, nil
	}
}

func fromList(rows []Row) source {
	return func() (Row, bool, error) {
		if len(rows) == 0 {
			return Row{}, false, nil
		}
		first := rows[0]
		rows = rows[1:]
		return first, true, nil
	}
}

// recordsOf returns a function that gives a log's records, and nil at the end.
func recordsOf(log spill.Log) func() ([]byte, error) {
	reader := log.Read(spill.Mark{})
	var batch [][]byte
	return func() (_ []byte, err error) {
		for len(batch) == 0 {
			batch, err = reader.Next()
			if errors.Is(err, io.EOF) {
				return nil, nil
			}
			if err != nil {
				return nil, err
			}
		}
		record := batch[0]
		batch = batch[1:]
		return record, nil
	}
}

// then returns the rows of s, and then the rows of more.
func (s source) then(more source) source {
	current, switched := s, false
	return func() (Row, bool, error) {
		r, ok, err := current()
		if ok || err != nil || switched {
			return r, ok, err
		}
		current, switched = more, true
		return current()
	}
}

// where returns the rows that keep accepts. keep may complete the row.
func (s source) where(ctx context.Context, keep func(*Row) (bool, error)) source {
	const rowsBetweenCancelChecks = 1024
	var r Row
	return func() (_ Row, ok bool, err error) {
		for skipped := 1; ; skipped++ {
			if r, ok, err = s(); !ok || err != nil {
				return Row{}, false, err
			}
			if ok, err = keep(&r); ok || err != nil {
				return r, err == nil, err
			}
			if skipped%rowsBetweenCancelChecks == 0 && ctx.Err() != nil {
				return Row{}, false, ctx.Err()
			}
		}
	}
}

// lazily calls open when the first row is asked for.
func lazily(open func() (source, error)) source {
	var opened source
	return func() (_ Row, _ bool, err error) {
		if opened == nil {
			if opened, err = open(); err != nil {
				return Row{}, false, err
			}
		}
		return opened()
	}
}
