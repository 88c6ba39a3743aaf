// Package engine runs the private PostgreSQL that evaluates SQL for the proxy.
//
// The server comes from the machine's binaries, listens on a unix socket that
// only its owner can reach, and asks every login for SCRAM. It is started again
// if it dies, and does not outlive this process.
//
// Protected rows pass through it, so two ways to the disk are closed. Its log
// is dropped from the moment it accepts connections: any user can write to that
// log with RAISE LOG, so no setting would make it safe. And it may not spill a
// sort or a hash to temporary files: work_mem is large, and temp_file_limit 0.
package engine

import (
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"strconv"
	"sync"
	"time"
)

// The engine's database, and its two superusers. The proxy has a role of its
// own so that the administrator may change the other's password.
const (
	Database  = "pgslrq"
	AdminRole = "admin"
	proxyRole = "pgslrq"
)

const restartDelay = time.Second

// Config describes an engine.
type Config struct {
	// Dir is the engine's folder. It is made on first use.
	Dir string
	// Logger receives the engine's life cycle. It may be nil.
	Logger *slog.Logger
	// Settings override PostgreSQL settings, by name.
	Settings map[string]string
	// Port, if not 0, also opens the server to TCP on 127.0.0.1. It is for tests.
	Port int
	// NoSync gives up durability for speed. It is for tests.
	NoSync bool
}

// An Engine is a running PostgreSQL.
type Engine struct {
	cfg       Config
	folder    *folder
	bin       string
	passwords passwords

	stop     context.CancelFunc
	stopped  chan struct{}
	closeOne sync.Once
}

// Start returns once the server accepts connections. The context bounds the
// start alone; Close stops the server.
func Start(ctx context.Context, cfg Config) (*Engine, error) {
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	f, err := openFolder(cfg.Dir)
	if err != nil {
		return nil, fmt.Errorf("engine: %w", err)
	}
	e := &Engine{cfg: cfg, folder: f, stopped: make(chan struct{})}
	var server *process
	if err = e.prepare(ctx); err == nil {
		server, err = e.launch(ctx)
	}
	if err != nil {
		f.close()
		return nil, fmt.Errorf("engine: %w", err)
	}
	ctx, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	go e.supervise(ctx, server)
	return e, nil
}

// supervise keeps a server running until ctx ends.
func (e *Engine) supervise(ctx context.Context, server *process) {
	defer close(e.stopped)
	for {
		select {
		case <-ctx.Done():
			server.shutDown()
			return
		case <-server.exited:
			e.cfg.Logger.Error("the engine stopped; starting it again", "cause", server.cmd.ProcessState.String())
		}
		for {
			var err error
			if server, err = e.launch(ctx); err == nil {
				break
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(restartDelay):
				e.cfg.Logger.Error("the engine did not start", "error", err)
			}
		}
	}
}

// Close ends every session, stops the server and releases the folder.
func (e *Engine) Close() {
	e.closeOne.Do(func() {
		e.stop()
		<-e.stopped
		e.folder.close()
	})
}

// URL returns the proxy's own connection URL: a superuser, on the unix socket.
// It holds a password, and is good until Close.
func (e *Engine) URL() string {
	query := url.Values{
		"host": {e.folder.socketDir()}, "port": {strconv.Itoa(e.port())},
		// The user's PG variables are meant for other servers.
		"sslmode": {"disable"}, "channel_binding": {"disable"}, "target_session_attrs": {"any"}, "options": {""},
	}
	return connectionURL(proxyRole, e.passwords.Proxy, "", query)
}

// AdminURL returns the administrator's connection URL through a proxy that
// listens at addr, with the password that was generated on first use.
func (e *Engine) AdminURL(addr string) string {
	return connectionURL(AdminRole, e.passwords.Admin, addr, nil)
}

func connectionURL(role, password, addr string, query url.Values) string {
	u := url.URL{Scheme: "postgres", User: url.UserPassword(role, password), Host: addr, Path: "/" + Database, RawQuery: query.Encode()}
	return u.String()
}

// port is the server's port number, which also names its socket.
func (e *Engine) port() int {
	if e.cfg.Port != 0 {
		return e.cfg.Port
	}
	return 5432
}
