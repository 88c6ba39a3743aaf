package sql

import (
	"strings"
	"testing"
)

// Values that PostgreSQL calls equal conflict, and those that only have equal keys do not.
func TestKeysCompareWholeValues(t *testing.T) {
	p := byDefault(t)
	long := strings.Repeat("x", 400)
	for _, c := range [][4]string{
		{"numeric", "1.0", "1.00", "1.00000000000000000000001"}, {"text", long + "a", long + "a", long + "b"}, {"char(3)", "a", "a ", " a"},
		{"float8", "0", "-0", "NaN"}, {"interval", "1 mon", "720 hours", "31 days"}, {"bytea", `\x00`, `\000`, `\x0000`}, {"inet", "10.0.0.1", "10.0.0.1/32", "10.0.0.1/8"},
	} {
		insert := func(value string) string { return "INSERT INTO t VALUES ('" + value + "')" }
		p.run("CREATE TABLE t (k "+c[0]+" UNIQUE)", insert(c[1]), insert(c[2])+" -- 23505", insert(c[3]), insert(c[2])+" ON CONFLICT DO NOTHING",
			"INSERT INTO t VALUES (NULL), (NULL)", "TABLE t", "DROP TABLE t")
	}
	p.run("CREATE TABLE t (a integer, b text, live boolean, UNIQUE NULLS NOT DISTINCT (a, live))", "CREATE UNIQUE INDEX folded ON t (lower(b)) WHERE live",
		"INSERT INTO t VALUES (1, 'a', true), (NULL, 'A', false)", "INSERT INTO t VALUES (NULL, 'b', false) -- 23505", "INSERT INTO t VALUES (2, 'A', true) -- 23505",
		"UPDATE t SET live = true -- 23505", "INSERT INTO t VALUES (2, 'A', true) ON CONFLICT (lower(b)) WHERE live DO UPDATE SET a = 9 RETURNING *", "TABLE t")
}

func TestUpsertsAndMerge(t *testing.T) {
	p := byDefault(t)
	p.must("CREATE TABLE t (id integer PRIMARY KEY, email text UNIQUE, n integer DEFAULT 0 CHECK (n < 100))",
		"INSERT INTO t SELECT i, 'e' || i, i FROM generate_series(1, 9) i")
	for _, sql := range []string{
		"INSERT INTO t VALUES (1, 'new'), (20, 'e2'), (21, 'z'), (22, 'z'), (22, 'y') ON CONFLICT DO NOTHING RETURNING *",
		"INSERT INTO t VALUES (20, 'e2') ON CONFLICT (id) DO NOTHING -- 23505", "INSERT INTO t VALUES (20) ON CONFLICT (n) DO NOTHING -- 42P10",
		"INSERT INTO t AS x VALUES (1, 'a', 5), (2, 'b', 5), (30, 'c', 5) ON CONFLICT (id) DO UPDATE SET n = excluded.n + x.n WHERE x.id > 1 RETURNING x, n",
		"INSERT INTO t VALUES (1), (1) ON CONFLICT (id) DO UPDATE SET n = 0 -- 21000", "INSERT INTO t VALUES (30), (30) ON CONFLICT ON CONSTRAINT t_pkey DO UPDATE SET n = 0 -- 21000",
		"INSERT INTO t VALUES (1, NULL, 1), (1, NULL, 2) ON CONFLICT (id) DO UPDATE SET n = 50 WHERE excluded.n = 2 RETURNING *",
		"INSERT INTO t VALUES (1), (1) ON CONFLICT (id) DO UPDATE SET id = 50 RETURNING *",
		"INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET n = 100 -- 23514", "INSERT INTO t VALUES (1, NULL, 100) ON CONFLICT DO NOTHING -- 23514",
		"INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET email = 'e2' -- 23505",
		"INSERT INTO t VALUES (1), (2) ON CONFLICT (id) DO UPDATE SET (email, n) = (SELECT 'm' || excluded.id, max(n) FROM t) RETURNING *",
		"INSERT INTO t SELECT i FROM generate_series(5, 400) i ON CONFLICT (id) DO UPDATE SET n = t.n + 1",
		"INSERT INTO t SELECT i % 300 + 1 FROM generate_series(1, 400) i ON CONFLICT (id) DO UPDATE SET n = 1 -- 21000",
		`MERGE INTO t USING (VALUES (1, 'x'), (2, 'del'), (3, 'skip'), (200, 'ins')) s (id, email) ON t.id = s.id
			WHEN MATCHED AND s.email = 'del' THEN DELETE WHEN MATCHED AND s.email = 'skip' THEN DO NOTHING
			WHEN MATCHED THEN UPDATE SET email = CASE WHEN n > 0 THEN s.email END WHEN NOT MATCHED AND id > 100 THEN INSERT VALUES (id, email, DEFAULT)`,
		"MERGE INTO t USING (VALUES (1), (1)) s (id) ON t.id = s.id WHEN MATCHED THEN UPDATE SET n = 5 -- 21000",
		"MERGE INTO t x USING t a JOIN t b ON a.id = b.id + 1 ON x.id = a.id + 4 WHEN NOT MATCHED THEN INSERT (id, n) VALUES (a.id + 4, b.n)",
		"MERGE INTO t USING (SELECT 1) s ON false WHEN NOT MATCHED THEN INSERT DEFAULT VALUES -- 23502",
	} {
		p.run("BEGIN", sql)
		p.rollBackAfter("TABLE t")
	}
}
