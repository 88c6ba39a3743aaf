package sql

import (
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func TestWrites(t *testing.T) {
	load(t, "shop")
	p := connect(t)
	for i, c := range sqltest.Cases("writes") {
		p.must("BEGIN")
		if i%2 == 0 {
			p.run(c.SQL)
		} else {
			p.same(extended(c.SQL, textFormat)...)
		}
		p.rollBackAfter("TABLE items; TABLE archive.items; TABLE fits")
	}
}

func TestDefinitions(t *testing.T) {
	const using = " USING slrq WITH (range_columns = 'k')"
	p := inSchema(t)
	p.run(
		"CREATE TABLE t (k integer, v text DEFAULT 'a' || 'b')"+using, "TABLE t", "INSERT INTO t (k) VALUES (1), (2)",
		"CREATE TABLE t (k integer) -- 42P07"+using+" -- 42P07", "CREATE TABLE IF NOT EXISTS t (k integer)"+using, "CREATE TABLE t (k integer) -- 42P07",
		"CREATE TABLE c (k, w)"+using+" AS SELECT k * 2, v FROM t", "SELECT * FROM c WHERE k > 2",
		"CREATE TABLE e"+using+" AS TABLE t WITH NO DATA", "TABLE e", "CREATE TABLE IF NOT EXISTS e"+using+" AS TABLE t",
		"CREATE TABLE failed"+using+" AS SELECT 1 / (k - 2) AS k FROM t -- 22012", "TABLE failed -- 42P01",
		"CREATE TABLE copy (LIKE t INCLUDING DEFAULTS)", "INSERT INTO copy VALUES (1) RETURNING *",

		"BEGIN", "CREATE TABLE n (k integer)"+using, "INSERT INTO n VALUES (1)", "SELECT * FROM n WHERE k = 1", "DROP TABLE t", "TRUNCATE c", "ROLLBACK",
		"TABLE n -- 42P01", "TABLE t", "TABLE c",
		"BEGIN", "DROP TABLE t", "CREATE TABLE t (k text)"+using, "SAVEPOINT s", "DROP TABLE t", "ROLLBACK TO s", "INSERT INTO t VALUES ('x')", "COMMIT", "TABLE t",
		"CREATE TABLE m (k integer)"+using+"; INSERT INTO m VALUES (1); TABLE m",

		"PREPARE q AS TABLE c", "ALTER TABLE c RENAME TO d", "EXECUTE q -- 42P01", "SELECT * FROM d WHERE k > 2", "ALTER TABLE d RENAME TO t -- 42P07",
		"CREATE TABLE c AS TABLE d LIMIT 0", "EXECUTE q", "DROP TABLE c", "ALTER TABLE d RENAME TO c", "EXECUTE q",
		"COMMENT ON TABLE c IS 'it''s'", "SELECT obj_description('c'::regclass)", "ANALYZE c", "VACUUM c",
		"CREATE VIEW v AS TABLE c", "DROP TABLE c -- 2BP01", "TABLE v", "DROP TABLE c CASCADE", "TABLE v -- 42P01",
		"TRUNCATE t, m", "TABLE m", "DROP TABLE t, nope -- 42P01", "DROP TABLE IF EXISTS t, nope, copy", "TABLE t -- 42P01", "TABLE copy -- 42P01",
	)
}

func TestMixedTransactions(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (k integer) USING slrq WITH (range_columns = 'k')", "CREATE TABLE plain (k integer UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	p.run("BEGIN", "INSERT INTO t VALUES (1)", "INSERT INTO plain TABLE t", "COMMIT",
		"BEGIN", "INSERT INTO t VALUES (2)", "INSERT INTO plain VALUES (1)", "COMMIT -- 23505", // the second half fails at the end
		"WITH moved AS (DELETE FROM plain RETURNING k) INSERT INTO t SELECT k + 10 FROM moved", "TABLE t", "TABLE plain")
}

// The plan reads the table again for each row of u, while the statement changes it.
func TestAJoinedUpdateChangesEachRowOnce(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t USING slrq WITH (range_columns = 'id') AS SELECT id, 0 AS v, repeat('x', 1000) AS pad FROM generate_series(1, 4000) id",
		"CREATE TABLE u AS SELECT generate_series(0, 1) AS k")
	p.proxy.must("SET slrq.strategy = 'index'")
	p.run("SET enable_material = off", "UPDATE t SET v = v + 1 FROM (SELECT k FROM u WHERE k + 0 = k) u WHERE t.id > 0 AND t.id % 2 <= u.k")
	p.proxy.must("RESET slrq.strategy")
	p.run("SELECT v, count(*) FROM t GROUP BY v")
}

func TestWritesAreCounted(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (k int PRIMARY KEY) USING slrq")
	p.run("BEGIN", "INSERT INTO t SELECT generate_series(1, 9)", "UPDATE t SET k = -k WHERE k < 4", "DELETE FROM t WHERE k > 7",
		"SELECT n_tup_ins, n_tup_upd, n_tup_del FROM pg_stat_xact_user_tables WHERE relid = 't'::regclass", "COMMIT",
		"SELECT pg_stat_force_next_flush()", "SELECT n_tup_ins, n_live_tup FROM pg_stat_user_tables WHERE relid = 't'::regclass",
		"ANALYZE t", "SELECT reltuples FROM pg_class WHERE oid = 't'::regclass")
}
