package planner

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

func selectWhere(conditions ...string) (statements []string) {
	for _, condition := range conditions {
		statements = append(statements, "SELECT id FROM t WHERE "+condition)
	}
	return statements
}

func TestBoxesAreTight(t *testing.T) {
	p := withTrades(t)
	for _, condition := range []string{
		"id > 3 AND id < 6", "id IN (1, 12, NULL)", "price IS NULL OR ts IS NULL", "flagged", "NOT flagged AND name = 'n1'",
		"ts::date = '2026-03-05'", "id >= 2.5 AND id <= 4.5", "name = 'n1' OR name >= 'n98'", "7 > id", "id = 5::bigint",
	} {
		got, want := p.encrypted.rowsRead("SELECT id FROM t WHERE "+condition), p.plain.must("SELECT count(*) FROM t WHERE "+condition)
		if strconv.Itoa(got) != want {
			t.Errorf("%s reads %d rows, and has %s", condition, got, want)
		}
	}
}

func TestConditionsNarrow(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE FUNCTION cutoff() RETURNS numeric STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 99; END'",
		// Functions are identified by OID, so these change nothing.
		"CREATE FUNCTION text(boolean, boolean) RETURNS text LANGUAGE sql AS 'SELECT NULL'",
		"CREATE FUNCTION to_date(integer) RETURNS date LANGUAGE sql AS 'SELECT NULL::date'")
	p.narrows(selectWhere(
		"price BETWEEN SYMMETRIC 12 AND 3", "price NOT BETWEEN 2 AND 99", "id = ANY ('{{1,2},{3,4}}'::bigint[])",
		"id > ALL (ARRAY[3, 11000]) AND price < ANY (ARRAY[3, 90.5])", "NOT (price < 99 OR id >= 4000)", "id = ANY (NULL::int[])",
		"flagged IS TRUE OR flagged IS UNKNOWN", "price IS NOT DISTINCT FROM 9.2 OR ts IS NOT DISTINCT FROM nullif(now(), now())",
		"(id, price) > (11900, 5)", "name = current_user", "name::varchar = 'n3'::varchar", "name IN ('n1', 'it''s')",
		"id::real < 20 AND price::float8 <= 90.25", "price::integer = 9 OR price::numeric(4,0) = 3",
		"ts::timestamp(0) < timestamp '2026-01-05 03:00'", "ts < date '2026-01-05'",
		"date_trunc('WEEK', ts) = '2026-03-09' OR date_trunc('day', ts::timestamp)::date = '2026-03-01'",
		"(ts AT TIME ZONE 'America/New_York')::date = '2026-04-01'", "extract(year FROM ts) = 2025",
		"extract(epoch FROM ts) BETWEEN 1780000000 AND 1780100000", "ts < to_timestamp('2026-01-25', 'YYYY-MM-DD')",
		"ts < now() - interval '100 years'", "price > cutoff()", "ts > (SELECT max(ts) FROM t) - interval '2 days'",
		"price > 99 AND length(name) = 2 AND id <> 3",
	)...)
	for _, setting := range []string{"TIME ZONE 'Asia/Shanghai'", "TIME ZONE -100", "DateStyle = 'German, MDY'", "extra_float_digits = -14"} {
		p.must("SET " + setting)
		p.narrows(selectWhere("ts::date = '2026-03-04'", "ts <= '2026-01-20'", "price::float8 <= 4.75::float8")...)
	}
}

