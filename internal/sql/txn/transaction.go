package proxy

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

var errAborted = newError(codeAborted, "current transaction is aborted, commands ignored until end of transaction block")

// A transaction is the encrypted half of a session's transaction. The other half
// is the engine's, and the two begin, roll back and end together.
type transaction struct {
	*slrq.Tx
	start      savepoint // stands for every savepoint from before this half began
	savepoints []savepoint

	wrote    bool
	declared bool // it has had a streaming cursor
	resized  bool // it wrote enough for the planner's row counts to matter
	reshaped bool // it made or renamed a stub or a view, which the watch list may lack
}

type savepoint struct {
	name   string
	serial int
	mark   slrq.Savepoint
}

func (s *session) begin() *transaction {
	if s.tx == nil {
		tx := s.server.cfg.Client.Begin()
		s.tx = &transaction{Tx: tx, start: savepoint{serial: s.serial, mark: tx.Savepoint()}}
	}
	return s.tx
}

// snapshot gives a statement the version of the tables that its isolation level asks for.
func (s *session) snapshot(env *environment) *transaction {
	tx := s.begin()
	switch env.Isolation {
	case "serializable":
		tx.Serializable()
	case "repeatable read":
	default:
		tx.Refresh()
	}
	return tx
}

// endTransaction drops what is left of the transaction in the proxy.
func (s *session) endTransaction() {
	s.closePortalsAfter(0)
	if s.tx != nil {
		s.tx.Rollback()
	}
	s.tx, s.implicit, s.encoding = nil, false, encodingSwitch{}
}

// abandon rolls back both halves, whatever state the engine is in.
func (s *session) abandon() error {
	s.endTransaction()
	s.link.abort()
	if err := s.syncEngine(); err != nil || s.link.state().status == noBlock {
		return err
	}
	if err := s.exec("ROLLBACK"); err != nil {
		return err
	}
	return s.syncEngine()
}

// commit commits the encrypted half, and then has commitEngine do the other. The
// first is far the likelier to fail, and nothing is committed if it does.
func (s *session) commit(commitEngine func() error) error {
	tx := s.tx
	if tx != nil && tx.wrote {
		if err := s.commitEncrypted(); err != nil {
			if lost := s.abandon(); lost != nil {
				return lost
			}
			return err
		}
	}
	err := commitEngine()
	s.endTransaction()
	if tx == nil || isFatalError(err) {
		return err
	}
	if err != nil && tx.wrote {
		// Under its own code, a client might run the whole transaction again.
		half := newError(codeHalfCommitted, "the writes to encrypted tables were committed, but the rest of the transaction was not")
		half.Detail = err.Error()
		err = half
	}
	if tx.reshaped {
		_ = s.server.catalog.refreshWatched(s.ctx) // the next sync tries again
	}
	if tx.resized {
		s.server.catalog.catchUp(s.ctx, true)
	}
	return err
}

func (s *session) commitEncrypted() error {
	// Bring forward what could make the engine refuse its half.
	checks := []string{"SET CONSTRAINTS ALL IMMEDIATE"}
	if s.tx.reshaped {
		checks = append(checks, "SELECT pg_catalog.pg_advisory_xact_lock_shared("+catalogLock+"::pg_catalog.int8)")
	}
	if err := s.exec(checks...); err != nil {
		return err
	}
	// A cancel request must not leave the outcome unknown.
	return s.tx.Commit(s.ctx)
}

func isControl(stmt *sqlrewrite.Statement) bool {
	return stmt.Kind >= sqlrewrite.Begin && stmt.Kind <= sqlrewrite.TwoPhase
}

// endsFailure reports whether a statement may run in a failed block.
func endsFailure(stmt *sqlrewrite.Statement) bool {
	return isControl(stmt) && !slices.Contains([]sqlrewrite.Kind{sqlrewrite.Begin, sqlrewrite.Savepoint, sqlrewrite.Release}, stmt.Kind)
}

// control runs a statement of transaction control in both halves.
func (s *session) control(_ context.Context, cmd *command) (string, error) {
	stmt := cmd.stmt
	if s.implicit {
		if err := s.leaveImplicit(stmt); err != nil {
			return "", err
		}
	}
	switch stmt.Kind {
	case sqlrewrite.Begin:
		return s.beginBlock(cmd)
	case sqlrewrite.Savepoint, sqlrewrite.Release, sqlrewrite.RollbackTo:
		tag, err := cmd.relay()
		if err != nil {
			return "", err
		}
		s.link.setStatus(inBlock)
		return tag, s.moveSavepoint(stmt)
	}

	status := s.link.state().status
	if stmt.Kind == sqlrewrite.TwoPhase && s.tx != nil && s.tx.wrote {
		return "", sqlrewrite.Unsupported("PREPARE TRANSACTION", "")
	}
	var tag string
	end := func() (err error) {
		if tag, err = cmd.relay(); err == nil {
			s.link.setStatus(noBlock)
			if stmt.Chain {
				s.link.setStatus(inBlock)
			}
		}
		return err
	}
	// The engine refuses a chain outside a block.
	if stmt.Kind == sqlrewrite.Commit && (status == inBlock || status == noBlock && !stmt.Chain) {
		err := s.commit(end)
		return tag, err
	}
	err := end()
	if err == nil {
		s.endTransaction()
	}
	return tag, err
}

// leaveImplicit answers as PostgreSQL does in the implicit block around a string
// of statements, which the engine takes for a real one.
func (s *session) leaveImplicit(stmt *sqlrewrite.Statement) error {
	name := map[sqlrewrite.Kind]string{
		sqlrewrite.Savepoint: "SAVEPOINT", sqlrewrite.Release: "RELEASE SAVEPOINT", sqlrewrite.RollbackTo: "ROLLBACK TO SAVEPOINT",
		sqlrewrite.Commit: "COMMIT AND CHAIN", sqlrewrite.Rollback: "ROLLBACK AND CHAIN",
	}[stmt.Kind]
	switch {
	case name == "":
	case stmt.Chain || stmt.Label != "":
		return newError(codeNoTransaction, "%s can only be used in transaction blocks", name)
	default:
		s.client.write(newError(codeNoTransaction, "there is no transaction in progress").at("WARNING"))
	}
	return nil
}

func (s *session) beginBlock(cmd *command) (tag string, err error) {
	if s.implicit {
		r := new(reply) // drops the warning that a block is open already
		err = s.run(r, call{sql: cmd.sql})
		tag = r.tag
	} else {
		tag, err = cmd.relay()
	}
	if err == nil {
		s.implicit = false
		s.link.setStatus(inBlock)
	}
	return tag, err
}

// moveSavepoint follows a SAVEPOINT, a RELEASE or a ROLLBACK TO that the engine has done.
func (s *session) moveSavepoint(stmt *sqlrewrite.Statement) error {
	tx := s.tx
	if tx == nil {
		return nil
	}
	if stmt.Kind == sqlrewrite.Savepoint {
		tx.savepoints = append(tx.savepoints, savepoint{stmt.Label, s.serial, tx.Savepoint()})
		return nil
	}
	point, at := tx.start, -1
	for i, candidate := range slices.Backward(tx.savepoints) {
		if candidate.name == stmt.Label {
			point, at = candidate, i
			break
		}
	}
	if stmt.Kind == sqlrewrite.Release {
		tx.savepoints = tx.savepoints[:max(0, at)]
		return nil
	}
	tx.savepoints = tx.savepoints[:at+1]
	s.closePortalsAfter(point.serial)
	return tx.RollbackTo(point.mark)
}
