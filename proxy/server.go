// Package proxy serves encrypted tables to PostgreSQL clients.
//
// It evaluates no SQL. Each session has a connection to a real PostgreSQL, the
// engine, where an encrypted table is a stub: a table that holds no rows. A
// statement that names no stub is relayed unparsed. For one that does, the proxy
// has the engine plan it, turns the plan's filters into boxes with package
// sqlrewrite, finds the rows with package slrq, and has the engine run the
// statement over those rows. The engine stores none of them.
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

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/feed"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/internal/sql/session"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	defaultMaxMessageSize = 64 << 20
	defaultMaxHeldBytes   = 512 << 20
	// maxBindSize leaves room under the 1 GiB that PostgreSQL takes in a message.
	maxBindSize = 960 << 20

	// spillBytes is the memory for values that wait to be checked.
	spillBytes = 32 << 20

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
	// NoFeed keeps the engine from running a program to pull rows from the proxy, as if
	// it were on another machine.
	NoFeed bool
	// TLS holds the certificate that clients see. Without it, TLS is declined.
	TLS *tls.Config
	// AllowPlaintext lets clients that are not on loopback do without TLS.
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
	// MaxHeldBytes caps the rows of a statement that cannot stream; 0 means
	// 512 MiB. With MaxMessageSize, it may come to 960 MiB at most.
	MaxHeldBytes int
}

// A Server is a proxy.
type Server struct {
	door     *pgfront.Door
	sessions session.Server

	stopFollowing context.CancelFunc
	following     sync.WaitGroup
}

// New checks the engine's privileges and logging, and gives it a stub for each
// encrypted table. If the DSP is down, the stubs follow once it is back.
func New(ctx context.Context, cfg Config) (_ *Server, err error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.MaxMessageSize = cmp.Or(cfg.MaxMessageSize, defaultMaxMessageSize)
	cfg.MaxHeldBytes = cmp.Or(cfg.MaxHeldBytes, defaultMaxHeldBytes)
	switch {
	case cfg.Client == nil || cfg.Engine == "":
		return nil, errors.New("proxy: Config needs a Client and an Engine")
	case cfg.MaxMessageSize < 0 || cfg.MaxHeldBytes < 0 || cfg.MaxHeldBytes > maxBindSize-cfg.MaxMessageSize:
		return nil, fmt.Errorf("proxy: the caps on a message and on held rows must be positive, and come to %d MiB at most", maxBindSize>>20)
	}

	s := &Server{sessions: session.Server{
		Client: cfg.Client, Spill: spill.NewPool("", spillBytes), MaxMessageSize: cfg.MaxMessageSize, MaxHeldBytes: cfg.MaxHeldBytes,
	}}
	if s.sessions.Log, err = audit.New(cfg.Logger, cfg.Metrics); err != nil {
		return nil, fmt.Errorf("proxy: %w", err)
	}
	catalog, err := stubs.Open(ctx, stubs.Config{Client: cfg.Client, Engine: cfg.Engine, Logger: cfg.Logger, Untested: cfg.AllowUntestedEngine})
	if err != nil {
		return nil, fmt.Errorf("proxy: cannot use the engine: %w", err)
	}
	s.sessions.Catalog = catalog
	if err = catalog.AdoptRestored(ctx); err == nil && !cfg.NoFeed {
		err = s.startFeeds(ctx)
	}
	if err == nil {
		s.door, err = pgfront.New(ctx, pgfront.Config{
			Engine: cfg.Engine, AllDatabases: cfg.AllDatabases, TLS: cfg.TLS, AllowPlaintext: cfg.AllowPlaintext,
			MaxConnections: cfg.MaxConnections, LoginTimeout: cfg.LoginTimeout,
			Logger: cfg.Logger, Handle: s.sessions.Handle,
		})
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("proxy: %w", err)
	}
	s.sessions.Draining = s.door.Draining()

	first, cancel := context.WithTimeout(ctx, firstSyncTimeout)
	defer cancel()
	if err := catalog.Sync(first, true); err != nil {
		cfg.Logger.Warn("starting without the DSP's list of tables", "error", err)
	}
	ctx, s.stopFollowing = context.WithCancel(context.WithoutCancel(ctx))
	s.following.Go(func() { catalog.Follow(ctx) })
	return s, nil
}

// startFeeds leaves the sessions without them if the engine cannot see their folder.
func (s *Server) startFeeds(ctx context.Context) error {
	feeds, err := feed.Listen()
	if err != nil {
		return fmt.Errorf("make a folder for the feeds: %w", err)
	}
	reachable, err := s.sessions.Catalog.Announce(ctx, feeds.Folder())
	if err != nil || !reachable {
		feeds.Close()
		if err == nil {
			s.sessions.Log.Warn("the engine cannot see the proxy's temporary folder, so functions cannot read encrypted tables, and large reads are held in memory")
		}
		return err
	}
	feeds.Start(s.sessions.Catalog.Leader)
	s.sessions.Feeds = feeds
	return nil
}

// Serve accepts clients until Shutdown, and then returns nil. It closes l.
func (s *Server) Serve(l net.Listener) error { return s.door.Serve(l) }

// Check returns nil if the engine and the DSP answer.
func (s *Server) Check(ctx context.Context) error { return s.sessions.Catalog.Check(ctx) }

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
	if s.sessions.Feeds != nil {
		s.sessions.Feeds.Close()
	}
	s.sessions.Catalog.Close()
}
