package slrq

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/scheme/writeset"
)

const (
	// MaxRangeColumns is the most keys that one index can search by.
	MaxRangeColumns = index.MaxDims
	// MaxKeys is the most keys in a row.
	MaxKeys = 64
	// MaxIndexes is the most indexes of a table.
	MaxIndexes = 8

	maxNameSize = 1024
	maxMetaSize = 1 << 20
	maxLeafSize = 8192
	maxTables   = owner.MaxTables
	maxCounters = 2048
)

// A TableSpec describes a table. The DSP learns each index's sizes and number of
// searchable keys, but no name, and not Meta.
type TableSpec struct {
	Name string
	// RangeColumns is the number of keys in a row: 0 to MaxKeys.
	RangeColumns int
	// BucketSize is the paper's b: 2 to 256. The default fills whole ciphertexts.
	BucketSize int
	// LeafSize is the paper's m: BucketSize to 8192. The default is 8 buckets.
	LeafSize int
	// Meta is for the caller's schema. It may have up to 1 MiB.
	Meta []byte
	// Indexes has up to MaxIndexes. Nil means one over all the keys, of which there
	// are then at most MaxRangeColumns. A table with no index can only be scanned.
	Indexes []Index
	// Oblivious makes a table whose reads and writes show neither cloud where they fall.
	// It has no buckets, and pays no heed to BucketSize and LeafSize.
	Oblivious bool
}

// An Index is an SLS-index, with its own sealed copy of the rows.
type Index struct {
	Name string
	// Columns are places in [Row.Keys]. The first MaxRangeColumns can be searched by.
	Columns []int
	// Unique forbids two rows whose keys are equal in all of Columns and Also, unless
	// one of those is NULL. Whole keys are compared, however long.
	Unique bool
	// Also are further keys that count for Unique alone.
	Also []int
}

// TableInfo describes a table as a transaction sees it.
type TableInfo struct {
	TableSpec
	// ID is random, and stays the same for as long as the table lives.
	ID   string
	Rows int64
	// Bytes is the committed size at the DSP, and IndexBytes the part of it that
	// is not one copy of the sealed rows: the indexes and all padding.
	Bytes, IndexBytes int64
	// KeyID is the [Keys.ID] of the key that the table is under.
	KeyID string
	// BytesByIndex has the committed size of each of Indexes, with its copy of the rows.
	BytesByIndex []int64
	// Counters are set by [Tx.Raise].
	Counters map[string]int64
}

