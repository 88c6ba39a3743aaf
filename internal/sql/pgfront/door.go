// Package pgfront is the proxy's front door. It takes a PostgreSQL client from
// accept to login, and hands it over with an engine connection of the same role.
//
// It ends SCRAM itself, against the verifier in the engine's pg_authid, and then
// logs in to the engine with the key that the client's proof reveals. So it never
// sees a password, each TLS leg has its own channel binding, and a trust or peer
// rule in the engine lets nobody in.
package pgfront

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

	"github.com/pgslrq/pgslrq/internal/host/bug"
)

// The default limits.
const (
	DefaultMaxConnections = 200
	DefaultLoginTimeout   = 30 * time.Second
)

// spareConnections may be open beyond MaxConnections, so that a full proxy
// still takes cancel requests, and refuses logins in a way that clients show.
const spareConnections = 100

const acceptRetry = 50 * time.Millisecond

// Config describes a front door.
type Config struct {
	// Engine is the URL of the engine's database, for a role that may read pg_authid.
	Engine string
	// AllDatabases lets clients log in to the engine's other databases as well.
	AllDatabases bool
	// TLS holds the certificate that clients see. Without it, TLS is declined.
	TLS *tls.Config
	// AllowPlaintext lets clients that are not on loopback do without TLS.
	AllowPlaintext bool
	// MaxConnections caps the sessions; 0 means DefaultMaxConnections.
	MaxConnections int
	// LoginTimeout bounds the time from accept to login; 0 means DefaultLoginTimeout.
	LoginTimeout time.Duration
	// Logger may be nil.
	Logger *slog.Logger

	// Startup, if not nil, may edit the run-time parameters that go to the engine.
	// An error from it refuses the login; a *pgconn.PgError is sent as it is.
	Startup func(params map[string]string) error
	// Handle serves one session, on a goroutine of its own. Both connections are
	// closed when it returns or panics, and when ctx ends.
	Handle func(ctx context.Context, s *Session)
}

// A Door accepts clients.
type Door struct {
	cfg    Config
	engine *engineLink
	tls    *clientTLS // nil if TLS is declined

	draining, cutOff context.Context
	drain, cut       context.CancelFunc
	running          sync.WaitGroup

	mu       sync.Mutex
	open     int // connections, logged in or not
	sessions map[cancelKey]*Session
}

// New checks the configuration, and that the engine's roles can be read.
func New(ctx context.Context, cfg Config) (*Door, error) {
	if cfg.MaxConnections < 0 || cfg.LoginTimeout < 0 {
		return nil, errors.New("the limits on connections and on login time cannot be negative")
	}
	cfg.MaxConnections = cmp.Or(cfg.MaxConnections, DefaultMaxConnections)
	cfg.LoginTimeout = cmp.Or(cfg.LoginTimeout, DefaultLoginTimeout)
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	link, err := newEngineLink(ctx, cfg.Engine)
	if err != nil {
		return nil, err
	}
	d := &Door{cfg: cfg, engine: link, tls: newClientTLS(cfg.TLS), sessions: map[cancelKey]*Session{}}
	d.draining, d.drain = context.WithCancel(context.Background())
	d.cutOff, d.cut = context.WithCancel(context.Background())
	return d, nil
}

// Serve accepts clients until Shutdown, and then returns nil. It closes l.
func (d *Door) Serve(l net.Listener) error {
	defer l.Close()
	if d.tls == nil && !d.cfg.AllowPlaintext && !isLocal(l.Addr()) {
		return fmt.Errorf("%s is not a loopback address, so clients need TLS: give a certificate, or allow plaintext", l.Addr())
	}
	defer context.AfterFunc(d.draining, func() { l.Close() })()
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			d.admit(conn)
		case d.draining.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // out of descriptors, say: that passes
			d.cfg.Logger.Warn("cannot accept a client", "error", err)
			time.Sleep(acceptRetry)
		}
	}
}

func (d *Door) admit(conn net.Conn) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.draining.Err() != nil || d.open >= d.cfg.MaxConnections+spareConnections {
		// One short write to a new connection does not block.
		_ = send(conn, errorResponse(d.refusal()))
		conn.Close()
		return
	}
	d.open++
	d.running.Go(func() {
		defer func() {
			if p := recover(); p != nil {
				d.cfg.Logger.Error("a session panicked", bug.Attr(p))
			}
			d.mu.Lock()
			defer d.mu.Unlock()
			d.open--
		}()
		d.serve(conn)
	})
}

// refusal says why there is no room for a client.
func (d *Door) refusal() error {
	if d.draining.Err() != nil {
		return fatal(codeCannotConnectNow, "the proxy is shutting down", "")
	}
	return fatal(codeTooManyConnections, "sorry, too many clients already",
		fmt.Sprintf("The proxy allows %d connections. Close some, or raise its limit.", d.cfg.MaxConnections))
}

func (d *Door) serve(conn net.Conn) {
	l := &login{door: d, client: conn}
	defer l.close()
	s, err := l.run()
	if err != nil {
		l.refuse(err)
	}
	if s == nil {
		return
	}
	defer context.AfterFunc(d.cutOff, func() {
		conn.Close()
		s.Engine.Close()
	})()
	d.cfg.Handle(d.cutOff, s)
}

// Draining is closed when Shutdown begins. A handler should then end its session
// as soon as it is idle.
func (d *Door) Draining() <-chan struct{} { return d.draining.Done() }

// Shutdown stops accepting, and waits for the handlers to return. If ctx ends
// first, it cuts the sessions off, waits again, and returns ctx's error.
func (d *Door) Shutdown(ctx context.Context) error {
	d.mu.Lock()
	d.drain()
	d.mu.Unlock()
	stop := context.AfterFunc(ctx, d.cut)
	d.running.Wait()
	drained := stop()
	d.cut()
	d.engine.close()
	if !drained {
		return ctx.Err()
	}
	return nil
}

// isLocal reports whether traffic with addr stays on this machine.
func isLocal(addr net.Addr) bool {
	switch addr := addr.(type) {
	case *net.TCPAddr:
		return addr.IP.IsLoopback()
	case *net.UnixAddr:
		return true
	}
	return false
}
