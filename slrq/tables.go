package slrq

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// MaxRangeColumns is the most range columns of a table.
const MaxRangeColumns = index.MaxDims

const (
	maxNameSize = 1024
	maxMetaSize = 1 << 20
	maxLeafSize = 8192
	maxTables   = 10000
	// leafBuckets is the default leaf size, in buckets. For two range columns it
	// makes m = 304, where the paper has 300.
	leafBuckets = 8
)

// A TableSpec describes a table. The DSP learns its numbers, but not its Name or Meta.
type TableSpec struct {
	Name string
	// RangeColumns is the number of keys in a row: 1 to MaxRangeColumns.
	RangeColumns int
	// BucketSize is the paper's b: 2 to 256. The default fills whole ciphertexts.
	BucketSize int
	// LeafSize is the paper's m: BucketSize to 8192. The default is 8 buckets.
	LeafSize int
	// Meta is for the caller's schema. It may have up to 1 MiB.
	Meta []byte
}

// TableInfo describes a table as a transaction sees it.
type TableInfo struct {
	TableSpec
	// ID is random, and stays the same for as long as the table lives.
	ID   string
	Rows int64
	// Bytes is the committed size at the DSP, and IndexBytes the part of it that
	// is not sealed rows: the index and all padding.
	Bytes, IndexBytes int64
	// KeyID is the [Keys.ID] of the key that the table is under.
	KeyID string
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
	inserts, deletes := v.net()
	info := TableInfo{TableSpec: v.now, ID: hex.EncodeToString(v.id[:]), Rows: int64(len(inserts)), KeyID: keyID(tx.client.ring[0].Public)}
	info.Meta = bytes.Clone(info.Meta)
	if v.stored != nil {
		info.Bytes, info.IndexBytes = v.stored.Size()
		info.KeyID = keyID(v.stored.Key)
	}
	if !v.replaces() {
		info.Rows += v.stored.Rows - int64(len(table.IDs(deletes)))
	}
	return info
}

// CreateTable makes an empty table.
func (tx *Tx) CreateTable(ctx context.Context, spec TableSpec) error {
	if spec.RangeColumns < 1 || spec.RangeColumns > MaxRangeColumns {
		return fmt.Errorf("%w: a table has 1 to %d range columns, not %d", ErrInvalid, MaxRangeColumns, spec.RangeColumns)
	}
	if spec.BucketSize == 0 {
		spec.BucketSize = protocol.BucketSizeFor(tx.client.ring[0].Public, spec.RangeColumns)
		if spec.LeafSize >= 2 {
			spec.BucketSize = min(spec.BucketSize, spec.LeafSize)
		}
	}
	spec.LeafSize = cmp.Or(spec.LeafSize, leafBuckets*spec.BucketSize)
	switch {
	case spec.BucketSize < 2 || spec.BucketSize > layout.MaxBucketSize:
		return fmt.Errorf("%w: the bucket size is 2 to %d, not %d", ErrInvalid, layout.MaxBucketSize, spec.BucketSize)
	case spec.LeafSize < spec.BucketSize || spec.LeafSize > maxLeafSize:
		return fmt.Errorf("%w: the leaf size is from the bucket size, %d, to %d, not %d", ErrInvalid, spec.BucketSize, maxLeafSize, spec.LeafSize)
	}
	ch := change{id: layout.NewID(), now: spec, created: true}
	return tx.label(ctx, ch, spec.Name, spec.Meta)
}

// AlterTable gives a table a name, which may be the one it has, and a new Meta.
// Transactions that write rows under the old Meta and commit later get [ErrConflict].
func (tx *Tx) AlterTable(ctx context.Context, name, newName string, meta []byte) error {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return err
	}
	v.altered = true
	return tx.label(ctx, v.change, newName, meta)
}

func (tx *Tx) label(ctx context.Context, ch change, name string, meta []byte) error {
	entries, err := tx.catalog(ctx)
	switch {
	case err != nil:
		return err
	case name == "":
		return fmt.Errorf("%w: a table needs a name", ErrInvalid)
	case len(name) > maxNameSize || len(meta) > maxMetaSize:
		return fmt.Errorf("%w: a table's name may have %d bytes, and its schema %d", ErrLimit, maxNameSize, maxMetaSize)
	case slices.ContainsFunc(entries, func(e table.Entry) bool { return e.Name == name && e.ID != ch.id }):
		return fmt.Errorf("%w: %q", ErrTableExists, name)
	case !ch.altered && len(entries) >= maxTables:
		return fmt.Errorf("%w: there may be %d tables", ErrLimit, maxTables)
	}
	ch.now.Name, ch.now.Meta = name, bytes.Clone(meta)
	tx.record(ch)
	return nil
}

// DropTable removes a table.
func (tx *Tx) DropTable(ctx context.Context, name string) error { return tx.empty(ctx, name, true) }

// Truncate removes all rows of a table, also those that others commit before this
// transaction does.
func (tx *Tx) Truncate(ctx context.Context, table string) error { return tx.empty(ctx, table, false) }

func (tx *Tx) empty(ctx context.Context, name string, drop bool) error {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return err
	}
	tx.bytes -= memoryOf(v.inserts) + memoryOf(v.deletes)
	v.truncated, v.dropped, v.inserts, v.deletes = true, drop, nil, nil
	tx.record(v.change)
	return nil
}
