package sql

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func TestBoxesAreTight(t *testing.T) {
	load(t, "shop")
	p := connect(t)
	for _, where := range []string{
		"stock > 3 AND stock < 6", "stock IN (1, 12) AND price >= 10", "price IS NULL OR stock IS NULL", "NOT sold",
		"added::date = '2026-03-05'", "stock >= 2.5 AND stock <= 4.5", "name = 'n1' OR name >= 'n8'",
	} {
		plan, want := p.proxy.must("EXPLAIN ANALYZE SELECT id FROM items WHERE "+where), p.plain.must("SELECT count(*) FROM items WHERE "+where)
		if !strings.Contains(plan, " Rows: "+want+" ") {
			t.Errorf("%s has %s rows: %s", where, want, plan)
		}
	}
}

func TestManyBoxesAreMerged(t *testing.T) {
	load(t, "shop")
	p := connect(t)
	p.proxy.must("SET slrq.strategy = 'fetch'")
	for _, where := range []string{
		"price IN (" + sqltest.Repeat(10000, "%s.25", ",") + ") OR price IS NULL",
		"price IN (" + sqltest.Repeat(300, "%s.5", ",") + ") AND stock IN (" + sqltest.Repeat(300, "%s", ",") + ")",
		sqltest.Repeat(2000, "price = %[1]s AND stock <= %[1]s", " OR "),
		sqltest.Repeat(40, "(price > %s / 4.0 OR stock < 5 OR name = 'n%[1]s')", " AND "),
	} {
		sql := "SELECT id FROM items WHERE " + where
		p.run(sql)
		if n := strings.Count(p.proxy.must("EXPLAIN "+sql), "Box: "); n == 0 || n > 256 {
			t.Errorf("%.60s: %d boxes", where, n)
		}
	}
}

func TestBoxText(t *testing.T) {
	load(t, "shop")
	plan := open(t, product.DSN).must("EXPLAIN SELECT FROM items WHERE price > 1.5 AND price <= 1e6 AND name = 'a''b' OR stock IS NULL AND added < '2026-01-02 03:04+01' AND sold")
	for _, want := range []string{"stock IS NULL AND added < '2026-01-02 02:04:00+00' AND sold = true", "price > 1.5 AND price <= 1000000 AND name = 'a''b'"} {
		if !strings.Contains(plan, "Box: "+want) {
			t.Errorf("%s is not in %s", want, plan)
		}
	}
}

// Each of these makes a filter mean something other than what it shows.
func TestMisleadingFilters(t *testing.T) {
	const nocase = `CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);`
	const yes = `CREATE FUNCTION yes(integer, numeric) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';`
	load(t, "shop")
	p := connect(t)
	for _, c := range []struct{ setup, where string }{
		{yes + "CREATE OPERATOR > (function = yes, leftarg = integer, rightarg = numeric)", "stock > 100.5"},
		{"CREATE SEQUENCE s; CREATE FUNCTION now() RETURNS timestamptz LANGUAGE sql AS $$SELECT to_timestamp(nextval('s') * 1e9)$$; SET search_path = public, pg_catalog",
			"added < now() AND price < 3"},
		{"CREATE DOMAIN date AS timestamptz; SET search_path = public, pg_catalog", "added::date > timestamptz '2026-03-20 12:00+00'"},
		{nocase, "name COLLATE nocase = 'N1'"},
		{"", `name COLLATE "und-x-icu" < 'N5'`},
		{`CREATE TABLE names (name varchar COLLATE "und-x-icu")`, "price > 24 AND EXISTS (SELECT FROM (SELECT name, id FROM items UNION ALL SELECT name, 0 FROM names) u WHERE name < 'N5' AND id = 1)"},
		{nocase + "CREATE TABLE names (name text COLLATE nocase); INSERT INTO names VALUES ('n1')", "id IN (SELECT id FROM items JOIN names USING (name) WHERE names.name = 'N1')"},
		{`CREATE DOMAIN word AS text COLLATE "und-x-icu"`, "name < 'N5'::word"},
		{`CREATE FUNCTION before(text) RETURNS boolean LANGUAGE sql AS $$SELECT $1 COLLATE "und-x-icu" < 'N5'$$`, "before(name)"},
		{"SET extra_float_digits = -14", "price::float8 <= 14.75::float8"},
		{"SET DateStyle = 'German, MDY'", "added >= '2026-03-04'"},
		{"SET DateStyle = SQL; SET TIME ZONE 'Asia/Shanghai'", "added >= '2026-03-04'"},
		{"SET TIME ZONE -100", "added <= '2026-03-04'"},
		{"SET TIME ZONE 120", "added >= '2026-03-14'"},
		{"SET TIME ZONE 20", "added >= '2026-03-04'"},
		{"CREATE VIEW early AS SELECT * FROM items WHERE added <= '2026-03-09 00:00+00'; SET TIME ZONE -100", "id IN (SELECT id FROM early)"},
	} {
		if strings.HasPrefix(c.setup, nocase) && !hasICU { // then no collation can be nondeterministic
			continue
		}
		p.must("BEGIN; " + c.setup)
		if p.run("SELECT id FROM items WHERE " + c.where); p.plain.last.Code != "" {
			t.Errorf("%s: %s", c.where, p.plain.last.Message)
		}
		p.must("ROLLBACK")
	}
}

func TestUsersFunctionsDoNotStopIndexes(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t (code text, day date) USING slrq WITH (range_columns = 'code, day')",
		"CREATE FUNCTION text(point) RETURNS text LANGUAGE sql RETURN 'x'", "CREATE FUNCTION to_date(int) RETURNS date LANGUAGE sql RETURN current_date")
	for where, want := range map[string]string{"code = 'a'": "Box: code = 'a'", "day > to_date('2026', 'YYYY')": "Box: day > '2026-01-01'"} {
		if plan := s.must("EXPLAIN SELECT * FROM t WHERE " + where); !strings.Contains(plan, want) {
			t.Errorf("%s: %s", where, plan)
		}
	}
}
