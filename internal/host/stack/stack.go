// Package stack assembles the parties from their bundles: the trusted side
// alone, or all of them in one process. Even then they speak gRPC with mutual
// TLS, on loopback, and each keeps to its own subfolder.
package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/dap"
	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/proxy"
	"github.com/pgslrq/pgslrq/slrq"
)

// Config describes a deployment in one process.
type Config struct {
	// Dir is its folder, which is made on first use, and locked.
	Dir string
	// Listen opens the port for SQL clients, once the folder is locked.
	Listen func() (net.Listener, error)
	// NewKeys is called on first use.
	NewKeys func() (*slrq.Keys, bundle.Secret, error)
	// CheckKeys, if not nil, may refuse the keys that an earlier run made.
	CheckKeys func(*slrq.Keys) error
	// Passphrase unwraps the proxy's bundle. It may be nil.
	Passphrase func() (string, error)
	// Proxy holds the proxy's limits, and may name an outside engine.
	Proxy proxy.Config
	// Clouds holds the limits of the proxy's way to the clouds. The stack fills in
	// the keys, the addresses and the like.
	Clouds slrq.Config
	// Objects and CacheBytes are the DSP's.
	Objects    string
	CacheBytes int
	// Logger and Metrics serve all parties. Either may be nil.
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// ResetAdmin and NoSync are as in TrustedConfig.
	ResetAdmin, NoSync bool
	// ProxyDialer and DSPDialer, if not nil, make those parties' connections. They
	// let a benchmark slow a link down.
	ProxyDialer, DSPDialer func(ctx context.Context, addr string) (net.Conn, error)
}

// A Stack is a running proxy, DSP and DAP.
type Stack struct {
	// DSN is the administrator's connection URL, which is also in the file dsn.
	DSN string
	// Addr is where the proxy listens.
	Addr net.Addr
	// Client is the proxy's way to the clouds.
	Client *slrq.Client
	// Expiry is when the parties' certificates end.
	Expiry time.Time
	// Check returns nil if the engine and the store answer.
	Check func(context.Context) error

	cfg    Config
	stops  []func(context.Context) error // in the order of starting
	failed chan error
}

type server interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
}

// Start returns once SQL clients can connect. The context bounds the start alone.
func Start(ctx context.Context, cfg Config) (*Stack, error) {
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	s := &Stack{cfg: cfg, failed: make(chan error, 3)}
	if err := s.start(ctx); err != nil {
		_ = s.Shutdown(ctx) // the first error is the one to tell
		return nil, err
	}
	return s, nil
}

func (s *Stack) start(ctx context.Context) error {
	lock, err := LockFolder(s.cfg.Dir)
	if err != nil {
		return err
	}
	s.stops = append(s.stops, func(context.Context) error { lock.Release(); return nil })
	if err := checkWhole(s.cfg.Dir); err != nil {
		return err
	}
	if err := removeDSN(s.cfg.Dir); err != nil {
		return err
	}

	loopback := func() (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:0") }
	var ports [3]net.Listener
	for i, listen := range []func() (net.Listener, error){s.cfg.Listen, loopback, loopback} {
		if ports[i], err = listen(); err != nil {
			return err
		}
		// Its server closes it first, unless the start fails before there is one.
		s.stops = append(s.stops, func(context.Context) error { ports[i].Close(); return nil })
	}
	sqlPort, dspPort, dapPort := ports[0], ports[1], ports[2]
	s.Addr = sqlPort.Addr()

	set, keys, err := s.bundles()
	if err != nil {
		return err
	}
	set.SetAddresses([]string{dspPort.Addr().String()}, []string{dapPort.Addr().String()})
	if err := s.startDAP(set.DAP, dapPort); err != nil {
		return err
	}
	if err := s.startDSP(ctx, set.DSP, dspPort); err != nil {
		return err
	}
	// The addresses are saved so that status, verify and rotate find this run. Having
	// opened the store shows that they replace no running DSP's.
	if err := set.Save(s.cfg.Dir); err != nil {
		return err
	}
	return s.startProxy(ctx, set.Proxy, keys, sqlPort)
}

func (s *Stack) storePath() string { return bundle.StorePath(bundle.Path(s.cfg.Dir, role.DSP)) }

// bundles loads the folder's bundles, or makes them on first use.
func (s *Stack) bundles() (*bundle.Set, *slrq.Keys, error) {
	if !bundle.Exists(s.cfg.Dir) {
		return s.newBundles()
	}
	set, err := bundle.LoadSet(s.cfg.Dir, s.cfg.Passphrase)
	if err != nil {
		return nil, nil, err
	}
	for _, addr := range slices.Concat(set.Proxy.DSP, set.Proxy.DAP) {
		if !rpc.IsLoopback(addr) {
			return nil, nil, fmt.Errorf("%s belongs to a deployment with a cloud at %s: use pgslrq proxy, or another folder", s.cfg.Dir, addr)
		}
	}
	keys, err := slrq.ParseKeys(set.Proxy.Keys)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", bundle.Path(s.cfg.Dir, role.Proxy), err)
	}
	if s.cfg.CheckKeys != nil {
		err = s.cfg.CheckKeys(keys)
	}
	return set, keys, err
}

