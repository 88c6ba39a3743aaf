package sql

import (
	"strings"
	"testing"
)

// byDefault returns a pair whose new tables are encrypted on the proxy's side.
func byDefault(t *testing.T) pair {
	p := inSchema(t)
	p.proxy.must("SET default_table_access_method = " + methodUnderTest())
	return p
}

func methodUnderTest() string {
	if *oblivious {
		return "slrq_oblivious"
	}
	return "slrq"
}

func (p pair) mustBeEncrypted(tables ...string) {
	p.t.Helper()
	for _, table := range tables {
		const test = "SELECT amname LIKE 'slrq%' AND (pg_stat_file(pg_relation_filepath(c.oid))).size = 0 FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE c.oid = "
		if p.proxy.must(test+"'"+table+"'::regclass") != "t" {
			p.t.Errorf("%s is not encrypted, or has rows in its heap", table)
		}
	}
}

const people = `CREATE TYPE mood AS ENUM ('sad', 'ok');
	CREATE DOMAIN code AS varchar(3) DEFAULT 'zz' CHECK (VALUE <> 'bad') NOT NULL;
	CREATE TABLE people (id serial PRIMARY KEY, g bigint GENERATED ALWAYS AS IDENTITY, email text UNIQUE, n numeric UNIQUE,
		m mood DEFAULT 'ok', ms mood[], c code, twice int GENERATED ALWAYS AS (id * 2) STORED, live boolean DEFAULT true, CHECK (id > 0));
	INSERT INTO people (email, n, ms) VALUES ('a', 1.0, '{sad}'), ('b', 2, NULL), ('é', NULL, '{}')`

func TestColumnsOfRealSchemas(t *testing.T) {
	p := byDefault(t)
	p.must(people)
	p.run(
		"INSERT INTO people (email) VALUES ('c') RETURNING *", "SELECT currval('people_id_seq'), lastval()",
		"INSERT INTO people (id, c) VALUES (20, 'long') -- 22001", "INSERT INTO people (id, c) VALUES (20, 'bad') -- 23514", "INSERT INTO people (id, c) VALUES (20, NULL) -- 23502",
		"INSERT INTO people (id, g) VALUES (20, 5) -- 428C9", "INSERT INTO people (id, twice) VALUES (20, 5) -- 428C9", "UPDATE people SET g = 1 -- 428C9",
		"SELECT setval('people_g_seq', 100)",
		"INSERT INTO people (id, g) OVERRIDING SYSTEM VALUE VALUES (20, 5) RETURNING *", "INSERT INTO people (id, g) OVERRIDING USER VALUE VALUES (21, 5) RETURNING g",
		"UPDATE people SET id = id + 100, g = DEFAULT WHERE id = 20 RETURNING twice, g", "SELECT id FROM people WHERE m > 'sad' AND twice < 6",
		"SELECT id, email, count(*) FROM people GROUP BY id", "SELECT p.* FROM people p GROUP BY 1", "SELECT p FROM people p GROUP BY p.id",
		"CREATE TABLE alike (LIKE people INCLUDING ALL)", "INSERT INTO alike (id, email) VALUES (1, 'a'), (2, 'a') -- 23505",
		"SELECT id, m, c INTO chosen FROM people", "TABLE chosen",
		"CREATE TEMP TABLE chosen AS SELECT * FROM chosen WHERE id < 3", "ALTER TABLE chosen ADD PRIMARY KEY (id)", "INSERT INTO chosen TABLE chosen -- 23505", "TABLE chosen",
		"BEGIN", "CREATE TEMP TABLE brief ON COMMIT DROP AS SELECT 1 AS n", "TABLE brief", "COMMIT", "TABLE brief -- 42P01",
		"BEGIN", "LOCK people", "SELECT count(*) FROM people TABLESAMPLE BERNOULLI (100) REPEATABLE (1)", "SELECT count(*) FROM people x TABLESAMPLE SYSTEM (0)", "COMMIT",
		"SELECT count(*) FROM people TABLESAMPLE SYSTEM (101) -- 2202H",
	)
	p.same(copyIn("COPY alike (id, email) FROM STDIN (FREEZE off)", "3\té\n4\tx\n")...)
	p.same(copyIn("COPY alike (id, email) FROM STDIN -- 23505", "5\tx\n")...)
	p.run("COPY alike (twice) FROM STDIN -- 42P10", "SELECT id, email, m, c, twice FROM alike", "COPY chosen (id, id) TO STDOUT -- 42701")
	p.mustBeEncrypted("people", "alike", "chosen", t.Name()+".chosen")
	p.run("DROP TABLE chosen", "TRUNCATE people, alike RESTART IDENTITY", "INSERT INTO people DEFAULT VALUES RETURNING id, g", "COPY people TO STDOUT")
}

