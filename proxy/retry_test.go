package proxy_test

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

// twoEngines makes a table t with one row, and returns a session of each engine.
func twoEngines(t *testing.T) (first, second *pgx.Conn) {
	clouds := startClouds(t)
	first = pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	expect(t, first, "CREATE TABLE t (id int PRIMARY KEY, n int) USING slrq; INSERT INTO t VALUES (1, 0)", "CREATE TABLE INSERT 0 1")
	return first, pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
}

func TestAStatementJustAfterAnotherEnginesDDLGetsItsRows(t *testing.T) {
	first, second := twoEngines(t)
	for round := range 3 {
		expect(t, first, "ALTER TABLE t ALTER n TYPE bigint USING n + 1", "ALTER TABLE")
		expect(t, second, "SELECT * FROM t", fmt.Sprintf("[1 %d] SELECT 1", 2*round+1))

		// This prepares a named statement and runs it, all before one Sync.
		expect(t, first, "ALTER TABLE t ALTER n TYPE int USING n + 1", "ALTER TABLE")
		name := fmt.Sprint("statement", round)
		pipeline := second.PgConn().StartPipeline(t.Context())
		pipeline.SendPrepare(name, "UPDATE t SET id = id", nil)
		pipeline.SendQueryPrepared(name, nil, nil, nil)
		if err := pipeline.Sync(); err != nil {
			t.Fatal(err)
		}
		if err := pipeline.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAProcedureThatHasCommittedIsNotRunAgain(t *testing.T) {
	first, second := twoEngines(t)
	holder := pgtest.Connect(t, second.Config().ConnString())
	expect(t, second, "CREATE TABLE runs (n int) USING heap", "CREATE TABLE")
	expect(t, holder, "SELECT 1 FROM pg_advisory_lock(1)", "[1] SELECT 1")

	outcome := make(chan string)
	go func() {
		outcome <- answer(t, second, `DO $$ BEGIN
			INSERT INTO runs VALUES (1);
			COMMIT;
			UPDATE t SET n = n + 1;
			PERFORM pg_advisory_xact_lock(1);
		END $$`)
	}()
	eventually(t, holder, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted AND database = (SELECT oid FROM pg_database WHERE datname = current_database())", "[1] SELECT 1")
	expect(t, first, "UPDATE t SET n = 10", "UPDATE 1")
	expect(t, holder, "SELECT pg_advisory_unlock(1)", "[t] SELECT 1")
	if got := <-outcome; got != "40001" {
		t.Errorf("the procedure gave %s", got)
	}
	expect(t, second, "SELECT n, (SELECT count(*) FROM runs) FROM t", "[10 1] SELECT 1")
}

func TestATableThatAnotherEngineHasDroppedIsGone(t *testing.T) {
	first, second := twoEngines(t)
	expect(t, first, "INSERT INTO t VALUES (2, 0)", "INSERT 0 1")
	expect(t, second, "DROP TABLE t", "DROP TABLE")
	expect(t, first, "SELECT * FROM t", "42P01")
}
