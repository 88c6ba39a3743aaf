//go:build clients

package clients

import (
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

// TestTools runs tools that know nothing of encryption, in a database whose tables are
// encrypted by default.
func TestTools(t *testing.T) {
	metrics := prometheus.NewRegistry()
	cfg := stacktest.Config(t.TempDir())
	cfg.Proxy.Metrics = metrics
	proxy, plain := stacktest.StartWith(t, cfg).DSN, pgtest.Start(t).URL
	pgtest.Exec(t, proxy, "ALTER DATABASE pgslrq SET default_table_access_method = slrq")

	for _, c := range []struct {
		name     string
		run      client
		searches int
		// tables are those that it leaves behind, beside those of setup.sql.
		tables string
	}{
		{"Sequelize", program("node", "node/sequelize.js"), 5, "Users"},
		{"Malloy", program("node", "node/malloy.js"), 2, ""},
		{"dbplyr", program("Rscript", "--vanilla", "use_dbplyr.R"), 3, "cars dear"},
		{"LibreOffice", python("use_libreoffice.py"), 3, "notes"},
		{"pgbench TPC-B", tpcb, 20, "pgbench_accounts pgbench_branches pgbench_history pgbench_tellers"},
	} {
		t.Run(c.name, func(t *testing.T) {
			prepare := func(dsn string) {
				psql("setup.sql", "-q", "-v", "storage=")(t, dsn)
				pgtest.Exec(t, dsn, "ALTER TABLE trades ADD PRIMARY KEY (id); CREATE INDEX ON trades (price, volume)")
			}
			prepare(plain)
			want := c.run(t, plain) + psql("dump.sql")(t, plain)
			prepare(proxy)
			before := searches(t, metrics)
			got := c.run(t, proxy)
			if n := searches(t, metrics) - before; n < c.searches {
				t.Errorf("an index was searched %d times, want at least %d", n, c.searches)
			}
			compare(t, got+psql("dump.sql")(t, proxy), want)
			t.Logf("both gave:\n%.5000s", got)

			for _, table := range strings.Fields("trades " + c.tables) {
				var encrypted bool
				err := pgtest.Connect(t, proxy).QueryRow(t.Context(), "SELECT rows > 0 FROM slrq.tables WHERE table_name = $1", table).Scan(&encrypted)
				if err != nil || !encrypted {
					t.Errorf("%s has no encrypted rows: %v", table, err)
				}
			}
		})
	}
}

// tpcb has two clients fight over one branch. They wait for each other's row locks, so
// no transaction fails, and the tables must end as PostgreSQL's do.
func tpcb(t *testing.T, dsn string) string {
	pgbench := pgtest.Program(t, "pgbench")
	program(pgbench, "-i")(t, dsn)
	for _, mode := range []string{"simple", "prepared"} {
		out := program(pgbench, "-M", mode, "-c", "2", "-t", "10", "--random-seed", "1")(t, dsn)
		if !strings.Contains(out, "processed: 20/20") {
			t.Errorf("pgbench did not finish every transaction:\n%s", out)
		}
	}
	return psql("tpcb.sql")(t, dsn)
}
