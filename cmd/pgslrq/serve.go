package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/host/monitor"
)

// serverFlags are what the dsp, dap and proxy commands have in common.
type serverFlags struct {
	bundle  bundleFlags
	listen  string
	monitor monitorFlag
	drain   time.Duration
}

func (o *serverFlags) add(f *pflag.FlagSet, r role.Role) {
	o.bundle.add(f, r)
	if r == role.Proxy {
		f.StringVar(&o.listen, "listen", "127.0.0.1:6543", "`address` for SQL clients")
	} else {
		f.StringVar(&o.listen, "listen", "", "`address` to serve on (default: the port in the bundle)")
	}
	o.monitor.add(f)
	f.DurationVar(&o.drain, "drain", 30*time.Second, "how long work may go on after SIGTERM")
}

// monitorFlag is the address of a process's monitor.
type monitorFlag struct{ addr string }

func (o *monitorFlag) add(f *pflag.FlagSet) {
	f.StringVar(&o.addr, "monitor", "", "`address` for /metrics, /healthz and /readyz over plain HTTP (default: none)")
}

// open returns a monitor, which the caller closes, and what the log should say of it.
func (o *monitorFlag) open(log *slog.Logger) (_ *monitor.Monitor, attrs []any, _ error) {
	m := monitor.New(log)
	if o.addr == "" {
		return m, nil, nil
	}
	l, err := listenOn(o.addr, "--monitor")
	if err != nil {
		return nil, nil, err
	}
	m.Start(l)
	return m, []any{"monitor", l.Addr().String()}, nil
}

// A server is a party that has yet to serve.
type server interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
}

// A party is a server with what decides its readiness.
type party struct {
	server
	check monitor.Check
}

// A starter makes the party that will serve at an address.
type starter func(context.Context, *bundle.Bundle, net.Addr, *monitor.Monitor) (party, error)

// serve runs the party that start makes until ctx ends, and then drains it.
func (o *serverFlags) serve(ctx context.Context, start starter) error {
	b, err := o.bundle.load()
	if err != nil {
		return err
	}
	leaf, err := b.Identity.Leaf()
	if err != nil {
		return fmt.Errorf("the %s's certificate: %w", b.Role, err)
	}
	l, err := listenOn(o.address(b), "--listen")
	if err != nil {
		return err
	}
	defer l.Close()
	log := slog.With("party", string(b.Role))
	m, monitored, err := o.monitor.open(log)
	if err != nil {
		return err
	}
	defer m.Close()
	m.ReportExpiry(leaf.NotAfter)

	p, err := start(ctx, b, l.Addr(), m)
	if err != nil {
		return err
	}
	served := make(chan error, 1)
	go func() { served <- p.Serve(l) }()
	m.SetReady(p.check)
	log.Info("ready", append([]any{"listen", l.Addr().String()}, monitored...)...)
	select {
	case err = <-served:
	case <-ctx.Done():
	}

	m.SetReady(nil)
	log.Info("draining", "limit", o.drain.String())
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), o.drain)
	defer cancel()
	if stopErr := p.Shutdown(drain); drain.Err() != nil {
		log.Warn("work that outlasted --drain was cut off")
	} else {
		err = errors.Join(err, stopErr)
	}
	log.Info("stopped")
	return err
}

// address is by default the port at which the others dial this cloud: on every
// interface, since their name for it may be a NAT's, unless they dial loopback.
func (o *serverFlags) address(b *bundle.Bundle) string {
	own := map[role.Role][]string{role.DSP: b.DSP, role.DAP: b.DAP}[b.Role]
	if o.listen != "" || len(own) == 0 {
		return o.listen
	}
	if rpc.IsLoopback(own[0]) {
		return own[0]
	}
	_, port, _ := net.SplitHostPort(own[0])
	return ":" + port
}

func listenOn(addr, flag string) (net.Listener, error) {
	if addr == "" {
		return nil, fmt.Errorf("give an address with %s", flag)
	}
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("%w: choose another address with %s", err, flag)
	}
	return l, nil
}
