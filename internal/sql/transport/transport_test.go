package transport

import (
	"context"
	"log/slog"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/extension"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// newEngine returns a database that has the library and this package's routines.
func newEngine(t *testing.T) Config {
	t.Helper()
	server := pgtest.Shared(t)
	name := pgtest.Connect(t, server.Database(t)).Config().Database
	url := strings.Replace(server.SocketURL, "/pgslrq?", "/"+name+"?", 1)
	library, err := extension.Install(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	script, err := os.ReadFile("../catalog/sql/transport.sql")
	if err != nil {
		t.Fatal(err)
	}
	pgtest.Exec(t, url, "CREATE SCHEMA slrq", strings.ReplaceAll(string(script), "MODULE_PATHNAME", library))
	return Config{Engine: url, Library: library, Logger: slog.New(slog.DiscardHandler)}
}

func open(t *testing.T, cfg Config) *Server {
	t.Helper()
	s, err := Open(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func bothWays(t *testing.T, test func(t *testing.T, cfg Config)) {
	for name, tunnel := range map[string]bool{"direct": false, "tunnel": true} {
		t.Run(name, func(t *testing.T) {
			cfg := newEngine(t)
			cfg.Tunnel = tunnel
			test(t, cfg)
		})
	}
}

func query[T any](t *testing.T, conn *pgx.Conn, sql string, args ...any) (value T) {
	t.Helper()
	err := conn.QueryRow(t.Context(), sql, args...).Scan(&value)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return value
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting until " + what)
		}
	}
}

// admit returns a session, and a channel that gets a value for each of its connections.
func admit(t *testing.T, s *Server, url string) (*pgx.Conn, chan struct{}) {
	t.Helper()
	conn, arrived := pgtest.Connect(t, url), make(chan struct{}, 100)
	t.Cleanup(s.Admit(t.Context(), conn.PgConn().PID(), func(context.Context, net.Conn) { arrived <- struct{}{} }))
	return conn, arrived
}

func TestOnlyAdmittedBackendsAreServed(t *testing.T) {
	bothWays(t, func(t *testing.T, cfg Config) {
		s, other := open(t, cfg), open(t, cfg)
		session, arrived := admit(t, s, cfg.Engine)
		stranger, strangerArrived := admit(t, other, cfg.Engine)
		for _, conn := range []*pgx.Conn{stranger, session} {
			if !query[bool](t, conn, "SELECT slrq.knock($1)", s.id) {
				t.Fatal("the socket cannot be reached")
			}
		}
		eventually(t, "the session is served", func() bool { return len(arrived) > 0 })
		if len(arrived) != 1 || len(strangerArrived) != 0 {
			t.Errorf("the proxies served %d and %d connections, want 1 and 0", len(arrived), len(strangerArrived))
		}
	})
}

func TestTheWayThatIsChosen(t *testing.T) {
	bothWays(t, func(t *testing.T, cfg Config) {
		open(t, cfg)
		const tunnels = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgslrq tunnel' AND datname = current_database()"
		conn := pgtest.Connect(t, cfg.Engine)
		if got := query[int](t, conn, tunnels); (got == 1) != cfg.Tunnel {
			t.Errorf("there are %d tunnels", got)
		}
		if query[int](t, conn, tunnels+" AND backend_xmin IS NOT NULL") != 0 {
			t.Error("the tunnel holds back VACUUM")
		}
	})
}

func TestALostSocketIsReplaced(t *testing.T) {
	bothWays(t, func(t *testing.T, cfg Config) {
		s := open(t, cfg)
		session, arrived := admit(t, s, cfg.Engine)
		for i, damage := range []string{
			"COPY (SELECT) TO PROGRAM 'cat >/dev/null; rm pg_stat_tmp/pgslrq-" + s.id + "'",
			"SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name = 'pgslrq tunnel' AND datname = current_database()",
		} {
			pgtest.Exec(t, cfg.Engine, damage)
			eventually(t, "the socket is back", func() bool { return query[bool](t, session, "SELECT slrq.knock($1)", s.id) })
			eventually(t, "the session is served", func() bool { return len(arrived) > i })
		}
	})
}

func TestLeftoversAreRemoved(t *testing.T) {
	cfg := newEngine(t)
	killed, live := open(t, cfg), open(t, cfg)
	killed.stop()
	killed.repairing.Wait()
	killed.listener.(*socket).listener.Close()
	conn := pgtest.Connect(t, cfg.Engine)
	oldLibrary := query[string](t, conn, "SELECT 'pgslrq-' || oid || '-old.so' FROM pg_database WHERE datname = current_database()")
	pgtest.Exec(t, cfg.Engine, "COPY (SELECT) TO PROGRAM 'cat >"+oldLibrary+"'")

	open(t, cfg)
	for file, want := range map[string]bool{
		"pg_stat_tmp/pgslrq-" + killed.id: false, "pg_stat_tmp/pgslrq-" + live.id: true, oldLibrary: false, cfg.Library: true,
	} {
		if got := query[bool](t, conn, "SELECT size IS NOT NULL FROM pg_stat_file($1, true)", file); got != want {
			t.Errorf("%s exists: %v, want %v", file, got, want)
		}
	}
}

func TestAttachTakesOnlyOneProxysID(t *testing.T) {
	conn := pgtest.Connect(t, newEngine(t).Engine)
	for _, step := range []struct{ id, refusal string }{
		{"../../tmp/socket", "hexadecimal digits"},
		{"", "hexadecimal digits"},
		{"0123456789abcdef", ""},
		{"fedcba9876543210", "already has a proxy"},
	} {
		_, err := conn.Exec(t.Context(), "SELECT slrq.attach($1)", step.id)
		if (err == nil) != (step.refusal == "") || err != nil && !strings.Contains(err.Error(), step.refusal) {
			t.Errorf("attach(%q): %v, want %q", step.id, err, step.refusal)
		}
	}
}
