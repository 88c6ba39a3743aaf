package planner

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// estimatesWell reports whether a query's estimate is within a factor of two.
func (p *pair) estimatesWell(s session, sql string) bool {
	p.t.Helper()
	actual, _ := strconv.ParseFloat(p.plain.must("SELECT count(*) FROM ("+sql+") q"), 64)
	estimate := s.explain("", sql).Plan.Rows
	return estimate >= actual/2 && estimate <= 2*max(actual, 1)
}

func TestEstimates(t *testing.T) {
	p := withTrades(t)
	p.encrypted.must("ANALYZE t, events")
	for _, s := range []session{p.encrypted, p.another()} {
		for _, sql := range append(selectWhere("true", "price < 5", "ts IS NULL", "symbol = 'S1'", "flagged", "name < 'n2'", "id = 7", "ts > '2027-05-01'"),
			"SELECT name FROM t GROUP BY 1", "SELECT 1 FROM t a JOIN t b USING (name)") {
			if !p.estimatesWell(s, sql) {
				t.Errorf("%s:\n%s", sql, s.must("EXPLAIN "+sql))
			}
		}
	}
	got := p.encrypted.must("SELECT reltuples FROM pg_class WHERE oid = 't'::regclass")
	if got != strconv.Itoa(trades) {
		t.Errorf("reltuples is %s", got)
	}
}

func TestStatisticsAreRefreshedAutomatically(t *testing.T) {
	p := withTrades(t)
	await := func(sql string) {
		t.Helper()
		deadline := time.Now().Add(30 * time.Second)
		for !p.estimatesWell(p.encrypted, sql) {
			if time.Now().After(deadline) {
				t.Fatalf("%s:\n%s", sql, p.encrypted.must("EXPLAIN "+sql))
			}
			time.Sleep(50 * time.Millisecond)
		}
	}
	await("SELECT id FROM t WHERE symbol = 'S1'")
	p.must("INSERT INTO t (id, symbol) SELECT -n, 'new' FROM generate_series(1, 20000) n")
	await("SELECT id FROM t WHERE symbol = 'new'")
	p.must("ALTER TABLE t ALTER symbol TYPE integer USING length(symbol)")
	await("SELECT id FROM t WHERE symbol = 3")
}

func TestStatisticsReachNoDiskUnsealed(t *testing.T) {
	p := newPair(t)
	s := p.encrypted
	s.must("CREATE TABLE t AS SELECT n, reverse('eulav-nommoc') AS word FROM generate_series(1, 1000) n",
		"CREATE INDEX ON t (upper(word))", "CREATE STATISTICS pairs ON n, word FROM t", "ANALYZE t", "CHECKPOINT")
	if got := s.explain("", "SELECT n FROM t WHERE word = reverse('eulav-nommoc')").Plan.Rows; got != 1000 {
		t.Errorf("the common value is estimated at %v rows", got)
	}
	if got := s.must("SELECT count(*) FROM pg_stats WHERE schemaname = current_schema"); got != "0" {
		t.Errorf("pg_stats has %s rows", got)
	}
	err := filepath.WalkDir(productDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			data, _ := os.ReadFile(path) // a file may go away meanwhile
			if bytes.Contains(data, []byte("common-value")) {
				t.Errorf("%s has the value", path)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestPartitionsLendTheirStatistics(t *testing.T) {
	p := newPair(t)
	p.must("CREATE TABLE t (id int, kind int) PARTITION BY HASH (id)",
		"CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0)", "CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
		"CREATE INDEX ON t (id)", "INSERT INTO t SELECT n, n % 7 FROM generate_series(1, 12000) n", "ANALYZE t")
	for _, sql := range []string{"SELECT kind FROM t GROUP BY 1", "SELECT 1 FROM t a JOIN t b USING (id)"} {
		if !p.estimatesWell(p.encrypted, sql) {
			t.Errorf("%s:\n%s", sql, p.encrypted.must("EXPLAIN "+sql))
		}
	}
	p.narrows("SELECT id FROM t ORDER BY id DESC LIMIT 5", "SELECT kind FROM generate_series(1, 5) n JOIN t ON id = n * 100")
}

// A plan that was cached while the table was tiny is made again.
func TestCachedPlanFollowsGrowth(t *testing.T) {
	s := newPair(t).encrypted
	s.must("CREATE TABLE t AS SELECT 1 AS n", "PREPARE q AS SELECT n FROM t", "EXECUTE q",
		"INSERT INTO t SELECT generate_series(2, 5000)", "EXECUTE q")
	if got := s.explain("", "EXECUTE q").Plan.Rows; got != 5000 {
		t.Errorf("the plan expects %v rows", got)
	}
}

func TestNoParallelWorkers(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE FUNCTION price_of(n int) RETURNS numeric STABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT price FROM t WHERE id = n); END'",
		"CREATE TABLE numbers USING heap AS SELECT generate_series(1, 200) AS n",
		"SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
		"SET max_parallel_workers_per_gather = 2; SET parallel_leader_participation = off")
	p.same("SELECT sum(price_of(n)) FROM numbers", "SELECT sum(price) FROM numbers JOIN t ON id % 300 = n")
}
