package stored

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/slrq"
)

var errLookupsClosed = fmt.Errorf("%w: the lookups have been closed", slrq.ErrInvalid)

// Lookups serves many small reads of one statement. It fetches leaves and keeps them, in
// memory within the store's pool and otherwise sealed on disk. Once the fetches have cost
// a quarter of what the rest of the index would, it downloads that.
//
// An oblivious table is read by one private retrieval for each lookup, or whole, and single
// leaves are never kept.
//
// A Lookups is not safe for concurrent use, but any number of its Rows may be open, also
// after Close. It holds the table's snapshot until Close.
type Lookups struct {
	table *Table
	cache *retrieve.Lookups // nil after Close
}

// NewLookups returns lookups that have read nothing yet. The caller must close them.
func (t *Table) NewLookups() *Lookups {
	store := t.snap.store
	t.snap.Retain()
	return &Lookups{table: t, cache: store.clouds.NewLookups(store.owner.Oblivious, t.version)}
}

// Read returns the rows in the boxes, in no order, and like Table.Read perhaps more. Boxes
// that narrow no index download the whole table, once. If no cloud was asked, the
// Strategy in the Stats is slrq.None.
func (l *Lookups) Read(ctx context.Context, boxes []slrq.Box) (*Rows, error) {
	if l.cache == nil {
		return nil, errLookupsClosed
	}
	sought, err := lib.Boxes(boxes, l.table.Keys)
	if err != nil {
		return nil, err
	}
	found, err := l.cache.Read(ctx, sought)
	if err != nil {
		return nil, l.table.explain(ctx, err)
	}
	return &Rows{&localRows{ctx: ctx, found: found}}, nil
}

// FindKeys visits each row that has one of the keys in an index, with the key's place in
// keys. A key has the values of the index's Columns and then of its Also. One that has a
// NULL matches no row. The clouds get one request at most. data lasts for the visit.
func (l *Lookups) FindKeys(ctx context.Context, index int, keys [][]slrq.Key, visit func(which int, id RowID, data []byte) error) error {
	switch {
	case l.cache == nil:
		return errLookupsClosed
	case index < 0 || index >= len(l.table.Indexes):
		return fmt.Errorf("%w: the table has no index %d", slrq.ErrInvalid, index)
	}
	width := len(l.table.Indexes[index].Columns) + len(l.table.Indexes[index].Also)
	places, sought := make([]int, 0, len(keys)), make([][]string, 0, len(keys))
	values := make([]string, 0, len(keys)*width)
	for which, key := range keys {
		if len(key) != width {
			return fmt.Errorf("%w: a key has %d values, and its index %d", slrq.ErrInvalid, len(key), width)
		}
		if slices.ContainsFunc(key, slrq.Key.IsNull) {
			continue
		}
		for _, value := range key {
			values = append(values, lib.StoredKey(value))
		}
		places, sought = append(places, which), append(sought, values[len(values)-width:])
	}
	err := l.cache.Find(ctx, index, sought, func(which int, id RowID, data []byte) error {
		return visit(places[which], id, data)
	})
	return l.table.explain(ctx, err)
}

// Pad makes the number of an oblivious table's retrievals so far a power of two. Call it
// as soon as a statement ends, so that nothing sets the padding apart from the real ones.
func (l *Lookups) Pad() {
	if l.cache != nil {
		l.cache.Pad()
	}
}

// Close frees the cache. On an oblivious table it first pads the number of retrievals to
// a power of two. It may be called more than once.
func (l *Lookups) Close() {
	if l.cache == nil {
		return
	}
	l.cache.Close()
	l.cache = nil
	l.table.snap.Release()
}

// localRows are those of a lookup, which needs the clouds no more.
type localRows struct {
	ctx    context.Context
	found  *retrieve.Cursor
	id     RowID
	data   []byte
	count  int
	err    error
	closed bool
}

func (r *localRows) Next() bool {
	if r.closed {
		return false
	}
	row, data, err := r.found.Next(r.ctx)
	if err != nil {
		if !errors.Is(err, io.EOF) {
			r.err = err
		}
		r.Close()
		return false
	}
	r.id, r.data = row.ID, data
	r.count++
	return true
}

func (r *localRows) ID() RowID { return r.id }

func (r *localRows) Data() []byte { return r.data }

func (r *localRows) Err() error { return r.err }

func (r *localRows) Close() {
	if !r.closed {
		r.closed = true
		r.found.Close()
	}
}

func (r *localRows) Stats() slrq.Stats {
	stats := lib.Stats(r.found.Plan, r.found.Cost)
	stats.Rows = r.count
	return stats
}
