package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/proxy"
	"github.com/pgslrq/pgslrq/slrq"
)

// TrustedConfig describes the trusted side.
type TrustedConfig struct {
	// Dir takes the private engine, in proxy/engine, spills, and the files dsn and
	// proxy/root. With an outside engine it may be empty, and then no root is remembered.
	Dir string
	// Addr is where the proxy listens.
	Addr net.Addr
	// Clouds says how to reach the DSP and the DAP.
	Clouds slrq.Config
	// Proxy needs no Client. If it names no Engine, a private one is started.
	Proxy proxy.Config
	// ResetAdmin gives the private engine's administrator back the first password.
	ResetAdmin bool
	// NoSync gives up the private engine's durability for speed. It is for tests.
	NoSync bool
}

// Trusted is the trusted side: a proxy, with its engine and its way to the clouds.
type Trusted struct {
	*proxy.Server
	// Client is the one that the proxy uses.
	Client *slrq.Client
	// DSN is the administrator's connection URL. It holds a password.
	DSN string

	engine *engine.Engine // nil for an outside one
	lock   *disk.Lock     // nil if there is no folder, or a Stack has locked it
}

// StartTrusted makes the trusted side ready to Serve, and then writes its DSN.
func StartTrusted(ctx context.Context, cfg TrustedConfig) (_ *Trusted, err error) {
	t := &Trusted{}
	if cfg.Dir != "" {
		// Proxies with outside engines may run from one folder.
		if t.lock, err = disk.ShareDir(cfg.Dir); err != nil {
			return nil, err
		}
		if err := checkWhole(cfg.Dir); err != nil {
			t.lock.Release()
			return nil, err
		}
	}
	return t.start(ctx, cfg)
}

func (t *Trusted) start(ctx context.Context, cfg TrustedConfig) (_ *Trusted, err error) {
	defer func() {
		if err != nil {
			_ = t.Shutdown(ctx) // the first error is the one to tell
		}
	}()
	addr := dialable(cfg.Addr)
	switch {
	case cfg.Proxy.Engine != "":
		if t.DSN, err = outsideDSN(cfg.Proxy.Engine, addr); err != nil {
			return nil, err
		}
	case cfg.Dir == "":
		return nil, errors.New("the private engine needs a folder: give --dir, or --engine")
	default:
		if err := t.startEngine(ctx, cfg, addr); err != nil {
			return nil, err
		}
		cfg.Proxy.Engine, cfg.Proxy.AllDatabases = t.engine.URL(), true
	}
	if cfg.Dir != "" {
		// Spills go there too, since the system's folder for them is often in memory.
		cfg.Clouds.RootFile = RootPath(cfg.Dir)
		folder := filepath.Dir(cfg.Clouds.RootFile)
		if err := os.MkdirAll(folder, 0o700); err != nil {
			return nil, err
		}
		cfg.Clouds.SpillDir = cmp.Or(cfg.Clouds.SpillDir, folder)
	}
	if t.Client, err = slrq.NewClient(cfg.Clouds); err != nil {
		return nil, err
	}
	cfg.Proxy.Client = t.Client
	if t.Server, err = proxy.New(ctx, cfg.Proxy); err != nil {
		return nil, err
	}
	if cfg.Dir == "" {
		return t, nil
	}
	return t, disk.WriteFile(DSNPath(cfg.Dir), []byte(t.DSN+"\n"))
}

// startEngine starts the private engine, and finds the administrator's URL.
func (t *Trusted) startEngine(ctx context.Context, cfg TrustedConfig, addr string) (err error) {
	log := cmp.Or(cfg.Proxy.Logger, slog.New(slog.DiscardHandler))
	if err := upgradeIfAsked(ctx, cfg.Dir, log); err != nil {
		return err
	}
	if t.engine, err = engine.Start(ctx, cfg.privateEngine()); err != nil {
		return err
	}
	t.DSN = t.engine.AdminURL(addr)
	if cfg.ResetAdmin {
		return t.engine.ResetAdmin(ctx)
	}
	works, err := t.engine.AdminURLWorks(ctx)
	if err == nil && !works {
		log.Warn("the administrator's login has been changed, so the file dsn has no password: "+
			"give the new one when you connect, or start once with --reset-admin", "role", engine.AdminRole)
		t.DSN = (&url.URL{Scheme: "postgres", User: url.User(engine.AdminRole), Host: addr, Path: "/" + engine.Database}).String()
	}
	return err
}

func (cfg TrustedConfig) privateEngine() engine.Config {
	// The proxy has connections of its own, and logins that it will turn away.
	const spare = 20
	connections := max(cfg.Proxy.MaxConnections, pgfront.DefaultMaxConnections) + spare
	return engine.Config{
		Dir:      EnginePath(cfg.Dir),
		Logger:   cfg.Proxy.Logger,
		Settings: map[string]string{"max_connections": strconv.Itoa(connections)},
		NoSync:   cfg.NoSync,
	}
}

// Shutdown drains the proxy until ctx ends, and then stops what it ran on.
func (t *Trusted) Shutdown(ctx context.Context) (err error) {
	if t.Server != nil {
		err = t.Server.Shutdown(ctx)
	}
	if t.Client != nil {
		err = errors.Join(err, t.Client.Close())
	}
	if t.engine != nil {
		t.engine.Close()
	}
	if t.lock != nil {
		t.lock.Release()
	}
	return err
}

// dialable returns an address at which this machine reaches a listener.
func dialable(addr net.Addr) string {
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", tcp.Port)
	}
	return addr.String()
}

// outsideDSN returns the login of an outside engine's URL, through the proxy.
func outsideDSN(engineURL, addr string) (string, error) {
	cfg, err := pgconn.ParseConfig(engineURL)
	if err != nil {
		return "", fmt.Errorf("the engine's URL: %w", err)
	}
	u := url.URL{Scheme: "postgres", User: url.User(cfg.User), Host: addr, Path: "/" + cfg.Database}
	if cfg.Password != "" {
		u.User = url.UserPassword(cfg.User, cfg.Password)
	}
	return u.String(), nil
}
