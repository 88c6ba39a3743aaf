package sql

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
	"github.com/pgslrq/pgslrq/slrq"
)

var (
	seed  = flag.Uint64("seed", 1, "seed of the generated statements")
	steps = flag.Int("steps", 600, "number of generated statements")

	oblivious = flag.Bool("oblivious", false, "make the encrypted tables oblivious ones")
	noFeed    = flag.Bool("nofeed", false, "have the engine reach the proxy through a tunnel, as from another machine")
)

// The tests share one product and one plain server, and run one at a time. Each
// leaves the shared tables as it found them.
var (
	product  *stack.Stack
	stateDir string
	plainURL string
	hasICU   bool
	registry = prometheus.NewRegistry()
	loaded   sync.Map
	link     cloudLink
)

func TestMain(m *testing.M) {
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(m *testing.M) error {
	flag.Parse()
	dir, err := os.MkdirTemp("", "pgslrq-sql")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	plain, err := pgtest.New(nil)
	if err != nil {
		return err
	}
	defer plain.Close()
	plainURL, stateDir = plain.URL, dir

	cfg := stacktest.Config(dir)
	cfg.Proxy.Metrics, cfg.Proxy.NoFeed = registry, *noFeed
	cfg.ProxyDialer = link.dial
	// The key's size plays no part in SQL, and a small one allows many more queries.
	cfg.NewKeys = func() (*slrq.Keys, bundle.Secret, error) {
		keys, secret, err := slrq.GenerateInsecureKeys()
		if err != nil {
			return nil, bundle.Secret{}, err
		}
		return keys, bundle.Secret{ID: keys.ID(), Key: secret}, nil
	}
	if product, err = stack.Start(context.Background(), cfg); err != nil {
		return err
	}
	if err = errors.Join(standInForICU(product.DSN), standInForICU(plainURL)); err == nil {
		m.Run()
	}
	now, cancel := context.WithCancel(context.Background())
	cancel()
	return errors.Join(err, product.Shutdown(now))
}

// standInForICU gives a build that has no ICU a collation of the name that the tests use.
func standInForICU(url string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	err = conn.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_collation WHERE collname = 'und-x-icu')").Scan(&hasICU)
	if err == nil && !hasICU {
		_, err = conn.Exec(ctx, `CREATE COLLATION pg_catalog."und-x-icu" (locale = 'C.UTF-8')`)
	}
	return err
}

// load runs a file of sqltest's on both sides, once.
func load(t *testing.T, file string) {
	t.Helper()
	if _, done := loaded.LoadOrStore(file, true); !done {
		connect(t).must(sqltest.Setup(file, true)...)
	}
}

// searches counts the reads that have gone to the clouds. An oblivious table's private
// retrieval counts as its index.
type searches struct{ index, fetch, scan int }

// searchesOf returns those that f makes.
func searchesOf(t *testing.T, f func()) searches {
	count := func() map[string]int {
		families, err := registry.Gather()
		if err != nil {
			t.Fatal(err)
		}
		counts := map[string]int{}
		for _, family := range families {
			for _, m := range family.Metric {
				if family.GetName() == "pgslrq_proxy_searches_total" {
					counts[m.Label[0].GetValue()] = int(m.Counter.GetValue())
				}
			}
		}
		return counts
	}
	before := count()
	f()
	after := count()
	made := func(strategy string) int { return after[strategy] - before[strategy] }
	return searches{made("index") + made("pir"), made("fetch"), made("scan")}
}

// strategy is scan if any search was one.
func (s searches) strategy() string {
	switch {
	case s.scan > 0:
		return "scan"
	case s.index > 0:
		return "index"
	case s.fetch > 0:
		return "fetch"
	}
	return "none"
}