// Each of these would lose rows if it narrowed the read as it seems to.
func TestMisleadingConditions(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE FUNCTION yes(integer, numeric) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END'",
		"CREATE OPERATOR > (function = yes, leftarg = integer, rightarg = numeric)",
		"CREATE FUNCTION date(timestamptz, int DEFAULT 0) RETURNS date LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN ''2000-01-01''; END'",
		"CREATE SEQUENCE s")
	p.same(selectWhere(
		"id > 20000.5", "date(ts, 0) = '2000-01-01'", "price > 20 OR symbol LIKE '%1'", "id <> 3", "id NOT IN (1, 2)", "id > ALL ('{}')",
		"price IS DISTINCT FROM 9.2", "(price > 20) IS NOT TRUE", "(price > 20) = (id > 5)", "-price < -20", "price > id",
		"date_trunc('day', ts, 'Asia/Tokyo') < '2026-03-04'", "date_trunc('century', ts) < '2002-01-01'", "price::text > '3'",
		"price::numeric(3,-1) = 10", "name::varchar(1) = 'n'", "name::char(4) = 'n1  '", "name::bpchar = 'n1  '", "id::oid > (-5)::oid",
		"extract(month FROM ts) = 2", "ts::time = '03:00'", "id::boolean", "flagged::int = 1", "id < nextval('s') * 0 + 5", "t IS NULL",
	)...)
	p.same("SELECT last_value FROM s")

	_, err := p.plain.try("CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
	if sqlState(err) == "0A000" {
		return // this build has no ICU
	}
	p.encrypted.must("CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
	p.same(selectWhere("name COLLATE nocase = 'N1'", `name < 'N5' COLLATE "und-x-icu"`)...)
	p.same(`SELECT lower(name) FROM t ORDER BY name COLLATE "und-x-icu" DESC LIMIT 3`)
}

func TestManyBoxesAreMerged(t *testing.T) {
	p := withTrades(t)
	repeat := func(n int, format, separator string) string {
		terms := make([]string, n)
		for i := range terms {
			terms[i] = fmt.Sprintf(format, i)
		}
		return strings.Join(terms, separator)
	}
	p.encrypted.must("SET slrq.strategy = 'fetch'")
	for _, sql := range selectWhere(
		"price IN ("+repeat(10000, "%d.2", ",")+") OR price IS NULL",
		repeat(2000, "price = %[1]d AND id <= %[1]d * 100", " OR "),
		repeat(40, "(price > %d / 4.0 OR id < 5 OR name = 'n%[1]d')", " AND "),
	) {
		p.same(sql)
		boxes := len(p.encrypted.explain("", sql).Searches[0].Box)
		if boxes == 0 || boxes > 256 {
			t.Errorf("%.60s: %d boxes", sql, boxes)
		}
	}
}

func TestBoundsRaiseNoErrorEarly(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE TABLE empty (n int)", "CREATE INDEX ON empty ((n + 0))", "CREATE SEQUENCE s")
	statements := selectWhere(
		"id < 0 AND price > (SELECT price FROM t)", "id < 0 AND price > 1 / (SELECT 0)", "id < 0 AND price > (SELECT 1 / (id - 7) FROM t WHERE id = 7)",
		"price > (SELECT price FROM t)", "price > (SELECT n FROM generate_series(1, 3) n)", "price > 1 / (SELECT 0)",
		"id > 0 OR price > 1 / (SELECT 0)", "CASE WHEN id < 0 THEN price > 1 / (SELECT 0) ELSE id = 1 END",
		"id < 0 AND price > (SELECT nextval('s'))", "id < 0 AND price > (SELECT (SELECT nextval('s')) + 1)",
	)
	p.same(statements...)
	p.same("SELECT n FROM empty WHERE n > (SELECT id FROM t)", "SELECT is_called FROM s",
		"SELECT d, (SELECT count(*) FROM t WHERE symbol = 'none' AND id = 10 / d) FROM generate_series(0, 2) d")
	p.encrypted.must("EXPLAIN ANALYZE "+statements[0], "EXPLAIN ANALYZE "+statements[2])

	// The transaction goes on after an error that was put off.
	p.must("BEGIN", "DELETE FROM t WHERE id = 1")
	p.same(statements[0], statements[1], "SELECT id FROM t WHERE id < 3", "COMMIT", "SELECT id FROM t WHERE id < 3")
}

func TestConditionsReachTheScan(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE FUNCTION price_of(n int) RETURNS numeric LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT price FROM t WHERE id = n); END'",
		"CREATE VIEW early WITH (security_barrier) AS SELECT * FROM t WHERE price < 50",
		"PREPARE q (int) AS SELECT id FROM t WHERE id < $1", "SET plan_cache_mode = force_generic_plan")
	p.narrows("EXECUTE q (7)", "EXECUTE q (NULL)", "SELECT * FROM early WHERE id < 100",
		"SELECT label, (SELECT count(*) FROM t WHERE ts = at) FROM events",
		"SELECT label, x.id FROM events, LATERAL (SELECT id FROM t WHERE ts <= at ORDER BY ts DESC, id LIMIT 2) x ORDER BY 1, 2",
		"SELECT k, (SELECT count(*) FROM t WHERE id = s.k) FROM (SELECT 1 k UNION ALL SELECT -5) s")

	const call = "SELECT sum(price_of(n)) FROM generate_series(1, 20) n"
	p.same(call)
	for _, search := range p.encrypted.explain(", ANALYZE", call).Searches {
		if search.Strategy == "scan" {
			t.Errorf("a function scans the table: %+v", search)
		}
	}
}

