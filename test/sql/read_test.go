package sql

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func TestBIShapes(t *testing.T) {
	load(t, "trades")
	for _, c := range sqltest.Cases("bi_shapes") {
		t.Run(c.Name, func(t *testing.T) {
			want := "index"
			if strings.HasSuffix(c.Name, "_unbounded") {
				want = "scan"
			} else if strings.HasSuffix(c.Name, "_probe") {
				want = "none"
			}
			p := connect(t)
			if got := searchesOf(t, func() { p.run(c.SQL) }).strategy(); got != want || p.plain.last.Code != "" {
				t.Errorf("uses %s, want %s %s", got, want, p.plain.last.Message)
			}
		})
	}
}

// pgx prepares each statement, and asks for binary results.
func TestBIShapesThroughPgx(t *testing.T) {
	load(t, "trades")
	answer := func(conn *pgx.Conn, sql string) []string {
		rows, _ := conn.Query(t.Context(), sql) // CollectRows has the error
		lines, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (string, error) { return sqltest.Row(row.RawValues()), nil })
		return append(lines, rows.CommandTag().String(), sqltest.Code(err))
	}
	proxy, plain := pgtest.Connect(t, product.DSN), pgtest.Connect(t, plainURL)
	for _, c := range sqltest.Cases("bi_shapes") {
		for _, piece := range lex.Split(c.SQL) {
			if diff := sqltest.Diff(answer(proxy, piece.SQL), answer(plain, piece.SQL)); diff != "" {
				t.Errorf("%s: %s", c.Name, diff)
			}
		}
	}
}

func TestBIShapesThroughPsql(t *testing.T) {
	load(t, "trades")
	args := []string{"--no-psqlrc", "--echo-queries", "--set=ON_ERROR_STOP=1"}
	for _, c := range sqltest.Cases("bi_shapes") {
		args = append(args, "-c", c.SQL)
	}
	output := func(url string) []string {
		out, err := exec.CommandContext(t.Context(), pgtest.Program(t, "psql"), append(args, url)...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out[max(0, len(out)-1000):])
		}
		return strings.Split(string(out), "\n")
	}
	if diff := sqltest.Diff(output(product.DSN), output(plainURL)); diff != "" {
		t.Error(diff)
	}
}

func TestReads(t *testing.T) {
	load(t, "shop")
	p, scanning := connect(t), connect(t)
	scanning.must("SET slrq.strategy = 'scan'")
	for _, c := range sqltest.Cases("reads") {
		got := searchesOf(t, func() { p.run(c.SQL) }).strategy()
		want, _, _ := strings.Cut(c.Name, "_")
		if want == "index" && *oblivious { // the table is too small for private retrieval
			want = "scan"
		}
		if want != "any" && got != want {
			t.Errorf("%s\nuses %s, want %s", c.SQL, got, want)
		}
		if n := searchesOf(t, func() { scanning.same(extended(c.SQL, textFormat)...) }).index; n > 0 {
			t.Errorf("%s\nuses the index under the scan strategy", c.SQL)
		}
	}
}

