// Package proxy serves encrypted tables to PostgreSQL clients.
//
// It evaluates no SQL. It relays each session to a real PostgreSQL, the engine, in
// which an extension makes encrypted tables a table access method. The engine runs
// each statement unchanged, and the extension asks the proxy for rows. The proxy turns
// a scan's conditions into boxes with package sqlrewrite, and finds the rows in the
// two clouds. The engine stores none of them.
//
// This package is the wiring. docs/architecture.md has a map of the parts.
package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/sql/access"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/catalog"
	"github.com/pgslrq/pgslrq/internal/sql/extension"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/internal/sql/session"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/internal/sql/transport"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	defaultMaxMessageSize = 64 << 20
	// largestMessage leaves room under the 1 GiB that PostgreSQL takes in a message.
	largestMessage = 960 << 20

	firstSyncTimeout = 10 * time.Second
)

// Config configures a [Server]. Client and Engine are required.
type Config struct {
	// Client reaches the two clouds. The server does not close it.
	Client *slrq.Client
	// Engine is a superuser's URL for a database of a trusted PostgreSQL, 15 to
	// 18. Clients log in as its roles, and reach that database alone.
	Engine string
	// AllDatabases lets them reach its other databases too, which have no encrypted tables.
	AllDatabases bool
	// AllowUntestedEngine accepts a later major version of PostgreSQL.
	AllowUntestedEngine bool
	// NoFeed has the engine reach the proxy through a tunnel, as if it were on another
	// machine. That happens by itself if the proxy cannot write to the engine's folder.
	NoFeed bool
	// TLS holds the certificate that clients see. Without it, TLS is declined.
	TLS *tls.Config
	// AllowPlaintext lets clients and an engine that are not on loopback do without TLS.
	AllowPlaintext bool
	// Logger gets an audit line for each statement on an encrypted table. It may be nil.
	Logger *slog.Logger
	// Metrics may be nil.
	Metrics prometheus.Registerer

	// MaxConnections caps the sessions; 0 means 200.
	MaxConnections int
	// LoginTimeout bounds the time from accept to login; 0 means 30 seconds.
	LoginTimeout time.Duration
	// MaxMessageSize caps a client's message after login; 0 means 64 MiB.
	MaxMessageSize int
	// MaxHeldBytes has no effect: every statement streams its rows.
	MaxHeldBytes int
}

// A Server is a proxy.
type Server struct {
	door     *pgfront.Door
	sessions session.Server

	stopFollowing context.CancelFunc
	following     sync.WaitGroup
}

// New checks the engine's privileges and logging, installs the extension in it, and
// gives it each encrypted table. If the DSP is down, the tables follow once it is back.
//
// The first start with a version of PostgreSQL may compile the extension, which needs a
// C compiler and the server's headers. The error says what to install.
func New(ctx context.Context, cfg Config) (_ *Server, err error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.MaxMessageSize = cmp.Or(cfg.MaxMessageSize, defaultMaxMessageSize)
	switch {
	case cfg.Client == nil || cfg.Engine == "":
		return nil, errors.New("proxy: Config needs a Client and an Engine")
	case cfg.MaxMessageSize < 0 || cfg.MaxMessageSize > largestMessage:
		return nil, fmt.Errorf("proxy: the cap on a message must be positive, and %d MiB at most", largestMessage>>20)
	}

	s := &Server{sessions: session.Server{MaxMessageSize: cfg.MaxMessageSize}}
	s.sessions.Log, err = audit.New(cfg.Logger, cfg.Metrics)
	if err != nil {
		return nil, fmt.Errorf("proxy: %w", err)
	}
	err = s.prepareEngine(ctx, cfg)
	if err != nil {
		s.close()
		return nil, fmt.Errorf("proxy: cannot use the engine: %w", err)
	}
	s.door, err = pgfront.New(ctx, pgfront.Config{
		Engine: cfg.Engine, AllDatabases: cfg.AllDatabases, TLS: cfg.TLS, AllowPlaintext: cfg.AllowPlaintext,
		MaxConnections: cfg.MaxConnections, LoginTimeout: cfg.LoginTimeout,
		Logger: cfg.Logger, Handle: s.sessions.Handle,
	})
	if err != nil {
		s.close()
		return nil, fmt.Errorf("proxy: %w", err)
	}
	s.sessions.Draining = s.door.Draining()

	first, cancel := context.WithTimeout(ctx, firstSyncTimeout)
	defer cancel()
	err = s.sessions.Catalog.Sync(first)
	if err != nil {
		cfg.Logger.Warn("starting without the DSP's list of tables", "error", err)
	}
	ctx, s.stopFollowing = context.WithCancel(context.WithoutCancel(ctx))
	s.following.Go(func() { s.sessions.Catalog.Follow(ctx) })
	return s, nil
}

// prepareEngine gives the engine the extension, the slrq schema and a way to the proxy.
func (s *Server) prepareEngine(ctx context.Context, cfg Config) error {
	library, err := extension.Install(ctx, cfg.Engine)
	if err != nil {
		return err
	}
	tables, err := catalog.Open(ctx, catalog.Config{
		Client: cfg.Client, Engine: cfg.Engine, Logger: cfg.Logger, Untested: cfg.AllowUntestedEngine, Library: library,
	})
	if err != nil {
		return err
	}
	s.sessions.Catalog = tables
	err = tables.AdoptRestored(ctx)
	if err != nil {
		return err
	}
	s.sessions.Access = access.New(access.Config{Store: stored.Open(cfg.Client), Log: s.sessions.Log, Catalog: tables})
	s.sessions.Transport, err = transport.Open(ctx, transport.Config{
		Engine: cfg.Engine, Library: library, Tunnel: cfg.NoFeed, AllowPlaintext: cfg.AllowPlaintext, Logger: cfg.Logger,
	})
	return err
}

// Serve accepts clients until Shutdown, and then returns nil. It closes l.
func (s *Server) Serve(l net.Listener) error { return s.door.Serve(l) }

// Check returns nil if the engine and the DSP answer, and the engine can reach the proxy.
func (s *Server) Check(ctx context.Context) error {
	err := s.sessions.Catalog.Check(ctx)
	if err != nil {
		return err
	}
	return s.sessions.Transport.Check(ctx)
}

// Shutdown stops accepting, and ends each session once its transaction is over.
// If ctx ends first, it cuts the rest off and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	err := s.door.Shutdown(ctx)
	s.stopFollowing()
	s.following.Wait()
	s.close()
	return err
}

func (s *Server) close() {
	if s.sessions.Transport != nil {
		s.sessions.Transport.Close()
	}
	if s.sessions.Access != nil {
		s.sessions.Access.Close()
	}
	if s.sessions.Catalog != nil {
		s.sessions.Catalog.Close()
	}
}
