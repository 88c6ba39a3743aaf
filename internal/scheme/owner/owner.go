// Package owner is the data owner's side of a whole store: the roots that it has seen,
// snapshots, commits and rebuilds. It reaches the DSP through an interface.
package owner

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/history"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// These are package slrq's, which describes them.
var (
	ErrTableExists    = errors.New("encrypted table already exists")
	ErrLimit          = errors.New("limit exceeded")
	ErrConflict       = errors.New("conflict with a concurrent transaction")
	ErrStale          = errors.New("the version being read has been reclaimed")
	ErrOutcomeUnknown = errors.New("the commit's outcome is unknown")
	ErrHistory        = fmt.Errorf("%w: the store has lost commits", layout.ErrCorrupt)
)

// ErrMoved says that another commit came first.
var ErrMoved = errors.New("the root has moved")

// A Root is the store's root, as the DSP gives it.
type Root struct {
	Seq  uint64
	Data []byte
	// Retention is how long a replaced version stays without a hold.
	Retention time.Duration
}

// A DSP is the DSP's storage calls. A part that is gone gives ErrStale.
type DSP interface {
	table.Store
	// Root returns the newest root. If that is the known one, it need not be sent again.
	Root(ctx context.Context, known []byte) (Root, error)
	// Swap commits. It gives ErrMoved if the DSP says so at last, ErrOutcomeUnknown if
	// an answer was lost, and another error if the DSP refuses.
	Swap(ctx context.Context, next *Catalog, delta *table.Delta) error
	Hold(ctx context.Context, holder layout.ID, seq uint64) error
}

// Config describes an Owner. Only RootFile may be left out.
type Config struct {
	Ring     seal.Keyring
	DSP      DSP
	Pool     *spill.Pool
	Log      *slog.Logger
	RootFile history.File
}

// An Owner is safe for concurrent use, and any number of them may share a DSP.
type Owner struct {
	Config
	// Oblivious works on oblivious tables. Its Clouds must be set before the first use.
	Oblivious *oblivious.Host

	life    context.Context // ends the workers
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu         sync.Mutex
	last       history.Mark               // the newest root seen, here or before a restart
	newest     *Catalog                   // that root, once it has been read
	tables     map[layout.ID]*table.Table // the last version of each that was read or written
	snapshots  map[*Snapshot]int          // how many users each has
	retention  time.Duration
	askedAt    time.Time // when the DSP was last asked for its root
	locks      map[layout.ID]*tableLock
	rebuilding map[layout.ID]bool
	tasks      []*task
}

// New returns an owner. It asks the DSP nothing yet.
func New(cfg Config) (*Owner, error) {
	o := &Owner{
		Config:     cfg,
		Oblivious:  &oblivious.Host{DSP: cfg.DSP, Pool: cfg.Pool},
		newest:     &Catalog{Key: cfg.Ring[0]},
		tables:     map[layout.ID]*table.Table{},
		snapshots:  map[*Snapshot]int{},
		locks:      map[layout.ID]*tableLock{},
		rebuilding: map[layout.ID]bool{},
	}
	if cfg.RootFile != "" {
		var err error
		if o.last, err = cfg.RootFile.Load(); err != nil {
			return nil, fmt.Errorf("the last root seen: %w", err)
		}
	}
	o.life, o.stop = context.WithCancel(context.Background())
	o.workers.Go(func() { o.Ring[0].Public.Precompute(o.life) })
	return o, nil
}

// Life returns a context that Close ends.
func (o *Owner) Life() context.Context { return o.life }

// Close stops background work.
func (o *Owner) Close() error {
	o.mu.Lock()
	o.stop()
	o.mu.Unlock()
	o.workers.Wait()
	if o.RootFile == "" {
		return nil
	}
	if err := o.RootFile.Sync(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// background starts a worker, unless o is closed. The caller holds o.mu.
func (o *Owner) background(work func()) {
	if o.life.Err() == nil {
		o.workers.Go(work)
	}
}
