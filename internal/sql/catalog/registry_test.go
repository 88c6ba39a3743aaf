package catalog_test

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestEveryRouteOfDDLReachesTheDSP(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE SCHEMA s", "CREATE TYPE s.mood AS ENUM ('sad')", "CREATE DOMAIN s.size AS int", "CREATE TYPE s.pair AS (sizes s.size[])",
		"CREATE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1", "CREATE SEQUENCE spare",
		"CREATE TABLE s.t (id serial PRIMARY KEY, m s.mood, p s.pair, n int CONSTRAINT by_f CHECK (f(n) > 0))", "CREATE INDEX by_n ON s.t (n)")
	for _, step := range []struct{ sql, gains, loses string }{
		{"ALTER SCHEMA s RENAME TO z", `"schema":"z","name":"t"`, `"schema":"s"`},
		{"ALTER TYPE z.mood ADD VALUE 'glad'", `"glad"`, ""},
		{"ALTER TYPE z.pair ADD ATTRIBUTE extra text", `"extra"`, ""},
		{"ALTER DOMAIN z.size ADD CONSTRAINT small CHECK (VALUE < 9) NOT VALID", `"small"`, ""},
		{"ALTER DOMAIN z.size DROP CONSTRAINT small", "", `"small"`},
		{"ALTER SEQUENCE z.t_id_seq INCREMENT 7", "INCREMENT 7", ""},
		{"ALTER SEQUENCE spare RENAME TO unrelated", "", "unrelated"},
		{"ALTER INDEX z.by_n RENAME TO by_number", "by_number", ""},
		{"BEGIN; SAVEPOINT a; DROP INDEX z.by_number; ROLLBACK TO a; COMMIT", "by_number", ""},
		{"BEGIN ISOLATION LEVEL SERIALIZABLE; DROP INDEX z.by_number; SET TRANSACTION READ ONLY; COMMIT", "", "by_number"},
		{"DO $$ BEGIN BEGIN ALTER TABLE z.t ADD inside int; EXCEPTION WHEN others THEN RAISE; END; END $$", "inside", ""},
		{"CREATE TABLE child (id int CONSTRAINT up REFERENCES z.t) USING heap", "foreign key up of public.child", ""},
		{"DROP TABLE child", "", "foreign key"},
		{"DROP FUNCTION f CASCADE", "", "by_f"},
	} {
		s.run(step.sql)
		meta := string(s.stored()[0].Meta)
		if !strings.Contains(meta, step.gains) || step.loses != "" && strings.Contains(meta, step.loses) {
			t.Errorf("after %s, the DSP has %s", step.sql, meta)
		}
	}
	s.run("DROP SCHEMA z CASCADE")
	s.awaitStored("")
	s.await("SELECT count(*) FROM slrq.registry", "0")
}

func TestATemporaryTableEndsWithItsSession(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	s := startSite(t, clouds)
	conn := pgtest.Connect(t, s.url)
	_, err := conn.Exec(t.Context(), "CREATE TEMP TABLE scratch USING slrq AS SELECT 1 AS n")
	check(t, err)
	startSite(t, clouds).want("SELECT count(*) FROM slrq.registry", "0")
	if tables := s.stored(); len(tables) != 1 {
		t.Fatalf("the DSP has %d tables", len(tables))
	}
	check(t, conn.Close(t.Context()))
	s.awaitStored("")
	s.await("SELECT count(*) FROM slrq.registry", "0")
}

// markLeaving does at the DSP what the first half of a DROP does.
func markLeaving(s *site, name string) {
	tx := s.client.Begin()
	defer tx.Rollback()
	info, err := tx.Table(s.t.Context(), name)
	check(s.t, err)
	table, err := schema.Parse(info.Meta)
	check(s.t, err)
	table.Leaving = s.answer("SELECT id FROM slrq.installation")
	check(s.t, tx.AlterTable(s.t.Context(), name, schema.LeavingName(info.ID), table.Marshal()))
	check(s.t, tx.Commit(s.t.Context()))
}

func TestADropThatWasCutShort(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE TABLE kept AS SELECT 1 AS n", "CREATE TABLE gone AS SELECT 2 AS n")

	// The lock keeps the sync away, as a commit does.
	engine := pgtest.Connect(t, s.engine+"&slrq.maintenance=on")
	_, err := engine.Exec(t.Context(), "BEGIN; SELECT pg_advisory_xact_lock_shared(1936486001)")
	check(t, err)
	markLeaving(s, "public.kept")
	markLeaving(s, "public.gone")
	_, err = engine.Exec(t.Context(), "UPDATE slrq.registry SET relid = NULL, departed = true WHERE relid = 'gone'::regclass; DROP TABLE gone; COMMIT")
	check(t, err)

	s.awaitStored("public.kept")
	s.await("TABLE kept", "1")
	s.await("SELECT count(*) FROM slrq.registry", "1")
}

