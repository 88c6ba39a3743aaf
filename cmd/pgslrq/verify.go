package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/slrq"
)

func init() { register(newVerifyCommand) }

func newVerifyCommand() *cobra.Command {
	var (
		bundle bundleFlags
		clouds cloudFlags
	)
	cmd := &cobra.Command{
		Use:   "verify --dir DIR [TABLE...]",
		Short: "Check encrypted tables whole: seals, MBRs, error bounds, counts",
		Long: `Verify downloads the named tables, or all of them, and checks each whole. It changes
nothing at the DSP, runs beside the proxies, and exits with 1 if any table fails.

It also fails if the store lacks the newest commit that a proxy or an earlier verify
has seen from DIR, which they remember in DIR/proxy/root: a rollback, or a fork. If
you restored an older store on purpose, remove that file.`,
		Example: `  pgslrq verify --dir keys
  pgslrq verify --dir keys trades`,
		RunE: func(cmd *cobra.Command, names []string) error {
			b, err := bundle.load()
			if err != nil {
				return err
			}
			if bundle.dir != "" {
				clouds.limits.RootFile = cmp.Or(clouds.limits.RootFile, stack.RootPath(bundle.dir))
			}
			client, err := clouds.connect(b)
			if err != nil {
				return err
			}
			defer client.Close()
			tables, err := listTables(cmd.Context(), client)
			if err == nil && len(names) > 0 {
				tables, err = pickTables(tables, names)
			}
			if err != nil {
				return err
			}
			return verifyTables(cmd.Context(), cmd.OutOrStdout(), client, tables)
		},
	}
	bundle.add(cmd.Flags(), role.Proxy)
	clouds.add(cmd.Flags())
	cmd.Flags().StringVar(&clouds.limits.RootFile, "root-file", "", "the `file` that remembers the newest commit (default: DIR/proxy/root)")
	return cmd
}

func listTables(ctx context.Context, client *slrq.Client) ([]slrq.TableInfo, error) {
	tx := client.Begin()
	defer tx.Rollback()
	return tx.Tables(ctx)
}

// pickTables finds tables by name. One without its schema's is looked for in every schema.
func pickTables(tables []slrq.TableInfo, names []string) (picked []slrq.TableInfo, _ error) {
	for _, name := range names {
		before := len(picked)
		for _, t := range tables {
			plain := strings.ReplaceAll(t.Name, `"`, "")
			if _, bare, _ := strings.Cut(plain, "."); slices.Contains([]string{t.Name, plain, bare}, name) {
				picked = append(picked, t)
			}
		}
		if len(picked) == before {
			return nil, fmt.Errorf("%w: %s", slrq.ErrNoTable, name)
		}
	}
	return picked, nil
}

func verifyTables(ctx context.Context, out io.Writer, client *slrq.Client, tables []slrq.TableInfo) error {
	if len(tables) == 0 {
		fmt.Fprintln(out, "The DSP holds no tables.")
	}
	failed := 0
	for _, t := range tables {
		switch err := client.Verify(ctx, t.Name); {
		case err == nil:
			fmt.Fprintf(out, "%s: ok, %d rows\n", t.Name, t.Rows)
		case errors.Is(err, slrq.ErrNoTable):
			fmt.Fprintf(out, "%s: dropped meanwhile\n", t.Name)
		case ctx.Err() != nil:
			return errors.New("interrupted")
		default:
			fmt.Fprintf(out, "%s: FAILED: %s\n", t.Name, oneLine(err))
			failed++
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d tables failed", failed, len(tables))
	}
	return nil
}
