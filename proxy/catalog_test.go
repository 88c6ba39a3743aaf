package proxy_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
	"github.com/pgslrq/pgslrq/slrq"
)

const listTables = "SELECT table_schema, table_name, rows FROM slrq.tables ORDER BY 1, 2"

func TestAnEmptyEngineGetsEveryTable(t *testing.T) {
	clouds := startClouds(t)
	first := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	answer(t, first, `SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -5; SET TimeZone = 'Asia/Kolkata'; CREATE SCHEMA "a.b"`)
	expect(t, first, `CREATE TABLE "a.b"."T" (k int NOT NULL CHECK (k > 0), d timestamptz DEFAULT '02/03/2026 10:00',
		f float8 DEFAULT '0.12345678901234', s varchar(3)[] COLLATE "C") USING slrq WITH (range_columns = 'k')`, "CREATE TABLE")

	// A table made with the library has no SQL schema, and must not get in the way.
	tx := newClient(t, clouds).Begin()
	if err := tx.CreateTable(t.Context(), slrq.TableSpec{Name: "bare", RangeColumns: 1}); err != nil {
		t.Fatal(err)
	}
	if err := tx.Commit(t.Context()); err != nil {
		t.Fatal(err)
	}

	expect(t, pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url),
		`SET TimeZone = UTC; INSERT INTO "a.b"."T" (k) VALUES (1) RETURNING d, f`, "SET [2026-03-02 04:30:00+00 0.12345678901234] INSERT 0 1",
		`INSERT INTO "a.b"."T" (k) VALUES (0)`, "23514",
		`INSERT INTO "a.b"."T" (k) VALUES (NULL)`, "23502",
		`INSERT INTO "a.b"."T" (k, s) VALUES (1, '{long}')`, "22001",
		listTables, "[a.b T 1] SELECT 1")

	// COPY applies the same, and never loses a row in silence.
	conn := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	copyIn := func(data, options string) string {
		tag, err := conn.PgConn().CopyFrom(t.Context(), strings.NewReader(data), `COPY "a.b"."T" (k) FROM STDIN`+options)
		return show(t, err, &pgconn.Result{CommandTag: tag})
	}
	for data, want := range map[string]string{"2\n3\n": "COPY 2", "4\n0\n": "23514", "4\n\\N\n": "23502"} {
		if got := copyIn(data, ""); got != want {
			t.Errorf("COPY of %q: got %s, want %s", data, got, want)
		}
	}
	expect(t, conn, `SET session_replication_role = replica; SELECT count(*), count(DISTINCT (d, f)) FROM "a.b"."T"`, "SET [3 1] SELECT 1")
	for options, want := range map[string]string{"": "COPY 1", " (FORMAT csv, FORCE_NULL (k))": "COPY 1"} {
		if got := copyIn("5\n", options); got != want {
			t.Errorf("COPY%s with no triggers: got %s, want %s", options, got, want)
		}
	}
	expect(t, conn, `SELECT count(*) FROM "a.b"."T"`, "[5] SELECT 1")
}

func TestASecondProxyFollowsTheFirst(t *testing.T) {
	clouds := startClouds(t)
	_, first := withNumbers(t, clouds, proxy.Config{})
	p := startProxy(t, clouds, proxy.Config{})
	expect(t, first, "CREATE TABLE u (n int) USING slrq WITH (range_columns = 'n')", "CREATE TABLE")

	second := pgtest.Connect(t, p.url)
	expect(t, second,
		"SELECT count(*) FROM u", "[0] SELECT 1",
		"CREATE VIEW v AS SELECT * FROM t WHERE n = 7", "CREATE VIEW",
		"SELECT reltuples FROM pg_class WHERE relname = 't'", "[2000] SELECT 1")

	answer(t, first, "CREATE SCHEMA s; ALTER TABLE t RENAME TO x; ALTER TABLE u RENAME TO t; ALTER TABLE x RENAME TO u; ALTER TABLE t SET SCHEMA s")
	eventually(t, second, listTables, "[public u 2000] [s t 0] SELECT 2")
	expect(t, second, "TABLE v", "[7 row 7] SELECT 1")

	// The view must not read the new table that has taken the old one's name.
	answer(t, first, "DROP TABLE u, s.t; CREATE TABLE u USING slrq WITH (range_columns = 'n') AS SELECT 7 AS n, 'new' AS label")
	eventually(t, second, listTables, "[public u 1] SELECT 1")
	expect(t, second, "TABLE u", "[7 new] SELECT 1")
	_, err := second.Exec(t.Context(), "TABLE v")
	if err == nil {
		t.Error("the view outlived its table")
	}
}

func TestAProxyWithOtherKeysSaysWhyItHasNoTables(t *testing.T) {
	clouds := startClouds(t)
	withNumbers(t, clouds, proxy.Config{})
	var err error
	if clouds.Keys, _, err = slrq.GenerateInsecureKeys(); err != nil {
		t.Fatal(err)
	}
	conn := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{}).url)
	expect(t, conn, listTables, "F0000", numbers, "F0000")
	_, err = conn.Exec(t.Context(), "TABLE t")
	if refusal, _ := errors.AsType[*pgconn.PgError](err); refusal == nil || !strings.Contains(refusal.Detail, slrq.ErrWrongKey.Error()) {
		t.Errorf("got %#v", err)
	}
}

func TestAnUnfitEngineIsRefused(t *testing.T) {
	client, quiet, taken := newClient(t, startClouds(t)), pgtest.Database(t), pgtest.Database(t)
	pgtest.Exec(t, quiet, "CREATE ROLE modest LOGIN PASSWORD 'secret'")
	defer pgtest.Exec(t, quiet, "DROP ROLE modest")
	pgtest.Exec(t, taken, "CREATE SCHEMA slrq")
	for engine, want := range map[string]string{
		quiet + "&log_min_messages=warning":     "SET log_min_messages = log",
		quiet + "&log_statement=all":            "SET log_statement = none",
		pgtest.As(t, quiet, "modest", "secret"): "must be a superuser",
		taken:                                   "did not make",
	} {
		if _, err := proxy.New(t.Context(), proxy.Config{Client: client, Engine: engine}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