// Each conversation has a session of its own, and each line is one Query.
func TestSessions(t *testing.T) {
	load(t, "shop")
	const few = "SELECT id, price FROM items WHERE price > 22 ORDER BY id"
	const alike = "SELECT stock FROM items WHERE stock = 3" // it streams, in no order
	for name, statements := range map[string][]string{
		"prepare": {
			"PREPARE q (numeric, text) AS SELECT id, $2 FROM items WHERE price > $1",
			strings.Repeat("EXECUTE q (24, 'a'); ", 7), "EXECUTE q (NULL, NULL)", "EXECUTE q (20 + 4.5, 7)", "EXECUTE q (1) -- 42601",
			"PREPARE q AS SELECT 1 -- 42P05", "EXECUTE q (24, 'b')",
			"DEALLOCATE q", "EXECUTE q (1, 'a') -- 26000", "PREPARE q AS SELECT 1", "EXECUTE q",
		},
		"scrolling cursor": {
			"BEGIN", "DECLARE c SCROLL CURSOR FOR " + few, "FETCH 3 FROM c", "FETCH PRIOR FROM c", "MOVE LAST IN c", "FETCH BACKWARD ALL FROM c", "COMMIT", "FETCH c -- 34000",
		},
		"streaming cursor": {
			"DECLARE c CURSOR FOR " + alike + " -- 25P01", "BEGIN", "DECLARE c CURSOR FOR " + alike, "FETCH 0 FROM c", "FETCH 2 FROM c", "MOVE 2 IN c", "FETCH RELATIVE 2 FROM c",
			"SELECT name FROM pg_cursors WHERE name = 'c'", "FETCH ALL FROM c", "FETCH c", "CLOSE c", "FETCH c -- 34000", "ROLLBACK",
		},
		"held cursor": {
			"BEGIN; DECLARE c CURSOR WITH HOLD FOR " + few + "; FETCH 2 FROM c; COMMIT", "FETCH 2 FROM c",
			"DECLARE b BINARY CURSOR WITH HOLD FOR " + few, "FETCH 2 FROM b", "CLOSE ALL", "FETCH c -- 34000",
		},
		"cursor keeps its rows": {
			"BEGIN", "DECLARE c CURSOR FOR " + alike, "DELETE FROM items", "FETCH 2 FROM c",
			"SAVEPOINT s", "DECLARE d CURSOR FOR " + alike, "FETCH 1 FROM c", "ROLLBACK TO s", "FETCH ALL FROM c", "FETCH d -- 34000", "ROLLBACK",
		},
		"temporary tables": {
			"CREATE TEMP TABLE t (n) AS " + few, "SELECT * INTO TEMP u FROM cheap", "INSERT INTO t SELECT id, price FROM u JOIN items USING (id, price)",
			"UPDATE t SET price = i.stock FROM items i WHERE i.id = n", "DELETE FROM t WHERE n IN (SELECT id FROM items WHERE stock < 5) RETURNING *",
			"MERGE INTO t USING items ON n = id WHEN MATCHED THEN UPDATE SET price = items.price", "TABLE t",
			"CREATE TEMP TABLE e AS TABLE items WITH NO DATA", "TABLE e",
			"CREATE TEMP TABLE items AS SELECT 1 AS price", "SELECT * FROM items", "SELECT count(*) FROM cheap, public.items", "DISCARD ALL", few,
		},
		"temporary view": {"CREATE TEMP VIEW v AS " + few, "TABLE v", "BEGIN", "CREATE TEMP VIEW w AS TABLE v", "TABLE w", "ALTER VIEW w RENAME TO x", "TABLE x", "COMMIT", "TABLE x"},
		"search path": {
			"SET search_path = archive, public", "SELECT * FROM items WHERE price < 5", "SELECT count(*) FROM cheap",
			"PREPARE q AS SELECT count(*) FROM items", "EXECUTE q", "RESET search_path", "EXECUTE q", "SET search_path = ''", few + " -- 42P01",
		},
		"transaction modes": {
			"BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY", few, "DELETE FROM items -- 25006", few + " -- 25P02", "COMMIT",
			"BEGIN", few, "COMMIT AND CHAIN", few, "ROLLBACK AND CHAIN", "END", "COMMIT",
			"SET default_transaction_read_only = on", few, "INSERT INTO items VALUES (1) -- 25006", "TRUNCATE items -- 25006",
		},
		"several statements": {
			"SELECT 1; " + few + ";; SHOW DateStyle", few + "; SELECT 1 / 0; " + few + " -- 22012", "SELECT 'é'; SELECT nope FROM items -- 42703", few + "; SELEC 1 -- 42601",
			"DELETE FROM items; SELECT count(*) FROM items; SELECT 1 / 0 -- 22012", "DELETE FROM items; ROLLBACK; SELECT count(*) FROM items",
			"DELETE FROM items; BEGIN; SELECT count(*) FROM items", "ROLLBACK", few, "SELECT $1 FROM items -- 42P02", "/* items */ ;",
		},
		"settings": {
			"SET TIME ZONE 'Asia/Kolkata'; SET DateStyle = 'SQL, DMY'; SET extra_float_digits = 0", "SELECT added, price::float8 / 3 FROM items WHERE added < '03/03/2026'",
			"SET client_encoding = LATIN1", "SELECT * FROM archive.items WHERE price < 5", "SELECT '\xe9' FROM items WHERE name = '\xe9' OR stock = 1",
			"RESET ALL", "SET statement_timeout = '200ms'", "SELECT count(pg_sleep(1)) FROM items -- 57014", "RESET ALL", few,
		},
		"notices": {"CREATE FUNCTION pg_temp.say() RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''hi''; RETURN 1; END'", "SELECT sum(pg_temp.say()) FROM items WHERE price > 24"},
		"catalogs": {
			"SELECT column_name, data_type, is_nullable, column_default FROM information_schema.columns WHERE (table_schema, table_name) = ('public', 'items')",
			"SELECT 'items'::regclass, NULL::items, (NULL::items).price",
		},
	} {
		t.Run(name, func(t *testing.T) { connect(t).run(statements...) })
	}
}

func TestWhatStartsNoSearch(t *testing.T) {
	load(t, "shop")
	p := connect(t)
	const sql = "SELECT * FROM items WHERE price > 3"
	if n := searchesOf(t, func() {
		p.same(parse("", sql), describeStatement(""), syncs, ready)
		p.run(sql+" LIMIT 0", sql+" AND false", "PREPARE q AS "+sql, "CREATE TEMP TABLE t AS "+sql+" WITH NO DATA")
		if plan := p.proxy.must("EXPLAIN " + sql); !strings.Contains(plan, "Box: price > 3") {
			t.Errorf("EXPLAIN shows %s", plan)
		}
	}); n != (searches{}) {
		t.Errorf("%+v searches", n)
	}
}

func TestPreviewStopsEarly(t *testing.T) {
	if *oblivious {
		t.Skip("a read of an oblivious table never stops early")
	}
	load(t, "trades")
	s := open(t, product.DSN)
	for _, where := range []string{"true", "price > 0"} {
		if plan := s.must("EXPLAIN ANALYZE SELECT * FROM trades WHERE " + where + " LIMIT 5"); !strings.Contains(plan, "Stopped Early: true") {
			t.Errorf("WHERE %s: %s", where, plan)
		}
	}
}
