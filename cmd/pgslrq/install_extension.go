package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/sql/extension"
)

func init() { register(newInstallExtensionCommand) }

type installExtensionOptions struct{ bin, libDir string }

func newInstallExtensionCommand() *cobra.Command {
	var o installExtensionOptions
	cmd := &cobra.Command{
		Use:   "install-extension",
		Short: "Install the extension for an engine that is not on the proxy's machine",
		Long: `Run this as root on the engine's machine, with the version of pgslrq that the proxy
runs. It adds one file to PostgreSQL's folder of libraries, and needs no restart.
An engine on the proxy's own machine gets the extension without it.`,
		Example: `  pgslrq install-extension
  pgslrq install-extension --pg-bin /usr/lib/postgresql/18/bin`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), cmd.OutOrStdout()) },
	}
	f := cmd.Flags()
	f.StringVar(&o.bin, "pg-bin", "", "`folder` of the engine's pg_config (default: look in the usual places)")
	f.StringVar(&o.libDir, "lib-dir", "", "write the library to this `folder`, as for a package (default: PostgreSQL's own)")
	return cmd
}

func (o *installExtensionOptions) run(ctx context.Context, out io.Writer) error {
	bin, err := binaries(o.bin, engine.Default)
	if err != nil {
		return err
	}
	target, err := extension.TargetIn(ctx, bin.Dir)
	if err != nil {
		return err
	}
	path, err := extension.WriteTo(ctx, target, cmp.Or(o.libDir, target.LibDir))
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: run this as root", err)
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Installed the extension for PostgreSQL %d: %s\n", target.Major, path)
	return nil
}
