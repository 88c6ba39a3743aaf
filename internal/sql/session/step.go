package session

import (
	"context"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// step runs f, which a cancel request or, once it is set, the timeout can stop.
func (s *session) step(f func(ctx context.Context) error) error {
	ctx, stop := context.WithCancelCause(s.ctx)
	s.interruptMu.Lock()
	s.stop = stop
	s.interruptMu.Unlock()
	defer func() {
		// An interruption holds the lock until it has landed, so it hits no later step.
		s.interruptMu.Lock()
		defer s.interruptMu.Unlock()
		if s.timer != nil {
			s.timer.Stop()
		}
		s.stop, s.timer = nil, nil
		stop(nil)
	}()
	err := s.engine.RestoreEncoding(f(ctx))
	if err == nil || ctx.Err() == nil || pgerr.IsFatal(err) {
		return err
	}
	if s.ctx.Err() != nil {
		return pgerr.ErrEngineLost
	}
	// What a commit says of its outcome matters more than the interruption.
	if code := pgerr.From(err).Code; code == pgerr.OutcomeUnknown || code == pgerr.HalfCommitted {
		return err
	}
	return context.Cause(ctx)
}

// setTimeout starts the statement_timeout of the step under way. The engine
// cannot: it is idle during a search, and starts afresh with each batch.
func (s *session) setTimeout(d time.Duration) {
	s.interruptMu.Lock()
	defer s.interruptMu.Unlock()
	if d > 0 && s.timer == nil && s.stop != nil {
		timer := new(*time.Timer)
		*timer = time.AfterFunc(d, func() { s.interrupt(timer, pgerr.ErrTimedOut) })
		s.timer = *timer
	}
}

// interrupt stops the search and the engine. A timer does so only in its own step.
func (s *session) interrupt(timer **time.Timer, cause error) {
	s.interruptMu.Lock()
	defer s.interruptMu.Unlock()
	if timer != nil && *timer != s.timer {
		return
	}
	if s.stop != nil {
		s.stop(cause)
	}
	s.cancelEngine()
}

func (s *session) cancelEngine() {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(s.ctx), farewellTimeout)
	defer cancel()
	_ = s.front.CancelEngine(ctx) // as in PostgreSQL, a cancel request promises nothing
}
