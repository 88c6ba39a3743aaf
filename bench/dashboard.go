package main

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

//go:embed dashboard.sql
var dashboardSQL string

const tradesColumns = "(id bigint, ts timestamptz, symbol text, price numeric(12,2), volume integer)"

// dashboardStatements returns the statements that make the rows, and those that ask.
func dashboardStatements(rows int) (setup, tiles []string) {
	var text strings.Builder
	for line := range strings.Lines(dashboardSQL) {
		if !strings.HasPrefix(line, "--") {
			text.WriteString(strings.ReplaceAll(line, ":rows", strconv.Itoa(rows)))
		}
	}
	for sql := range strings.SplitSeq(text.String(), ";") {
		if sql = strings.Join(strings.Fields(sql), " "); sql != "" {
			tiles = append(tiles, sql)
		}
	}
	return tiles[:2:2], tiles[2:]
}

// dashboard runs a dashboard's statements through the proxy and on plain PostgreSQL.
func (b *bench) dashboard(ctx context.Context) error {
	setup, tiles := dashboardStatements(b.trades)
	server, err := pgtest.New(map[string]string{"max_parallel_workers_per_gather": "0"})
	if err != nil {
		return err
	}
	defer server.Close()
	plain, err := connect(ctx, server.URL)
	if err != nil {
		return err
	}
	defer plain.Close(ctx)
	err = plain.exec(ctx, append(setup, "CREATE INDEX ON trades (ts)", "CREATE INDEX ON trades (price)",
		"CREATE INDEX ON trades (volume)", "VACUUM ANALYZE trades", "CHECKPOINT", "SET timezone = 'UTC'")...)
	if err != nil {
		return err
	}
	return b.apartIn(ctx, b.keepDir, func(c *cluster) error {
		if err := b.loadTrades(ctx, c, plain); err != nil {
			return err
		}
		// A restart, so that the memory is that of querying.
		if err := c.restart(ctx); err != nil {
			return err
		}
		if err := c.exec(ctx, "SET timezone = 'UTC'"); err != nil {
			return err
		}
		return b.runTiles(ctx, c, plain, tiles)
	})
}

func (b *bench) loadTrades(ctx context.Context, c *cluster, plain session) error {
	if info, err := c.info(ctx); err == nil && info.Rows == int64(b.trades) {
		b.text("%s rows, kept from an earlier run.", number(b.trades))
		return nil
	}
	err := c.exec(ctx, "DROP TABLE IF EXISTS trades",
		"CREATE TABLE trades "+tradesColumns+" USING "+b.accessMethod()+" WITH (range_columns = 'ts, price, volume')")
	if err != nil {
		return err
	}
	if err := c.exec(ctx, "CREATE INDEX ON trades (ts)"); err != nil {
		b.text("**There is no second index:** %v", err)
	}
	start := time.Now()
	r, w := io.Pipe()
	copied := make(chan struct{})
	go func() {
		defer close(copied)
		_, err := plain.PgConn().CopyTo(ctx, w, "COPY trades TO STDOUT (FORMAT binary)")
		w.CloseWithError(err)
	}()
	_, err = c.PgConn().CopyFrom(ctx, r, "COPY trades FROM STDIN (FORMAT binary)")
	r.Close()
	if <-copied; err != nil {
		return err
	}
	b.text("%s rows, loaded in %s.", number(b.trades), duration(time.Since(start)))
	return nil
}

func (b *bench) accessMethod() string {
	if b.oblivious {
		return "slrq_oblivious"
	}
	return "slrq"
}

// runTiles goes on past a statement that fails, and reports it at the end.
func (b *bench) runTiles(ctx context.Context, c *cluster, plain session, tiles []string) (failures error) {
	base, budgetName := "Plain PostgreSQL", "20 T + 4 × plain"
	if b.oblivious {
		base, budgetName = "By `scan`", "`scan` + 20 T"
	}
	b.header("Statement", base, "pgslrq", budgetName, "Met", "Memory")
	var baseTotal, total time.Duration
	var most int64
	for _, sql := range tiles {
		if !b.only.MatchString(sql) {
			continue
		}
		want, baseTime, err := plain.timeText(ctx, sql)
		if err != nil {
			return err
		}
		budget := 20*b.t + 4*baseTime
		if b.oblivious {
			err = c.under(ctx, "scan", func() (err error) { _, baseTime, err = c.timeText(ctx, sql); return err })
			budget = 20*b.t + baseTime
		}
		peak := c.watchMemory()
		got, took, ownErr := c.timeText(ctx, sql)
		memory := peak()
		if err = cmp.Or(err, ownErr); err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("its %d rows are not plain PostgreSQL's %d", len(got), len(want))
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", sql, err))
			b.row("`"+sql+"`", duration(baseTime), "**failed**", duration(budget), verdict(false), size(memory))
			continue
		}
		baseTotal, total, most = baseTotal+baseTime, total+took, max(most, memory)
		b.row("`"+sql+"`", duration(baseTime), duration(took), duration(budget), verdict(took <= budget), size(memory))
	}
	b.row("All; the most memory, of 600 MB", duration(baseTotal), duration(total), "", verdict(most <= 600e6), size(most))
	return failures
}

// timeText returns a statement's rows, sorted, and the median time of up to five
// runs: as many as start within three seconds.
func (s session) timeText(ctx context.Context, sql string) (lines []string, _ time.Duration, _ error) {
	var times []time.Duration
	for first := time.Now(); len(times) < 5 && time.Since(first) < 3*time.Second; {
		start := time.Now()
		rows, _ := s.Query(ctx, sql, pgx.QueryExecModeExec) // Err has the error
		for lines = nil; rows.Next(); {
			lines = append(lines, fmt.Sprintf("%q", rows.RawValues()))
		}
		if rows.Err() != nil {
			return nil, 0, rows.Err()
		}
		times = append(times, time.Since(start))
	}
	slices.Sort(lines)
	return lines, median(times), nil
}

// under calls f with a strategy forced.
func (s session) under(ctx context.Context, strategy string, f func() error) error {
	if err := s.exec(ctx, "SET slrq.strategy = '"+strategy+"'"); err != nil {
		return err
	}
	return errors.Join(f(), s.exec(ctx, "RESET slrq.strategy"))
}