// Tables lists the tables, by name.
func (tx *Tx) Tables(ctx context.Context) ([]TableInfo, error) {
	entries, err := tx.catalog(ctx)
	if err != nil {
		return nil, err
	}
	infos := make([]TableInfo, len(entries))
	for i, e := range entries {
		v, err := tx.view(ctx, e)
		if err != nil {
			return nil, fmt.Errorf("table %q: %w", e.Name, err)
		}
		infos[i] = tx.info(v)
	}
	slices.SortFunc(infos, func(a, b TableInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}

// Table describes one table.
func (tx *Tx) Table(ctx context.Context, name string) (TableInfo, error) {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return TableInfo{}, err
	}
	return tx.info(v), nil
}

func (tx *Tx) info(v view) TableInfo {
	s := v.Now
	info := TableInfo{
		TableSpec: TableSpec{s.Name, s.Keys, s.BucketSize, s.LeafSize, bytes.Clone(s.Meta), copyIndexes[Index](s.Indexes), s.Oblivious},
		ID:        hex.EncodeToString(v.ID[:]), Rows: v.rows(), KeyID: keyID(tx.client.ring[0].Public),
		BytesByIndex: make([]int64, len(s.Indexes)), Counters: map[string]int64{},
	}
	if t := v.committed; t != nil {
		info.Bytes, info.IndexBytes = t.Size()
		info.KeyID = keyID(t.Key.Public)
		maps.Copy(info.Counters, t.Counters)
		for i := 0; i < len(s.Indexes) && !v.Reshaped; i++ {
			info.BytesByIndex[i] = t.IndexSize(i)
		}
	}
	for counter, value := range tx.raises {
		if old, ok := info.Counters[counter.Name]; counter.Table == v.ID && (!ok || value > old) {
			info.Counters[counter.Name] = value
		}
	}
	return info
}

// copyIndexes copies a list deeply, and keeps nil apart from empty.
func copyIndexes[To, From Index | table.Index](from []From) []To {
	if from == nil {
		return nil
	}
	to := make([]To, len(from))
	for i := range from {
		x := Index(from[i])
		x.Columns, x.Also = slices.Clone(x.Columns), slices.Clone(x.Also)
		to[i] = To(x)
	}
	return to
}

// schemaOf checks a spec's numbers and indexes against this package's limits.
func (c *Client) schemaOf(spec TableSpec) (table.Schema, error) {
	return c.schemaWithin(spec, MaxKeys, MaxIndexes)
}

func (c *Client) schemaWithin(spec TableSpec, maxKeys, maxIndexes int) (table.Schema, error) {
	s := table.Schema{Keys: spec.RangeColumns, Indexes: copyIndexes[table.Index](spec.Indexes), Oblivious: spec.Oblivious, BucketSize: spec.BucketSize, LeafSize: spec.LeafSize}
	switch {
	case s.Indexes == nil && (s.Keys < 0 || s.Keys > MaxRangeColumns):
		return s, fmt.Errorf("%w: an index has up to %d range columns, not %d", ErrInvalid, MaxRangeColumns, s.Keys)
	case s.Keys < 0 || s.Keys > maxKeys:
		return s, fmt.Errorf("%w: a row has up to %d keys, not %d", ErrInvalid, maxKeys, s.Keys)
	case len(s.Indexes) > maxIndexes:
		return s, fmt.Errorf("%w: a table may have %d indexes", ErrLimit, maxIndexes)
	}
	for _, x := range s.Indexes {
		outside := slices.ContainsFunc(slices.Concat(x.Columns, x.Also), func(column int) bool { return column < 0 || column >= s.Keys })
		if outside || len(x.Columns) == 0 || max(len(x.Columns), len(x.Also)) > maxKeys || len(x.Name) > maxNameSize {
			return s, fmt.Errorf("%w: an index has 1 to %d columns, each a place among the row's %d keys, and a name of up to %d bytes", ErrInvalid, maxKeys, s.Keys, maxNameSize)
		}
	}
	for _, x := range s.Stored() {
		switch p := s.Params(c.ring[0], x); {
		case p.BucketSize < 2 || p.BucketSize > layout.MaxBucketSize:
			return s, fmt.Errorf("%w: the bucket size is 2 to %d, not %d", ErrInvalid, layout.MaxBucketSize, p.BucketSize)
		case p.LeafSize < p.BucketSize || p.LeafSize > maxLeafSize:
			return s, fmt.Errorf("%w: the leaf size is from the bucket size, %d, to %d, not %d", ErrInvalid, p.BucketSize, maxLeafSize, p.LeafSize)
		case s.Indexes == nil: // with one index, the defaults are the table's
			s.BucketSize, s.LeafSize = p.BucketSize, p.LeafSize
		}
	}
	return s, nil
}

// CreateTable makes an empty table.
func (tx *Tx) CreateTable(ctx context.Context, spec TableSpec) (err error) {
	if err := tx.writable(); err != nil {
		return err
	}
	ch := owner.Change{ID: layout.NewID(), Created: true}
	if ch.Now.Schema, err = tx.client.schemaOf(spec); err == nil {
		err = tx.label(ctx, &ch, spec.Name, spec.Meta)
	}
	if err == nil {
		tx.record(ch)
	}
	return err
}

// AlterTable gives a table a name, which may be the one it has, and a new Meta.
// Transactions that write rows under the old Meta and commit later get [ErrConflict].
func (tx *Tx) AlterTable(ctx context.Context, name, newName string, meta []byte) error {
	return tx.change(ctx, name, func(v *view) error {
		v.Altered = true
		return tx.label(ctx, &v.Change, newName, meta)
	})
}

// Reshape empties a table and gives it a new spec. It keeps its ID and its counters,
// and Rows and Views that are open still read the old rows. So to add an index or a key,
// open the rows, reshape, and insert them again. Commit fails with [ErrConflict] if
// another transaction changes the table after the snapshot that this call sees.
func (tx *Tx) Reshape(ctx context.Context, name string, spec TableSpec) error {
	return tx.change(ctx, name, func(v *view) error {
		schema, err := tx.client.schemaOf(spec)
		if err == nil && v.stored != nil {
			// These may be of an older snapshot, and the commit will no longer know them.
			err = tx.client.owner.CheckHeld(ctx, &v.Change, v.stored)
		}
		if err != nil {
			return err
		}
		if v.committed != nil && !v.Reshaped {
			v.Reshaped, v.Exclusive, v.Generation = true, true, v.committed.Generation
		}
		v.Altered, v.Truncated, v.Now.Schema, v.Writes = true, true, schema, writeset.Set{}
		return tx.label(ctx, &v.Change, spec.Name, spec.Meta)
	})
}

func (tx *Tx) label(ctx context.Context, ch *owner.Change, name string, meta []byte) error {
	entries, err := tx.catalog(ctx)
	err = cmp.Or(err, checkLabel(name, meta))
	switch {
	case err != nil:
		return err
	case slices.ContainsFunc(entries, func(e table.Entry) bool { return e.Name == name && e.ID != ch.ID }):
		return fmt.Errorf("%w: %q", ErrTableExists, name)
	case !ch.Altered && len(entries) >= maxTables:
		return fmt.Errorf("%w: there may be %d tables", ErrLimit, maxTables)
	}
	ch.Now.Name, ch.Now.Meta = name, bytes.Clone(meta)
	return nil
}

func checkLabel(name string, meta []byte) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: a table needs a name", ErrInvalid)
	case len(name) > maxNameSize || len(meta) > maxMetaSize:
		return fmt.Errorf("%w: a table's name may have %d bytes, and its schema %d", ErrLimit, maxNameSize, maxMetaSize)
	}
	return nil
}

