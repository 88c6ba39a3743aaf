// Package session is a client's conversation: its messages, in order, and their answers.
package session

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/host/bug"
	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/answer"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/ddl"
	"github.com/pgslrq/pgslrq/internal/sql/feed"
	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/prepared"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/internal/sql/write"
	"github.com/pgslrq/pgslrq/slrq"
)

// farewellTimeout bounds each thing that is done for a session that is ending.
const farewellTimeout = 2 * time.Second

// A Server is what all sessions share.
type Server struct {
	Client  *slrq.Client
	Catalog *stubs.Catalog
	Feeds   *feed.Server // nil if the engine cannot reach it
	Log     *audit.Log
	Spill   *spill.Pool
	// Draining is closed when sessions are to end between transactions.
	Draining       <-chan struct{}
	MaxMessageSize int
	MaxHeldBytes   int
}

// A session serves one client. Its goroutine reads the client's messages and
// relays them without waiting, until one concerns an encrypted table. It then
// waits for the engine to catch up, and answers that message itself.
type session struct {
	server *Server
	front  *pgfront.Session
	ctx    context.Context
	client *wire.Client
	link   *link.Link

	engine     *link.Engine
	tx         *txn.Manager
	statements *prepared.Statements
	answers    *answer.Answerer

	executed   bool    // a statement has run since the last Sync
	controlled bool    // the last of them began or ended a transaction
	bound      *string // the last portal bound since then
	spoke      bool    // the session's goroutine has output to flush

	interruptMu sync.Mutex
	stop        context.CancelCauseFunc // of the step under way, if any
	timer       *time.Timer             // its statement_timeout
}

// Handle serves a client that has logged in, until either side ends the session.
func (srv *Server) Handle(ctx context.Context, front *pgfront.Session) {
	srv.Log.Sessions.Inc()
	defer srv.Log.Sessions.Dec()
	srv.Catalog.CatchUp(ctx, false)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := newSession(ctx, srv, front)
	if srv.Feeds != nil && !s.statements.Plain {
		done, err := srv.Feeds.Handle(front.PID, s.answers.Supplier.Serve)
		if err != nil {
			s.farewell(pgerr.New(pgerr.IOError, "the folder of the proxy's feeds is gone or full: %v", err).WithHint("Restart the proxy."))
			return
		}
		defer done()
	}
	front.OnCancel(func() { s.interrupt(nil, pgerr.ErrCanceled) })
	if front.Ready() != nil {
		return
	}

	var helpers sync.WaitGroup
	helpers.Go(func() {
		defer s.client.Wake()
		defer cancel()
		defer s.survive()
		s.link.Pump()
	})
	helpers.Go(func() {
		select {
		case <-srv.Draining:
			s.client.Wake()
		case <-ctx.Done():
		}
	})
	defer helpers.Wait()
	defer s.close()
	defer s.survive()
	if err := s.serve(); !errors.Is(err, pgerr.ErrClientGone) {
		s.farewell(err)
	}
}

// newSession wires the stages together.
func newSession(ctx context.Context, srv *Server, front *pgfront.Session) *session {
	s := &session{server: srv, front: front, ctx: ctx}
	s.client = wire.NewClient(front.Client, srv.MaxMessageSize, s.flush)
	s.link = link.New(front.Engine, s.client, front.Status, link.Hooks{Reword: s.reword, Idle: func() {
		if s.draining() || s.tx.Pinned() {
			s.client.Wake()
		}
	}})
	s.engine = &link.Engine{Link: s.link, Read: s.read}
	s.answers = &answer.Answerer{Portals: map[string]*answer.Portal{}}
	s.tx = &txn.Manager{Life: ctx, Client: srv.Client, Engine: s.engine, Catalog: srv.Catalog, PID: front.PID, ClosePortals: s.answers.CloseAfter}
	s.statements = &prepared.Statements{Engine: s.engine, Catalog: srv.Catalog, Tx: s.tx, Plain: front.Database != srv.Catalog.Database()}
	lookups := &stubs.Session{Catalog: srv.Catalog, Engine: s.engine, Seen: s.answers.Seen}
	planner := plan.Planner{Engine: s.engine, Stubs: lookups}
	supplier := &supply.Supplier{
		Life: ctx, Engine: s.engine, Stubs: lookups, Log: srv.Log, Role: front.User, MaxHeld: srv.MaxHeldBytes,
		CanFeed: srv.Feeds != nil, Current: s.tx.Current, Reading: s.tx.Reading,
	}
	writes := &write.Runner{Engine: s.engine, Stubs: lookups, Planner: planner, Supplier: supplier, Tx: s.tx, Spill: srv.Spill}
	s.answers.Parts = answer.Parts{
		Engine: s.engine, Stubs: lookups, Statements: s.statements, Planner: planner, Supplier: supplier, Tx: s.tx, Writes: writes,
		DDL:        &ddl.Runner{Engine: s.engine, Stubs: lookups, Planner: planner, Supplier: supplier, Tx: s.tx, Writes: writes},
		SetTimeout: s.setTimeout,
	}
	return s
}

