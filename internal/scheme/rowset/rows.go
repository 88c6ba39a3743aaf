package rowset

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
)

// Rows are rows that need not fit in memory, and can be gone through many times. The
// zero Rows has none.
type Rows struct {
	Count int64
	Bytes int64 // of their bodies, or more
	open  func() func() ([]Row, error)
}

// Of returns rows that are in memory.
func Of(rows ...Row) Rows {
	all := Rows{Count: int64(len(rows)), open: func() func() ([]Row, error) {
		rest := rows
		return func() (batch []Row, _ error) {
			if batch, rest = slices.Clone(rest), nil; len(batch) == 0 {
				return nil, io.EOF
			}
			return batch, nil
		}
	}}
	for _, r := range rows {
		all.Bytes += int64(len(r.Body))
	}
	return all
}

// Open returns a function that gives the next batch, which may be empty, or io.EOF. A
// batch lasts until the next call. Its bodies may be kept, but not changed.
func (rows Rows) Open() func() ([]Row, error) {
	if rows.Count == 0 {
		return func() ([]Row, error) { return nil, io.EOF }
	}
	return rows.open()
}

// Each visits the rows in order.
func (rows Rows) Each(ctx context.Context, visit func(Row) error) error {
	for next := rows.Open(); ctx.Err() == nil; {
		batch, err := next()
		for i := 0; i < len(batch) && err == nil; i++ {
			err = visit(batch[i])
		}
		switch {
		case len(batch) == 0 && errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
	}
	return ctx.Err()
}

// Without returns the rows that gone does not name. It leaves Count to the caller.
func (rows Rows) Without(gone func(RowID) (bool, error)) Rows {
	all := rows
	rows.open = func() func() ([]Row, error) {
		next := all.Open()
		return func() ([]Row, error) {
			batch, err := next()
			kept := batch[:0]
			for _, r := range batch {
				if skip, err := gone(r.ID); err != nil {
					return nil, err
				} else if !skip {
					kept = append(kept, r)
				}
			}
			return kept, err
		}
	}
	return rows
}

// Narrow applies [Row.Narrow] to each row.
func (rows Rows) Narrow(keys, first int) Rows {
	if first == keys {
		return rows
	}
	return Rows{rows.Count, rows.Bytes, func() func() ([]Row, error) {
		next := rows.Open()
		return func() ([]Row, error) {
			batch, err := next()
			for i, r := range batch {
				batch[i] = r.Narrow(keys, first)
			}
			return batch, err
		}
	}}
}

// Then returns rows followed by more.
func (rows Rows) Then(more Rows) Rows {
	return Rows{rows.Count + more.Count, rows.Bytes + more.Bytes, func() func() ([]Row, error) {
		first, second := rows.Open(), more.Open()
		return func() ([]Row, error) {
			if batch, err := first(); !errors.Is(err, io.EOF) {
				return batch, err
			}
			return second()
		}
	}}
}

// A Log is a spill.Log of rows.
type Log struct{ spill.Log }

// Add appends a copy of a row.
func (l *Log) Add(a *spill.Arena, r Row) error { return l.Append(a, r.ID[:], r.Body) }

// Rows returns the log's rows.
func (l Log) Rows() Rows { return l.Since(Log{}) }

// Since returns the rows that l has gained over an earlier copy.
func (l Log) Since(earlier Log) Rows {
	count := l.Len() - earlier.Len()
	return Rows{count, l.Bytes() - earlier.Bytes() - count*int64(len(RowID{})), func() func() ([]Row, error) {
		reader := l.Read(earlier.End())
		var batch []Row
		return func() ([]Row, error) {
			records, err := reader.Next()
			batch = batch[:0]
			for _, record := range records {
				batch = append(batch, Row{RowID(record), record[len(RowID{}):]})
			}
			return batch, err
		}
	}}
}

// IDs are a spill.Set of rows' IDs.
type IDs struct{ spill.Set }

// setKey puts the bytes of an ID that vary most first.
func setKey(id RowID) (key [16]byte) {
	copy(key[:], id[:4])
	copy(key[4:], id[8:])
	copy(key[8:], id[4:8])
	return key
}

// Has reports whether the set has an ID.
func (s IDs) Has(id RowID) (bool, error) {
	if s.Empty() {
		return false, nil
	}
	var room [1][12]byte
	found, err := s.Find(room[:0], setKey(id))
	return len(found) > 0, err
}

// With returns s and the rows' IDs.
func (s IDs) With(ctx context.Context, a *spill.Arena, rows Rows) (IDs, error) {
	const batch = 1 << 15
	pairs := make([]spill.Pair, 0, min(rows.Count, batch))
	err := rows.Each(ctx, func(r Row) (err error) {
		if pairs = append(pairs, spill.Pair{Key: setKey(r.ID)}); len(pairs) == batch {
			s.Set, err = s.Set.With(a, pairs)
			pairs = pairs[:0]
		}
		return err
	})
	if err == nil {
		s.Set, err = s.Set.With(a, pairs)
	}
	return s, err
}