// checkCounter fails if a table that has these counters cannot have the named one.
func checkCounter(counters map[string]int64, counter string) error {
	_, known := counters[counter]
	if len(counter) > maxNameSize || !known && len(counters) >= maxCounters {
		return fmt.Errorf("%w: a table may have %d counters, with names of %d bytes", ErrLimit, maxCounters, maxNameSize)
	}
	return nil
}

// DropTable removes a table.
func (tx *Tx) DropTable(ctx context.Context, name string) error { return tx.empty(ctx, name, true) }

// Truncate removes all rows of a table, also those that others commit before this
// transaction does.
func (tx *Tx) Truncate(ctx context.Context, table string) error { return tx.empty(ctx, table, false) }

func (tx *Tx) empty(ctx context.Context, name string, drop bool) error {
	return tx.change(ctx, name, func(v *view) error {
		v.Truncated, v.Dropped, v.Writes = true, drop, writeset.Set{}
		return nil
	})
}

// Raise makes one of a table's counters at least value, at the commit. It never
// conflicts. A counter is sealed, and lasts as long as its table.
func (tx *Tx) Raise(ctx context.Context, name, counter string, value int64) error {
	return tx.change(ctx, name, func(v *view) error {
		counters := tx.info(*v).Counters
		if err := checkCounter(counters, counter); err != nil {
			return err
		}
		old, known := counters[counter]
		if !known || value > old {
			raises := map[owner.Counter]int64{}
			maps.Copy(raises, tx.raises)
			raises[owner.Counter{Table: v.ID, Name: counter}], tx.raises = value, raises
		}
		return nil
	})
}
