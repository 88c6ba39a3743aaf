// Package mvcc gives encrypted tables the concurrency control of PostgreSQL's own tables.
//
// The DSP holds committed versions of each table. Everything else is here, in the proxy:
//
//   - a transaction's inserted rows, and its marks on the rows that it deletes or locks;
//   - the TIDs of the rows that a transaction has read;
//   - the recent commits of this engine, by which a PostgreSQL snapshot is mapped to a version.
//
// Inserted rows and marks carry the transaction id and command id of the backend that
// made them, as heap tuples do. Nothing here waits for another transaction: a conflict
// is returned with the other's id, and the backend waits in PostgreSQL's lock manager.
// Conflicts with other engines are found when a transaction commits.
//
// All collections that grow with the number of rows are spills, so they stay within
// the proxy's bound on memory.
package mvcc

import (
	"context"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

const (
	// maxHistory is how many commits to one table are kept for old snapshots.
	maxHistory = 20_000
	// cachedDefinitions is how many parsed definitions are kept.
	cachedDefinitions = 1024
)

// A Manager coordinates the transactions of one engine. It is safe for concurrent use.
type Manager struct {
	store       *stored.Store
	definitions *lru.Cache[string, *layout.Definition]

	mu     sync.Mutex
	tables map[string]*shared // by the stored table's id
}

// NewManager returns a manager with no transactions.
func NewManager(store *stored.Store) *Manager {
	definitions, _ := lru.New[string, *layout.Definition](cachedDefinitions) // the size is positive
	return &Manager{store: store, definitions: definitions, tables: map[string]*shared{}}
}

// shared is what all transactions know of one stored table.
type shared struct {
	id string
	// turn is held from the start of a commit at the DSP until the engine has committed
	// too. So every snapshot sees a prefix of the table's commits.
	turn chan struct{}

	// mu guards the fields below, and the rows and marks of every Table that is in use.
	mu      sync.Mutex
	users   []*Table  // the open transactions that have used the table
	history []*commit // oldest first; only the last can be unfinished

	// forgotten is the newest commit that has left the history.
	forgotten struct {
		generation int64
		xid        uint32
		early      bool // some snapshot may not see it yet
	}
	// nextNumber is the first row number that no transaction has reserved.
	nextNumber uint64

	// These change only during a turn.
	knownGeneration   int64  // after the last commit of this engine
	foreignGeneration int64  // the newest that another engine may have made
	ownMeta           string // the last definition that this engine committed
}

func newShared(id string) *shared {
	return &shared{id: id, turn: make(chan struct{}, 1), knownGeneration: -1}
}

func (m *Manager) shared(id string) *shared {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.tables[id]
	if s == nil {
		s = newShared(id)
		m.tables[id] = s
	}
	return s
}

// definition parses a stored table's definition, or returns the result of an earlier parse.
func (m *Manager) definition(meta []byte) (*layout.Definition, error) {
	if d, ok := m.definitions.Get(string(meta)); ok {
		return d, nil
	}
	d, err := layout.Parse(meta)
	if err == nil {
		m.definitions.Add(d.Meta, d)
	}
	return d, err
}

// A commit is one transaction's commit to one table.
type commit struct {
	xid uint32
	// writes has the transaction's rows and marks, unless the commit made, rewrote or dropped the table.
	writes *Table
	// replaces says that the commit made or rewrote the table, and frozen that the
	// rewrite did not change what the table holds.
	replaces, frozen bool

	before version       // its table is nil if the commit made the table
	after  version       // set before stored is closed; zero if the commit failed
	stored chan struct{} // closed when the DSP has answered
	// finished says that the engine has committed too.
	finished bool
}

func (c *commit) release() {
	c.before.release()
	c.after.release()
	if c.writes != nil {
		c.writes.tx.arena.Release()
	}
}

// HasHistory reports whether [Manager.Forget] has anything to do.
func (m *Manager) HasHistory() bool {
	return slices.ContainsFunc(m.allShared(), func(s *shared) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.history) > 0 || s.forgotten.early
	})
}

func (m *Manager) allShared() []*shared {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := make([]*shared, 0, len(m.tables))
	for _, s := range m.tables {
		all = append(all, s)
	}
	return all
}

// Forget drops the commits that every snapshot sees, so that the DSP can reclaim the
// versions before them. horizon is the oldest transaction id that a snapshot may not see.
func (m *Manager) Forget(horizon uint32) {
	for _, s := range m.allShared() {
		s.forget(horizon)
	}
}

func (s *shared) forget(horizon uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if precedes(s.forgotten.xid, horizon) {
		s.forgotten.early = false
	}
	for len(s.history) > 0 {
		c := s.history[0]
		if !c.finished || !precedes(c.xid, horizon) {
			return
		}
		// A transaction that holds an older row needs the commit to find out what became of that row.
		holdsOlderRow := func(t *Table) bool { return t.oldestPinned < c.after.table.Generation }
		if slices.ContainsFunc(s.users, holdsOlderRow) {
			return
		}
		s.forgetOldest(false)
	}
}

func (s *shared) forgetOldest(early bool) {
	c := s.history[0]
	s.history[0] = nil
	s.history = s.history[1:]
	s.forgotten.generation = c.after.table.Generation
	if early && (!s.forgotten.early || precedes(s.forgotten.xid, c.xid)) {
		s.forgotten.xid, s.forgotten.early = c.xid, true
	}
	c.release()
}

// DropStored removes a stored table whose drop the engine has committed.
func (m *Manager) DropStored(ctx context.Context, ids []string) error {
	snapshot, err := m.store.Snapshot(ctx)
	if err != nil {
		return err
	}
	defer snapshot.Release()
	var changes []stored.Change
	for _, id := range ids {
		m.remove(id)
		if table, err := snapshot.Table(ctx, id); err == nil {
			changes = append(changes, stored.Change{ID: id, Base: table, Drop: true})
		}
	}
	after, err := m.store.Commit(ctx, changes)
	if after != nil {
		after.Release()
	}
	return err
}

func (m *Manager) remove(id string) {
	s := m.shared(id)
	m.mu.Lock()
	delete(m.tables, id)
	m.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.history) > 0 && s.history[0].finished {
		s.forgetOldest(false)
	}
}

// Close lets go of all versions. No transaction may be open.
func (m *Manager) Close() {
	for _, s := range m.allShared() {
		m.remove(s.id)
	}
}
