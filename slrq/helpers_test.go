package slrq_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var ctx = context.Background()

// shortKeys keep the many-query tests quick. TestKeySizes covers the real sizes.
var shortKeys = sync.OnceValues(func() (*slrq.Keys, []byte) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		panic(err)
	}
	return keys, dapKey
})

func clouds(t testing.TB, cfg dsp.Config) slrq.Config {
	keys, dapKey := shortKeys()
	return testcloud.Start(t, keys, cfg, dapKey)
}

func connect(t testing.TB, cfg slrq.Config) *slrq.Client {
	t.Helper()
	c, err := slrq.NewClient(cfg)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func update(t testing.TB, c *slrq.Client, f func(tx *slrq.Tx) error) {
	t.Helper()
	tx := c.Begin()
	defer tx.Rollback()
	must(t, f(tx))
	must(t, tx.Commit(ctx))
}

func create(t testing.TB, c *slrq.Client, spec slrq.TableSpec, rows []slrq.Row) {
	t.Helper()
	spec.Oblivious = spec.Oblivious || overOblivious(t)
	update(t, c, func(tx *slrq.Tx) error {
		must(t, tx.CreateTable(ctx, spec))
		return tx.Insert(ctx, spec.Name, rows...)
	})
}

func drain(rows *slrq.Rows, err error) ([]slrq.Row, slrq.Stats, error) {
	if err != nil {
		return nil, slrq.Stats{}, err
	}
	var got []slrq.Row
	for rows.Next() {
		got = append(got, rows.Row())
	}
	return got, rows.Stats(), rows.Err()
}

func query(t testing.TB, tx *slrq.Tx, table string, boxes ...slrq.Box) ([]slrq.Row, slrq.Stats) {
	t.Helper()
	got, stats, err := drain(tx.Query(ctx, table, boxes...))
	must(t, err)
	return got, stats
}

func scan(t testing.TB, tx *slrq.Tx, table string) []slrq.Row {
	t.Helper()
	got, _, err := drain(tx.Scan(ctx, table))
	must(t, err)
	return got
}

// begin returns a transaction that ends with the test.
func begin(t testing.TB, c *slrq.Client) *slrq.Tx {
	tx := c.Begin()
	t.Cleanup(tx.Rollback)
	return tx
}

func row(data string, keys ...int64) slrq.Row {
	r := slrq.Row{Data: []byte(data)}
	for _, k := range keys {
		r.Keys = append(r.Keys, slrq.Int(k))
	}
	return r
}

// series returns rows 0..n−1 of one range column.
func series(n int) []slrq.Row {
	rows := make([]slrq.Row, n)
	for i := range rows {
		rows[i] = row(fmt.Sprint("row ", i), int64(i))
	}
	return rows
}

func between(lo, hi int64) slrq.Range { return slrq.Between(slrq.Int(lo), slrq.Int(hi)) }

// filter is the oracle: brute force.
func filter(rows []slrq.Row, boxes ...slrq.Box) []slrq.Row {
	var kept []slrq.Row
	for _, r := range rows {
		if slices.ContainsFunc(boxes, func(b slrq.Box) bool {
			for a, k := range r.Keys {
				if !b[a].Contains(k) {
					return false
				}
			}
			return true
		}) {
			kept = append(kept, r)
		}
	}
	return kept
}

func sameRows(t testing.TB, got, want []slrq.Row) {
	t.Helper()
	text := func(rows []slrq.Row) []string {
		out := make([]string, len(rows))
		for i, r := range rows {
			out[i] = fmt.Sprint(r.Keys) + string(r.Data)
		}
		slices.Sort(out)
		return out
	}
	if !slices.Equal(text(got), text(want)) {
		t.Fatalf("got %d rows, which are not the %d wanted", len(got), len(want))
	}
}
