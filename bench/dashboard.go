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

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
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
	plain, err := rig.Connect(ctx, server.URL)
	if err != nil {
		return err
	}
	defer plain.Close(ctx)
	err = plain.Run(ctx, append(setup, "CREATE INDEX ON trades (ts)", "CREATE INDEX ON trades (price)",
		"CREATE INDEX ON trades (volume)", "VACUUM ANALYZE trades", "CHECKPOINT", "SET timezone = 'UTC'")...)
	if err != nil {
		return err
	}
	return b.ApartIn(ctx, b.keepDir, func(c *rig.Cluster) error {
		if err := b.loadTrades(ctx, c, plain); err != nil {
			return err
		}
		if err := c.Run(ctx, "ANALYZE trades"); err != nil {
			return err
		}
		// A restart, so that the memory is that of querying.
		if err := c.Restart(ctx); err != nil {
			return err
		}
		if err := c.Run(ctx, "SET timezone = 'UTC'"); err != nil {
			return err
		}
		return b.runTiles(ctx, c, plain, tiles)
	})
}

func (b *bench) loadTrades(ctx context.Context, c *rig.Cluster, plain rig.Session) error {
	if info, err := c.Info(ctx); err == nil && info.Rows == int64(b.trades) {
		b.Text("%s rows, kept from an earlier run.", report.Number(b.trades))
		return nil
	}
	method := "slrq"
	if b.oblivious {
		method = "slrq_oblivious"
	}
	err := c.Run(ctx, "DROP TABLE IF EXISTS trades",
		"CREATE TABLE trades "+tradesColumns+" USING "+method+" WITH (range_columns = 'ts, price, volume')")
	if err != nil {
		return err
	}
	if err := c.Run(ctx, "CREATE INDEX ON trades (ts)"); err != nil {
		b.Text("**There is no second index:** %v", err)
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
	b.Text("%s rows, loaded in %s.", report.Number(b.trades), report.Duration(time.Since(start)))
	return nil
}

// runTiles goes on past a statement that fails, and reports it at the end.
func (b *bench) runTiles(ctx context.Context, c *rig.Cluster, plain rig.Session, tiles []string) (failures error) {
	base, budgetName := "Plain PostgreSQL", "20 T + 4 × plain"
	if b.oblivious {
		base, budgetName = "By `scan`", "`scan` + 20 T"
	}
	b.Header("Statement", base, "pgslrq", budgetName, "Met", "Memory")
	var baseTotal, total time.Duration
	var most int64
	for _, sql := range tiles {
		if !b.only.MatchString(sql) {
			continue
		}
		want, baseTime, err := plain.TimeText(ctx, sql)
		if err != nil {
			return err
		}
		budget := 20*b.T + 4*baseTime
		if b.oblivious {
			err = c.Under(ctx, "scan", func() (err error) { _, baseTime, err = c.TimeText(ctx, sql); return err })
			budget = 20*b.T + baseTime
			err = cmp.Or(err, c.Run(ctx, sql)) // the first read of an index fills both clouds' copies
		}
		peak := c.WatchMemory()
		got, took, ownErr := c.TimeText(ctx, sql)
		memory := peak()
		if err = cmp.Or(err, ownErr); err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("its %d rows are not plain PostgreSQL's %d", len(got), len(want))
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", sql, err))
			b.Row("`"+sql+"`", report.Duration(baseTime), "**failed**", report.Duration(budget), report.Verdict(false), report.Size(memory))
			continue
		}
		baseTotal, total, most = baseTotal+baseTime, total+took, max(most, memory)
		b.Row("`"+sql+"`", report.Duration(baseTime), report.Duration(took), report.Duration(budget), report.Verdict(took <= budget), report.Size(memory))
	}
	b.Row("All; the most memory, of 600 MB", report.Duration(baseTotal), report.Duration(total), "", report.Verdict(most <= 600e6), report.Size(most))
	return failures
}
