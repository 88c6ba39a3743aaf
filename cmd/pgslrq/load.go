package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/load"
)

func init() { register(newLoadCommand) }

func newLoadCommand() *cobra.Command {
	var flags loadFlags
	cmd := &cobra.Command{
		Use:   "load --dsn URL --table NAME [--range-columns A,B] [--primary-key K] FILE",
		Short: "Load a CSV, TSV, xlsx or Parquet file into an encrypted table",
		Long: `Load reads the whole file, prints the table that it makes, and sends the rows
through the proxy in one transaction: all of them are loaded, or none.

FILE may be gzipped; "-" is standard input. The encoding, the delimiter, the
header, and the spelling of numbers and dates are worked out from the content.
Where it can be read in two ways, load stops and names the flag that settles it.`,
		Example: `  pgslrq load --dry-run trades.xlsx
  pgslrq load --dsn "$(cat vault/dsn)" --table trades --range-columns price,volume trades.xlsx
  pgslrq load --dsn "$(cat vault/dsn)" --table trades --append --date-order dmy more.csv.gz
  pgslrq load --dsn "$(cat vault/dsn)" --table people --primary-key id --upsert people.parquet`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 || len(args) == 0 && isTerminal(cmd.InOrStdin()) {
				return errors.New(`give one file to load, or "-" for standard input (see pgslrq load --help)`)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			in := cmd.InOrStdin()
			if len(args) == 1 && args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				in = file
			}
			err := runLoad(cmd, in, &flags)
			if errors.Is(err, context.Canceled) && !errors.Is(err, load.ErrOutcomeUnknown) {
				return errors.New("interrupted; nothing was loaded")
			}
			return err
		},
	}
	flags.add(cmd)
	return cmd
}

func runLoad(cmd *cobra.Command, in io.Reader, flags *loadFlags) error {
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	opts, err := flags.options()
	if err != nil {
		return err
	}
	var conn *pgx.Conn
	if flags.needsServer() {
		if conn, err = load.Connect(ctx, flags.dsn); err != nil {
			return err
		}
		defer conn.Close(ctx)
	}
	bar := newLoadProgress(cmd.ErrOrStderr(), progressLineInterval)
	defer bar.close()
	opts.Progress = bar.show

	plan, err := load.Prepare(ctx, conn, in, opts)
	if err != nil {
		return err
	}
	defer plan.Close()
	bar.clear()
	fmt.Fprint(out, plan.Schema())
	for _, note := range plan.Notes() {
		fmt.Fprintln(cmd.ErrOrStderr(), "note:", note)
	}
	if flags.dryRun {
		return plan.Check(ctx)
	}
	defer context.AfterFunc(ctx, bar.stopping)()
	if err := plan.Run(ctx, conn); err != nil {
		return err
	}
	bar.clear()
	fmt.Fprintln(out, plan.Summary())
	return nil
}
