package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/backup"
)

func init() {
	register(newBackupCommand)
	register(newRestoreCommand)
}

// deploymentFlags find the parts that a backup is made of.
type deploymentFlags struct {
	bundle        bundleFlags
	clouds        cloudFlags
	engine, store string
}

func (o *deploymentFlags) add(f *pflag.FlagSet, storeUsage string) {
	o.bundle.add(f, role.Proxy)
	f.Lookup("dir").Usage = "the `folder` of up, or of a proxy"
	o.clouds.add(f)
	_ = f.MarkHidden("dap") // it was just added, and plays no part
	f.StringVar(&o.engine, "engine", "", "superuser's `URL` of your own PostgreSQL, as the proxy is given it")
	f.StringVar(&o.store, "store", "", storeUsage)
}

// deployment takes the proxy's bundle from keysDir, unless --bundle names it.
func (o *deploymentFlags) deployment(keysDir string, out io.Writer) (d backup.Deployment, err error) {
	d = backup.Deployment{
		Dir: o.bundle.dir, Bundle: cmp.Or(o.bundle.file, bundle.Path(keysDir, role.Proxy)),
		Engine: o.engine, Store: o.store, Remote: len(o.clouds.dsp) > 0,
		Say: func(format string, args ...any) { fmt.Fprintf(out, format+"\n", args...) },
	}
	b, err := bundle.Load(d.Bundle, role.Proxy, o.bundle.passphrase.ask)
	if err == nil {
		d.Clouds, err = o.clouds.config(b)
	}
	return d, err
}

func newBackupCommand() *cobra.Command {
	var (
		o       deploymentFlags
		options backup.Options
	)
	cmd := &cobra.Command{
		Use:   "backup --dir DIR BACKUP",
		Short: "Write the store and the engine, as of one instant, to a new folder",
		Long: `Backup runs where up or the proxy does, whether that is running or stopped. Reads and
writes go on. Encrypted tables stay encrypted in the backup. Roles, with their
password hashes, and grants, views and plaintext tables are in it unencrypted.
Keys go in only with --with-keys.`,
		Example: `  pgslrq backup --dir vault backups/monday`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if o.bundle.dir == "" {
				return errors.New("name the proxy's folder with --dir")
			}
			d, err := o.deployment(o.bundle.dir, cmd.OutOrStdout())
			if err != nil {
				return err
			}
			m, err := backup.Take(cmd.Context(), d, args[0], options)
			if err != nil {
				return err
			}
			d.Say("Wrote %s: %s.", args[0], describeBackup(m))
			d.Say("%s", whatElse(m))
			return nil
		},
	}
	f := cmd.Flags()
	o.add(f, "the store's `location`, when the DSP and the proxy are stopped (default: ask the DSP)")
	f.BoolVar(&options.Keys, "with-keys", false, "add the bundles that are in DIR; whoever then has the backup can read every table")
	f.BoolVar(&options.StoreOnly, "store-only", false, "leave the engine out")
	return cmd
}

func describeBackup(m *backup.Manifest) string {
	engine := "and the engine"
	if !m.Engine {
		engine = "without the engine"
	}
	return fmt.Sprintf("version %d of the store %s, as of %s", m.Seq, engine, m.Made.Format(time.RFC3339))
}

// whatElse says what a restore needs beside the backup.
func whatElse(m *backup.Manifest) string {
	text := "It holds no keys. A restore will need the three bundles of key " + m.Key + ": keep them elsewhere."
	if m.Keys {
		text = "It holds the keys: whoever has it can read every table, unless the proxy's bundle is wrapped."
		for _, r := range []role.Role{role.DSP, role.DAP} {
			if m.Files[bundle.Path(backup.KeysPath(""), r)] == "" {
				text += fmt.Sprintf("\nThe %v's bundle was not in the folder, and a restore will need it.", r)
			}
		}
	}
	if m.Engine {
		text += "\nA restore will need PostgreSQL of the engine's major version or a later one, with pg_restore."
	}
	return text
}

func newRestoreCommand() *cobra.Command {
	var (
		o         deploymentFlags
		r         backup.Restore
		onlyCheck bool
	)
	cmd := &cobra.Command{
		Use:   "restore --dir DIR BACKUP",
		Short: "Check a backup, and put it in a new folder and an empty store",
		Long: `Restore overwrites nothing: DIR may hold bundles, but no engine, and the store must be
empty. The store of an up goes to DIR. That of a deployment goes to its DSP, which
must be running, while every proxy is stopped. The bundles are those in DIR, or else
those in --keys, or else the backup's own.`,
		Example: `  pgslrq restore --dir restored --keys vault backups/monday
  pgslrq up --dir restored

  pgslrq restore --check backups/monday`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if o.bundle.dir == "" && !onlyCheck {
				return errors.New("name a new folder with --dir")
			}
			out := cmd.OutOrStdout()
			r.From = args[0]
			if r.Manifest, err = backup.Check(r.From); err != nil {
				return err
			}
			fmt.Fprintf(out, "Checked %s: %s.\n", r.From, describeBackup(r.Manifest))
			if onlyCheck {
				fmt.Fprintln(out, whatElse(r.Manifest))
				return nil
			}
			if r.Keys == "" && r.Manifest.Keys {
				r.Keys = backup.KeysPath(r.From)
			}
			keysDir := r.Keys
			if _, err := os.Stat(bundle.Path(o.bundle.dir, role.Proxy)); err == nil {
				keysDir = o.bundle.dir
			} else if keysDir == "" && o.bundle.file == "" {
				return fmt.Errorf("the backup holds no keys: name the folder that has the bundles of key %s with --keys", r.Manifest.Key)
			}
			if r.Deployment, err = o.deployment(keysDir, out); err != nil {
				return err
			}
			if err := r.Run(cmd.Context()); err != nil {
				return err
			}
			start := "proxy"
			if r.Manifest.Local && o.store == "" && !r.Remote {
				start = "up"
			}
			r.Say("Restored. Start pgslrq %s --dir %s, and then check every seal with pgslrq verify --dir %[2]s.", start, shellWord(r.Dir))
			return nil
		},
	}
	f := cmd.Flags()
	o.add(f, "`location` of an empty store to fill, in place of the DSP's or DIR's")
	f.StringVar(&r.Keys, "keys", "", "`folder` from which to copy the bundles")
	f.StringVar(&r.Objects, "objects", "", "s3://bucket/prefix `URL`, not yet in use, for the store's objects")
	f.BoolVar(&r.KeepStore, "keep-store", false, "restore the engine alone, for a store that is still there")
	f.BoolVar(&onlyCheck, "check", false, "only compare the backup with its checksums")
	return cmd
}
