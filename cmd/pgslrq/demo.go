package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pgslrq/pgslrq/internal/host/stack"
)

func init() { register(newDemoCommand) }

const (
	demoCreate = `CREATE TABLE trades (id bigint, ts timestamp, symbol text, price numeric(12,2), volume integer)
  USING slrq WITH (range_columns = 'price, volume')`
	demoCopy  = "COPY trades FROM STDIN CSV"
	demoQuery = "SELECT * FROM trades WHERE price >= 100 AND volume <= 5000"

	demoRowsShown = 10
)

func newDemoCommand() *cobra.Command {
	o := upOptions{drain: time.Second}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Encrypt 20,000 trades, query them, and show what each cloud saw",
		Long: `Demo runs all parties in a temporary folder, loads synthetic trades, and runs a
range query. On a terminal it then serves until Ctrl-C; otherwise it exits.`,
		Example: `  pgslrq demo
  pgslrq demo --listen 127.0.0.1:6543`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			signal.Ignore(syscall.SIGPIPE) // or piping it to head would leave the folder behind
			if o.folder.dir, err = os.MkdirTemp("", "pgslrq-demo"); err != nil {
				return err
			}
			defer os.RemoveAll(o.folder.dir)
			log := slog.New(slog.DiscardHandler) // it would break the story up
			if cmd.Flags().Changed("log-level") {
				log = slog.Default()
			}
			ctx, out := cmd.Context(), cmd.OutOrStdout()
			fmt.Fprintf(out, "Making keys, and starting the proxy, the DSP and the DAP.\n%s\n", collusionWarning)
			return o.run(ctx, log, func(s *stack.Stack) error {
				if err := runDemo(ctx, out, s.DSN); err != nil || !isTerminal(cmd.InOrStdin()) || !isTerminal(out) {
					return err
				}
				fmt.Fprintf(out, "\nTry your own queries from another terminal:\n  psql %s\nCtrl-C stops the demo and removes its data.\n", shellWord(s.DSN))
				return s.Wait(ctx)
			})
		},
	}
	o.keys.add(cmd.Flags(), "2048")
	cmd.Flags().StringVar(&o.listen, "listen", "127.0.0.1:0", "`address` for SQL clients; port 0 takes a free one")
	return cmd
}

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// runDemo is an ordinary client of the proxy.
func runDemo(ctx context.Context, out io.Writer, dsn string) error {
	conn, err := pgconn.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	run := func(sql string) (*pgconn.Result, time.Duration) {
		fmt.Fprintf(out, "\n=> %s;\n", sql)
		start := time.Now()
		return conn.ExecParams(ctx, sql, nil, nil, nil, nil).Read(), since(start)
	}

	if result, _ := run(demoCreate); result.Err != nil {
		return result.Err
	}
	csv, matches := demoTrades()
	fmt.Fprintf(out, "\n=> %s;\n", demoCopy)
	start := time.Now()
	tag, err := conn.CopyFrom(ctx, strings.NewReader(csv), demoCopy)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%d synthetic trades encrypted and indexed in %s\n", tag.RowsAffected(), since(start))

	result, took := run(demoQuery)
	if result.Err != nil {
		return result.Err
	}
	if len(result.Rows) != matches {
		return fmt.Errorf("the query gave %d rows, and %d trades match", len(result.Rows), matches)
	}
	if err := printRows(out, result); err != nil {
		return err
	}
	fmt.Fprintf(out, "(%d rows in %s, the first %d shown)\n", matches, took, demoRowsShown)

	fmt.Fprintln(out, "\nWhat the search cost, and what each cloud saw of it:")
	if result, _ = run("EXPLAIN ANALYZE " + demoQuery); result.Err != nil {
		return result.Err
	}
	for _, row := range result.Rows {
		fmt.Fprintf(out, "%s\n", row[0])
	}
	return nil
}

func since(start time.Time) time.Duration { return time.Since(start).Round(time.Millisecond) }

func printRows(out io.Writer, result *pgconn.Result) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, field := range result.FieldDescriptions {
		fmt.Fprintf(table, "%s\t", field.Name)
	}
	fmt.Fprintln(table)
	for _, row := range result.Rows[:min(len(result.Rows), demoRowsShown)] {
		for _, value := range row {
			fmt.Fprintf(table, "%s\t", value)
		}
		fmt.Fprintln(table)
	}
	return table.Flush()
}
