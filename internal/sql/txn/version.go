package txn

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/slrq"
)

// A statement that the proxy relays unseen may still read an encrypted table, through
// its guard. So there is always a current version, which is fixed only if one does.
// While it is not, statements share it and are relayed without waiting.

type keptVersion struct {
	*supply.Version
	hold bool // of a cursor WITH HOLD
}

var errImported = pgerr.Unsupported("SET TRANSACTION SNAPSHOT, which pg_dump --jobs uses,", "Their snapshot cannot be shared. Dump without --jobs.")

// view gives a statement the tables as its isolation level asks.
func (m *Manager) view() (*slrq.Tx, error) {
	m.mu.Lock()
	m.pinned = m.pinned || m.tx == nil
	tx := m.begin(0)
	refresh, imported := tx.viewed && !tx.repeatable(), tx.imported
	tx.viewed = true
	m.mu.Unlock()
	if imported {
		return nil, errImported
	}
	if refresh {
		tx.Refresh()
	}
	return tx.View(m.Life)
}

func (tx *Transaction) repeatable() bool {
	return tx.isolation == "repeatable read" || tx.isolation == "serializable"
}

func (m *Manager) setIsolation(tx *Transaction, level string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if tx.isolation = level; level == "serializable" {
		tx.Serializable()
	}
}

// Current returns the version of the statement that the engine is running.
func (m *Manager) Current() *supply.Version {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == nil {
		m.current = supply.NewVersion(m.view)
	}
	return m.current
}

// switchTo makes a version current, or with nil a new one.
func (m *Manager) switchTo(v *supply.Version) {
	m.mu.Lock()
	old := m.current
	m.current = v
	m.mu.Unlock()
	m.releaseIfUnused(old)
}

func (m *Manager) releaseIfUnused(v *supply.Version) {
	m.mu.Lock()
	used := v == nil || v == m.current
	for _, k := range m.kept {
		used = used || k.Version == v
	}
	m.mu.Unlock()
	if !used {
		v.Release()
	}
}

// Statement starts a statement of the proxy's. Its version is fixed when it is first
// needed, or at once if the statement will write.
func (m *Manager) Statement(env *stubs.Environment, writes bool) (*Transaction, *supply.Version, error) {
	tx := m.Begin()
	m.setIsolation(tx, env.Isolation)
	m.switchTo(nil)
	v := m.Current()
	if !writes {
		return tx, v, nil
	}
	// What is open must not see this statement's writes.
	for _, k := range m.kept {
		if _, err := k.View(); err != nil {
			return nil, nil, err
		}
	}
	_, err := v.View()
	return tx, v, err
}

// Pinned reports whether a guard has begun a transaction that the session has yet to see.
func (m *Manager) Pinned() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.pinned
}

// Settle comes before the session looks into a message, and before it relays one that
// starts a statement. If a guard has read a table, it waits for the engine, and finds out
// whether that transaction is over. executed says that a statement has run since the last Sync.
func (m *Manager) Settle(executed bool) error {
	l := m.Engine.Link
	m.mu.Lock()
	tx, pinned := m.tx, m.pinned
	unsure := tx != nil && tx.viewed && tx.isolation == ""
	m.mu.Unlock()
	if !pinned && !unsure {
		if state := l.State(); tx == nil && len(m.kept) > 0 && state == (link.State{Status: link.NoBlock}) {
			m.forgetVersions()
		}
		return nil
	}
	if err := l.Wait(); err != nil {
		return err
	}
	switch state := l.State(); {
	case pinned && state.Status == link.NoBlock && !executed:
		m.End()
	case state.Status != link.FailedBlock && !state.Skipping:
		r := new(link.Reply)
		if err := m.Engine.Run(r, link.Call{SQL: "SHOW transaction_isolation"}); err != nil {
			return err
		}
		if m.setIsolation(m.Begin(), string(r.Rows[0][0])); state.Status == link.InBlock && !state.Unsynced {
			return m.Engine.Sync()
		}
	}
	return nil
}

// Advance comes before a statement is relayed.
func (m *Manager) Advance() error {
	m.mu.Lock()
	current := m.current
	m.mu.Unlock()
	if current == nil || !current.Fixed() {
		return nil
	}
	err := m.Engine.Link.Wait()
	m.switchTo(nil)
	return err
}

// Keep ties the current version to a portal or a cursor of the engine's, until Drop.
func (m *Manager) Keep(name string, hold bool) {
	v := m.Current()
	m.Drop(name)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.kept == nil {
		m.kept = map[string]keptVersion{}
	}
	m.kept[name] = keptVersion{v, hold}
}

// Drop undoes Keep.
func (m *Manager) Drop(name string) {
	m.mu.Lock()
	k := m.kept[name]
	delete(m.kept, name)
	m.mu.Unlock()
	m.releaseIfUnused(k.Version)
}

// Resume comes before more rows are taken from a portal or a cursor. One that a function
// opened is not known, and goes on with the last statement's version.
func (m *Manager) Resume(name string) error {
	k, ok := m.kept[name]
	if !ok || k.Version == m.Current() {
		return nil
	}
	err := m.Engine.Link.Wait()
	m.switchTo(k.Version)
	return err
}

// resumeHeld comes before the engine commits, when it runs each cursor WITH HOLD to its end.
func (m *Manager) resumeHeld() {
	var held []*supply.Version
	for _, k := range m.kept {
		if k.hold && !slices.Contains(held, k.Version) {
			held = append(held, k.Version)
		}
	}
	if len(held) != 1 {
		held = []*supply.Version{nil}
	}
	m.switchTo(held[0])
}

func (m *Manager) forgetVersions() {
	for name := range m.kept {
		m.Drop(name)
	}
	m.switchTo(nil)
}

// Import notes that the engine's half has taken another transaction's snapshot.
func (m *Manager) Import() {
	tx := m.Begin()
	m.mu.Lock()
	defer m.mu.Unlock()
	tx.imported = true
}
