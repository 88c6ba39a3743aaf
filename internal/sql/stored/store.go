// Package stored is the committed rows of encrypted tables, as the SQL side reads and
// writes them. Unlike a slrq.Tx it keeps no uncommitted state: its caller chooses row IDs,
// holds its own writes, and hands them over in one Commit.
//
// Errors are those of package slrq.
package stored

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/bridge"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// MaxKeys is the most keys in a row.
	MaxKeys = table.MaxKeys
	// MaxIndexes is the most indexes of a table.
	MaxIndexes = table.MaxIndexes
	// MaxStatisticsSize is the most bytes of a table's statistics.
	MaxStatisticsSize = table.MaxStatisticsSize
)

// A RowID names a row. The caller chooses it: it is never zero, its first four bytes look
// random, and it is never used again, not even for a later version of the same row.
type RowID = rowset.RowID

// library is the code that this package shares with package slrq, which does not export it.
type library interface {
	// Parts returns a client's data owner and its way to the clouds.
	Parts(c *slrq.Client) (*owner.Owner, *retrieve.Clouds)
	// Read, Plan and Edge are those of a slrq.Tx that has written nothing, but may use any index.
	Read(ctx context.Context, c *slrq.Client, snap *owner.Snapshot, t *table.Table, s slrq.Search) (*slrq.Rows, error)
	Plan(ctx context.Context, c *slrq.Client, t *table.Table, s slrq.Search) (slrq.Stats, error)
	Edge(ctx context.Context, c *slrq.Client, t *table.Table, key int, top bool, rows int64) (slrq.Range, bool, error)
	// Stats describes a read that ran to its end.
	Stats(plan retrieve.Plan, cost retrieve.Cost) slrq.Stats
	// RowID returns the ID of the row that Next moved to.
	RowID(r *slrq.Rows) RowID
	// Boxes, StoredKey, AppendBody and Spec check their arguments and return the stored forms.
	Boxes(boxes []slrq.Box, keys int) (retrieve.Boxes, error)
	StoredKey(k slrq.Key) string
	AppendBody(body []byte, keys []slrq.Key, data []byte, wantKeys int) ([]byte, error)
	Spec(c *slrq.Client, spec slrq.TableSpec) (owner.Spec, error)
	// KeyOf is the inverse of StoredKey.
	KeyOf(stored []byte) slrq.Key
	// CheckCounter fails if a table that has these counters cannot have the named one.
	CheckCounter(counters map[string]int64, name string) error
	// Explain turns a commit's error into one of slrq's.
	Explain(err error) error
}

var lib = bridge.Library.(library)

// A Store is all tables of a client's DSP. It is safe for concurrent use.
type Store struct {
	client *slrq.Client
	owner  *owner.Owner
	clouds *retrieve.Clouds
}

// Open returns the store of a client, which it lasts as long as. It asks no cloud.
func Open(c *slrq.Client) *Store {
	o, clouds := lib.Parts(c)
	return &Store{client: c, owner: o, clouds: clouds}
}

// Pool returns the client's bound on memory, and its folder for what does not fit.
func (s *Store) Pool() *spill.Pool { return s.owner.Pool }

// RoundTrip returns how long a small call to the DSP has lately taken.
func (s *Store) RoundTrip() time.Duration { return s.clouds.Link.RoundTrip() }

// BytesPerSecond returns how fast large downloads from the DSP have lately come. Before
// the first, it is a guess from the round trip.
func (s *Store) BytesPerSecond() float64 { return s.clouds.Link.BytesPerSecond() }

// NewTableID returns an ID that no table has had.
func NewTableID() string {
	id := layout.NewID()
	return hex.EncodeToString(id[:])
}

func parseID(text string) (layout.ID, error) {
	id, err := hex.DecodeString(text)
	if err != nil || len(id) != len(layout.ID{}) || layout.ID(id) == (layout.ID{}) {
		return layout.ID{}, fmt.Errorf("%w: %.40q is not a table's ID", slrq.ErrInvalid, text)
	}
	return layout.ID(id), nil
}

func errNoTable(id string) error { return fmt.Errorf("%w: none has the ID %.40q", slrq.ErrNoTable, id) }

// PutStatistics replaces a table's statistics by data, which is sealed and padded to size
// bytes. It conflicts with no writer, and leaves the table's Generation as it is.
func (s *Store) PutStatistics(ctx context.Context, id string, data []byte, size int) error {
	tableID, err := parseID(id)
	switch {
	case err != nil:
		return errNoTable(id)
	case size > MaxStatisticsSize:
		return fmt.Errorf("%w: a table's statistics may have %d bytes", slrq.ErrLimit, MaxStatisticsSize)
	case len(data) > size:
		return fmt.Errorf("%w: the statistics are longer than their padded size", slrq.ErrInvalid)
	}
	err = s.owner.PutStatistics(ctx, tableID, data, size)
	if errors.Is(err, slrq.ErrConflict) { // only a drop conflicts
		return errNoTable(id)
	}
	return err
}

// Rebuild builds a table's indexes afresh, while reads and writes go on.
func (s *Store) Rebuild(ctx context.Context, id string) error {
	snap, err := s.Snapshot(ctx)
	if err != nil {
		return err
	}
	defer snap.Release()
	t, err := snap.Table(ctx, id)
	if err != nil {
		return err
	}
	return s.owner.Rebuild(ctx, t.Name, t.version)
}

// A Snapshot is all tables at one commit. While it has users, the DSP keeps what it needs.
// It is safe for concurrent use.
type Snapshot struct {
	store  *Store
	held   *owner.Snapshot
	tables sync.Map // *Table by its ID
}

// Snapshot returns the newest commit, for the price of one round trip. The caller must release it.
func (s *Store) Snapshot(ctx context.Context) (*Snapshot, error) {
	held, err := s.owner.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	return &Snapshot{store: s, held: held}, nil
}

// Retain adds a user, who must call Release.
func (s *Snapshot) Retain() { s.held.Retain() }

// Release removes a user.
func (s *Snapshot) Release() { s.held.Release() }

// RecentSnapshot is like [Store.Snapshot], but may lack what other clients have committed
// within the last moment. It has all that this client has seen, and usually costs no round trip.
func (s *Store) RecentSnapshot(ctx context.Context) (*Snapshot, error) {
	held, err := s.owner.RecentSnapshot(ctx)
	if err != nil {
		return nil, err
	}
	return &Snapshot{store: s, held: held}, nil
}

// Seq returns the number of the snapshot's commit. Each commit has the next number.
func (s *Snapshot) Seq() uint64 { return s.held.Seq }

// Table returns the table with an ID, or slrq.ErrNoTable. It can be read while the snapshot is held.
func (s *Snapshot) Table(ctx context.Context, id string) (*Table, error) {
	if t, ok := s.tables.Load(id); ok {
		return t.(*Table), nil
	}
	tableID, err := parseID(id)
	place := s.held.Find(tableID)
	if err != nil || place < 0 {
		return nil, errNoTable(id)
	}
	version, err := s.held.Table(ctx, tableID)
	if err != nil {
		return nil, err
	}
	t, _ := s.tables.LoadOrStore(id, newTable(s, s.held.Tables[place].Name, version))
	return t.(*Table), nil
}
