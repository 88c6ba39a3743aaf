package proxy

import (
	"bufio"
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/host/bug"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
)

// farewellTimeout bounds each thing that is done for a session that is ending.
const farewellTimeout = 2 * time.Second

var errClientGone = errors.New("the client has gone")

// A session serves one client. Its goroutine reads the client's messages and
// relays them without waiting, until one concerns an encrypted table. It then
// waits for the engine to catch up, and answers that message itself.
type session struct {
	server *Server
	front  *pgfront.Session
	ctx    context.Context
	client *client
	link   *link

	statements statements
	portals    map[string]*portal // those that the proxy runs; the engine has the rest
	serial     int                // counts portals and savepoints, to order and to name them
	tx         *transaction       // nil until the transaction touches an encrypted table
	implicit   bool               // the open block is the proxy's, around a string of statements
	executed   bool               // a statement has run since the last Sync
	encoding   encodingSwitch
	bound      *string // the last portal bound since then
	spoke      bool    // the session's goroutine has output to flush

	interruptMu sync.Mutex
	stop        context.CancelCauseFunc // of the step under way, if any
	timer       *time.Timer             // its statement_timeout
}

func (srv *Server) handle(ctx context.Context, front *pgfront.Session) {
	srv.metrics.sessions.Inc()
	defer srv.metrics.sessions.Dec()
	srv.catalog.catchUp(ctx, false)

	ctx, cancel := context.WithCancel(ctx)
	s := newSession(ctx, srv, front)
	front.OnCancel(func() { s.interrupt(nil, errCanceled) })
	if front.Ready() != nil {
		cancel()
		return
	}

	var helpers sync.WaitGroup
	helpers.Go(func() {
		defer s.client.wake()
		defer cancel()
		defer s.survive()
		s.link.pump()
	})
	helpers.Go(func() {
		select {
		case <-srv.door.Draining():
			s.client.wake()
		case <-ctx.Done():
		}
	})
	defer helpers.Wait()
	defer s.close()
	defer s.survive()
	if err := s.serve(); !errors.Is(err, errClientGone) {
		s.farewell(err)
	}
}

func newSession(ctx context.Context, srv *Server, front *pgfront.Session) *session {
	s := &session{server: srv, front: front, ctx: ctx, portals: map[string]*portal{}}
	s.client = &client{
		conn:  front.Client,
		in:    bufio.NewReaderSize(flushFirst{front.Client, s.flush}, bufferSize),
		out:   bufio.NewWriterSize(front.Client, bufferSize),
		limit: srv.cfg.MaxMessageSize,
	}
	s.link = &link{
		in:       bufio.NewReaderSize(flushFirst{front.Engine, s.client.flush}, bufferSize),
		out:      bufio.NewWriterSize(front.Engine, bufferSize),
		client:   s.client,
		status:   noBlock,
		settings: maps.Clone(front.Status),
		explain:  srv.catalog.explain,
		onIdle: func() {
			if s.draining() {
				s.client.wake()
			}
		},
	}
	s.link.changed.L = &s.link.mu
	return s
}

func (s *session) flush() error {
	_ = s.link.out.Flush() // if the engine is gone, the pump wakes the session
	if !s.spoke {
		return nil
	}
	s.spoke = false
	return s.client.flush()
}

func (s *session) draining() bool {
	select {
	case <-s.server.door.Draining():
		return true
	default:
		return false
	}
}

// serve returns why the session must end.
func (s *session) serve() error {
	for {
		m, err := s.read()
		if errors.Is(err, errWoken) {
			if state := s.link.state(); s.draining() && state == (linkState{status: noBlock}) {
				return newError(codeShutdown, "terminating connection because the proxy is shutting down")
			}
			continue
		}
		if err == nil {
			err = s.dispatch(m)
		}
		if err != nil {
			return err
		}
	}
}

// read returns the client's next message, errWoken, or why the session must end.
func (s *session) read() (message, error) {
	m, err := s.client.next()
	switch {
	case s.ctx.Err() != nil:
		return m, errEngineLost
	case errors.Is(err, errMessageSize):
		return m, fatalError{newError(codeLimitExceeded, "message is malformed, or longer than the limit of %d bytes", s.client.limit).
			hint("Send large data with COPY, or raise the proxy's limit on a message.")}
	case err != nil && !errors.Is(err, errWoken), m.kind == msgGoodbye:
		return m, errClientGone
	}
	return m, err
}

