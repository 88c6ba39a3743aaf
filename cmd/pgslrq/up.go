package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/proxy"
	"github.com/pgslrq/pgslrq/slrq"
)

func init() { register(newUpCommand) }

const collusionWarning = "Both clouds run on this machine, which gives no protection from collusion: whoever\n" +
	"controls it can read every table. To run them apart, see pgslrq init --help."

type upOptions struct {
	folder  folderFlags
	keys    keySizeFlags
	listen  string
	drain   time.Duration
	monitor monitorFlag
	proxy   proxy.Config
	clouds  slrq.Config

	objects    string
	cacheBytes int
	resetAdmin bool
}

func newUpCommand() *cobra.Command {
	var o upOptions
	cmd := &cobra.Command{
		Use:   "up --dir DIR",
		Short: "Run the proxy and both clouds on this machine",
		Long: `Up runs all parties in one process, each with a subfolder of DIR, and makes their
keys on first use. Once ready, it writes the administrator's connection URL to
DIR/dsn. Tables outlive a restart.

` + collusionWarning,
		Example: `  pgslrq up --dir vault &
  psql "$(cat vault/dsn)"

  PGSLRQ_ENGINE=postgres://postgres@db.example.org/sales pgslrq up --dir vault`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return o.run(cmd.Context(), slog.Default(), func(s *stack.Stack) error {
				fmt.Fprintf(cmd.OutOrStdout(), "%s\n\nReady on %s. Connect with:\n  psql \"$(cat %s)\"\n",
					collusionWarning, s.Addr, shellWord(stack.DSNPath(o.folder.dir)))
				return s.Wait(cmd.Context())
			})
		},
	}
	f := cmd.Flags()
	o.folder.add(f)
	o.keys.add(f, "2048")
	f.StringVar(&o.listen, "listen", "127.0.0.1:6543", "`address` for SQL clients")
	f.DurationVar(&o.drain, "drain", 30*time.Second, "how long work may go on after SIGTERM")
	o.monitor.add(f)
	addProxyFlags(f, &o.proxy)
	addResetAdminFlag(f, &o.resetAdmin)
	addClientFlags(f, &o.clouds)
	addObjectFlags(f, &o.objects, &o.cacheBytes)
	return cmd
}

// addProxyFlags adds the flags that up and proxy have in common.
func addProxyFlags(f *pflag.FlagSet, cfg *proxy.Config) {
	f.StringVar(&cfg.Engine, "engine", "", "superuser's `URL` of your own trusted PostgreSQL (default: start a private one)")
	f.BoolVar(&cfg.AllowUntestedEngine, "allow-untested-engine", false, "accept a newer major version of PostgreSQL than has been tested")
	f.BoolVar(&cfg.NoFeed, "no-feed", false, "reach the engine's backends through a tunnel, as if it were on another machine")
	f.BoolVar(&cfg.AllowPlaintext, "allow-plaintext", false, "let clients and an engine that are not on loopback do without TLS")
	f.IntVar(&cfg.MaxConnections, "max-connections", pgfront.DefaultMaxConnections, "most SQL sessions at once")
	f.DurationVar(&cfg.LoginTimeout, "login-timeout", pgfront.DefaultLoginTimeout, "longest time from connecting to being logged in")
	f.IntVar(&cfg.MaxMessageSize, "max-message-size", 0, "most `bytes` in one message from a client (default 64 MiB)")
	f.IntVar(&cfg.MaxHeldBytes, "max-held-bytes", 0, "has no effect")
	f.Lookup("max-held-bytes").Hidden = true
}

func addResetAdminFlag(f *pflag.FlagSet, reset *bool) {
	f.BoolVar(reset, "reset-admin", false, "make the role admin a superuser with its first password again, and write that to DIR/dsn")
}

// addClientFlags adds, for up and proxy, the limits of the way to the clouds.
func addClientFlags(f *pflag.FlagSet, cfg *slrq.Config) {
	f.IntVar(&cfg.MaxSearches, "max-searches", 8, "most index searches at once; the rest queue")
	addMemoryFlags(f, cfg, "DIR/proxy")
}

// run starts all parties, calls use, and drains them.
func (o *upOptions) run(ctx context.Context, log *slog.Logger, use func(*stack.Stack) error) error {
	if o.folder.dir == "" {
		return errors.New("name a folder for the keys and the data with --dir")
	}
	m, monitored, err := o.monitor.open(log)
	if err != nil {
		return err
	}
	defer m.Close()
	s, err := stack.Start(ctx, stack.Config{
		Dir:        o.folder.dir,
		Listen:     func() (net.Listener, error) { return listenOn(o.listen, "--listen") },
		NewKeys:    func() (*slrq.Keys, bundle.Secret, error) { return o.keys.generate(0) },
		CheckKeys:  o.checkKeys,
		Passphrase: o.folder.passphrase.ask,
		Proxy:      o.proxy,
		Clouds:     o.clouds,
		Objects:    o.objects,
		CacheBytes: o.cacheBytes,
		ResetAdmin: o.resetAdmin,
		Logger:     log,
		Metrics:    m.Registerer(),
	})
	if err != nil {
		return err
	}
	m.ReportExpiry(s.Expiry)
	m.SetReady(s.Check)
	log.Info("ready", append([]any{"listen", s.Addr.String()}, monitored...)...)
	err = use(s)
	m.SetReady(nil)
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), o.drain)
	defer cancel()
	return cmp.Or(err, s.Shutdown(drain))
}

// checkKeys refuses a folder whose key is not of the size that the flags say.
func (o *upOptions) checkKeys(keys *slrq.Keys) error {
	const insecureBits = 1024
	switch bits := keys.Bits(); {
	case bits == insecureBits && !o.keys.insecure:
		return fmt.Errorf("%s has an insecure 1024-bit key: give --insecure-1024, or change it with pgslrq rotate", o.folder.dir)
	case bits != insecureBits && o.keys.insecure, o.keys.bits != 0 && o.keys.bits != bits:
		return fmt.Errorf("%s already has a %d-bit key: leave the size out, or change it with pgslrq rotate", o.folder.dir, bits)
	}
	return nil
}

// shellWord quotes s, if need be, for a command line that the user will paste.
func shellWord(s string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./:@"
	if strings.Trim(s, plain) == "" {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