func (s *Stack) newBundles() (*bundle.Set, *slrq.Keys, error) {
	if _, err := os.Stat(s.storePath()); err == nil {
		return nil, nil, fmt.Errorf("the keys to %s are missing: restore %s and the other bundles from a backup",
			s.storePath(), bundle.Path(s.cfg.Dir, role.Proxy))
	}
	s.cfg.Logger.Debug("making keys")
	keys, secret, err := s.cfg.NewKeys()
	if err != nil {
		return nil, nil, err
	}
	host, _, _ := net.SplitHostPort(dialable(s.Addr))
	set, err := bundle.NewSet(keys.Marshal(), secret, []string{host})
	if err != nil {
		return nil, nil, err
	}
	return set, keys, set.Save(s.cfg.Dir)
}

func (s *Stack) startDAP(b *bundle.Bundle, l net.Listener) (err error) {
	cfg := dap.Config{Keys: b.DAPKeys(), Logger: s.logger(role.DAP), Metrics: s.cfg.Metrics}
	if cfg.TLS, err = b.TLS(); err != nil {
		return err
	}
	party, err := dap.New(cfg)
	if err != nil {
		return err
	}
	s.serve(role.DAP, party, l)
	return nil
}

func (s *Stack) startDSP(ctx context.Context, b *bundle.Bundle, l net.Listener) (err error) {
	cfg := dsp.Config{Store: s.storePath(), DAP: b.DAP, Logger: s.logger(role.DSP), Metrics: s.cfg.Metrics, Dialer: s.cfg.DSPDialer}
	cfg.Objects, cfg.CacheBytes = s.cfg.Objects, s.cfg.CacheBytes
	if cfg.TLS, err = b.TLS(); err != nil {
		return err
	}
	party, err := dsp.New(ctx, cfg)
	if err != nil {
		return err
	}
	s.serve(role.DSP, party, l)
	return nil
}

func (s *Stack) startProxy(ctx context.Context, b *bundle.Bundle, keys *slrq.Keys, l net.Listener) (err error) {
	cfg := TrustedConfig{Dir: s.cfg.Dir, Addr: l.Addr(), Clouds: s.cfg.Clouds, Proxy: s.cfg.Proxy, ResetAdmin: s.cfg.ResetAdmin, NoSync: s.cfg.NoSync}
	cfg.Proxy.Logger, cfg.Proxy.Metrics = s.logger(role.Proxy), cmp.Or(s.cfg.Metrics, s.cfg.Proxy.Metrics)
	cfg.Clouds.Keys, cfg.Clouds.DSP, cfg.Clouds.DAP = keys, b.DSP, b.DAP
	cfg.Clouds.Logger, cfg.Clouds.Dialer = cfg.Proxy.Logger, s.cfg.ProxyDialer
	if cfg.Clouds.TLS, err = b.TLS(); err != nil {
		return err
	}
	if cfg.Proxy.TLS, err = b.ClientTLS(); err != nil {
		return err
	}
	if err := checkClouds(ctx, cfg.Clouds); err != nil {
		return err
	}
	party, err := new(Trusted).start(ctx, cfg)
	if err != nil {
		return err
	}
	s.DSN, s.Client, s.Check = party.DSN, party.Client, party.Check
	s.Expiry = cfg.Clouds.TLS.Certificates[0].Leaf.NotAfter
	s.serve(role.Proxy, party, l)
	return nil
}

// checkClouds finds keys that do not match. A proxy alone would wait for its
// clouds to be mended, but these are in its process.
func checkClouds(ctx context.Context, cfg slrq.Config) error {
	client, err := slrq.NewClient(cfg)
	if err != nil {
		return err
	}
	defer client.Close()
	for _, status := range client.Status(ctx) {
		if status.Err != nil {
			return status.Err
		}
	}
	return nil
}

func (s *Stack) logger(r role.Role) *slog.Logger { return s.cfg.Logger.With("party", string(r)) }

func (s *Stack) serve(r role.Role, party server, l net.Listener) {
	s.stops = append(s.stops, party.Shutdown)
	go func() {
		if err := party.Serve(l); err != nil {
			s.failed <- fmt.Errorf("the %s stopped: %w", r, err)
		}
	}()
}

// Wait returns nil when ctx ends, or sooner the error of a party that has stopped.
func (s *Stack) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.failed:
		return err
	}
}

// Shutdown drains the parties until ctx ends, the proxy first, and then cuts off
// what is left. A second call does nothing.
func (s *Stack) Shutdown(ctx context.Context) (err error) {
	for _, stop := range slices.Backward(s.stops) {
		if stopErr := stop(ctx); !errors.Is(stopErr, ctx.Err()) {
			err = errors.Join(err, stopErr)
		}
	}
	s.stops = nil
	return err
}