func TestAReplacementThatWasCutShort(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	s, twin := startSite(t, clouds), startSite(t, clouds)
	const create = "CREATE TABLE t (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY UNIQUE, word text)"
	s.run(create, "CREATE INDEX by_word ON t (word)", "INSERT INTO t (word) VALUES ('old')")
	kept := "slrq_kept_" + s.stored()[0].ID

	// The second engine stands in for the half of the transaction that reached the DSP.
	engine := pgtest.Connect(t, s.engine)
	_, err := engine.Exec(t.Context(), "BEGIN; SELECT pg_advisory_xact_lock_shared(1936486001)")
	check(t, err)
	markLeaving(s, "public.t")
	twin.await("SELECT count(*) FROM slrq.tables", "0")
	twin.run(create, "INSERT INTO t (word) VALUES ('new'), ('newer')")
	_, err = engine.Exec(t.Context(), "ROLLBACK")
	check(t, err)

	s.await("SELECT word FROM t ORDER BY id; SELECT word FROM "+kept, "new newer old")
	s.catchUp()
	s.want("INSERT INTO t DEFAULT VALUES RETURNING id, n; INSERT INTO "+kept+" DEFAULT VALUES RETURNING id, n", "3|3 2|2")
	s.run("CREATE INDEX by_word ON t (word)")
}

// After a restore of the store alone, the DSP has a table that the engine has dropped.
func TestADroppedTableThatComesBackIsKept(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE TABLE t (n serial)", "INSERT INTO t DEFAULT VALUES")
	pgtest.Exec(t, s.engine+"&slrq.maintenance=on", "UPDATE slrq.registry SET relid = NULL, departed = true; DROP TABLE t")
	s.await("TABLE t", "1")
	s.catchUp()
	s.want("INSERT INTO t DEFAULT VALUES RETURNING n", "2")
}

func TestSizesAreThoseOfTheLastCommit(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE TABLE t (n int PRIMARY KEY)", "INSERT INTO t SELECT generate_series(1, 500)")
	s.want("SELECT table_schema, table_name, range_columns, rows, bytes > index_bytes FROM slrq.tables", "public|t|{n}|500|t")
	s.want("DELETE FROM t WHERE n = 1", "")
	s.want("SELECT rows FROM slrq.tables; TABLE slrq.progress", "499")
	s.want("BEGIN; CREATE TABLE fresh (); SELECT table_name FROM slrq.tables ORDER BY 1; ROLLBACK", "fresh t")
	s.await("SELECT reltuples BETWEEN 499 AND 500 FROM pg_class WHERE relname = 't'", "t")
}

func TestNoRoleButASuperuserCanActAsTheProxy(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE TABLE t AS SELECT 1 AS n", "CREATE ROLE auditor BYPASSRLS IN ROLE pg_read_all_data, pg_write_all_data", "CREATE ROLE stranger")

	s.want("SET slrq.maintenance = on; TABLE t; RESET slrq.maintenance", "1")
	s.run("SET ROLE auditor")
	for _, sql := range []string{
		"DELETE FROM slrq.registry", "UPDATE slrq.installation SET id = ''", "SET slrq.maintenance = on",
		"SELECT slrq.waive_needs('t')", "SELECT slrq.import_registry('{}')", "SELECT slrq.report('sizes')",
	} {
		s.refuses(sql, "42501")
	}
	s.run("SET ROLE stranger")
	s.want("TABLE slrq.tables; TABLE slrq.progress; SELECT FROM slrq.list_tables()", "")
}

func TestDDLReachesTheDSPWhileAnotherSessionWaitsForTheTable(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE TABLE t AS SELECT 1 AS early", "BEGIN", "ALTER TABLE t RENAME early TO late")
	waiter := pgtest.Connect(t, s.url)
	done := make(chan error, 1)
	go func() {
		_, err := waiter.Exec(t.Context(), "BEGIN; LOCK t; COMMIT")
		done <- err
	}()
	s.await("SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass AND NOT granted", "1")
	s.run("COMMIT")
	check(t, <-done)
	if meta := string(s.stored()[0].Meta); !strings.Contains(meta, `"late"`) {
		t.Errorf("the DSP has %s", meta)
	}
}

// A recovery to an earlier time can leave a note whose transaction id has not been given out.
func TestACommitNoteFromTheFutureIsCleared(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	s.run("CREATE TABLE t (n int)", "CREATE UNLOGGED TABLE plain (n int) USING heap", "INSERT INTO t VALUES (1); INSERT INTO plain VALUES (1)")
	note := s.answer(`SELECT format('slrq_commits/%s-%s', oid, pg_current_xact_id()::text::bigint + 100000000)
		FROM pg_database WHERE datname = current_database()`)
	s.run("SELECT lo_from_bytea(1, 'COMMIT')", "SELECT lo_export(1, '"+note+"')")
	s.await("SELECT pg_stat_file('"+note+"', true) IS NULL", "t")
}