var joins = []string{
	"SELECT id FROM t WHERE ts IN (SELECT at FROM events)",
	"SELECT label, count(id) FROM events LEFT JOIN t ON ts BETWEEN at AND at + interval '1 day' GROUP BY 1",
	"SELECT v.p, count(*) FROM (VALUES (1.5), (70), (NULL)) v (p), t WHERE t.price = v.p GROUP BY 1",
	"SELECT label FROM events WHERE NOT EXISTS (SELECT FROM t WHERE ts = at + interval '1 hour' * length(label))",
	"SELECT a.id, b.name FROM t a JOIN t b ON b.id = a.id * 2 WHERE a.price < 2",
	"SELECT n, id FROM generate_series(1, 600) n LEFT JOIN t ON id = n * 19 AND symbol <> 'S1'",
}

func TestJoinsNarrow(t *testing.T) {
	p := withTrades(t)
	p.narrows(joins...)

	// The estimate for the other side is far too low, and it has too many rows to send.
	p.must("CREATE FUNCTION many() RETURNS SETOF int ROWS 10 LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(-15000, 6000); END'")
	others := []string{
		"SELECT count(*), sum(price) FROM many() n JOIN t ON id = n",
		"SELECT count(label), count(*) FROM t LEFT JOIN events ON ts = at",
		"SELECT count(label), count(*) FROM t FULL JOIN events ON ts = at",
		"SELECT count(*) FROM t WHERE NOT EXISTS (SELECT FROM events WHERE ts = at)",
		"SELECT label, id FROM events LEFT JOIN t ON ts = at WHERE id IS NOT DISTINCT FROM nullif(length(label), 2)",
		"SELECT k, (SELECT count(*) FROM generate_series(k, k * 3) n JOIN t ON id = n) FROM generate_series(1, 4) k",
		"WITH RECURSIVE r AS (SELECT 1 AS n UNION SELECT id * 3 FROM r JOIN t ON id = n) TABLE r",
	}
	for _, methods := range [][2]string{{"hashjoin", "mergejoin"}, {"nestloop", "mergejoin"}, {"nestloop", "hashjoin"}} {
		p.encrypted.must("BEGIN", "SET LOCAL enable_"+methods[0]+" = off", "SET LOCAL enable_"+methods[1]+" = off")
		p.same(joins...)
		p.same(others...)
		p.encrypted.must("COMMIT")
	}
}

func TestJoinKeysGoInOneRead(t *testing.T) {
	p := withTrades(t)
	searches := p.encrypted.explain(", ANALYZE", "SELECT price FROM generate_series(1, 900) n JOIN t ON id = n * 13").Searches
	if len(searches) != 1 || searches[0].Reads != 1 || searches[0].Rows != 900 {
		t.Errorf("got %+v", searches)
	}
}

var orders = []string{
	"SELECT count(*) FROM t",
	"SELECT min(ts), max(ts) - interval '1 day', max(price), min(name) FROM t",
	"SELECT max(price) FROM t WHERE symbol = 'S1'",
	"SELECT id FROM t ORDER BY ts DESC, id LIMIT 20 OFFSET 5",
	"SELECT id FROM t ORDER BY ts DESC NULLS LAST, id LIMIT 4",
	"SELECT id FROM t ORDER BY price NULLS FIRST, id LIMIT 30",
	"SELECT price FROM t ORDER BY price FETCH FIRST 1 ROW WITH TIES",
	"SELECT id FROM t WHERE symbol = 'S2' ORDER BY price DESC, id LIMIT 10",
	"SELECT id FROM t WHERE ts < '2026-07-01' ORDER BY ts DESC, id LIMIT 10",
	"SELECT id FROM t WHERE id > 7000 ORDER BY id LIMIT 10",
	"SELECT id FROM t ORDER BY id LIMIT 3 FOR UPDATE",
}

