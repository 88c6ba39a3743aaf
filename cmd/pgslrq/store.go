package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/cloud/store"
)

func init() { register(newStoreCommand) }

func newStoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "store",
		Short: "Copy, back up, restore or check the DSP's store",
		Long: `A store is a file or a postgres:// URL. These commands need no key. A database may
be in use; a file's DSP must be stopped (a running one backs up on SIGUSR1).
A store that has a bucket reaches it by the AWS_* variables.

Both go past damage: they read all that can be read, name the rest, and then fail.`,
		Example: `  pgslrq store copy dsp/store.db backup.db
  pgslrq store check backup.db`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	var objects string
	copyCmd := &cobra.Command{
		Use:   "copy FROM TO",
		Short: "Copy one version of a store into an empty one, and compare them",
		Example: `  pgslrq store copy postgres://dsp@db.example.com/slrq backup.db
  pgslrq store copy backup.db postgres://dsp@db.example.com/restored
  pgslrq store copy dsp/store.db moved.db --to-objects s3://example/slrq`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return readStore(cmd, args[0], "Copied and compared", func(ctx context.Context, s store.Store, lost func(error)) (store.Summary, error) {
				return store.CopyWith(ctx, s, args[1], store.CopyOptions{Objects: objects, Lost: lost})
			})
		},
	}
	copyCmd.Flags().StringVar(&objects, "to-objects", "", "s3://bucket/prefix `URL` for the copy's objects (default: TO holds them)")
	cmd.AddCommand(copyCmd, &cobra.Command{
		Use:     "check STORE",
		Short:   "Test a store's checksums, and print a digest that its copies share",
		Example: `  pgslrq store check backup.db`,
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return readStore(cmd, args[0], "Checked", store.Survey) },
	})
	return cmd
}

func readStore(cmd *cobra.Command, location, done string, read func(context.Context, store.Store, func(error)) (store.Summary, error)) error {
	s, err := store.OpenToRead(cmd.Context(), location)
	if err != nil {
		return err
	}
	defer s.Close()
	faults := 0
	sum, err := read(cmd.Context(), s, func(err error) {
		faults++
		fmt.Fprintln(cmd.ErrOrStderr(), err)
	})
	if err != nil {
		return err
	}
	if faults > 0 {
		return fmt.Errorf("the store is damaged, as listed above. %s all that can be read of version %d: %d objects, %d bytes. "+
			"With a DSP on a copy, pgslrq verify names the tables that are hurt", done, sum.Seq, sum.Objects, sum.Bytes)
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s version %d: %d objects, %d bytes, SHA-256 %x\n", done, sum.Seq, sum.Objects, sum.Bytes, sum.Digest)
	return nil
}
