package access

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/slrq"
)

// dropWait is how long a client waits for the DSP to drop a table that the engine has
// dropped. The catalog's sync finishes a drop that takes longer or fails.
const dropWait = 2 * time.Second

// rolledBack is the audit line's SQLSTATE for a failure whose own code the backend has not seen.
const rolledBack = "40000"

// Each statement has checked its own keys, so a duplicate at the commit is another engine's.
var errKeyTaken = fmt.Errorf("%w: another proxy has committed a row with the same unique key", slrq.ErrConflict)

// A transaction is what a session keeps until the backend's transaction ends.
type transaction struct {
	tx     *mvcc.Tx
	tables map[uint32]*table // by handle
	reads  map[uint32]*read  // by id
	// failure is why a change could not be recorded.
	failure error

	redefinitions []mvcc.Redefinition
	committed     bool // at the DSP
}

// begin starts a transaction, unless one has started.
func (s *session) begin() {
	if s.transaction == nil {
		s.transaction = &transaction{tx: s.server.manager.Begin(), tables: map[uint32]*table{}, reads: map[uint32]*read{}}
	}
}

// touch names a table in the running statement's audit line.
func (s *session) touch(t *table) {
	if s.trace == nil {
		s.trace = s.server.log.Start(s.backend.Role)
	}
	s.trace.Touch(t.Shape().Name)
}

// endStatement has the command's name, its number of rows, its SQLSTATE or "", whether it
// is in a transaction block, and the epochs that open cursors still need.
func (s *session) endStatement(in *channel.Decoder) error {
	command, rows, code, inBlock := in.String(), in.Uint64(), in.String(), in.Bool()
	var epochs []uint32
	for range in.Count() {
		epochs = append(epochs, in.Uint32())
	}
	s.logLastTrace()
	if s.trace != nil {
		s.trace.Command, s.trace.Rows, s.trace.SQLState = command, rows, code
		s.lastTrace, s.trace = s.trace, nil
	}
	if inBlock {
		s.logLastTrace()
	}
	if s.transaction != nil {
		s.tx.EndEpochs(epochs)
	}
	return in.Finish()
}

func (s *session) logLastTrace() {
	if s.lastTrace != nil {
		s.lastTrace.End()
		s.lastTrace = nil
	}
}

// commit has the top transaction's id and the name of the client's last command. It
// commits at the DSP. The backend then commits in the engine, and sends End or Forget.
func (s *session) commit(ctx context.Context, in *channel.Decoder) error {
	xid, command := in.Uint32(), in.String()
	if in.Finish() != nil || s.committed {
		return channel.ErrMalformed
	}
	s.closeReads()
	names := s.tx.Names(s.redefinitions)
	defer s.server.noteWriter(s.backend.PID, names)()

	// A statement that is a whole transaction gets one line, which has the commit's outcome.
	if s.lastTrace == nil {
		s.lastTrace = s.server.log.Start(s.backend.Role)
		s.lastTrace.Command = command
	}
	for _, name := range names {
		s.lastTrace.Touch(name)
	}
	err := s.tx.Commit(ctx, mvcc.Commit{Xid: xid, Redefinitions: s.redefinitions, Counter: s.server.catalog.Counter})
	if errors.Is(err, slrq.ErrDuplicate) {
		err = errKeyTaken
	}
	if err != nil {
		s.lastTrace.SQLState = pgerr.From(err).Code
		s.failure = err
	}
	s.committed = err == nil
	return err
}

func (s *session) closeReads() {
	for id := range s.reads {
		s.closeRead(id)
	}
}

// forget says that the backend's transaction is over, and whether it has failed. If the
// DSP has committed, that stands whatever the engine has done.
func (s *session) forget(aborted bool) {
	if aborted && s.transaction != nil && s.committed {
		s.server.log.Error("the engine did not commit after the DSP had, so only the transaction's writes to encrypted tables are kept", "role", s.backend.Role)
	}
	for _, trace := range []*audit.Trace{s.lastTrace, s.trace} {
		if aborted && trace != nil && trace.SQLState == "" {
			trace.SQLState = rolledBack
		}
	}
	s.endTransaction()
}

func (s *session) endTransaction() {
	s.logLastTrace()
	s.lastTrace, s.trace = s.trace, nil
	if s.lastTrace != nil && s.lastTrace.Command == "" {
		s.lastTrace.Command = "COMMIT" // deferred triggers and held cursors run there
	}
	s.logLastTrace()
	if s.transaction == nil {
		return
	}
	s.closeReads()
	s.tx.End()
	s.transaction = nil
}

// endAndDrop serves End, which says that the engine has committed DDL. Only now are the
// stored tables of dropped tables removed, since the engine may hold the only other copy
// of their rows.
func (s *session) endAndDrop(ctx context.Context) {
	var dropped []string
	if s.transaction != nil && s.committed {
		for _, r := range s.redefinitions {
			if r.Table == nil {
				dropped = append(dropped, r.ID)
			}
		}
	}
	s.endTransaction()
	if len(dropped) == 0 {
		return
	}
	done := make(chan struct{})
	s.server.workers.Go(func() {
		defer close(done)
		if s.server.manager.DropStored(s.server.life, dropped) != nil {
			s.server.catalog.Nudge()
		}
	})
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(dropWait):
	}
}
