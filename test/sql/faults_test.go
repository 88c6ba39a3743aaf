package sql

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

// needsFeed skips a test of what only the feed makes possible.
func needsFeed(t *testing.T) {
	if *noFeed {
		t.Skip("it needs the feed")
	}
}

// since reports whether the servers are of that major version or later.
func (p pair) since(major int) bool {
	version, _ := strconv.Atoi(p.plain.must("SHOW server_version_num")) // it is a number
	return version/10000 >= major
}

// refuses runs a statement that the product must refuse with words that name the cause.
func (s *session) refuses(sql, named string) {
	s.t.Helper()
	if s.fails("0A000", sql); !strings.Contains(s.last.Message, named) {
		s.t.Errorf("%s\n%q does not name %s", sql, s.last.Message, named)
	}
}

// A case whose line ends in a comment has that SQLSTATE as its right answer, and plain
// PostgreSQL does not run it.
func TestFaults(t *testing.T) {
	needsFeed(t)
	admin := connect(t)
	t.Cleanup(func() { admin.must("DROP ROLE IF EXISTS clerk") })
	p := inSchema(t)
	p.dropAtEnd("ext")
	p.dropAtEnd("vault")
	for _, c := range sqltest.Cases("faults") {
		if sql, code, differs := strings.Cut(c.SQL, " -- "); differs {
			p.proxy.fails(code, sql)
		} else {
			p.run(sql)
		}
	}
}

// A value that its binary form may not carry is kept as it is, or refused at the write.
func TestFragileValues(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (id integer, v oidvector, c circle, j jsonpath, t timestamp(0), q tsquery) USING slrq")
	for column, value := range map[string]string{"q": "plainto_tsquery('english', 'the')", "v": "''", "c": "circle(point(0, 0), -1)", "j": "'(exists($.a)).type()'", "t": "'294276-12-31 23:59:59.9'"} {
		sql := "INSERT INTO t (" + column + ") VALUES (" + value + ")"
		if p.proxy.play(query(sql)...); p.proxy.last.Code != "0A000" {
			p.plain.must(sql)
		}
		p.run("UPDATE t SET id = 1", "TABLE t")
	}
}

// The proxy's own questions must not leave a transaction open under a statement that
// only looks as if it names an encrypted table.
func TestWritesToALikeNamedTableAreKept(t *testing.T) {
	p, other := inSchema(t), connect(t)
	p.dropAtEnd("like_named")
	p.must("CREATE TABLE trades (k integer) USING slrq", "CREATE SCHEMA like_named")
	for i, steps := range [][]step{
		query("CREATE TABLE like_named.trades (k integer)"), query("INSERT INTO like_named.trades VALUES (1)"),
		copyIn("COPY like_named.trades FROM STDIN", "2\n"), query("UPDATE like_named.trades SET k = k + 10"),
		query("INSERT INTO like_named.trades VALUES (3); DELETE FROM like_named.trades WHERE k = 11"),
		extended("INSERT INTO like_named.trades VALUES (4)", textFormat), query("VACUUM like_named.trades"),
		query("CREATE INDEX CONCURRENTLY ON like_named.trades (k)"), query("TRUNCATE like_named.trades"), query("DROP TABLE like_named.trades"),
	} {
		if i >= 3 {
			p.proxy.must("TABLE slrq.tables")
		}
		p.same(steps...)
		other.run("TABLE like_named.trades")
	}
	p.run("CREATE TABLE like_named.trades (k integer) USING slrq", "DROP TABLE like_named.trades", "TABLE trades")
}

