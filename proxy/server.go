// Package proxy serves encrypted tables to PostgreSQL clients.
//
// It evaluates no SQL. Each session has a connection to a real PostgreSQL, the
// engine, where an encrypted table is a stub: a foreign table that cannot be
// read. A statement that names no stub is relayed unparsed. For one that does,
// the proxy has the engine plan it, turns the plan's filters into boxes, finds
// the rows with package slrq, and has the engine run the statement with those
// rows as a parameter. The engine stores none of them.
//
// The DSP's list of tables is the source of truth, and the stubs follow it. An
// empty engine, or that of a second proxy, thus comes to show every table.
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

	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	defaultMaxMessageSize = 64 << 20
	defaultMaxHeldBytes   = 512 << 20
	// maxBindSize leaves room under the 1 GiB that PostgreSQL takes in a message.
	maxBindSize = 960 << 20

	firstSyncTimeout = 10 * time.Second
)

// Config configures a [Server]. Client and Engine are required.
type Config struct {
	// Client reaches the two clouds. The server does not close it.
	Client *slrq.Client
	// Engine is a superuser's URL for a database of a trusted PostgreSQL, 15 or
	// later. Clients log in as its roles, and reach that database alone.
	Engine string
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
	cfg     Config
	door    *pgfront.Door
	catalog *catalog
	metrics *metrics

	stopFollowing context.CancelFunc
	following     sync.WaitGroup
}

// New checks the engine's privileges and logging, and gives it a stub for each
// encrypted table. If the DSP is down, the stubs follow once it is back.
func New(ctx context.Context, cfg Config) (*Server, error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.MaxMessageSize = cmp.Or(cfg.MaxMessageSize, defaultMaxMessageSize)
	cfg.MaxHeldBytes = cmp.Or(cfg.MaxHeldBytes, defaultMaxHeldBytes)
	switch {
	case cfg.Client == nil || cfg.Engine == "":
		return nil, errors.New("proxy: Config needs a Client and an Engine")
	case cfg.MaxMessageSize < 0 || cfg.MaxHeldBytes < 0 || cfg.MaxHeldBytes > maxBindSize-cfg.MaxMessageSize:
		return nil, fmt.Errorf("proxy: the caps on a message and on held rows must be positive, and come to %d MiB at most", maxBindSize>>20)
	}

	s := &Server{cfg: cfg}
	var err error
	if s.metrics, err = newMetrics(cfg.Metrics); err != nil {
		return nil, fmt.Errorf("proxy: %w", err)
	}
	if s.catalog, err = openCatalog(ctx, cfg); err != nil {
		return nil, fmt.Errorf("proxy: cannot use the engine: %w", err)
	}
	s.door, err = pgfront.New(ctx, pgfront.Config{
		Engine: cfg.Engine, TLS: cfg.TLS, AllowPlaintext: cfg.AllowPlaintext,
		MaxConnections: cfg.MaxConnections, LoginTimeout: cfg.LoginTimeout,
		Logger: cfg.Logger, Handle: s.handle,
	})
	if err != nil {
		s.catalog.admin.Close()
		return nil, fmt.Errorf("proxy: %w", err)
	}

	first, cancel := context.WithTimeout(ctx, firstSyncTimeout)
	defer cancel()
	if err := s.catalog.sync(first, true); err != nil {
		cfg.Logger.Warn("starting without the DSP's list of tables", "error", err)
	}
	ctx, s.stopFollowing = context.WithCancel(context.WithoutCancel(ctx))
	s.following.Go(func() { s.catalog.follow(ctx) })
	return s, nil
}

// Serve accepts clients until Shutdown, and then returns nil. It closes l.
func (s *Server) Serve(l net.Listener) error { return s.door.Serve(l) }

// Check returns nil if the engine and the DSP answer.
func (s *Server) Check(ctx context.Context) error {
	if err := s.catalog.admin.Ping(ctx); err != nil {
		return fmt.Errorf("proxy: the engine: %w", err)
	}
	_, err := s.catalog.tables(ctx)
	return err
}

// Shutdown stops accepting, and ends each session once its transaction is over.
// If ctx ends first, it cuts the rest off and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	err := s.door.Shutdown(ctx)
	s.stopFollowing()
	s.following.Wait()
	s.catalog.admin.Close()
	return err
}
