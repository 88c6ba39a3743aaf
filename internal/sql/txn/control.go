package txn

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// Control runs a statement of transaction control in both halves. relay has the engine run it.
func (m *Manager) Control(ctx context.Context, stmt *statement.Statement, relay func() (string, error)) (string, error) {
	l := m.Engine.Link
	if m.Implicit {
		if err := m.leaveImplicit(stmt); err != nil {
			return "", err
		}
	}
	switch stmt.Kind {
	case statement.Begin:
		return m.beginBlock(stmt, relay)
	case statement.Savepoint, statement.Release, statement.RollbackTo:
		tag, err := relay()
		if err != nil {
			return "", err
		}
		l.SetStatus(link.InBlock)
		return tag, m.moveSavepoint(stmt)
	}

	status := l.State().Status
	if tx := m.Open(); stmt.Kind == statement.TwoPhase && tx != nil && len(tx.written) > 0 {
		return "", pgerr.Unsupported("PREPARE TRANSACTION", "Commit in one step.")
	}
	var tag string
	end := func() (err error) {
		if tag, err = relay(); err == nil {
			l.SetStatus(link.NoBlock)
			if stmt.Chain {
				l.SetStatus(link.InBlock)
			}
		}
		return err
	}
	// The engine refuses a chain outside a block.
	if stmt.Kind == statement.Commit && (status == link.InBlock || status == link.NoBlock && !stmt.Chain) {
		err := m.Commit(ctx, end)
		return tag, err
	}
	err := end()
	if err == nil {
		m.End()
	}
	return tag, err
}

// leaveImplicit answers as PostgreSQL does in the implicit block around a string
// of statements, which the engine takes for a real one.
func (m *Manager) leaveImplicit(stmt *statement.Statement) error {
	name := map[statement.Kind]string{
		statement.Savepoint: "SAVEPOINT", statement.Release: "RELEASE SAVEPOINT", statement.RollbackTo: "ROLLBACK TO SAVEPOINT",
		statement.Commit: "COMMIT AND CHAIN", statement.Rollback: "ROLLBACK AND CHAIN",
	}[stmt.Kind]
	switch {
	case name == "":
	case stmt.Chain || stmt.Label != "":
		return pgerr.New(pgerr.NoTransaction, "%s can only be used in transaction blocks", name)
	default:
		m.Engine.Client().Write(wire.Report(pgerr.New(pgerr.NoTransaction, "there is no transaction in progress"), "WARNING"))
	}
	return nil
}

func (m *Manager) beginBlock(stmt *statement.Statement, relay func() (string, error)) (tag string, err error) {
	if m.Implicit {
		r := new(link.Reply) // drops the warning that a block is open already
		err = m.Engine.Run(r, link.Call{SQL: stmt.SQL})
		tag = r.Tag
	} else {
		tag, err = relay()
	}
	if err == nil {
		m.Implicit = false
		m.Engine.Link.SetStatus(link.InBlock)
	}
	return tag, err
}

// moveSavepoint follows a SAVEPOINT, a RELEASE or a ROLLBACK TO that the engine has done.
func (m *Manager) moveSavepoint(stmt *statement.Statement) error {
	tx := m.Open()
	if tx == nil {
		return nil
	}
	if stmt.Kind == statement.Savepoint {
		tx.savepoints = append(tx.savepoints, savepoint{stmt.Label, m.Serial, tx.Savepoint()})
		return nil
	}
	point, at := tx.start, -1
	for i, candidate := range slices.Backward(tx.savepoints) {
		if candidate.name == stmt.Label {
			point, at = candidate, i
			break
		}
	}
	if stmt.Kind == statement.Release {
		tx.savepoints = tx.savepoints[:max(0, at)]
		return nil
	}
	tx.savepoints = tx.savepoints[:at+1]
	m.ClosePortals(point.serial)
	m.switchTo(nil)
	return tx.RollbackTo(point.mark)
}
