package proxy_test

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

const total = "CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(n) FROM t); END'"

// large makes a table that no pipe can hold.
const large = "CREATE TABLE large USING slrq AS SELECT n, repeat('x', 200) AS pad FROM generate_series(1, 10000) n"

func TestAGuardGivesTheStatementsVersion(t *testing.T) {
	log := &logWriter{trap: "no trap"}
	p, conn := withNumbers(t, startClouds(t), proxy.Config{Logger: slog.New(slog.NewTextHandler(log, nil))})
	other := pgtest.Connect(t, p.url)
	expect(t, conn, total, "CREATE FUNCTION", "BEGIN ISOLATION LEVEL REPEATABLE READ", "BEGIN", "SELECT total()", "[2001000] SELECT 1")
	expect(t, other, "INSERT INTO t VALUES (1)", "INSERT 0 1")
	expect(t, conn,
		"SELECT total()", "[2001000] SELECT 1",
		"INSERT INTO t VALUES (10); SELECT total(), sum(n) FROM t", "INSERT 0 1 [2001010 2001010] SELECT 1",
		"ROLLBACK; BEGIN; SELECT total()", "ROLLBACK BEGIN [2001001] SELECT 1")
	expect(t, other, "INSERT INTO t VALUES (1)", "INSERT 0 1")
	expect(t, conn,
		"SELECT total()", "[2001002] SELECT 1",
		"DECLARE c CURSOR FOR SELECT (SELECT sum(n) FROM t WHERE n > i) FROM generate_series(1, 2) i; DELETE FROM t; FETCH ALL c; ROLLBACK",
		"DECLARE CURSOR DELETE 2002 [2000999] [2000997] FETCH 2 ROLLBACK",
		"SET ROLE pg_monitor; SELECT total()", "SET 42501")
	if plan := answer(t, conn, "EXPLAIN ANALYZE SELECT total()"); !strings.Contains(plan, "did not rewrite") {
		t.Errorf("EXPLAIN does not mention the feed: %s", plan)
	}
	log.mu.Lock()
	defer log.mu.Unlock()
	if !strings.Contains(log.text.String(), "command=FEED table=public.t rows=2000 searches=1 sqlstate=00000") {
		t.Errorf("the audit does not mention the feed:\n%s", &log.text)
	}
}

func TestConcurrentSessionsGetTheirOwnRowsFromAGuard(t *testing.T) {
	p, conn := withNumbers(t, startClouds(t), proxy.Config{})
	answer(t, conn, total)
	var wg sync.WaitGroup
	for own := range 4 {
		session := pgtest.Connect(t, p.url)
		wg.Go(func() {
			for n := 1; n <= 5; n++ {
				if n == 1 {
					answer(t, session, "BEGIN")
				}
				expect(t, session, fmt.Sprintf("INSERT INTO t VALUES (%d)", own), "INSERT 0 1", "SELECT total()", fmt.Sprintf("[%d] SELECT 1", 2001000+n*own))
			}
			answer(t, session, "ROLLBACK")
		})
	}
	wg.Wait()
	expect(t, conn, "SELECT n FROM t WHERE n = 1", "[1] SELECT 1")
	var feed string
	if err := conn.QueryRow(t.Context(), "SELECT 'pg_slrq.slrq_feed_' || 't'::regclass::oid").Scan(&feed); err != nil {
		t.Fatal(err)
	}
	expect(t, conn, "SELECT count(*) FROM "+feed, "42501")
}

func TestLargeReadsAndWritesHoldNoRows(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{MaxHeldBytes: 10_000})
	expect(t, conn, large, "SELECT 10000",
		"SELECT count(DISTINCT n), max(length(pad)) FROM large JOIN t USING (n)", "[2000 200] SELECT 1",
		"UPDATE large SET pad = 'é' || pad", "UPDATE 10000",
		"BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT pad FROM large; MOVE 10 c; DELETE FROM large WHERE n % 2 = 0; COMMIT; MOVE ALL c",
		"BEGIN DECLARE CURSOR MOVE 10 DELETE 5000 COMMIT MOVE 9990",
		"SELECT count(pad) FROM (SELECT pad FROM large LIMIT 3) preview", "[3] SELECT 1",
		// A parallel worker has a process of its own.
		`CREATE FUNCTION pads() RETURNS bigint LANGUAGE sql PARALLEL SAFE AS 'SELECT sum(length(pad)) FROM large';
		SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')`,
		"CREATE FUNCTION [on] SELECT 1",
		// It cannot change a setting, so it reads only if no sort could spill.
		"SELECT pads()", "25000", "SET temp_file_limit = 0; SELECT pads()", "SET [1005000] SELECT 1",
		// The engine would convert the text, which is in UTF-8 already.
		"RESET ALL; SET client_encoding = LATIN1; SELECT pads()", "RESET SET 0A000")
}

func TestAFeedThatBreaksOffIsAnError(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{})
	conn := pgtest.Connect(t, p.url)
	expect(t, conn, large, "SELECT 10000", "BEGIN; DECLARE c CURSOR FOR SELECT pad FROM large; MOVE 5 c", "BEGIN DECLARE CURSOR MOVE 5")
	// The engine passes a cancel on to the feed's script, even while it is idle.
	if _, err := pgtest.Connect(t, p.engine).Exec(t.Context(), "SELECT pg_cancel_backend($1)", pgx.QueryExecModeSimpleProtocol, conn.PgConn().PID()); err != nil {
		t.Fatal(err)
	}
	expect(t, conn, "MOVE ALL c", "57014", "ROLLBACK; SELECT count(pad) FROM large", "ROLLBACK [10000] SELECT 1")
}

func TestWithNoFeedAFunctionsReadIsRefused(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{NoFeed: true})
	expect(t, conn, total, "CREATE FUNCTION", "SELECT total()", "0A000", "SELECT sum(n) FROM t", "[2001000] SELECT 1", "SELECT n FROM t WHERE false", "SELECT 0")
}