func TestAlterTable(t *testing.T) {
	p := byDefault(t)
	p.must(people, "CREATE VIEW emails AS SELECT id, email FROM people",
		"CREATE FUNCTION everyone() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT string_agg(p::text, '' '' ORDER BY id) FROM people p); END'")
	for _, change := range []string{
		"ALTER TABLE people ADD w integer DEFAULT 7 NOT NULL, ALTER w SET DEFAULT 8, DROP ms, ALTER n TYPE float8 USING n * 2",
		"ALTER TABLE people ADD required integer NOT NULL -- 23502", "ALTER TABLE people ADD half int GENERATED ALWAYS AS (id / 2) STORED",
		"ALTER TABLE people RENAME email TO mail", "ALTER TABLE people ALTER mail TYPE varchar(1) -- 0A000", "ALTER TABLE people ALTER w TYPE text COLLATE \"C\"",
		"ALTER TABLE people ALTER w TYPE integer -- 42804", "ALTER TABLE people ALTER w DROP DEFAULT, ALTER w TYPE smallint USING w::integer * 10000 -- 22003",
		"ALTER TABLE people ADD CONSTRAINT small CHECK (id < 2) -- 23514", "ALTER TABLE people ADD CONSTRAINT small CHECK (id < 3) NOT VALID",
		"SELECT id FROM people WHERE id >= 3", "UPDATE people SET live = false -- 23514", "ALTER TABLE people VALIDATE CONSTRAINT small -- 23514",
		"ALTER TABLE people ALTER n SET NOT NULL -- 23502", "ALTER TABLE people ALTER mail SET NOT NULL", "ALTER TABLE people ADD UNIQUE (w) -- 23505",
		"ALTER TABLE people DROP CONSTRAINT small, DROP CONSTRAINT people_n_key, ALTER half DROP EXPRESSION", "INSERT INTO people (id, mail, n) VALUES (9, 'z', 2)",
		"CREATE INDEX CONCURRENTLY pair ON people (w, id)", "ALTER INDEX pair RENAME TO couple", "SELECT id FROM people WHERE w = '7'", "DROP INDEX couple",
		"ALTER TYPE mood ADD VALUE 'great'", "UPDATE people SET m = 'great' WHERE id = 2", "ALTER DOMAIN code ADD CHECK (VALUE <> 'qq')",
		"ALTER SEQUENCE people_id_seq RESTART 50 INCREMENT 2", "INSERT INTO people (mail) VALUES ('y') RETURNING id",
		"BEGIN; ALTER TABLE people DROP w; INSERT INTO people (id, mail) VALUES (70, 'x'); SELECT everyone(); ROLLBACK",
		"BEGIN; INSERT INTO people (id, mail) VALUES (70, 'x'); SAVEPOINT s; ALTER TABLE people DROP c; ROLLBACK TO s; ALTER TABLE people DROP live; COMMIT",
		"ALTER TABLE people DROP id -- 2BP01", "ALTER TABLE people DROP CONSTRAINT people_pkey", "INSERT INTO people (id, mail) VALUES (70, 'w')", "ALTER TABLE people ADD PRIMARY KEY (id) -- 23505",
	} {
		p.run(change, "SELECT everyone(); TABLE emails; SELECT id, n, m, w FROM people WHERE id > 1")
	}
	p.mustBeEncrypted("people")
	p.must("CREATE DOMAIN small AS int", "CREATE TABLE sized AS SELECT 9::small")
	p.run("ALTER DOMAIN small ADD CHECK (VALUE < 9) -- 23514", "ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'", "TABLE people", "DROP TYPE mood CASCADE", "TABLE people")
}

func TestSetAccessMethod(t *testing.T) {
	p := inSchema(t)
	p.must(people, "CREATE VIEW emails AS SELECT id, email FROM people", "ANALYZE people")
	for _, method := range []string{"slrq", "slrq_oblivious", "heap", "slrq_oblivious", "slrq", "heap"} {
		p.proxy.must("BEGIN; ALTER TABLE people SET ACCESS METHOD "+method+"; ROLLBACK", "ALTER TABLE people SET ACCESS METHOD "+method)
		p.run("INSERT INTO people (email) VALUES ('a') -- 23505", "INSERT INTO people (n) SELECT max(id) * 10 FROM people", "TABLE people", "SELECT * FROM emails WHERE id = 2")
		listed := p.proxy.must("SELECT count(*) FROM slrq.tables WHERE table_schema = current_schema")
		if method != "heap" {
			p.mustBeEncrypted("people")
			listed += p.proxy.must("SELECT count(*) FROM pg_stats WHERE schemaname = current_schema")
		}
		if want := map[bool]string{true: "0", false: "10"}[method == "heap"]; listed != want {
			t.Errorf("under %s, the counts of encrypted tables and of statistics are %s", method, listed)
		}
	}
	tx := product.Client.Begin()
	defer tx.Rollback()
	if _, err := tx.Table(t.Context(), strings.ToLower(t.Name())+".people"); err == nil {
		t.Error("the DSP still has the table")
	}
}

func TestIndexes(t *testing.T) {
	p := inSchema(t)
	s := p.proxy
	s.must("CREATE TABLE t USING slrq AS SELECT n AS a, -n AS b, n AS c, n AS d, n AS e, to_jsonb(n) AS j FROM generate_series(1, 3000) n",
		"CREATE INDEX by_a ON t (a)", "CREATE INDEX by_b ON t (b)")
	t.Cleanup(func() { s.must("DROP TABLE t") })
	for where, want := range map[string]string{"a = 5": "Index: by_a", "b = -5 AND a > 0": "Index: by_b", "c = 5": "Strategy: scan"} {
		if plan := s.must("EXPLAIN SELECT * FROM t WHERE " + where); !strings.Contains(plan, want) {
			t.Errorf("%s: no %s in %s", where, want, plan)
		}
	}
}