// A fatalError ends the session, even if it arises inside a statement.
type fatalError struct{ *sqlError }

func (e fatalError) Unwrap() error { return e.sqlError }

func isFatalError(err error) bool {
	_, fatal := errors.AsType[fatalError](err)
	return fatal || errors.Is(err, errEngineLost) || errors.Is(err, errClientGone)
}

func (s *session) dispatch(m message) error {
	switch m.kind {
	case msgQuery:
		return s.onQuery(m)
	case msgParse:
		return s.onParse(m)
	case msgBind:
		return s.onBind(m)
	case msgDescribe:
		return s.onDescribe(m)
	case msgExecute:
		return s.onExecute(m)
	case msgClose:
		return s.onClose(m)
	case msgSync:
		return s.onSync(m)
	case msgFunction:
		return s.onFunctionCall(m)
	case msgFlush:
		writeMessage(s.link.out, msgFlush)
	case msgCopyData, msgCopyDone, msgCopyFail: // left over from a COPY that failed
	default:
		return newError(codeProtocolViolation, "invalid frontend message type %d", m.kind)
	}
	return nil
}

// intercept answers a message with f, once the engine has answered all before it,
// unless one of those failed. It returns only an error that ends the session.
func (s *session) intercept(f func() error) error {
	if err := s.link.wait(); err != nil || s.link.state().skipping {
		return err
	}
	s.spoke = true
	return s.fail(f())
}

// fail reports a statement's error. It leaves the engine as one of its own would:
// the transaction aborted, and all ignored up to Sync.
func (s *session) fail(err error) error {
	if err == nil || isFatalError(err) {
		return err
	}
	s.link.abort()
	if err := s.link.wait(); err != nil {
		return err
	}
	s.client.send(&toSQLError(err).ErrorResponse)
	return nil
}

func (s *session) ready() {
	s.executed, s.bound, s.spoke = false, nil, true
	s.client.send(&pgproto3.ReadyForQuery{TxStatus: byte(s.link.state().status)})
}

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
	err := s.restoreEncoding(f(ctx))
	if err == nil || ctx.Err() == nil || isFatalError(err) {
		return err
	}
	if s.ctx.Err() != nil {
		return errEngineLost
	}
	// What a commit says of its outcome matters more than the interruption.
	if code := toSQLError(err).Code; code == codeOutcomeUnknown || code == codeHalfCommitted {
		return err
	}
	return context.Cause(ctx)
}

// setTimeout starts the statement_timeout of the step under way. The engine
// cannot: it is idle during a search, and starts afresh with each batch.
func (s *session) setTimeout(d time.Duration) {
	s.interruptMu.Lock()
	defer s.interruptMu.Unlock()
	if d > 0 && s.timer == nil {
		timer := new(*time.Timer)
		*timer = time.AfterFunc(d, func() { s.interrupt(timer, errTimedOut) })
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

// survive keeps a bug from ending more than one session.
func (s *session) survive() {
	if p := recover(); p != nil {
		s.server.metrics.panics.Inc()
		s.server.cfg.Logger.Error("a session panicked", bug.Attr(p))
		s.farewell(newError(codeInternal, "internal error in the proxy"))
	}
}

func (s *session) farewell(err error) {
	if errors.Is(err, errEngineLost) {
		err = newError(codeConnectionFailure, "%v", errEngineLost)
	}
	_ = s.front.Client.SetWriteDeadline(time.Now().Add(farewellTimeout))
	s.client.end(toSQLError(err).at("FATAL"))
}

// close releases the session. What the client sent before it left still runs, as
// it would on a connection of its own.
func (s *session) close() {
	_ = s.front.Client.SetWriteDeadline(time.Now().Add(farewellTimeout))
	_ = s.front.Engine.SetDeadline(time.Now().Add(farewellTimeout))
	writeMessage(s.link.out, msgGoodbye)
	_ = s.link.out.Flush() // the engine may be gone
	s.link.waitLost()
	s.endTransaction()
}
