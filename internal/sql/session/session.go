// Package session relays a client's conversation with the engine. It parses no SQL, and
// changes only one query, in sequelize.go. The engine's backend asks the proxy for rows by
// another connection, which package transport lets in for as long as the session lasts.
package session

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/host/bug"
	"github.com/pgslrq/pgslrq/internal/sql/access"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/catalog"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/internal/sql/transport"
)

// attachTimeout bounds the loading of the extension in a new session.
const attachTimeout = 30 * time.Second

// A BackendServer answers the extension's requests, as [access.Server] does.
type BackendServer interface {
	Serve(ctx context.Context, conn net.Conn, backend access.Backend)
	Close()
}

// A Server is what all sessions share.
type Server struct {
	Catalog   *catalog.Catalog
	Transport *transport.Server
	Access    BackendServer
	Log       *audit.Log
	// Draining is closed when sessions are to end between transactions.
	Draining       <-chan struct{}
	MaxMessageSize int
}

// Handle serves a client that has logged in, until either side ends the session.
func (s *Server) Handle(ctx context.Context, front *pgfront.Session) {
	s.Log.Sessions.Inc()
	defer s.Log.Sessions.Dec()
	defer s.survive()

	r := newRelay(front, s.MaxMessageSize)
	if front.Database == s.Transport.Database() {
		s.Catalog.CatchUp(ctx)
		dismiss := s.Transport.Admit(ctx, front.PID, func(ctx context.Context, conn net.Conn) {
			defer s.survive()
			s.Access.Serve(ctx, conn, access.Backend{PID: front.PID, Role: front.User})
		})
		defer dismiss()
		err := s.attach(ctx, front)
		if err != nil {
			r.tellClient(err)
			return
		}
		r.catalogFailure = s.Catalog.Failure
		r.catchUp = func() { s.Catalog.CatchUp(ctx) }
	}
	if front.Ready() == nil {
		r.run(s.Draining)
	}
}

// attach loads the extension in the session's backend, before the client's first statement.
func (s *Server) attach(ctx context.Context, front *pgfront.Session) *pgerr.Error {
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()
	err := s.Transport.Check(ctx)
	if err == nil {
		err = front.Exec(ctx, s.Transport.AttachSQL())
	}
	if err == nil {
		return nil
	}
	s.Log.Warn("cannot load the extension in a session", "role", front.User, "error", err)
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	if refused && refusal.Code == pgerr.NoPrivilege {
		return pgerr.New(refusal.Code, "the proxy could not load its extension: %s", refusal.Message).
			WithHint("Every role needs USAGE on the schema slrq, and EXECUTE on the function slrq.attach.")
	}
	return pgerr.New(pgerr.ConnectionFailure, "the proxy could not load its extension in the engine").
		WithHint("Try again. The proxy's log has the cause.")
}

// survive keeps a bug from ending more than one session.
func (s *Server) survive() {
	p := recover()
	if p != nil {
		s.Log.Panics.Inc()
		s.Log.Error("a session panicked", bug.Attr(p))
	}
}
