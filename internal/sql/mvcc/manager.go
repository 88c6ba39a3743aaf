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
	"log/slog"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// cachedDefinitions is how many parsed definitions are kept.
const cachedDefinitions = 1024

// A Manager coordinates the transactions of one engine. It is safe for concurrent use.
type Manager struct {
	store       *stored.Store
	log         *slog.Logger
	definitions *lru.Cache[string, *layout.Definition]

	mu     sync.Mutex
	tables map[string]*shared // by the stored table's id
	// queue has the commits that wait for their tables, and committing the tables in use.
	queue      []*request
	committing map[*shared]bool
}

// NewManager returns a manager with no transactions.
func NewManager(store *stored.Store, log *slog.Logger) *Manager {
	definitions, _ := lru.New[string, *layout.Definition](cachedDefinitions) // the size is positive
	return &Manager{store: store, log: log, definitions: definitions, tables: map[string]*shared{}, committing: map[*shared]bool{}}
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

// HasHistory reports whether [Manager.Forget] has anything to do.
func (m *Manager) HasHistory() bool {
	return slices.ContainsFunc(m.allShared(), func(s *shared) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.history) > 0 || s.evicted != nil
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
		at, err := versionAt(ctx, snapshot, id)
		if err != nil {
			return err
		}
		if at.table != nil {
			changes = append(changes, stored.Change{ID: id, Base: at.table, Drop: true})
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
	for len(s.history) > 0 && s.history[0].isFinished() {
		s.forgetOldest(false)
	}
}

// Close lets go of all versions. No transaction may be open.
func (m *Manager) Close() {
	for _, s := range m.allShared() {
		m.remove(s.id)
	}
}
