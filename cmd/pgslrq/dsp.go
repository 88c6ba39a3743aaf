package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/internal/host/monitor"
)

func init() { register(newDSPCommand) }

type dspOptions struct {
	serverFlags
	config    dsp.Config
	backupDir string
}

func newDSPCommand() *cobra.Command {
	var o dspOptions
	cmd := &cobra.Command{
		Use:   "dsp --dir DIR",
		Short: "Run the cloud that stores the encrypted tables",
		Long: `The DSP stores the encrypted index and the sealed rows, and searches them with the
DAP's help. It holds no key to them. Replicas share a postgres:// store.

On SIGUSR1 it writes a copy of its store to --backup-dir, and goes on serving.`,
		Example: `  pgslrq dsp --dir /var/lib/pgslrq --backup-dir /var/backups/pgslrq
  PGSLRQ_STORE=postgres://dsp@db.example.com/slrq pgslrq dsp --bundle dsp.bundle
  AWS_REGION=eu-west-1 pgslrq dsp --dir /var/lib/pgslrq --objects s3://example/slrq`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.serve(cmd.Context(), o.start) },
	}
	f := cmd.Flags()
	o.add(f, role.DSP)
	f.StringVar(&o.config.Store, "store", "", "`location` of the data: a file, or a postgres:// URL (default DIR/dsp/store.db)")
	addObjectFlags(f, &o.config.Objects, &o.config.CacheBytes)
	addMirrorFlags(f, &o.config.MirrorDir, &o.config.MirrorBytes)
	f.StringSliceVar(&o.config.DAP, "dap", nil, "`host:port` of each DAP replica (default: the bundle's)")
	f.DurationVar(&o.config.Retention, "retention", 15*time.Second, "how long a replaced version stays when no reader holds it")
	f.DurationVar(&o.config.AbandonAfter, "abandon-after", 6*time.Hour, "longest time for a load or a rebuild; what a killed one wrote goes after it")
	f.StringVar(&o.backupDir, "backup-dir", "", "`folder` for the backups that SIGUSR1 asks for")
	return cmd
}

// addObjectFlags adds the flags that dsp and up have in common.
func addObjectFlags(f *pflag.FlagSet, objects *string, cacheBytes *int) {
	f.StringVar(objects, "objects", "", "s3://bucket/prefix `URL` for the store's objects, reached by the AWS_* variables; the store remembers it")
	f.IntVar(cacheBytes, "cache-bytes", 0, "most `bytes` of the bucket that the DSP keeps in memory (default 128 MiB)")
}

func (o *dspOptions) start(ctx context.Context, b *bundle.Bundle, _ net.Addr, m *monitor.Monitor) (_ party, err error) {
	cfg := o.config
	cfg.DAP, cfg.Logger, cfg.Metrics = orAddresses(cfg.DAP, b.DAP), slog.Default(), m.Registerer()
	if err := bundle.CheckAddresses(cfg.DAP); err != nil {
		return party{}, err
	}
	if cfg.TLS, err = b.TLS(); err != nil {
		return party{}, err
	}
	if cfg.Store == "" {
		if o.bundle.dir == "" {
			return party{}, errors.New("say where the data lies, with --store or --dir")
		}
		cfg.Store = bundle.StorePath(bundle.Path(o.bundle.dir, role.DSP))
		if err := os.MkdirAll(filepath.Dir(cfg.Store), 0o700); err != nil {
			return party{}, err
		}
	}
	if _, err := os.Stat(cfg.Store); !store.IsURL(cfg.Store) && errors.Is(err, os.ErrNotExist) {
		slog.Warn("starting a new, empty store", "file", cfg.Store)
	}
	s, err := dsp.New(ctx, cfg)
	if err != nil {
		return party{}, err
	}
	asked := make(chan os.Signal, 1)
	signal.Notify(asked, syscall.SIGUSR1)
	go func() {
		for range asked {
			if path, err := o.backUp(ctx, s); err != nil {
				slog.Error("backup failed", "error", err)
			} else {
				slog.Info("backup written", "file", path)
			}
		}
	}()
	return party{s, s.Check}, nil
}

// backUp gives a backup its name only once it has been read back and compared.
func (o *dspOptions) backUp(ctx context.Context, s *dsp.Server) (string, error) {
	if o.backupDir == "" {
		return "", errors.New("the DSP was started without --backup-dir")
	}
	if err := os.MkdirAll(o.backupDir, 0o700); err != nil {
		return "", err
	}
	path := filepath.Join(o.backupDir, time.Now().UTC().Format("store-20060102T150405.000Z.db"))
	partial := path + ".partial"
	defer os.Remove(partial)
	if err := s.Backup(ctx, partial); err != nil {
		return "", err
	}
	return path, disk.Rename(partial, path)
}
