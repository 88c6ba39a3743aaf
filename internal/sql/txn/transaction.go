// Package txn keeps the two halves of a session's transaction together: the engine's,
// and the encrypted one. It also says which version of the encrypted tables each
// statement sees.
package txn

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Transaction is the encrypted half of a session's transaction.
type Transaction struct {
	*slrq.Tx
	// Resized says that it wrote enough for the planner's row counts to matter.
	Resized bool
	// Reshaped says that it made or renamed a stub or a view, which the watch list may lack.
	Reshaped bool
	// Upserted says that a key which another transaction takes first is a conflict to retry.
	Upserted bool

	start      savepoint // stands for every savepoint from before this half began
	savepoints []savepoint
	isolation  string // empty until it has been asked
	viewed     bool   // it has a snapshot
	imported   bool   // the engine's half has another transaction's snapshot

	written map[string]*schema.Layout // by name at the DSP
	read    map[string]bool           // guarded by the manager's lock
}

type savepoint struct {
	name   string
	serial int
	mark   slrq.Savepoint
}

// Locks notes a table whose rows the transaction locks, which its commit must check.
func (tx *Transaction) Locks(t *schema.Table) {
	if _, noted := tx.written[t.StoredName()]; !noted {
		tx.written[t.StoredName()] = nil
	}
}

// Writes notes a table that the transaction changes.
func (tx *Transaction) Writes(t *schema.Table, l *schema.Layout) { tx.written[t.StoredName()] = l }

// A Manager serves one session. A guard's scan may begin a transaction from another
// goroutine, but only while the session's own waits for the engine or relays.
type Manager struct {
	Life    context.Context
	Client  *slrq.Client
	Engine  *link.Engine
	Catalog *stubs.Catalog
	PID     uint32
	// ClosePortals closes those that were opened after a serial number.
	ClosePortals func(after int)

	// Implicit says that the open block is the proxy's, around a string of statements.
	Implicit bool
	// Serial counts portals and savepoints, to order and to name them.
	Serial int

	mu      sync.Mutex
	tx      *Transaction // nil until the transaction touches an encrypted table
	pinned  bool         // only a guard has, so the session has not seen where it began
	current *supply.Version
	kept    map[string]keptVersion // by the name of a portal or a cursor in the engine
}

// Open returns the transaction, or nil if there is none yet.
func (m *Manager) Open() *Transaction {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.tx
}

// Begin returns the transaction.
func (m *Manager) Begin() *Transaction {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pinned = false
	return m.begin(m.Serial)
}

func (m *Manager) begin(serial int) *Transaction {
	if m.tx == nil {
		tx := m.Client.Begin()
		m.tx = &Transaction{Tx: tx, start: savepoint{serial: serial, mark: tx.Savepoint()}, written: map[string]*schema.Layout{}, read: map[string]bool{}}
	}
	return m.tx
}

// Reading notes a table that the transaction reads.
func (m *Manager) Reading(t *schema.Table) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.tx != nil {
		m.tx.read[t.StoredName()] = true
	}
}

// End drops what is left of the transaction in the proxy.
func (m *Manager) End() {
	m.ClosePortals(0)
	m.Implicit = false
	m.forgetVersions()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.tx != nil {
		m.tx.Rollback()
	}
	m.tx, m.pinned = nil, false
}

// Abandon rolls back both halves, whatever state the engine is in.
func (m *Manager) Abandon() error {
	m.End()
	m.Engine.Link.Abort()
	if err := m.Engine.Sync(); err != nil || m.Engine.Link.State().Status == link.NoBlock {
		return err
	}
	if err := m.Engine.Exec("ROLLBACK"); err != nil {
		return err
	}
	return m.Engine.Sync()
}

// Commit commits the encrypted half, and then has commitEngine do the other. The
// first is far the likelier to fail, and nothing is committed if it does.
func (m *Manager) Commit(ctx context.Context, commitEngine func() error) error {
	tx := m.Open()
	wrote := tx != nil && len(tx.written) > 0
	if wrote || tx != nil && tx.isolation == "serializable" {
		if err := m.commitEncrypted(ctx, tx); err != nil {
			if lost := m.Abandon(); lost != nil {
				return lost
			}
			return err
		}
	}
	m.resumeHeld()
	err := commitEngine()
	m.End()
	if tx == nil || pgerr.IsFatal(err) {
		return err
	}
	if err != nil && wrote {
		// Under its own code, a client might run the whole transaction again.
		half := pgerr.New(pgerr.HalfCommitted, "the writes to encrypted tables were committed, but the rest of the transaction was not")
		half.Detail = err.Error()
		err = half
	}
	if tx.Reshaped {
		_ = m.Catalog.RefreshWatched(m.Life) // the next sync tries again
	}
	if tx.Resized {
		m.Catalog.CatchUp(m.Life, true)
	}
	return err
}

func (m *Manager) commitEncrypted(ctx context.Context, tx *Transaction) error {
	m.mu.Lock()
	read, written := slices.Collect(maps.Keys(tx.read)), slices.Collect(maps.Keys(tx.written))
	m.mu.Unlock()
	// Bring forward what could make the engine refuse its half.
	r := &link.Reply{Err: m.Engine.SpeakUTF8()}
	m.Engine.Queue(r, link.Call{SQL: "SET CONSTRAINTS ALL IMMEDIATE"})
	m.Engine.Queue(r, link.TextCall("SELECT slrq.prepare_commit($1, $2)", link.TextArray(read), link.TextArray(written)))
	if err := m.Engine.RestoreEncoding(m.Engine.Await(r)); err != nil {
		return pgerr.Unplaced(err)
	}
	defer m.Catalog.Show(&stubs.Work{PID: m.PID, Tables: written})()
	err := tx.Commit(ctx)
	m.mu.Lock()
	m.tx = nil // a cursor WITH HOLD may yet read, in a transaction of its own
	m.mu.Unlock()
	duplicate, ok := errors.AsType[*slrq.DuplicateError](err)
	switch {
	case !ok:
		return err
	case tx.Upserted:
		return fmt.Errorf("%w: it has taken a key that this one found free", slrq.ErrConflict)
	}
	return errors.Join(tx.written[duplicate.Table].Violation(duplicate.Index), err)
}
