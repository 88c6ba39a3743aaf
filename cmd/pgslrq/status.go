package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"text/tabwriter"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/slrq"
)

func init() { register(newStatusCommand) }

func newStatusCommand() *cobra.Command {
	var (
		bundle  bundleFlags
		clouds  cloudFlags
		proxies []string
	)
	cmd := &cobra.Command{
		Use:   "status --dir DIR",
		Short: "Say whether each party is reachable and holds matching keys",
		Long: `Status asks every replica of both clouds, as the proxy would, and exits with 1 if any
is down or has other keys. Proxies named with --proxy are only asked for an answer.`,
		Example: `  pgslrq status --dir keys --proxy sql.example.org:6543`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			b, err := bundle.load()
			if err != nil {
				return err
			}
			cfg, err := clouds.config(b)
			if err != nil {
				return err
			}
			client, err := slrq.NewClient(cfg)
			if err != nil {
				return err
			}
			defer client.Close()

			out := cmd.OutOrStdout()
			fmt.Fprintf(out, "Key %s, %d bits. Certificates end on %s.\n",
				cfg.Keys.ID(), cfg.Keys.Bits(), cfg.TLS.Certificates[0].Leaf.NotAfter.Format(time.DateOnly))
			if rotating(cfg.Keys) {
				fmt.Fprintln(out, "This bundle is from the middle of a rotation: see pgslrq rotate --help.")
			}
			parties := client.Status(cmd.Context())
			for _, addr := range proxies {
				err := pingProxy(cmd.Context(), addr, clouds.timeout)
				parties = append(parties, slrq.CloudStatus{Role: role.Proxy.String(), Addr: addr, Err: err})
			}
			return printStatus(out, parties)
		},
	}
	bundle.add(cmd.Flags(), role.Proxy)
	clouds.add(cmd.Flags())
	cmd.Flags().StringSliceVar(&proxies, "proxy", nil, "`host:port` of each proxy to try as well")
	return cmd
}

func printStatus(out io.Writer, parties []slrq.CloudStatus) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	failed := 0
	for _, p := range parties {
		state := "ok: reachable, keys match"
		if p.Err != nil {
			state = "FAILED: " + oneLine(p.Err)
			failed++
		} else if p.Role == role.Proxy.String() {
			state = "ok: reachable"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", p.Role, p.Addr, state)
	}
	if err := w.Flush(); err != nil || failed == 0 {
		return err
	}
	return fmt.Errorf("%d of %d failed", failed, len(parties))
}

// pingProxy sends the one message that a PostgreSQL server answers before login.
func pingProxy(ctx context.Context, addr string, timeout time.Duration) error {
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	front := pgproto3.NewFrontend(conn, conn)
	front.Send(&pgproto3.SSLRequest{})
	if err := front.Flush(); err != nil {
		return err
	}
	var answer [1]byte
	if _, err := io.ReadFull(conn, answer[:]); err != nil {
		return err
	}
	if answer[0] != 'S' && answer[0] != 'N' {
		return errors.New("what answers there does not speak PostgreSQL's protocol")
	}
	return nil
}
