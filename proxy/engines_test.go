package proxy_test

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

// In each case one engine begins a transaction, the other commits a statement, and the
// first must then fail to commit.
func TestBetweenEnginesTheLoserChangesNothing(t *testing.T) {
	clouds := startClouds(t)
	first := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	answer(t, first, `SET default_table_access_method = slrq;
		CREATE TABLE parent (id int PRIMARY KEY, n int);
		CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent);
		INSERT INTO parent SELECT id, 0 FROM generate_series(1, 9) id;
		INSERT INTO child VALUES (1, 1)`)
	second := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	succeeds(t, second, "ALTER TABLE child ADD FOREIGN KEY (parent) REFERENCES parent")
	const contents = "SELECT (SELECT array_agg(p ORDER BY id) FROM parent p), (SELECT array_agg(c ORDER BY id) FROM child c)"
	for _, c := range []struct{ loser, winner string }{
		{"UPDATE parent SET n = 1 WHERE id = 2", "UPDATE parent SET n = 2 WHERE id = 2"},
		{"SELECT FROM parent WHERE id = 2 FOR UPDATE; INSERT INTO child VALUES (2, NULL)", "UPDATE parent SET n = 3 WHERE id = 2"},
		{"INSERT INTO parent VALUES (10, 1)", "INSERT INTO parent VALUES (10, 2)"},
		{"INSERT INTO child VALUES (3, 3)", "DELETE FROM parent WHERE id = 3"},
		{"DELETE FROM parent WHERE id = 4", "INSERT INTO child VALUES (4, 4)"},
		{"DELETE FROM parent WHERE id = 5; SELECT FROM child WHERE id = 1 FOR KEY SHARE", "INSERT INTO child VALUES (5, 5)"},
		{"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM child; UPDATE parent SET n = 1 WHERE id = 6", "INSERT INTO child VALUES (6, NULL)"},
	} {
		succeeds(t, first, "BEGIN; "+c.loser)
		succeeds(t, second, c.winner)
		want := answer(t, second, contents)
		if got := answer(t, first, "COMMIT"); got != "40001" {
			t.Errorf("%s, against %s: COMMIT gave %s", c.loser, c.winner, got)
		}
		expect(t, first, contents, want)
	}
}

func succeeds(t *testing.T, conn *pgx.Conn, sql string) {
	t.Helper()
	if _, err := conn.Exec(t.Context(), sql); err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
}

func TestDecryptingATableLosesNoRowOfAnotherEngine(t *testing.T) {
	first, second := twoEngines(t)
	succeeds(t, first, "BEGIN; ALTER TABLE t SET ACCESS METHOD heap")
	expect(t, second, "INSERT INTO t VALUES (2, 0)", "INSERT 0 1")
	expect(t, first, "COMMIT", "40001", "SELECT count(*) FROM t", "[2] SELECT 1")

	succeeds(t, second, "BEGIN; INSERT INTO t VALUES (3, 0)")
	succeeds(t, first, "ALTER TABLE t SET ACCESS METHOD heap")
	expect(t, second, "COMMIT", "40001")
	expect(t, first, "SELECT count(*) FROM t", "[2] SELECT 1")
}

func TestAnOldSnapshotDoesNotSeeWritesThatCameWithARewrite(t *testing.T) {
	reader, _ := twoEngines(t)
	writer := pgtest.Connect(t, reader.Config().ConnString())
	for _, sql := range []string{"CLUSTER t USING t_pkey; UPDATE t SET n = n + 1", "UPDATE t SET n = n + 1; CLUSTER t USING t_pkey"} {
		succeeds(t, reader, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
		succeeds(t, writer, "BEGIN; "+sql+"; COMMIT")
		expect(t, reader, "SELECT n FROM t", "40001", "ROLLBACK", "ROLLBACK")
	}
}

// A role under row security can read ctid, so that must not follow an indexed column.
func TestRowNumbersDoNotFollowAnIndex(t *testing.T) {
	conn := pgtest.Connect(t, startProxy(t, startClouds(t), proxy.Config{}).url)
	succeeds(t, conn, `CREATE TABLE pay (salary int, note int) USING slrq WITH (range_columns = 'salary');
		INSERT INTO pay SELECT i * 7919 % 17000, 0 FROM generate_series(1, 17000) i`)
	for _, sql := range []string{"VACUUM FULL pay", "ALTER TABLE pay ALTER note TYPE bigint", "UPDATE pay SET note = 1"} {
		succeeds(t, conn, sql)
		expect(t, conn, "SELECT abs(corr(salary, (ctid::text::point)[0])) < 0.1 FROM pay", "[t] SELECT 1")
	}
}

func TestARepeatableTransactionKeepsItsStrategy(t *testing.T) {
	conn := pgtest.Connect(t, startProxy(t, startClouds(t), proxy.Config{}).url)
	succeeds(t, conn, "CREATE TABLE t USING slrq WITH (range_columns = 'n') AS SELECT generate_series(1, 50000) n")
	succeeds(t, conn, "BEGIN ISOLATION LEVEL REPEATABLE READ")
	for range 6 {
		if plan := answer(t, conn, "EXPLAIN ANALYZE SELECT * FROM t WHERE n = 7"); strings.Contains(plan, "many lookups") {
			t.Fatal(plan)
		}
	}
}
