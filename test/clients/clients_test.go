//go:build clients

package clients

import (
	"bytes"
	"context"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A client does its work on the database at dsn, and returns what it saw.
type client func(t *testing.T, dsn string) string

func TestClients(t *testing.T) {
	metrics := prometheus.NewRegistry()
	cfg := stacktest.Config(t.TempDir())
	cfg.Proxy.Metrics = metrics
	proxy, plain := stacktest.StartWith(t, cfg).DSN, pgtest.Shared(t).URL

	for _, c := range []struct {
		name string
		run  client
		// searches is how many of its statements have a range for the index.
		searches int
	}{
		{"psql", psql("psql.sql"), 5},
		{"pgx", runPgx, 10},
		{"pgbench simple", pgbench("simple"), 40},
		{"pgbench extended", pgbench("extended"), 40},
		{"pgbench prepared", pgbench("prepared"), 40},
		{"JDBC", program("java", "-cp", "/usr/share/java/postgresql.jar", "Jdbc.java"), 15},
		{"psycopg2", python("use_psycopg2.py"), 5},
		{"psycopg 3", python("use_psycopg3.py"), 15},
		{"asyncpg", python("use_asyncpg.py"), 10},
		{"pandas", python("use_pandas.py"), 5},
		{"psqlODBC", python("use_odbc.py"), 10},
		{"node-postgres", program("node", "node/main.js"), 10},
		{"postgres_fdw", postgresFDW, 5},
	} {
		t.Run(c.name, func(t *testing.T) {
			transcript := func(dsn, storage string) string {
				psql("setup.sql", "-q", "-v", "storage="+storage)(t, dsn)
				return c.run(t, dsn) + psql("dump.sql")(t, dsn)
			}
			want := transcript(plain, "")
			before := searches(t, metrics)
			compare(t, transcript(proxy, "USING slrq WITH (range_columns = 'price, volume, ts')"), want)
			if n := searches(t, metrics) - before; n < c.searches {
				t.Errorf("the index was searched %d times, want at least %d", n, c.searches)
			}
		})
	}
}

// searches returns how often the proxy has used an index. A write uses it by fetch.
func searches(t *testing.T, metrics prometheus.Gatherer) (count int) {
	families, err := metrics.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range families {
		if family.GetName() != "pgslrq_proxy_searches_total" {
			continue
		}
		for _, m := range family.GetMetric() {
			strategy := m.GetLabel()[0].GetValue()
			if strategy == "index" || strategy == "fetch" {
				count += int(m.GetCounter().GetValue())
			}
		}
	}
	return count
}

// compare reports the first line that differs.
func compare(t *testing.T, got, want string) {
	gotLines, wantLines := strings.Split(got+"\n(end)", "\n"), strings.Split(want+"\n(end)", "\n")
	for i := range min(len(gotLines), len(wantLines)) {
		if gotLines[i] != wantLines[i] {
			t.Fatalf("after\n%.2000s\nthe proxy gave\n%.2000s\nand PostgreSQL\n%.2000s",
				strings.Join(gotLines[max(0, i-3):i], "\n"), gotLines[i], wantLines[i])
		}
	}
}

// program runs a command in testdata, with the login in libpq's variables.
func program(name string, args ...string) client {
	return func(t *testing.T, dsn string) string {
		u := parse(t, dsn)
		password, _ := u.User.Password()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		defer cancel()
		cmd := exec.CommandContext(ctx, name, args...)
		cmd.Dir, cmd.WaitDelay = "testdata", 10*time.Second
		cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) } // so that it can end its own children
		cmd.Env = append(os.Environ(), "PGHOST="+u.Hostname(), "PGPORT="+u.Port(), "PGDATABASE="+u.Path[1:],
			"PGUSER="+u.User.Username(), "PGPASSWORD="+password, "LC_ALL=C.UTF-8", "TZ=UTC")
		var stderr bytes.Buffer
		cmd.Stderr = &stderr
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v, after\n%s\n%s", cmd, err, out[max(0, len(out)-500):], &stderr)
		}
		return string(out)
	}
}

func parse(t *testing.T, dsn string) *url.URL {
	u, err := url.Parse(dsn)
	if err != nil {
		t.Fatal(err)
	}
	return u
}

// python runs a script with Debian's interpreter, which has Debian's modules.
func python(script string) client { return program("/usr/bin/python3", "-B", script) }

func psql(script string, args ...string) client {
	return func(t *testing.T, dsn string) string {
		return program(pgtest.Program(t, "psql"), append([]string{"-X", "-v", "ON_ERROR_STOP=1", "-f", script}, args...)...)(t, dsn)
	}
}

// pgbench prints only timings, so its script records its answers in a table.
func pgbench(mode string) client {
	return func(t *testing.T, dsn string) string {
		out := program(pgtest.Program(t, "pgbench"), "-n", "-M", mode, "-c", "2", "-t", "10", "--random-seed", "1", "-f", "pgbench.sql")(t, dsn)
		if !strings.Contains(out, "processed: 20/20") {
			t.Errorf("pgbench did not finish every transaction:\n%s", out)
		}
		return ""
	}
}

// postgresFDW reaches dsn from another database, as a remote server.
func postgresFDW(t *testing.T, dsn string) string {
	u := parse(t, dsn)
	password, _ := u.User.Password()
	return psql("fdw.sql", "-v", "port="+u.Port(), "-v", "password="+password)(t, pgtest.Database(t))
}
