package main

import (
	"context"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/dap"
	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/monitor"
)

func init() { register(newDAPCommand) }

func newDAPCommand() *cobra.Command {
	var o serverFlags
	cmd := &cobra.Command{
		Use:   "dap --dir DIR",
		Short: "Run the cloud that holds the Paillier secret key",
		Long: `The DAP holds the Paillier secret key and no data, and helps the DSP to search.
Whoever runs it must have no access to the DSP. Any number of replicas may run
from one bundle.`,
		Example: `  pgslrq dap --dir /var/lib/pgslrq
  pgslrq dap --bundle dap.bundle --listen :7002 --monitor 127.0.0.1:9102`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.serve(cmd.Context(), startDAP) },
	}
	o.add(cmd.Flags(), role.DAP)
	return cmd
}

func startDAP(_ context.Context, b *bundle.Bundle, _ net.Addr, m *monitor.Monitor) (party, error) {
	tls, err := b.TLS()
	if err != nil {
		return party{}, err
	}
	s, err := dap.New(dap.Config{Keys: b.DAPKeys(), TLS: tls, Logger: slog.Default(), Metrics: m.Registerer()})
	return party{s, func(context.Context) error { return nil }}, err
}
