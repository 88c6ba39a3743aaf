package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/monitor"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/proxy"
)

func init() { register(newProxyCommand) }

type proxyOptions struct {
	serverFlags
	clouds            cloudFlags
	config            proxy.Config
	certFile, keyFile string
	resetAdmin        bool
}

func newProxyCommand() *cobra.Command {
	var o proxyOptions
	cmd := &cobra.Command{
		Use:   "proxy --dir DIR",
		Short: "Serve SQL clients from the two clouds",
		Long: `The proxy is the trusted side: it holds the keys, and sees rows and queries. It runs
a private PostgreSQL in DIR/proxy/engine and, once ready, writes the administrator's
connection URL to DIR/dsn. It finds the encrypted tables at the DSP by itself.`,
		Example: `  pgslrq proxy --dir /var/lib/pgslrq --listen :6543
  psql "$(cat /var/lib/pgslrq/dsn)"`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.serve(cmd.Context(), o.start) },
	}
	f := cmd.Flags()
	o.add(f, role.Proxy)
	o.clouds.add(f)
	addProxyFlags(f, &o.config)
	addResetAdminFlag(f, &o.resetAdmin)
	addClientFlags(f, &o.clouds.limits)
	f.StringVar(&o.certFile, "tls-cert", "", "PEM `file` of your own certificate chain for SQL clients (default: the bundle's)")
	f.StringVar(&o.keyFile, "tls-key", "", "PEM `file` of that certificate's key")
	return cmd
}

func (o *proxyOptions) start(ctx context.Context, b *bundle.Bundle, addr net.Addr, m *monitor.Monitor) (_ party, err error) {
	cfg := stack.TrustedConfig{Dir: o.bundle.dir, Addr: addr, Proxy: o.config, ResetAdmin: o.resetAdmin}
	cfg.Proxy.Logger, cfg.Proxy.Metrics = slog.Default(), m.Registerer()
	if cfg.Proxy.TLS, err = o.clientTLS(b); err != nil {
		return party{}, err
	}
	if cfg.Clouds, err = o.clouds.config(b); err != nil {
		return party{}, err
	}
	t, err := stack.StartTrusted(ctx, cfg)
	if err != nil {
		return party{}, err
	}
	return party{t, t.Check}, nil
}

func (o *proxyOptions) clientTLS(b *bundle.Bundle) (*tls.Config, error) {
	if o.certFile == "" && o.keyFile == "" {
		return b.ClientTLS()
	}
	if o.certFile == "" || o.keyFile == "" {
		return nil, errors.New("--tls-cert and --tls-key go together")
	}
	pair, err := tls.LoadX509KeyPair(o.certFile, o.keyFile)
	if err != nil {
		return nil, fmt.Errorf("the certificate for SQL clients: %w", err)
	}
	return &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}, nil
}
