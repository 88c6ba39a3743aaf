package mvcc

// This file lets other transactions commit to a table while a new index of it is built.

import (
	"context"
	"sync"

	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// onlyRedefines reports whether the group is DDL that keeps a table's rows, whatever they are.
func (g *group) onlyRedefines(changes []stored.Change) bool {
	if len(g.writes) != 1 || len(changes) != 1 {
		return false
	}
	c := changes[0]
	hasRows := c.Inserts.Open != nil || c.Deletes.Open != nil || c.Locks.Open != nil
	return c.Base != nil && c.KeysOf != nil && c.Spec != nil && !c.Replace && !c.Unchanged && !hasRows
}

// commitBuild gives up the table until the library has built any new index. The library
// then adds the rows that were committed meanwhile.
func (g *group) commitBuild(ctx context.Context, change stored.Change) (*stored.Snapshot, error) {
	w := g.writes[0]
	g.manager.giveUp(w.shared)
	takeBack := sync.OnceFunc(func() { g.manager.takeBack(w.parts) })
	defer takeBack()
	change.AfterBuild = func() (err error) {
		takeBack()
		if err := g.roots.fetchRoot(ctx, g.manager.store); err != nil {
			return err
		}
		if w.base, err = g.findBase(ctx, w.shared); err != nil {
			return err
		}
		if w.base.table == nil {
			return ErrEngineBehind
		}
		w.announce()
		return nil
	}
	return g.manager.store.Commit(ctx, []stored.Change{change})
}

func (m *Manager) giveUp(table *shared) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.committing, table)
	m.startGroups()
}

// takeBack waits in the queue until the parts' tables are the caller's again.
func (m *Manager) takeBack(parts []*part) {
	turn := &request{parts: parts, turn: make(chan struct{})}
	m.mu.Lock()
	m.queue = append(m.queue, turn)
	m.startGroups()
	m.mu.Unlock()
	<-turn.turn
}
