package stored

import (
	"context"
	"encoding/hex"

	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Table is a table at one commit. It is safe for concurrent use, and nothing in it may
// be changed. Its fields outlast its snapshot, but its methods need that to be held.
type Table struct {
	ID, Name string
	Meta     []byte
	// Keys is the number of keys in a row.
	Keys int
	// StoredKeys is how many of those, from the first on, some index has. It is less than
	// Keys once the indexes that were built with the last keys have been dropped.
	StoredKeys int
	// Indexes is never nil. A table that slrq made with nil Indexes has one without a
	// name, over all its keys.
	Indexes              []slrq.Index
	Oblivious            bool
	BucketSize, LeafSize int

	// Bytes is the size at the DSP, with all indexes and padding.
	Rows, Bytes int64
	// Generation rises by one with each commit that writes rows or alters the table.
	// Rebuilds, counters and statistics leave it as it is.
	Generation int64
	Counters   map[string]int64

	snap    *Snapshot
	version *table.Table
}

func newTable(snap *Snapshot, name string, v *table.Table) *Table {
	t := &Table{
		ID: hex.EncodeToString(v.ID[:]), Name: name, Meta: v.Meta, Keys: v.Keys, StoredKeys: v.StoredKeys(), Indexes: []slrq.Index{},
		Oblivious: v.Oblivious, BucketSize: v.BucketSize, LeafSize: v.LeafSize,
		Rows: v.Rows(), Generation: v.Generation, Counters: v.Counters, snap: snap, version: v,
	}
	t.Bytes, _ = v.Size()
	for _, x := range v.Stored() {
		if len(x.Columns) > 0 {
			t.Indexes = append(t.Indexes, slrq.Index(x))
		}
	}
	return t
}

// Read returns the rows in the search's boxes, as slrq.Tx.Read does. An index that was
// built before the table gained a key cannot test that key, and so may return more rows.
// The Rows hold the snapshot until they are closed.
func (t *Table) Read(ctx context.Context, s slrq.Search) (*Rows, error) {
	rows, err := lib.Read(ctx, t.snap.store.client, t.snap.held, t.version, s)
	if err != nil {
		return nil, err
	}
	return &Rows{remoteRows{rows}}, nil
}

// Plan returns the Strategy, Index, Reason and Estimate that Read would have. It asks no
// cloud to search.
func (t *Table) Plan(ctx context.Context, s slrq.Search) (slrq.Stats, error) {
	return lib.Plan(ctx, t.snap.store.client, t.version, s)
}

// Edge is slrq.Tx.Edge for one of the table's keys.
func (t *Table) Edge(ctx context.Context, key int, top bool, rows int64) (slrq.Range, bool, error) {
	return lib.Edge(ctx, t.snap.store.client, t.version, key, top, rows)
}

// Statistics returns what Store.PutStatistics was last given, or nil. The bytes are
// fetched once and shared, so they must not be changed.
func (t *Table) Statistics(ctx context.Context) ([]byte, error) {
	data, err := t.version.ReadStatistics(ctx, t.snap.store.owner.DSP)
	return data, t.explain(ctx, err)
}

// explain tells a part that has been reclaimed from one that the DSP has lost.
func (t *Table) explain(ctx context.Context, err error) error {
	return t.snap.store.owner.WhyGone(ctx, t.version, err)
}

// Rows is a read's result, as a stream. It is not safe for concurrent use.
type Rows struct{ cursor }

type cursor interface {
	// Next moves to the next row. At the end, or on an error, it closes the Rows and
	// returns false.
	Next() bool
	// ID returns the ID of the row that Next moved to.
	ID() RowID
	// Data returns that row's data. It is valid until Next, and must not be changed.
	Data() []byte
	// Err returns the error that ended the rows early, if any.
	Err() error
	// Close ends the read. It may be called more than once.
	Close()
	// Stats returns the figures so far. They are final once the Rows are closed.
	Stats() slrq.Stats
}

// remoteRows come from the clouds as they are read.
type remoteRows struct{ *slrq.Rows }

func (r remoteRows) ID() RowID { return lib.RowID(r.Rows) }
