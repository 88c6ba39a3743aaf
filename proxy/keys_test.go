package proxy_test

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

func TestConcurrentWritersThroughTwoProxiesKeepAKey(t *testing.T) {
	clouds := startClouds(t)
	first := startProxy(t, clouds, proxy.Config{})
	conn := pgtest.Connect(t, first.url)
	expect(t, conn, "CREATE TABLE once (k numeric PRIMARY KEY) USING slrq; CREATE TABLE tally (k text PRIMARY KEY, n int) USING slrq", "CREATE TABLE CREATE TABLE")
	const writers, keys = 4, 5
	var inserted atomic.Int64
	var wg sync.WaitGroup
	for w, p := range []*testProxy{first, first, startProxy(t, clouds, proxy.Config{}), startProxy(t, clouds, proxy.Config{})} {
		writer := pgtest.Connect(t, p.url)
		wg.Go(func() {
			for k := range keys {
				_, err := writer.Exec(t.Context(), fmt.Sprintf("BEGIN; INSERT INTO once VALUES (%.*f); COMMIT", w, float64(k)))
				if refusal, _ := errors.AsType[*pgconn.PgError](err); err == nil {
					inserted.Add(1)
				} else if refusal == nil || refusal.ConstraintName != "once_pkey" && refusal.Code != "40001" {
					t.Error(err)
				}
				_, err = writer.Exec(t.Context(), "ROLLBACK")
				if err == nil {
					_, err = writer.Exec(t.Context(), "INSERT INTO tally VALUES (repeat('x', 300) || $1::int, 1) ON CONFLICT (k) DO UPDATE SET n = tally.n + 1", k)
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if inserted.Load() != keys {
		t.Errorf("%d inserts of %d keys were acknowledged", inserted.Load(), keys)
	}
	expect(t, conn, "SELECT (SELECT count(*) FROM once), count(*), min(n), max(n) FROM tally", fmt.Sprintf("[%d %[1]d %d %[2]d] SELECT 1", keys, writers))
}

func TestAnotherProxyHasATablesKeysTypesAndSequences(t *testing.T) {
	clouds := startClouds(t)
	first := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	answer(t, first, `CREATE SCHEMA kinds; CREATE TYPE kinds.mood AS ENUM ('sad', 'ok'); CREATE DOMAIN code AS varchar(2) DEFAULT 'zz' CHECK (VALUE <> 'no');
		CREATE EXTENSION citext; CREATE SEQUENCE down INCREMENT -1`)
	expect(t, first, `CREATE TABLE t (twice int GENERATED ALWAYS AS (id * 2) STORED, id serial PRIMARY KEY, g bigint GENERATED ALWAYS AS IDENTITY,
		d int DEFAULT nextval('down'), m kinds.mood[] DEFAULT '{ok}', c code, e citext, a text UNIQUE, b text) USING slrq;
		INSERT INTO t (a, b) VALUES ('a', 'b'), ('c', 'd'); CREATE TEMP TABLE mine USING slrq AS SELECT 1 AS n`, "CREATE TABLE INSERT 0 2 SELECT 1")

	second := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	expect(t, second,
		"INSERT INTO t (a) VALUES ('e') RETURNING twice, id, g, d, m, c", "[6 3 3 -3 {ok} zz] INSERT 0 1",
		"INSERT INTO t (a) VALUES ('a')", "23505",
		"INSERT INTO t (c) VALUES ('no')", "23514",
		"CREATE VIEW v AS SELECT id, a FROM t; GRANT SELECT (a) ON t TO pg_monitor", "CREATE VIEW GRANT",
		listTables, "[public t 3] SELECT 1")

	// Its table follows, and keeps what was made on it.
	answer(t, first, "ALTER TYPE kinds.mood ADD VALUE 'low' BEFORE 'sad'")
	expect(t, first, `ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b;
		ALTER TABLE t DROP e, ADD n int DEFAULT 5 CHECK (n > 0), ALTER d TYPE bigint; UPDATE t SET m = '{low}' WHERE id = 1`,
		"ALTER TABLE ALTER TABLE ALTER TABLE ALTER TABLE UPDATE 1")
	eventually(t, second, "SELECT count(n) FROM t", "[3] SELECT 1")
	expect(t, second,
		"SELECT v.a, t.a, n, m, has_column_privilege('pg_monitor', 't', 'b', 'SELECT') FROM v JOIN t USING (id) WHERE id = 1", "[a b 5 {low} t] SELECT 1",
		"INSERT INTO t (n) VALUES (0)", "23514")

	// A temporary table leaves the DSP with its session.
	expect(t, first, "DISCARD TEMP", "DISCARD TEMP", listTables, "[public t 3] SELECT 1")
	tx := newClient(t, clouds).Begin()
	defer tx.Rollback()
	if tables, err := tx.Tables(t.Context()); err != nil || len(tables) != 1 {
		t.Errorf("the DSP has %d tables (%v)", len(tables), err)
	}
}
