package mvcc

import (
	"context"
	"crypto/rand"
	mathrand "math/rand/v2"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// A Tx is one backend's transaction. One goroutine calls its methods, and those of its
// tables. Only [Cursor.Next] may run beside that goroutine.
type Tx struct {
	manager *Manager
	arena   *spill.Arena
	random  *mathrand.ChaCha8
	tables  []*Table
	// memberships are in the batches that have carried the commit.
	memberships []membership

	// Epoch is that of the client's current statement.
	Epoch  uint32
	epochs map[uint32]*epoch

	// Other transactions look at mu and aborted.
	mu      sync.RWMutex
	aborted map[uint32]bool
	writers []uint32 // the subtransactions that have written, in order
}

// Begin starts a transaction, which must be ended with [Tx.End].
func (m *Manager) Begin() *Tx {
	var seed [32]byte
	rand.Read(seed[:])
	return &Tx{manager: m, arena: m.store.Pool().NewArena(), random: mathrand.NewChaCha8(seed), epochs: map[uint32]*epoch{}}
}

// A Stamp says who makes a change.
type Stamp struct {
	Xid uint32 // of the subtransaction
	Cid uint32
}

func (tx *Tx) noteWriter(xid uint32) {
	if n := len(tx.writers); n == 0 || tx.writers[n-1] != xid {
		tx.writers = append(tx.writers, xid)
	}
}

// RollbackTo undoes the changes of a subtransaction and of its children. PostgreSQL
// gives a child a later id than its parent, so those changes are the newest.
func (tx *Tx) RollbackTo(xid uint32) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	for n := len(tx.writers); n > 0 && !precedes(tx.writers[n-1], xid); n-- {
		if tx.aborted == nil {
			tx.aborted = map[uint32]bool{}
		}
		tx.aborted[tx.writers[n-1]] = true
		tx.writers = tx.writers[:n-1]
	}
}

func (tx *Tx) isAborted(xid uint32) bool {
	tx.mu.RLock()
	defer tx.mu.RUnlock()
	return tx.aborted[xid]
}

// An epoch is a span of reads that share one root of the DSP's. Each statement of the
// client begins one. A repeatable snapshot keeps reading in that of its first statement.
type epoch struct {
	root *stored.Snapshot
	// used says that a read has seen root, so that root can no longer be replaced.
	used bool

	held    []*stored.Snapshot
	arenas  []*spill.Arena // of the transactions whose writes are laid over a version
	reads   map[*Table]int
	lookups map[string][]versionLookups // by the table's id, the last used first
}

type versionLookups struct {
	generation int64
	*stored.Lookups
}

// cachedVersions is how many versions of a table an epoch keeps lookups for. A statement
// reads its snapshot's version, while its constraints follow the newest.
const cachedVersions = 2

func (tx *Tx) epoch(number uint32) *epoch {
	e := tx.epochs[number]
	if e == nil {
		e = &epoch{reads: map[*Table]int{}, lookups: map[string][]versionLookups{}}
		tx.epochs[number] = e
	}
	return e
}

// fetchRoot gives the epoch the DSP's newest root.
func (e *epoch) fetchRoot(ctx context.Context, store *stored.Store) error {
	return e.takeRoot(ctx, store.Snapshot)
}

func (e *epoch) takeRoot(ctx context.Context, take func(context.Context) (*stored.Snapshot, error)) error {
	root, err := take(ctx)
	if err != nil {
		return err
	}
	e.root = root
	e.held = append(e.held, root)
	return nil
}

// hold keeps a version readable until the epoch ends.
func (e *epoch) hold(snapshot *stored.Snapshot) {
	if snapshot != nil && !slices.Contains(e.held, snapshot) {
		snapshot.Retain()
		e.held = append(e.held, snapshot)
	}
}

// lookupsIn returns the epoch's cache of small reads of a version.
func (e *epoch) lookupsIn(table *stored.Table) *stored.Lookups {
	versions := e.lookups[table.ID]
	at := slices.IndexFunc(versions, func(v versionLookups) bool { return v.generation == table.Generation })
	if at < 0 {
		if len(versions) == cachedVersions {
			versions[cachedVersions-1].Close()
			versions = versions[:cachedVersions-1]
		}
		at = len(versions)
		versions = append(versions, versionLookups{table.Generation, table.NewLookups()})
		e.lookups[table.ID] = versions
	}
	versions[0], versions[at] = versions[at], versions[0]
	return versions[0].Lookups
}

func (e *epoch) eachLookups(visit func(*stored.Lookups)) {
	for _, versions := range e.lookups {
		for _, v := range versions {
			visit(v.Lookups)
		}
	}
}

func (e *epoch) release() {
	e.eachLookups((*stored.Lookups).Close)
	for _, snapshot := range e.held {
		snapshot.Release()
	}
	for _, arena := range e.arenas {
		arena.Release()
	}
}

func (tx *Tx) padLookups() {
	for _, e := range tx.epochs {
		e.eachLookups((*stored.Lookups).Pad)
	}
}

// EndEpochs lets go of what the statements have held, apart from the given epochs.
func (tx *Tx) EndEpochs(keep []uint32) {
	tx.padLookups()
	for number, e := range tx.epochs {
		if !slices.Contains(keep, number) {
			e.release()
			delete(tx.epochs, number)
		}
	}
}

// End releases the transaction's locks. Unless [Tx.Commit] has succeeded, its changes
// are forgotten. Every cursor must have been closed.
func (tx *Tx) End() {
	for _, m := range tx.memberships {
		m.finish()
	}
	for _, t := range tx.tables {
		t.leave()
	}
	tx.EndEpochs(nil)
	tx.arena.Release()
	// The history keeps the transaction for its rows and marks alone.
	tx.tables, tx.memberships, tx.random = nil, nil, nil
}
