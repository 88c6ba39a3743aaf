package main

import (
	"context"
	"log/slog"
	"net"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/dap"
	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/monitor"
)

func init() { register(newDAPCommand) }

type dapOptions struct {
	serverFlags
	config dap.Config
}

func newDAPCommand() *cobra.Command {
	var o dapOptions
	cmd := &cobra.Command{
		Use:   "dap --dir DIR",
		Short: "Run the cloud that holds the Paillier secret key",
		Long: `The DAP holds the Paillier secret key and helps the DSP to search. Of the data it
has only a cache of oblivious tables' sealed blocks. Whoever runs it must have no
access to the DSP. Any number of replicas may run from one bundle.`,
		Example: `  pgslrq dap --dir /var/lib/pgslrq
  pgslrq dap --bundle dap.bundle --listen :7002 --monitor 127.0.0.1:9102`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.serve(cmd.Context(), o.start) },
	}
	o.add(cmd.Flags(), role.DAP)
	addMirrorFlags(cmd.Flags(), &o.config.MirrorDir, &o.config.MirrorBytes)
	return cmd
}

// addMirrorFlags adds the flags that dsp and dap have in common.
func addMirrorFlags(f *pflag.FlagSet, dir *string, bytes *int64) {
	f.StringVar(dir, "mirror-dir", "", "`folder` for a cache of oblivious tables' sealed blocks (default: the system's for temporary files)")
	f.Int64Var(bytes, "mirror-bytes", 0, "most `bytes` in that cache; a larger index can only be scanned (default 8 GiB)")
}

func (o *dapOptions) start(_ context.Context, b *bundle.Bundle, _ net.Addr, m *monitor.Monitor) (_ party, err error) {
	cfg := o.config
	cfg.Keys, cfg.Logger, cfg.Metrics = b.DAPKeys(), slog.Default(), m.Registerer()
	if cfg.TLS, err = b.TLS(); err != nil {
		return party{}, err
	}
	s, err := dap.New(cfg)
	return party{s, func(context.Context) error { return nil }}, err
}
