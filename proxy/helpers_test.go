package proxy_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/proxy"
	"github.com/pgslrq/pgslrq/slrq"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// smallKeys keep the searches cheap. Nothing here depends on the key's size.
var smallKeys = sync.OnceValues(func() (*slrq.Keys, []byte) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		panic(err)
	}
	return keys, dapKey
})

func startClouds(t *testing.T) slrq.Config {
	keys, dapKey := smallKeys()
	return testcloud.Start(t, keys, dsp.Config{}, dapKey)
}

func newClient(t *testing.T, clouds slrq.Config) *slrq.Client {
	t.Helper()
	client, err := slrq.NewClient(clouds)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	return client
}

type testProxy struct {
	*proxy.Server
	url, engine string
}

// bothWays runs a test with the proxy's own socket, and with a tunnel.
func bothWays(t *testing.T, test func(*testing.T, proxy.Config)) {
	t.Run("socket", func(t *testing.T) { test(t, proxy.Config{}) })
	t.Run("tunnel", func(t *testing.T) { test(t, proxy.Config{NoFeed: true}) })
}

// eventually waits for a statement to give an answer.
func eventually(t *testing.T, conn *pgx.Conn, sql, want string) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if answer(t, conn, sql) == want {
			return
		}
	}
	expect(t, conn, sql, want)
}

// startProxy runs a proxy, with an engine of its own unless cfg names one.
func startProxy(t *testing.T, clouds slrq.Config, cfg proxy.Config) *testProxy {
	t.Helper()
	return startProxyWith(t, clouds, cfg, func(*proxy.Server) {})
}

// startProxyWith lets a test adjust the server before it serves.
func startProxyWith(t *testing.T, clouds slrq.Config, cfg proxy.Config, adjust func(*proxy.Server)) *testProxy {
	t.Helper()
	cfg.Client = newClient(t, clouds)
	if cfg.Engine == "" {
		cfg.Engine = pgtest.Database(t)
	}
	server, err := proxy.New(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	adjust(server)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(l) }()
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if err := errors.Join(server.Shutdown(ctx), <-served); err != nil {
			t.Error(err)
		}
	})
	address, err := url.Parse(cfg.Engine)
	if err != nil {
		t.Fatal(err)
	}
	address.Host = l.Addr().String()
	return &testProxy{server, address.String(), cfg.Engine}
}

// answer runs a string of statements, and returns their rows, tags and SQLSTATE as text.
func answer(t *testing.T, conn *pgx.Conn, sql string) string {
	t.Helper()
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	return show(t, err, results...)
}

func show(t *testing.T, err error, results ...*pgconn.Result) string {
	t.Helper()
	var parts []string
	for _, result := range results {
		for _, row := range result.Rows {
			parts = append(parts, fmt.Sprintf("%s", row))
		}
		if tag := result.CommandTag.String(); tag != "" {
			parts = append(parts, tag)
		}
	}
	if err != nil {
		parts = append(parts, sqlState(t, err))
	}
	return strings.Join(parts, " ")
}

func sqlState(t *testing.T, err error) string {
	t.Helper()
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		t.Fatalf("want an error with a SQLSTATE, got %v", err)
	}
	t.Log(refusal)
	return refusal.Code
}

// expect takes pairs of a statement and its answer.
func expect(t *testing.T, conn *pgx.Conn, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := answer(t, conn, pairs[i]); got != pairs[i+1] {
			t.Errorf("%s\n got: %.300s\nwant: %.300s", pairs[i], got, pairs[i+1])
		}
	}
}

// numbers makes the table t, with n from 1 to 2000.
const numbers = "CREATE TABLE t USING slrq WITH (range_columns = 'n') AS SELECT n, 'row ' || n AS label FROM generate_series(1, 2000) n"

// withNumbers returns a session of a new proxy that has the table t.
func withNumbers(t *testing.T, clouds slrq.Config, cfg proxy.Config) (*testProxy, *pgx.Conn) {
	t.Helper()
	p := startProxy(t, clouds, cfg)
	conn := pgtest.Connect(t, p.url)
	expect(t, conn, numbers, "SELECT 2000")
	return p, conn
}
