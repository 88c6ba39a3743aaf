package sql

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func TestWrites(t *testing.T) {
	load(t, "shop")
	p := connect(t)
	for i, c := range sqltest.Cases("writes") {
		p.must("BEGIN")
		if i%2 == 0 || strings.Contains(c.Name, "errors") { // a bad constant may fail at Execute, not at Bind
			p.run(c.SQL)
		} else {
			p.same(extended(c.SQL, textFormat)...)
		}
		p.run("TABLE items; TABLE archive.items; TABLE fits", "ROLLBACK")
	}
}

func TestDefinitions(t *testing.T) {
	const using = " USING slrq WITH (range_columns = 'k')"
	p := inSchema(t)
	p.run(
		"CREATE TABLE t (k integer, v text DEFAULT 'a' || 'b')"+using, "TABLE t", "INSERT INTO t (k) VALUES (1), (2)",
		"CREATE TABLE t (k integer)"+using, "CREATE TABLE IF NOT EXISTS t (k integer)"+using, "CREATE TABLE t (k integer)",
		"CREATE TABLE c (k, w)"+using+" AS SELECT k * 2, v FROM t", "SELECT * FROM c WHERE k > 2",
		"CREATE TABLE e"+using+" AS TABLE t WITH NO DATA", "TABLE e", "CREATE TABLE IF NOT EXISTS e"+using+" AS TABLE t",
		"CREATE TABLE failed"+using+" AS SELECT 1 / (k - 2) AS k FROM t", "TABLE failed",
		"CREATE TABLE copy (LIKE t INCLUDING DEFAULTS)", "INSERT INTO copy VALUES (1) RETURNING *",

		"BEGIN", "CREATE TABLE n (k integer)"+using, "INSERT INTO n VALUES (1)", "SELECT * FROM n WHERE k = 1", "DROP TABLE t", "TRUNCATE c", "ROLLBACK",
		"TABLE n", "TABLE t", "TABLE c",
		"BEGIN", "DROP TABLE t", "CREATE TABLE t (k text)"+using, "SAVEPOINT s", "DROP TABLE t", "ROLLBACK TO s", "INSERT INTO t VALUES ('x')", "COMMIT", "TABLE t",
		"CREATE TABLE m (k integer)"+using+"; INSERT INTO m VALUES (1); TABLE m",

		"PREPARE q AS TABLE c", "ALTER TABLE c RENAME TO d", "EXECUTE q", "SELECT * FROM d WHERE k > 2", "ALTER TABLE d RENAME TO t",
		"CREATE TABLE c AS TABLE d LIMIT 0", "EXECUTE q", "DROP TABLE c", "ALTER TABLE d RENAME TO c", "EXECUTE q",
		"COMMENT ON TABLE c IS 'it''s'", "SELECT obj_description('c'::regclass)", "ANALYZE c", "VACUUM c",
		"CREATE VIEW v AS TABLE c", "DROP TABLE c", "TABLE v", "DROP TABLE c CASCADE", "TABLE v",
		"TRUNCATE t, m", "TABLE m", "DROP TABLE t, nope", "DROP TABLE IF EXISTS t, nope, copy", "TABLE t", "TABLE copy",
	)
}

func TestMixedTransactions(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (k integer) USING slrq WITH (range_columns = 'k')", "CREATE TABLE plain (k integer UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	p.run("BEGIN", "INSERT INTO t VALUES (1)", "INSERT INTO plain TABLE t", "COMMIT",
		"BEGIN", "INSERT INTO t VALUES (2)", "INSERT INTO plain VALUES (1)", "COMMIT", // the second half fails at the end
		"WITH moved AS (DELETE FROM plain RETURNING k) INSERT INTO t SELECT k + 10 FROM moved", "TABLE t", "TABLE plain")
}

// What is refused must say what it is, and change nothing.
func TestRefusals(t *testing.T) {
	const using = " USING slrq WITH (range_columns = 'k')"
	p := inSchema(t)
	p.must("CREATE TABLE t (k integer, v text)"+using, "INSERT INTO t VALUES (1, 'a')", "CREATE VIEW v AS TABLE t", "CREATE TABLE parent (k integer, v text)",
		"CREATE FUNCTION noop() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'",
		"CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM t); END'",
		"CREATE FUNCTION inlined() RETURNS SETOF t LANGUAGE sql STABLE AS 'TABLE t'")
	for sql, named := range map[string]string{
		"CREATE TABLE u (k integer REFERENCES parent)" + using:        "FOREIGN KEY",
		"CREATE TABLE u (k jsonb)" + using:                            "range column",
		"CREATE TABLE u (k integer REFERENCES t (k))":                 "FOREIGN KEY",
		"CREATE TABLE u () INHERITS (t)":                              "inherit",
		"ALTER TABLE t INHERIT parent":                                "INHERIT",
		"CREATE TRIGGER g BEFORE INSERT ON t EXECUTE FUNCTION noop()": "TRIGGER",
		"CREATE RULE r AS ON INSERT TO t DO INSTEAD NOTHING":          "RULE",
		"INSERT INTO v VALUES (2)":                                    "view",
		"WITH d AS (DELETE FROM t RETURNING k) TABLE d":               "WITH",
		"SELECT * FROM t FOR UPDATE SKIP LOCKED":                      "SKIP LOCKED",
		"COPY t FROM STDIN WHERE k > 0":                               "WHERE",
		"DO 'BEGIN INSERT INTO t VALUES (2); END'":                    "",
		"DO 'BEGIN TRUNCATE t; END'":                                  "",
		"DO 'BEGIN ALTER TABLE t DROP v CASCADE; END'":                "encrypted table",
		"DO 'BEGIN DROP TABLE t CASCADE; END'":                        "encrypted table",
		"DROP SCHEMA " + t.Name() + " CASCADE":                        "encrypted table",
		"ALTER SCHEMA " + t.Name() + " RENAME TO other":               "encrypted table",
		"BEGIN; DELETE FROM t; PREPARE TRANSACTION 'x'":               "PREPARE TRANSACTION",
	} {
		if p.proxy.fails("0A000", sql); !strings.Contains(p.proxy.last.Message, named) {
			t.Errorf("%s\n%q does not name %s", sql, p.proxy.last.Message, named)
		}
		p.proxy.must("ROLLBACK")
	}

	// Nor is what the proxy cannot read passed on.
	p.proxy.fails("54001", "INSERT INTO t VALUES (1"+strings.Repeat("+1", 64000)+")")
	p.proxy.fails("42601", "CREATE TABLE u (k integer)"+using+" nonsense")
	p.proxy.fails("0A000", "DO $$BEGIN CREATE TABLE u (k integer) USING slrq; END$$")
	p.proxy.must("SET standard_conforming_strings = off")
	for _, sql := range []string{`INSERT INTO t VALUES (2, 'it\'s')`, `SELECT 'it\'s', count(*) FROM ONLY t --'`, `SELECT 'it\'s'; DELETE FROM t --'`} {
		if p.proxy.play(query(sql)...); p.proxy.last.Code == "" {
			t.Errorf("%s was run", sql)
		}
	}
	p.proxy.must("RESET standard_conforming_strings")
	p.run("TABLE t", "TABLE u", "TABLE parent", "SELECT total()", "SELECT * FROM inlined()", "SELECT count(*) FROM t, inlined() i",
		"SELECT query_to_xml('TABLE t', true, true, '')")
}
