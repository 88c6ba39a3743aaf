// Package transport takes the connections that the engine's backends make to the proxy,
// and lets in only the backends of the proxy's own sessions.
//
// A backend always connects to a Unix socket in the engine's data directory, where no
// client can put one. The proxy listens there itself if it can, as with the private
// engine. Otherwise a backend listens for it, and carries the connections through a
// tunnel. The extension's transport.c and tunnel.c are the other side.
package transport

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/extension"
)

const (
	// repairInterval is how often a lost socket or tunnel is looked for.
	repairInterval = time.Second
	repairTimeout  = 10 * time.Second
)

// Config configures a [Server].
type Config struct {
	// Engine is a superuser's URL for a database that has the slrq schema.
	Engine string
	// Library is the extension's path, as the engine sees it.
	Library string
	// Tunnel uses a tunnel even if the proxy could listen in the data directory.
	Tunnel bool
	// AllowPlaintext allows a tunnel to another machine without TLS.
	AllowPlaintext bool
	Logger         *slog.Logger
}

// A Handler serves one connection of a backend. The connection is closed when the handler
// returns, and when ctx ends.
type Handler func(ctx context.Context, conn net.Conn)

// A listener hands each backend's connection to [Server.deliver].
type listener interface {
	// works reports whether backends can still connect.
	works() bool
	close()
}

// A Server keeps a way open from the engine's backends to the proxy.
type Server struct {
	id       string // names the socket
	database string
	log      *slog.Logger
	listen   func(context.Context) (listener, error)

	turn     chan struct{} // held while listener is used or replaced
	listener listener      // nil while it is lost

	mu       sync.Mutex
	backends map[uint32]*backend

	stop      context.CancelFunc
	repairing sync.WaitGroup
}

// A backend is the process of one session.
type backend struct {
	ctx     context.Context
	handle  Handler
	serving sync.WaitGroup
}

// Open starts to listen, and removes the files that earlier proxies have left in the engine.
func Open(ctx context.Context, cfg Config) (*Server, error) {
	config, err := pgx.ParseConfig(cfg.Engine)
	if err != nil {
		return nil, fmt.Errorf("the engine's URL: %w", err)
	}
	admin, err := extension.Connect(ctx, config, "pgslrq transport")
	if err != nil {
		return nil, err
	}
	defer admin.Close(ctx)

	var id [8]byte
	rand.Read(id[:])
	s := &Server{id: hex.EncodeToString(id[:]), log: cfg.Logger, turn: make(chan struct{}, 1), backends: map[uint32]*backend{}}
	err = admin.QueryRow(ctx, "SELECT current_database() FROM slrq.sweep($1)", cfg.Library).Scan(&s.database)
	if err != nil {
		return nil, err
	}
	if !cfg.Tunnel {
		s.listen = s.findDirectWay(ctx, admin)
	}
	if s.listen == nil {
		s.log.Info("the engine's backends will reach the proxy through a tunnel")
		s.listen, err = s.tunnelTo(config, cfg.AllowPlaintext)
		if err != nil {
			return nil, err
		}
	}
	err = s.Check(ctx)
	if err != nil {
		return nil, err
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.repairing.Go(func() { s.repair(ctx) })
	return s, nil
}

// Database returns the name of the database whose backends can reach the proxy.
func (s *Server) Database() string { return s.database }

// AttachSQL returns the statements that load the extension in a new session, and tell it
// where this proxy is. The session's own settings can neither delay nor stop them.
func (s *Server) AttachSQL() string {
	return "SET LOCAL statement_timeout = 0; SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT slrq.attach('" + s.id + "')"
}

// Check returns nil if backends can connect. It replaces a socket or a tunnel that is lost.
func (s *Server) Check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, repairTimeout)
	defer cancel()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return fmt.Errorf("the engine cannot reach the proxy: %w", context.Cause(ctx))
	}
	if s.listener != nil {
		if s.listener.works() {
			return nil
		}
		s.log.Warn("the engine's way to the proxy was lost; opening it again")
		s.listener.close()
		s.listener = nil
	}
	fresh, err := s.listen(ctx)
	if err != nil {
		return fmt.Errorf("the engine cannot reach the proxy: %w", err)
	}
	s.listener = fresh
	return nil
}

func (s *Server) repair(ctx context.Context) {
	ticker := time.NewTicker(repairInterval)
	defer ticker.Stop()
	failing := false
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		err := s.Check(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			s.log.Error("encrypted tables cannot be used", "error", err)
		}
		failing = err != nil
	}
}

// Admit gives the connections of a session's backend to handle. The function that it
// returns closes those connections, and waits for their handlers.
func (s *Server) Admit(ctx context.Context, pid uint32, handle Handler) (dismiss func()) {
	ctx, cancel := context.WithCancel(ctx)
	b := &backend{ctx: ctx, handle: handle}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backends[pid] = b
	return func() {
		s.mu.Lock()
		if s.backends[pid] == b { // a later session may have the same process id
			delete(s.backends, pid)
		}
		s.mu.Unlock()
		cancel()
		b.serving.Wait()
	}
}

// deliver starts to serve a connection from one of the engine's processes. It does not block.
func (s *Server) deliver(conn net.Conn, pid uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.backends[pid]
	if b == nil {
		s.log.Warn("refused a process of the engine that is not a session of this proxy", "pid", pid)
		conn.Close()
		return
	}
	b.serving.Go(func() {
		defer conn.Close()
		stop := context.AfterFunc(b.ctx, func() { conn.Close() })
		defer stop()
		b.handle(b.ctx, conn)
	})
}

// Close stops listening. Every backend must have been dismissed.
func (s *Server) Close() {
	s.stop()
	s.repairing.Wait()
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	if s.listener != nil {
		s.listener.close()
	}
	s.listener = nil
	s.listen = func(context.Context) (listener, error) { return nil, errors.New("the proxy has shut down") }
}
