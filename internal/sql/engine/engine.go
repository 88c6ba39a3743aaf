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
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"syscall"
	"time"
)

// The engine's database, and its two superusers. The proxy has a role of its
// own so that the administrator may change the other's password.
const (
	Database  = "pgslrq"
	AdminRole = "admin"
	ProxyRole = "pgslrq"
)

const restartDelay = time.Second

// Config describes an engine.
type Config struct {
	// Dir is the engine's folder. It is made on first use.
	Dir string
	// Bin, if set, takes the place of a search for the binaries.
	Bin Binaries
	// Passwords, if set, are those of a new engine.
	Passwords Passwords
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
	door
	cfg    Config
	folder *folder
	bin    Binaries

	stop     context.CancelFunc
	stopped  chan struct{}
	closeOne sync.Once
}

// Start returns once the server accepts connections. The context bounds the
// start alone; Close stops the server.
func Start(ctx context.Context, cfg Config) (*Engine, error) { return start(ctx, cfg, nil) }

func start(ctx context.Context, cfg Config, owner *syscall.Credential) (*Engine, error) {
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	f, err := openFolder(cfg.Dir, owner)
	if err != nil {
		return nil, fmt.Errorf("engine: %w", err)
	}
	e := &Engine{cfg: cfg, folder: f, stopped: make(chan struct{})}
	e.socketDir, e.port = socketDir(f.homePath(), f.alias), cmp.Or(cfg.Port, defaultPort)
	var server *process
	if err = e.prepare(ctx); err == nil {
		server, err = e.launchUsable(ctx)
	}
	if err != nil {
		f.close()
		return nil, fmt.Errorf("engine: %w", err)
	}
	ctx, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	go e.supervise(ctx, server)
	return e, nil
}

// Binaries returns those that the engine runs from.
func (e *Engine) Binaries() Binaries { return e.bin }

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
