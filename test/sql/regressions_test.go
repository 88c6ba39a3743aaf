package sql

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

// since reports whether the servers are of that major version or later.
func (p pair) since(major int) bool {
	version, _ := strconv.Atoi(p.plain.must("SHOW server_version_num")) // it is a number
	return version/10000 >= major
}

func TestRegressions(t *testing.T) {
	admin := connect(t)
	t.Cleanup(func() { admin.must("DROP ROLE IF EXISTS clerk") })
	p := inSchema(t)
	p.dropAtEnd("ext")
	p.dropAtEnd("vault")
	for _, c := range sqltest.Cases("regressions") {
		p.run(c.SQL)
	}
}

// PostgreSQL cannot read these values back from its own binary format.
func TestFragileValues(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (id integer, v oidvector, c circle, j jsonpath, t timestamp(0), q tsquery) USING slrq")
	for column, value := range map[string]string{"q": "plainto_tsquery('english', 'the')", "v": "''", "c": "circle(point(0, 0), -1)", "j": "'(exists($.a)).type()'", "t": "'294276-12-31 23:59:59.9'"} {
		p.run("INSERT INTO t ("+column+") VALUES ("+value+")", "UPDATE t SET id = 1", "TABLE t")
	}
}

func TestWritesToALikeNamedTableAreKept(t *testing.T) {
	p, other := inSchema(t), connect(t)
	p.dropAtEnd("like_named")
	p.must("CREATE TABLE trades (k integer) USING slrq", "CREATE SCHEMA like_named")
	for i, steps := range [][]step{
		query("CREATE TABLE like_named.trades (k integer)"), query("INSERT INTO like_named.trades VALUES (1)"),
		copyIn("COPY like_named.trades FROM STDIN", "2\n"), query("UPDATE like_named.trades SET k = k + 10"),
		query("INSERT INTO like_named.trades VALUES (3); DELETE FROM like_named.trades WHERE k = 11"),
		extended("INSERT INTO like_named.trades VALUES (4)", textFormat), query("VACUUM like_named.trades"),
		query("CREATE INDEX CONCURRENTLY ON like_named.trades (k)"), query("TRUNCATE like_named.trades"),
	} {
		if i >= 3 {
			p.proxy.must("TABLE slrq.tables")
		}
		p.same(steps...)
		other.run("TABLE like_named.trades")
	}
	p.run("DROP TABLE like_named.trades", "CREATE TABLE like_named.trades (k integer) USING slrq", "DROP TABLE like_named.trades", "TABLE trades")
}

// The engine may stop a read anywhere, and close it only with its portal.
func TestAnAbandonedReadFailsNothing(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t USING slrq AS SELECT k, repeat('x', 300) AS pad FROM generate_series(1, 1200) k", "BEGIN")
	for n := 0; n < 1200 && !t.Failed(); n += 100 {
		p.same(extended("SELECT count(*) FROM (SELECT FROM t WHERE pad > '' LIMIT "+strconv.Itoa(n)+") x", textFormat)...)
	}
	p.run("COMMIT")
}

func TestDistinctIsNoLimit(t *testing.T) {
	load(t, "trades")
	connect(t).run("SELECT DISTINCT side FROM trades WHERE side = 'buy' OFFSET 0", "SELECT DISTINCT side FROM trades WHERE side = 'buy' LIMIT ALL",
		"SELECT DISTINCT 1 FROM trades", "SELECT count(*) FROM (SELECT DISTINCT ON (side) id FROM trades WHERE side = 'buy' LIMIT 5) x")
}

// PostgreSQL's own sort orders ties in another way for each LIMIT, so pages that miss
// no row cannot be promised. A page is the same each time, though.
func TestTiesKeepTheirOrder(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t USING slrq WITH (range_columns = 'k', bucket_size = 4, leaf_size = 16) AS SELECT id, id % 3 AS k FROM generate_series(1, 120) id")
	for _, where := range []string{"true", "k >= 0", "k = 1"} {
		sql := "SELECT id FROM t WHERE " + where + " ORDER BY k LIMIT 10 OFFSET "
		for first, i := s.must(sql+"10"), 0; i < 3; i++ {
			if again := s.must(sql + "10"); again != first {
				t.Errorf("WHERE %s: the second page is %s, and was %s", where, again, first)
			}
		}
	}
	var ids []string // with no sort, the pages are the table
	for page := range 4 {
		ids = append(ids, strings.Fields(s.must("SELECT id FROM t WHERE k = 1 ORDER BY k LIMIT 10 OFFSET "+strconv.Itoa(10*page)))...)
	}
	if n := len(slices.Compact(slices.Sorted(slices.Values(ids)))); n != 40 {
		t.Errorf("the pages have %d of 40 rows", n)
	}
}

