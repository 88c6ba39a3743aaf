package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/pgslrq/pgslrq/bench/link"
	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

const sumsAgree = `SELECT (SELECT sum(abalance) FROM pgbench_accounts) = ALL (ARRAY[
	(SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches), (SELECT sum(delta) FROM pgbench_history)])`

// writeRates are transactions a second.
type writeRates struct{ tpcb, oneInserter, manyInserters float64 }

// concurrency measures concurrent writers with pgbench, beside plain PostgreSQL. Both sync their commits.
func (b *bench) concurrency(ctx context.Context) error {
	server, err := pgtest.New(map[string]string{"fsync": "on"})
	if err != nil {
		return err
	}
	defer server.Close()
	plain, err := b.measureWriters(ctx, server.URL, "heap")
	if err != nil {
		return err
	}
	var near, far writeRates
	err = b.Apart(ctx, func(c *rig.Cluster) (err error) {
		near, err = b.measureWriters(ctx, c.DSN, "slrq")
		return err
	})
	if err != nil {
		return err
	}
	toClouds, betweenClouds := &link.Link{RoundTrip: 20 * time.Millisecond}, &link.Link{RoundTrip: 5 * time.Millisecond}
	toClouds.SetRate(100e6)
	betweenClouds.SetRate(1e9)
	err = b.InProcess(ctx, rig.Setup{Bits: rig.DefaultBits, ProxyLink: toClouds, CloudLink: betweenClouds}, func(d rig.Deployment) error {
		return b.measureInserters(ctx, d.Config().ConnString(), "slrq", &far)
	})
	if err != nil {
		return err
	}

	b.Header("Transactions a second", "Plain PostgreSQL", "pgslrq", "Figure", "Target", "Met")
	perT := func(name string, plainRate, rate, least float64) {
		figure := rate * b.T.Seconds()
		b.Row(name, report.Number(plainRate), report.Number(rate), report.Number(figure)+" for each T", report.Number(least), report.Verdict(figure >= least))
	}
	perT("TPC-B at scale 4 with foreign keys, 8 clients", plain.tpcb, near.tpcb, 1)
	b.Row("One-row INSERT, 1 client", report.Number(plain.oneInserter), report.Number(near.oneInserter), "", "", "")
	perT("One-row INSERT, 32 clients", plain.manyInserters, near.manyInserters, 5)
	gain := far.manyInserters / far.oneInserter
	b.Row("Over 100 Mbit/s and 20 ms, 1 client", "", report.Number(far.oneInserter), "", "", "")
	b.Row("Over 100 Mbit/s and 20 ms, 32 clients", "", report.Number(far.manyInserters), report.Number(gain)+"× one client", "10×", report.Verdict(gain >= 10))
	return nil
}

func (b *bench) measureWriters(ctx context.Context, url, method string) (rates writeRates, err error) {
	s, err := rig.Connect(ctx, url)
	if err != nil {
		return rates, err
	}
	defer s.Close(ctx)
	if err := s.Run(ctx, "ALTER ROLE CURRENT_USER SET default_table_access_method = "+method); err != nil {
		return rates, err
	}
	if _, err := runPgbench(ctx, "-i", "-q", "-s4", "--foreign-keys", url); err != nil {
		return rates, err
	}
	if rates.tpcb, err = b.pgbenchRate(ctx, url, 8); err != nil {
		return rates, err
	}
	var agree bool
	if err := s.QueryRow(ctx, sumsAgree).Scan(&agree); err != nil {
		return rates, err
	}
	if !agree {
		return rates, errors.New("the four sums of TPC-B do not agree")
	}
	err = b.measureInserters(ctx, url, method, &rates)
	return rates, err
}

// measureInserters inserts into a table that has a serial key and an index on a random column.
func (b *bench) measureInserters(ctx context.Context, url, method string, rates *writeRates) error {
	s, err := rig.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer s.Close(ctx)
	err = s.Run(ctx,
		"CREATE TABLE events (id bigserial PRIMARY KEY, amount int, note text) USING "+method,
		fmt.Sprintf("INSERT INTO events (amount, note) SELECT random() * 1e6, 'event' FROM generate_series(1, %d)", b.rows),
		"CREATE INDEX ON events (amount)")
	if err != nil {
		return err
	}
	script := filepath.Join(b.WorkDir, "insert.sql")
	if err := os.WriteFile(script, []byte("INSERT INTO events (amount, note) VALUES (random() * 1e6, 'event')"), 0o600); err != nil {
		return err
	}
	if rates.oneInserter, err = b.pgbenchRate(ctx, url, 1, "-f", script); err != nil {
		return err
	}
	rates.manyInserters, err = b.pgbenchRate(ctx, url, 32, "-f", script)
	return err
}