// reword adds to an error of the engine's what only the proxy knows.
func (s *session) reword(m wire.Message) *wire.Message {
	if failure := s.server.Catalog.Failure(); failure != nil && m.Kind == wire.Error && !s.statements.Plain {
		if e := wire.DecodeError(m); e.Code == pgerr.NoTable && e.Detail == "" {
			e.Detail = fmt.Sprintf("It may be an encrypted table, but their list cannot be read: %v.", failure)
			return new(wire.Encode(&e.ErrorResponse))
		}
	}
	return s.answers.Supplier.Reword(m)
}

func (s *session) newCommand(req plan.Request, relay func() (string, error)) *answer.Command {
	req.Place = func(p int) int { return p }
	trace := s.server.Log.Start(s.front.User, strings.ToUpper(lex.FirstWord(req.SQL)))
	return &answer.Command{Request: req, Origin: &answer.Origin{Relay: relay, Trace: trace}}
}

func (s *session) flush() error {
	s.link.Flush()
	if !s.spoke {
		return nil
	}
	s.spoke = false
	return s.client.Flush()
}

func (s *session) draining() bool {
	select {
	case <-s.server.Draining:
		return true
	default:
		return false
	}
}

// serve returns why the session must end.
func (s *session) serve() error {
	for {
		m, err := s.read()
		if errors.Is(err, wire.ErrWoken) {
			if s.link.State() != (link.State{Status: link.NoBlock}) {
				continue
			}
			if s.draining() {
				return pgerr.New(pgerr.Shutdown, "terminating connection because the proxy is shutting down")
			}
			err = s.tx.Settle(false) // lets go of a version that a guard has read
		} else if err == nil {
			err = s.dispatch(m)
		}
		if err != nil {
			return err
		}
	}
}

// read returns the client's next message, errWoken, or why the session must end.
func (s *session) read() (wire.Message, error) {
	m, err := s.client.Next()
	switch {
	case s.ctx.Err() != nil:
		return m, pgerr.ErrEngineLost
	case errors.Is(err, wire.ErrSize):
		return m, pgerr.Fatal{Cause: pgerr.New(pgerr.LimitExceeded, "message is malformed, or longer than the limit of %d bytes", s.server.MaxMessageSize).
			WithHint("Send large data with COPY, or raise the proxy's limit on a message.")}
	case err != nil && !errors.Is(err, wire.ErrWoken), m.Kind == wire.Goodbye:
		return m, pgerr.ErrClientGone
	}
	return m, err
}

func (s *session) dispatch(m wire.Message) error {
	if m.Kind == wire.Query || m.Kind == wire.Bind || m.Kind == wire.Execute || m.Kind == wire.Function {
		s.answers.Ticks++
		if err := s.tx.Settle(s.executed); err != nil {
			return err
		}
	}
	switch m.Kind {
	case wire.Query:
		return s.onQuery(m)
	case wire.Parse:
		return s.onParse(m)
	case wire.Bind:
		return s.onBind(m)
	case wire.Describe:
		return s.onDescribe(m)
	case wire.Execute:
		return s.onExecute(m)
	case wire.Close:
		return s.onClose(m)
	case wire.Sync:
		return s.onSync(m)
	case wire.Function:
		return s.onFunctionCall(m)
	case wire.Flush:
		s.link.Post(wire.Flush)
	case wire.CopyData, wire.CopyDone, wire.CopyFail: // left over from a COPY that failed
	default:
		return pgerr.New(pgerr.ProtocolViolation, "invalid frontend message type %d", m.Kind)
	}
	return nil
}

// intercept answers a message with f, once the engine has answered all before it,
// unless one of those failed. It returns only an error that ends the session.
func (s *session) intercept(f func() error) error {
	if err := s.link.Wait(); err != nil || s.link.State().Skipping {
		return err
	}
	s.spoke = true
	return s.fail(f())
}

// fail reports a statement's error. It leaves the engine as one of its own would:
// the transaction aborted, and all ignored up to Sync.
func (s *session) fail(err error) error {
	if err == nil || pgerr.IsFatal(err) {
		return err
	}
	s.link.Abort()
	if err := s.link.Wait(); err != nil {
		return err
	}
	s.engine.Untidy()
	s.client.Send(&pgerr.From(err).ErrorResponse)
	return nil
}

func (s *session) ready() {
	s.executed, s.bound, s.spoke = false, nil, true
	s.client.Send(&pgproto3.ReadyForQuery{TxStatus: byte(s.link.State().Status)})
}

// survive keeps a bug from ending more than one session.
func (s *session) survive() {
	if p := recover(); p != nil {
		s.server.Log.Panics.Inc()
		s.server.Log.Error("a session panicked", bug.Attr(p))
		s.farewell(pgerr.New(pgerr.Internal, "internal error in the proxy"))
	}
}

func (s *session) farewell(err error) {
	if errors.Is(err, pgerr.ErrEngineLost) {
		err = pgerr.New(pgerr.ConnectionFailure, "%v", pgerr.ErrEngineLost)
	}
	_ = s.front.Client.SetWriteDeadline(time.Now().Add(farewellTimeout))
	s.client.End(wire.Report(pgerr.From(err), "FATAL"))
}

// close releases the session. What the client sent before it left still runs, as
// it would on a connection of its own.
func (s *session) close() {
	_ = s.front.Client.SetWriteDeadline(time.Now().Add(farewellTimeout))
	_ = s.front.Engine.SetDeadline(time.Now().Add(farewellTimeout))
	s.link.Post(wire.Goodbye)
	s.link.Flush()
	s.link.WaitLost()
	s.tx.End()
}