func TestOrderedScans(t *testing.T) {
	p := withTrades(t)
	p.encrypted.must("ANALYZE t")
	p.narrows(orders...)

	// The planner expects the first window to suffice, and these need more or all.
	p.must("CREATE FUNCTION rare(n int, every int) RETURNS boolean COST 1 LANGUAGE plpgsql AS 'BEGIN RETURN n % every = 0; END'")
	others := []string{
		"SELECT id FROM t WHERE rare(id, 1000) ORDER BY ts, id LIMIT 15",
		"SELECT id FROM t WHERE rare(id, 500) ORDER BY ts DESC, id LIMIT 30",
		"SELECT id FROM t WHERE rare(id, 97) ORDER BY price DESC NULLS LAST, id LIMIT 10",
		"SELECT id FROM t WHERE rare(id, 97) ORDER BY name, id LIMIT 10",
		"SELECT max(id) FROM t WHERE rare(id, 20000)",
		"SELECT DISTINCT ts FROM t ORDER BY ts DESC LIMIT 50",
		"SELECT id, xmin IS NULL FROM t ORDER BY id LIMIT 1",
	}
	p.same(others...)

	p.must("BEGIN", "DELETE FROM t WHERE ts > '2027-03-01' OR price > 100",
		"INSERT INTO t VALUES (0, '2030-01-01', -1, 'S2'), (-1, NULL, NULL, 'S2'), (-2, '-infinity', 'NaN', 'S1')",
		"UPDATE t SET price = 0 FROM events WHERE ts >= at AND ts < at + interval '6 hours'")
	p.same(orders...)
	p.same(others...)
	p.same(joins...)
}

func TestCursors(t *testing.T) {
	p := withTrades(t)
	p.must("BEGIN", "DECLARE ordered CURSOR FOR SELECT id FROM t WHERE id % 7 = 0 OR id > 0 ORDER BY id LIMIT 40",
		"DECLARE plain NO SCROLL CURSOR FOR SELECT id FROM t WHERE id = 77")
	p.same("FETCH 5 FROM ordered", "FETCH BACKWARD 2 FROM ordered", "FETCH ALL FROM ordered", "FETCH PRIOR FROM ordered", "FETCH FIRST FROM ordered",
		"FETCH plain", "DELETE FROM t WHERE CURRENT OF plain RETURNING id",
		"SELECT id FROM t WHERE ctid = (SELECT ctid FROM t WHERE id = 9)")
}

// An UPDATE that has waited for a row checks the row's new version against its conditions.
func TestChangedRowIsRechecked(t *testing.T) {
	p := withTrades(t)
	for i, c := range []struct{ change, update, want string }{
		{"price = 500", "UPDATE t SET symbol = 'x' WHERE id = %d AND price < 200 RETURNING price", ""},
		{"price = 150", "UPDATE t SET symbol = 'x' WHERE id = %d AND price < 200 RETURNING price", "150"},
		{"price = 150", "UPDATE t SET symbol = 'x' FROM generate_series(0, 0) n WHERE id = n + %d RETURNING price", "150"},
		{"id = -id", "UPDATE t SET symbol = 'x' FROM generate_series(0, 0) n WHERE id = n + %d RETURNING price", ""},
	} {
		id := 10 + i
		other := p.another()
		other.must("BEGIN", fmt.Sprintf("UPDATE t SET %s WHERE id = %d", c.change, id))
		committed := make(chan error)
		go func() {
			_, err := other.try(`DO $$ BEGIN
				FOR i IN 1..2000 LOOP
					EXIT WHEN EXISTS (SELECT FROM pg_locks WHERE NOT granted);
					PERFORM pg_sleep(0.005);
				END LOOP; END $$; COMMIT`)
			committed <- err
		}()
		got := p.encrypted.must(fmt.Sprintf(c.update, id))
		err := <-committed
		if got != c.want || err != nil {
			t.Errorf("%s after %s: got %q, %v", c.update, c.change, got, err)
		}
	}
}

func TestStrategiesAgree(t *testing.T) {
	p := withTrades(t)
	for _, strategy := range []string{"index", "fetch", "scan"} {
		p.encrypted.must("SET slrq.strategy = '" + strategy + "'")
		p.same(joins[:3]...)
		p.same(orders[:5]...)
		got := p.encrypted.explain(", ANALYZE", "SELECT id FROM t WHERE price < 1").Searches[0].Strategy
		if got != strategy {
			t.Errorf("got the strategy %s, want %s", got, strategy)
		}
	}
	_, err := p.encrypted.try("SET slrq.strategy = 'guess'")
	if sqlState(err) != "22023" {
		t.Errorf("an unknown strategy: %v", err)
	}
}

func TestObliviousTableAgrees(t *testing.T) {
	p := withTrades(t)
	p.encrypted.must("ALTER TABLE t SET ACCESS METHOD slrq_oblivious")
	p.same(joins...)
	p.same(orders...)
}
