package proxy_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

const total = "CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(n) FROM t); END'"

// large makes a table that no socket or tunnel can buffer.
const large = "CREATE TABLE large USING slrq AS SELECT n, repeat('x', 200) AS pad FROM generate_series(1, 20000) n"

func TestAFunctionReadsTheStatementsSnapshot(t *testing.T) {
	p, conn := withNumbers(t, startClouds(t), proxy.Config{})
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
}

func TestConcurrentSessionsGetTheirOwnRows(t *testing.T) { bothWays(t, testOwnRows) }

func testOwnRows(t *testing.T, cfg proxy.Config) {
	p, conn := withNumbers(t, startClouds(t), cfg)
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
}

func TestLargeReadsAndWrites(t *testing.T) {
	bothWays(t, func(t *testing.T, cfg proxy.Config) {
		cfg.MaxHeldBytes = 10_000 // it is accepted, and limits nothing
		_, conn := withNumbers(t, startClouds(t), cfg)
		expect(t, conn, large, "SELECT 20000",
			"SELECT count(DISTINCT n), max(length(pad)) FROM large JOIN t USING (n)", "[2000 200] SELECT 1",
			"UPDATE large SET pad = 'é' || pad", "UPDATE 20000",
			"BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT pad FROM large; MOVE 10 c; DELETE FROM large WHERE n % 2 = 0; COMMIT; MOVE ALL c",
			"BEGIN DECLARE CURSOR MOVE 10 DELETE 10000 COMMIT MOVE 19990",
			"SELECT count(pad) FROM (SELECT pad FROM large LIMIT 3) preview", "[3] SELECT 1",
			"INSERT INTO large VALUES (0, repeat('y', 5000000)); SELECT length(pad) FROM large WHERE n = 0; DELETE FROM large WHERE n = 0",
			"INSERT 0 1 [5000000] SELECT 1 DELETE 1",
			// A parallel worker has no way to the proxy, so none may be started.
			`CREATE FUNCTION pads() RETURNS bigint LANGUAGE sql PARALLEL SAFE AS 'SELECT sum(length(pad)) FROM large';
			SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')`,
			"CREATE FUNCTION [on] SELECT 1",
			"SELECT pads()", "[2010000] SELECT 1",
			"RESET ALL; SET client_encoding = LATIN1; SELECT pads()", "RESET SET [2010000] SELECT 1")
	})
}

func TestTemporaryFilesAreBannedForTheTransaction(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{})
	const spill = "SET LOCAL work_mem = '64kB'; SELECT count(*) FROM (SELECT g FROM generate_series(1, 100000) g ORDER BY -g) sorted"
	expect(t, conn,
		spill, "SET [100000] SELECT 1",
		"BEGIN; SAVEPOINT s; SELECT max(label) FROM t; ROLLBACK TO s", "BEGIN SAVEPOINT [row 999] SELECT 1 ROLLBACK",
		spill, "SET 53400",
		"ROLLBACK; SHOW temp_file_limit", "ROLLBACK [-1] SHOW",
		"SET work_mem = '64kB'; SELECT count(*) FROM (SELECT repeat(label, 100) FROM t ORDER BY 1) sorted", "SET [2000] SELECT 1",
		"SHOW work_mem; SHOW temp_file_limit", "[64kB] SHOW [-1] SHOW")
}

func TestSettingsThatCouldLogARowAreRefused(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{})
	for _, setting := range []string{
		"log_statement = 'all'", "log_min_messages = error", "log_min_error_statement = error", "log_min_duration_statement = 0",
		"log_parameter_max_length_on_error = -1", "debug_print_plan = on", "auto_explain.log_min_duration = 0",
	} {
		expect(t, conn,
			"SET "+setting, "SET",
			"SELECT max(label) FROM t", "55000",
			"INSERT INTO t VALUES (0)", "55000",
			"RESET ALL; SET auto_explain.log_min_duration = -1", "RESET SET")
	}
}
