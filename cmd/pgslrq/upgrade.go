package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

func init() { register(newUpgradeCommand) }

type upgradeOptions struct{ dir, oldBin, newBin string }

func newUpgradeCommand() *cobra.Command {
	var o upgradeOptions
	cmd := &cobra.Command{
		Use:   "upgrade --dir DIR",
		Short: "Move the private engine to a newer major version of PostgreSQL",
		Long: `Upgrade carries roles, passwords, grants, views, plaintext tables and settings over to
a new engine. Stop the proxy first. It needs the binaries of both versions, and no
key. If it fails, the folder is as it was; if not, the old engine's files are kept.`,
		Example: `  pgslrq upgrade --dir vault
  pgslrq upgrade --dir vault --old-pg-bin /usr/lib/postgresql/15/bin --pg-bin /usr/lib/postgresql/18/bin`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), cmd.OutOrStdout()) },
	}
	f := cmd.Flags()
	f.StringVar(&o.dir, "dir", "", "the `folder` of up, or of a proxy")
	f.StringVar(&o.newBin, "pg-bin", "", "`folder` of the new version's initdb (default: the newest tested one that is installed)")
	f.StringVar(&o.oldBin, "old-pg-bin", "", "`folder` of the old version's initdb (default: look in the usual places)")
	return cmd
}

func (o *upgradeOptions) run(ctx context.Context, out io.Writer) error {
	if o.dir == "" {
		return errors.New("name the proxy's folder with --dir")
	}
	major, err := engine.Version(stack.EnginePath(o.dir))
	if err != nil {
		return err
	}
	if major == 0 {
		return fmt.Errorf("%s has no private engine; one of your own is upgraded with PostgreSQL's tools", o.dir)
	}
	to, err := binaries(o.newBin, engine.Newest)
	switch {
	case err != nil:
		return err
	case to.Major == major:
		fmt.Fprintf(out, "The engine is on PostgreSQL %d already. For a later version, install it, or name it with --pg-bin.\n", major)
		return nil
	case to.Major < major:
		return fmt.Errorf("the engine is on PostgreSQL %d, and cannot go back to %d", major, to.Major)
	}
	from, err := binaries(o.oldBin, func() (engine.Binaries, error) { return engine.Find(major) })
	if err != nil {
		return err
	}
	lock, err := stack.LockFolder(o.dir)
	if err != nil {
		return err
	}
	defer lock.Release()
	fmt.Fprintf(out, "Moving the engine from PostgreSQL %d to %d.\n", major, to.Major)
	kept, notes, err := stack.Upgrade(ctx, o.dir, from, to)
	if err != nil {
		return err
	}
	for _, note := range notes {
		fmt.Fprintf(out, "Note: %s.\n", note)
	}
	fmt.Fprintf(out, "Done. Once you are content, remove the old engine's files, in %s.\n", kept)
	if found, err := engine.Find(to.Major); err != nil || found != to {
		fmt.Fprintf(out, "Start pgslrq with %s=%s.\n", engine.BinEnv, shellWord(to.Dir))
	}
	return nil
}

func binaries(dir string, otherwise func() (engine.Binaries, error)) (engine.Binaries, error) {
	if dir == "" {
		return otherwise()
	}
	return engine.BinariesIn(dir)
}