func TestWriteSkewAcrossBothKindsOfTable(t *testing.T) {
	first, second := accounts(t)
	a, b := first.proxy, second.proxy
	a.must("CREATE TABLE log (n integer)")
	const read = "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT sum(balance), (SELECT count(*) FROM log) FROM checking"
	for _, order := range [][2]*session{{a, b}, {b, a}} {
		a.must(read, "INSERT INTO checking VALUES (0, 0)")
		b.must(read, "INSERT INTO log VALUES (1)")
		order[0].must("COMMIT")
		order[1].fails("40001", "COMMIT")
	}
	if got := a.must("SELECT count(*), (SELECT count(*) FROM log) FROM checking"); got != "21 1" {
		t.Errorf("the tables have %s rows", got)
	}
}

// A cursor that outlives its transaction is kept in memory, however small work_mem is.
func TestHeldCursorWritesNoFile(t *testing.T) {
	load(t, "trades")
	s := open(t, product.DSN)
	s.must("SET work_mem = '64kB'; SET temp_file_limit = -1", "DECLARE c CURSOR WITH HOLD FOR SELECT id, note FROM trades ORDER BY id")
	if files := s.must("SELECT count(*) FROM pg_ls_tmpdir()"); files != "0" {
		t.Errorf("the engine has %s temporary files", files)
	}
	if row := s.must("MOVE 19999 IN c", "FETCH c"); !strings.HasPrefix(row, "20000 ") {
		t.Errorf("the last row is %s", row)
	}
}

func TestStatementStatisticsAreRefused(t *testing.T) {
	load(t, "shop")
	s := open(t, product.DSN)
	s.must("SET pg_stat_statements.track = 'top'")
	if s.play(query("UPDATE items SET name = 'secret' WHERE false")...); !strings.Contains(s.last.Message+s.last.Hint+s.last.Detail, "pg_stat_statements.track") {
		t.Errorf("got %q %s", s.last.Code, s.last.Message)
	}
}

func TestValidStatements(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (k integer, who text, n numeric) USING slrq WITH (range_columns = 'k')", "INSERT INTO t VALUES (1, 'a', 1), (2, 'b', 2)",
		"CREATE PROCEDURE wipe() LANGUAGE sql AS 'DELETE FROM t'", "CREATE FUNCTION bump() RETURNS void LANGUAGE plpgsql AS 'BEGIN UPDATE t SET k = 0 WHERE k < 0; END'")
	if !p.since(16) {
		p.run(`ALTER TABLE t RENAME who TO "system_user"`, "SELECT system_user FROM t", "UPDATE t SET n = length(system_user) RETURNING system_user")
	} else {
		p.run("UPDATE t SET n = 1_000. WHERE k = 1 RETURNING n", "UPDATE t SET n = 0x1F + 1_0.5e1_0 RETURNING n")
		if plan := p.proxy.must("EXPLAIN (GENERIC_PLAN) SELECT * FROM t WHERE k > $1"); !strings.Contains(plan, "$1") {
			t.Errorf("the generic plan is %s", plan)
		}
	}
	p.run("BEGIN", "CALL wipe()", "TABLE t", "ROLLBACK", "SELECT bump()")
	p.run("MERGE INTO t USING (VALUES (2), (3)) v (x) ON k = x WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (x)",
		"CREATE TEMP TABLE t AS SELECT * FROM "+schemaOf(t)+".t", "TABLE t", "DROP TABLE t", "TABLE t")
}

func TestAnotherDatabaseCanBeReached(t *testing.T) {
	s := open(t, product.DSN)
	s.must("CREATE DATABASE another STRATEGY file_copy")
	t.Cleanup(func() { s.must("DROP DATABASE another (FORCE)") })
	pgtest.Exec(t, product.DSN+"?dbname=another", "CREATE TABLE here AS SELECT 1 AS n WHERE current_database() = 'another'", "SELECT 1 / count(*) FROM here")
}

func TestMaintainAllowsReindex(t *testing.T) {
	owner, user, role := withRole(t)
	user.run("REINDEX TABLE pay -- 42501")
	if owner.since(17) {
		owner.run("GRANT MAINTAIN ON pay TO " + role)
		user.run("REINDEX TABLE pay", "TABLE pay -- 42501")
	}
}
