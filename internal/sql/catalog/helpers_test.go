package catalog_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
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

// smallKeys keep the tests quick. Nothing here depends on the key's size.
var smallKeys = sync.OnceValues(func() (*slrq.Keys, []byte) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		panic(err)
	}
	return keys, dapKey
})

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startClouds(t *testing.T) slrq.Config {
	keys, dapKey := smallKeys()
	return testcloud.Start(t, keys, dsp.Config{}, dapKey)
}

// A site is a proxy with an engine of its own, and a superuser's session of it.
type site struct {
	t           *testing.T
	client      *slrq.Client
	url, engine string
	conn        *pgx.Conn
}

func startSite(t *testing.T, clouds slrq.Config) *site {
	t.Helper()
	client, err := slrq.NewClient(clouds)
	check(t, err)
	t.Cleanup(func() { client.Close() })
	s := &site{t: t, client: client, engine: pgtest.Database(t)}
	warnings := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	server, err := proxy.New(t.Context(), proxy.Config{Client: client, Engine: s.engine, Logger: warnings})
	check(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	served := make(chan error, 1)
	go func() { served <- server.Serve(l) }()
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if err := errors.Join(server.Shutdown(ctx), <-served); err != nil {
			t.Error(err)
		}
	})
	address, err := url.Parse(s.engine)
	check(t, err)
	address.Host = l.Addr().String()
	s.url = address.String()
	s.conn = pgtest.Connect(t, s.url)
	s.run("SET default_table_access_method = slrq")
	return s
}

// run runs each statement in a transaction of its own.
func (s *site) run(statements ...string) {
	s.t.Helper()
	for _, sql := range statements {
		if _, err := s.conn.Exec(s.t.Context(), sql); err != nil {
			s.t.Fatalf("%s: %v", sql, err)
		}
	}
}

// answer returns the rows of some statements, with a space between rows, and then any error.
func (s *site) answer(sql string) string {
	results, err := s.conn.PgConn().Exec(s.t.Context(), sql).ReadAll()
	var parts []string
	for _, result := range results {
		for _, row := range result.Rows {
			var values []string
			for _, value := range row {
				values = append(values, string(value))
			}
			parts = append(parts, strings.Join(values, "|"))
		}
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		parts = append(parts, fmt.Sprint(refusal.Code, " ", refusal.Message, " ", refusal.Detail))
	} else {
		check(s.t, err)
	}
	return strings.Join(parts, " ")
}

func (s *site) want(sql, want string) {
	s.t.Helper()
	if got := s.answer(sql); got != want {
		s.t.Errorf("%s\n got: %s\nwant: %s", sql, got, want)
	}
}

// refuses checks that a statement fails, with some words in its error.
func (s *site) refuses(sql, words string) {
	s.t.Helper()
	if got := s.answer(sql); !strings.Contains(got, words) {
		s.t.Errorf("%s\n got: %s\nwant an error with: %s", sql, got, words)
	}
}

// await waits until the sync has brought about an answer.
func (s *site) await(sql, want string) {
	s.t.Helper()
	waitFor(func() bool { return s.answer(sql) == want })
	s.want(sql, want)
}

func waitFor(done func() bool) {
	deadline := time.Now().Add(20 * time.Second)
	for !done() && time.Now().Before(deadline) {
		time.Sleep(20 * time.Millisecond)
	}
}

// catchUp logs in, which makes the engine follow the DSP.
func (s *site) catchUp() {
	s.t.Helper()
	pgtest.Exec(s.t, s.url, "SELECT")
}

func (s *site) stored() []slrq.TableInfo {
	s.t.Helper()
	tx := s.client.Begin()
	defer tx.Rollback()
	tables, err := tx.Tables(s.t.Context())
	check(s.t, err)
	return tables
}

// awaitStored waits until the DSP has tables of exactly these names.
func (s *site) awaitStored(want string) {
	s.t.Helper()
	names := func() string {
		var names []string
		for _, info := range s.stored() {
			names = append(names, info.Name)
		}
		return strings.Join(names, " ")
	}
	waitFor(func() bool { return names() == want })
	if got := names(); got != want {
		s.t.Errorf("the DSP has %q, want %q", got, want)
	}
}
