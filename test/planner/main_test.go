package planner

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
	"github.com/pgslrq/pgslrq/slrq"
)

// The tests share one product and one plain server, and run one at a time.
var (
	product    *stack.Stack
	productDir string
	plainURL   string
	registry   = prometheus.NewRegistry()
	schemas    atomic.Int32
)

func TestMain(m *testing.M) {
	err := run(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(m *testing.M) (err error) {
	flag.Parse()
	productDir, err = os.MkdirTemp("", "pgslrq-planner")
	if err != nil {
		return err
	}
	defer os.RemoveAll(productDir)
	plain, err := pgtest.New(map[string]string{"jit": "off", "work_mem": "1GB"})
	if err != nil {
		return err
	}
	defer plain.Close()
	plainURL = plain.URL

	cfg := stacktest.Config(productDir)
	cfg.Metrics = registry
	// The key's size plays no part in planning, but the benchmarks need the real size.
	if flag.Lookup("test.bench").Value.String() == "" {
		cfg.NewKeys = shortKeys
	}
	product, err = stack.Start(context.Background(), cfg)
	if err != nil {
		return err
	}
	m.Run()
	now, cancel := context.WithCancel(context.Background())
	cancel()
	return product.Shutdown(now)
}

func shortKeys() (*slrq.Keys, bundle.Secret, error) {
	keys, secret, err := slrq.GenerateInsecureKeys()
	if err != nil {
		return nil, bundle.Secret{}, err
	}
	return keys, bundle.Secret{ID: keys.ID(), Key: secret}, nil
}

// A session runs SQL by the simple protocol.
type session struct {
	t    testing.TB
	conn *pgx.Conn
}

// try returns the rows of the last statement, each with its values joined by |.
func (s session) try(sql string) (rows []string, err error) {
	results, err := s.conn.PgConn().Exec(context.Background(), sql).ReadAll()
	if err != nil {
		return nil, err
	}
	for _, row := range results[len(results)-1].Rows {
		values := make([]string, len(row))
		for i, value := range row {
			values[i] = string(value)
		}
		rows = append(rows, strings.Join(values, "|"))
	}
	return rows, nil
}

// must returns the last statement's rows, one to a line.
func (s session) must(statements ...string) string {
	s.t.Helper()
	var rows []string
	for _, sql := range statements {
		var err error
		rows, err = s.try(sql)
		if err != nil {
			s.t.Fatalf("%.200s: %v", sql, err)
		}
	}
	return strings.Join(rows, "\n")
}

// An explanation is EXPLAIN's output in JSON.
type explanation struct {
	Plan struct {
		Rows float64 `json:"Plan Rows"`
	}
	Searches []search `json:"Encrypted Searches"`
}

type search struct {
	Relation, Strategy, Index string
	Box                       []string
	Reads, Rows               int
	DSPLearns                 string `json:"DSP Learns"`
}

func (s session) explain(options, sql string) explanation {
	s.t.Helper()
	text := s.must("EXPLAIN (FORMAT JSON" + options + ") " + sql)
	var statements []explanation
	err := json.Unmarshal([]byte(text), &statements)
	if err != nil {
		s.t.Fatalf("%v in %s", err, text)
	}
	return statements[0]
}

// rowsRead runs a statement, and returns how many rows its searches returned.
func (s session) rowsRead(sql string) (rows int) {
	s.t.Helper()
	for _, search := range s.explain(", ANALYZE", sql).Searches {
		rows += search.Rows
	}
	return rows
}

// A pair is a session of the product, in which tables are encrypted by default, and a
// session of the plain server. Both work in a new schema.
type pair struct {
	t                testing.TB
	schema           string
	encrypted, plain session
}

func newPair(t testing.TB) *pair {
	p := &pair{t: t, schema: fmt.Sprint("s", schemas.Add(1))}
	p.encrypted = session{t, pgtest.Connect(t, product.DSN)}
	p.plain = session{t, pgtest.Connect(t, plainURL)}
	p.must("CREATE SCHEMA "+p.schema, "GRANT USAGE ON SCHEMA "+p.schema+" TO PUBLIC", "SET search_path = "+p.schema, "SET TIME ZONE 'UTC'")
	p.encrypted.must("SET default_table_access_method = slrq")
	return p
}

// another opens a second session of the product.
func (p *pair) another() session {
	s := session{p.t, pgtest.Connect(p.t, product.DSN)}
	s.must("SET search_path = " + p.schema)
	return s
}

func (p *pair) must(statements ...string) {
	p.t.Helper()
	p.encrypted.must(statements...)
	p.plain.must(statements...)
}

// same checks that each statement has the same rows or the same SQLSTATE on both sides.
// The order of the rows counts if the statement has an ORDER BY.
func (p *pair) same(statements ...string) {
	p.t.Helper()
	for _, sql := range statements {
		got, gotErr := p.encrypted.try(sql)
		want, wantErr := p.plain.try(sql)
		if !strings.Contains(sql, "ORDER BY") && !strings.HasPrefix(sql, "FETCH") {
			slices.Sort(got)
			slices.Sort(want)
		}
		// A mistake in the test's own SQL would fail alike on both sides.
		if sqlState(gotErr) != sqlState(wantErr) || strings.HasPrefix(sqlState(wantErr), "42") || !slices.Equal(got, want) {
			p.t.Errorf("%.300s\ngot  %d rows %.200s, %v\nwant %d rows %.200s, %v", sql, len(got), fmt.Sprint(got), gotErr, len(want), fmt.Sprint(want), wantErr)
		}
	}
}

func sqlState(err error) string {
	var refusal *pgconn.PgError
	switch {
	case errors.As(err, &refusal):
		return refusal.Code
	case err != nil:
		return err.Error()
	}
	return ""
}

// narrows checks that each statement is right, and reads a small part of the trades.
func (p *pair) narrows(statements ...string) {
	p.t.Helper()
	for _, sql := range statements {
		p.same(sql)
		read := p.encrypted.rowsRead(sql)
		if read > trades/5 {
			p.t.Errorf("%s\nreads %d rows:\n%s", sql, read, p.encrypted.must("EXPLAIN "+sql))
		}
	}
}

// trades is the number of rows in the table t.
const trades = 12_000

// withTrades makes an encrypted table t, and a small plaintext table events. Only the
// product has indexes, so the plain server evaluates no bound early.
func withTrades(t testing.TB) *pair {
	p := newPair(t)
	p.must(fmt.Sprintf(`CREATE TABLE t AS SELECT n AS id,
		CASE WHEN n %% 1000 > 0 THEN timestamptz '2026-01-01 00:00+00' + n / 3 * interval '3 hours' END AS ts,
		nullif(n * 7919 %% 1009, 0) / 10.0 AS price, 'S' || n %% 5 AS symbol, ('n' || n %% 700) COLLATE "C" AS name,
		n %% 50 = 0 AS flagged FROM generate_series(1, %d) n`, trades),
		`CREATE TABLE events USING heap AS
		SELECT 'e' || n AS label, timestamptz '2026-02-01 00:00+00' + n * interval '40 days' AS at FROM generate_series(1, 3) n`)
	p.encrypted.must("CREATE INDEX by_time ON t (ts, price)", "CREATE UNIQUE INDEX by_id ON t (id)", "CREATE INDEX by_name ON t (name, flagged)")
	return p
}

// calls returns how many calls of each method a cloud has finished. cloud is dsp or dap.
func calls(t testing.TB, cloud string) map[string]int {
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	counts := map[string]int{}
	for _, family := range families {
		if family.GetName() != "pgslrq_"+cloud+"_rpc_seconds" {
			continue
		}
		for _, metric := range family.Metric {
			for _, label := range metric.Label {
				if label.GetName() == "method" {
					counts[label.GetValue()] += int(metric.Histogram.GetSampleCount())
				}
			}
		}
	}
	return counts
}

// callsDuring returns the calls that each cloud gets while f runs.
func callsDuring(t testing.TB, f func()) (dsp, dap map[string]int) {
	dspBefore, dapBefore := calls(t, "dsp"), calls(t, "dap")
	f()
	dsp, dap = calls(t, "dsp"), calls(t, "dap")
	for method := range dsp {
		dsp[method] -= dspBefore[method]
	}
	for method := range dap {
		dap[method] -= dapBefore[method]
	}
	return dsp, dap
}
