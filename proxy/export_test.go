package proxy

import (
	"context"
	"net"

	"github.com/pgslrq/pgslrq/internal/sql/access"
	"github.com/pgslrq/pgslrq/internal/sql/session"
)

// WrapBackends passes each backend's connection through wrap. Call it before Serve.
func (s *Server) WrapBackends(wrap func(net.Conn) net.Conn) {
	s.sessions.Access = wrappingServer{s.sessions.Access, wrap}
}

type wrappingServer struct {
	session.BackendServer
	wrap func(net.Conn) net.Conn
}

func (w wrappingServer) Serve(ctx context.Context, conn net.Conn, backend access.Backend) {
	w.BackendServer.Serve(ctx, w.wrap(conn), backend)
}