// The engine may stop reading a feed anywhere, and close it only with its portal.
func TestAnAbandonedFeedFailsNothing(t *testing.T) {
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

func TestImportedSnapshot(t *testing.T) {
	a, b := accounts(t)
	snapshot := a.proxy.must("BEGIN ISOLATION LEVEL REPEATABLE READ", "SELECT pg_export_snapshot()")
	b.proxy.must("DELETE FROM checking", "BEGIN ISOLATION LEVEL REPEATABLE READ", "SET TRANSACTION SNAPSHOT '"+snapshot+"'")
	if lines := b.proxy.play(query("SELECT count(*) FROM checking")...); b.proxy.last.Code != "0A000" && !slices.Contains(lines, `DataRow "20" `) {
		t.Errorf("want that snapshot or a refusal, got %q", lines)
	}
	b.must("ROLLBACK")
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
	p.proxy.refuses("CALL wipe()", "encrypted table")
	p.proxy.refuses("SELECT bump()", "encrypted table")
	p.run("MERGE INTO t USING (VALUES (2), (3)) v (x) ON k = x WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (x)",
		"CREATE TEMP TABLE t AS SELECT * FROM "+schemaOf(t)+".t", "TABLE t", "DROP TABLE t", "TABLE t")
}

func TestAnotherDatabaseCanBeReached(t *testing.T) {
	s := open(t, product.DSN)
	s.must("CREATE DATABASE another STRATEGY file_copy")
	t.Cleanup(func() { s.must("DROP DATABASE another (FORCE)") })
	pgtest.Exec(t, product.DSN+"?dbname=another", "CREATE TABLE here AS SELECT 1 AS n WHERE current_database() = 'another'", "SELECT 1 / count(*) FROM here")
}

// On an older server, these are errors on both sides.
func TestNewerSyntax(t *testing.T) {
	needsFeed(t)
	p := inSchema(t)
	p.must("CREATE TABLE t (k integer PRIMARY KEY, j jsonb, at timestamptz) USING slrq", `INSERT INTO t VALUES (1, '{"a": [1, 2], "b": 7}', '2026-01-01'), (2, '{}', NULL)`,
		"CREATE TABLE plain (t integer)")
	p.run(
		"SELECT k, x FROM t, JSON_TABLE(j, '$.a[*]' COLUMNS (x integer PATH '$')) jt", "SELECT JSON_VALUE(j, '$.b' RETURNING integer) FROM t WHERE k = 1",
		"SELECT at AT LOCAL FROM t", "SELECT * FROM JSON_TABLE((SELECT j FROM t WHERE k = 1), '$.a[*]' COLUMNS (x integer PATH '$'))",
		"SELECT JSON_VALUE(j, '$.b'), JSON_EXISTS(j, '$.a'), JSON_QUERY(j, '$.a'), JSON_SCALAR(k) FROM t",
		"CREATE VIEW v AS SELECT k, JSON_VALUE(j, '$.b' RETURNING integer) AS b FROM t", "SELECT * FROM v JOIN t USING (k) WHERE k = 1",
		"BEGIN", "INSERT INTO t VALUES (3)", "SELECT k, at AT LOCAL FROM t", "ROLLBACK",
		"BEGIN", "DECLARE c CURSOR FOR SELECT at AT LOCAL FROM t", "DELETE FROM t", "FETCH ALL c", "ROLLBACK",
		"INSERT INTO plain SELECT JSON_VALUE(j, '$.b' RETURNING integer) FROM t", "UPDATE plain SET t = t + 1 RETURNING WITH (OLD AS o) o.t, new.t",
		"UPDATE plain SET t = t + 1 RETURNING old.t, new.t", "COPY (SELECT at AT LOCAL FROM t ORDER BY k) TO STDOUT",
		"PREPARE q AS SELECT 1", "EXECUTE q; SELECT timestamptz '2026-01-01' AT LOCAL", "COPY (SELECT 1) TO STDOUT; SELECT timestamptz '2026-01-01' AT LOCAL",
		"MERGE INTO plain USING t ON plain.t = k WHEN NOT MATCHED BY SOURCE THEN UPDATE SET t = 0 RETURNING merge_action(), plain.t",
		"CREATE TABLE virtual (t integer, u integer GENERATED ALWAYS AS (t * 2) VIRTUAL)", "TABLE plain",
		"UPDATE t SET k = k + 10 RETURNING old.k, new.k, k", "INSERT INTO t VALUES (5) RETURNING old.k, new.*, old", "DELETE FROM t WHERE k = 5 RETURNING old.*, new.k, new IS NULL",
		"INSERT INTO t VALUES (11), (6) ON CONFLICT (k) DO UPDATE SET j = '1' RETURNING old.j, new.j", "UPDATE t AS old SET k = 7 WHERE k = 6 RETURNING old.k, new.k",
		"UPDATE t SET k = 8 FROM (SELECT 9 AS k) new WHERE t.k = 7 RETURNING old.k, new.k, (SELECT old.k FROM (SELECT 0 AS k) old)",
	)
	p.same(talk(unsynced("SELECT at AT LOCAL FROM t WHERE k = $1", "11"), syncs, ready)...)
	if p.since(17) {
		p.proxy.refuses("UPDATE t SET k = JSON_VALUE(j, '$.b' RETURNING integer) WHERE false", "encrypted table")
		p.proxy.refuses("INSERT INTO t (k, at) VALUES (4, now() AT LOCAL)", "encrypted table")
		for _, named := range []string{"MERGE", "encrypted table"} {
			p.proxy.refuses("MERGE INTO t USING plain ON false WHEN NOT MATCHED BY SOURCE THEN DELETE", named)
		}
		p.proxy.refuses("SELECT at AT LOCAL FROM ONLY t", "ONLY")
	}
	if p.since(18) {
		p.proxy.refuses("CREATE TABLE u (k integer, v integer GENERATED ALWAYS AS (k * 2) VIRTUAL) USING slrq", "encrypted table")
	}
	p.run("TABLE t")
}

func TestMaintainAllowsReindex(t *testing.T) {
	owner, user, role := withRole(t)
	user.run("REINDEX TABLE pay")
	owner.run("GRANT MAINTAIN ON pay TO " + role)
	user.run("REINDEX TABLE pay", "TABLE pay")
}
