package sqlrewrite_test

import (
	"flag"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

var (
	seed       = flag.Uint64("seed", 1, "seed of the generated statements")
	statements = flag.Int("statements", 1500, "number of generated statements")
)

func shop(t testing.TB) *harness { return newHarness(t, sqltest.Setup("shop", true)) }

func TestCases(t *testing.T) {
	h := shop(t)
	for _, c := range slices.Concat(sqltest.Cases("reads"), sqltest.Cases("writes")) {
		o := h.check(c.SQL)
		if want, _, _ := strings.Cut(c.Name, "_"); slices.Contains([]string{"index", "scan", "none"}, want) && o.strategy != want {
			t.Errorf("%s\nuses %s, want %s", c.SQL, o.strategy, want)
		}
		if (o.code != "") != strings.Contains(c.Name, "errors") {
			t.Errorf("%s\ngives %q in plain PostgreSQL", c.SQL, o.code)
		}
	}
}

func TestGenerated(t *testing.T) {
	g := sqltest.NewGenerator(*seed, "public")
	h := newHarness(t, g.Setup(60))
	indexed := 0
	for i := 0; i < *statements && !t.Failed(); i++ {
		if i%10 == 0 {
			h.both(g.Setting())
		}
		sql := g.Query()
		if i%8 == 0 {
			sql = g.Write()
		}
		o := h.check(sql)
		if o.code != "" {
			t.Errorf("%s\ngives %q in plain PostgreSQL", sql, o.code)
		}
		if o.strategy == "index" {
			indexed++
		}
	}
	if indexed < *statements/5 && !t.Failed() {
		t.Errorf("only %d of %d statements reached the index", indexed, *statements)
	}
}

func TestBoxesAreTight(t *testing.T) {
	h := shop(t)
	for _, where := range []string{
		"stock > 3 AND stock < 6", "stock IN (1, 12) AND price >= 10", "price IS NULL OR stock IS NULL", "NOT sold",
		"added::date = '2026-03-05'", "stock >= 2.5 AND stock <= 4.5", "name = 'n1' OR name >= 'n8'",
	} {
		var want int
		must(0, h.plain.QueryRow(h.ctx, "SELECT count(*) FROM items WHERE "+where).Scan(&want))
		if got := h.check("SELECT id FROM items WHERE " + where).fetched; got != want {
			t.Errorf("%s: fetched %d rows for %d", where, got, want)
		}
	}
}

func TestManyBoxesAreMerged(t *testing.T) {
	h := shop(t)
	for _, where := range []string{
		"price IN (" + integers(10000, "%s.25", ",") + ") OR price IS NULL",
		"price IN (" + integers(300, "%s.5", ",") + ") AND stock IN (" + integers(300, "%s", ",") + ")",
		integers(2000, "price = %[1]s AND stock <= %[1]s", " OR "),
		integers(40, "(price > %s / 4.0 OR stock < 5 OR name = 'n%[1]s')", " AND "),
	} {
		sql := "SELECT id FROM items WHERE " + where
		_, plan, err := h.plan(sql)
		if n := len(must(plan, err).Searches[0].Boxes); h.check(sql).strategy != "index" || n > sqlrewrite.MaxBoxes {
			t.Errorf("%.60s: %d boxes", where, n)
		}
	}
}

func TestBoxText(t *testing.T) {
	_, plan, err := shop(t).plan("SELECT FROM items WHERE price > 1.5 AND price <= 1e6 AND name = 'a''b' OR stock IS NULL AND added < '2026-01-02 03:04+01' AND sold")
	want := []string{"stock IS NULL AND added < '2026-01-02 02:04:00+00' AND sold = true", "price > 1.5 AND price <= 1000000 AND name = 'a''b'"}
	if diff := sqltest.Diff(must(plan, err).Searches[0].Text, want); diff != "" {
		t.Error(diff)
	}
}

func TestStreams(t *testing.T) {
	h := shop(t)
	for sql, want := range map[string]bool{
		"SELECT id + 1 FROM items WHERE price > 3":              true,
		"SELECT 1 FROM cheap LIMIT 30 OFFSET 2":                 true,
		"SELECT count(*) FROM items":                            false,
		"SELECT id FROM items ORDER BY id LIMIT 3":              false,
		"SELECT 1 FROM (TABLE items LIMIT 30) x OFFSET 0":       false,
		"SELECT id, (SELECT 1 FROM shelves LIMIT 1) FROM items": false,
	} {
		if got := h.check(sql).streamed; got != want {
			t.Errorf("%s: streams = %v", sql, got)
		}
	}
}

func TestNeeds(t *testing.T) {
	q, _, err := shop(t).plan("SELECT name, count(*) FROM items JOIN shelves USING (stock) WHERE price > 3 GROUP BY 1")
	if got, want := must(q, err).Tables[0].Needs, []bool{false, true, true, true, false, false, false}; !slices.Equal(got, want) {
		t.Errorf("needs %v, want %v", got, want)
	}
}

// Each of these makes a filter mean something other than what it shows.
func TestMisleadingFilters(t *testing.T) {
	const nocase = `CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);`
	const yes = `CREATE FUNCTION yes(integer, numeric) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';`
	h := shop(t)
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
	} {
		h.both("BEGIN; " + c.setup)
		if o := h.check("SELECT id FROM items WHERE " + c.where); o.code != "" {
			t.Errorf("%s gives %q in plain PostgreSQL", c.where, o.code)
		}
		must(h.engine.Exec(h.ctx, "ROLLBACK")) // check has ended the other transaction
	}
}

func TestErrorPositions(t *testing.T) {
	q, _, err := shop(t).plan("SELECT 'é', public.items.id FROM items WHERE 'é' < name")
	text := must(q, err).Rewritten
	position := func(word string) int { return len([]rune(text.SQL[:strings.Index(text.SQL, word)])) + 1 }
	for word, want := range map[string]int{"SELECT": 1, "id FROM": 26, "unnest": 0, "name": 52} {
		if got := text.Position(position(word)); got != want {
			t.Errorf("%s is at %d, want %d", word, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	h := shop(t)
	for sql, want := range map[string]string{
		"INSERT INTO items VALUES (1) ON CONFLICT DO NOTHING":                                   "ON CONFLICT",
		"WITH d AS (DELETE FROM items RETURNING 1) SELECT * FROM d":                             "inside WITH",
		"WITH d AS (DELETE FROM items) DELETE FROM shelves":                                     "inside WITH",
		"MERGE INTO items USING shelves ON true WHEN MATCHED THEN DELETE":                       "MERGE",
		"DELETE FROM items WHERE CURRENT OF c":                                                  "CURRENT OF",
		"DELETE FROM cheap":                                                                     "through a view",
		"UPDATE items SET tags[1] = 'a'":                                                        "an element",
		"SELECT * FROM (TABLE cheap) x FOR SHARE OF x":                                          "FOR UPDATE",
		"SELECT * FROM shelves, items FOR UPDATE":                                               "FOR UPDATE",
		"SELECT * FROM items TABLESAMPLE SYSTEM (1)":                                            "TABLESAMPLE",
		"ALTER TABLE items ADD x integer":                                                       "ALTER TABLE ADD COLUMN",
		"CREATE INDEX ON items (id)":                                                            "CREATE INDEX",
		"INSERT INTO fits (k, i) SELECT 1, '3'":                                                 "interval column",
		"INSERT INTO fits (k, i) SELECT *, '3' FROM generate_series(1, 2)":                      "interval column",
		"DELETE FROM items USING shelves a LEFT JOIN shelves b ON false RETURNING b":            "whole row",
		"DELETE FROM items USING shelves a LEFT JOIN shelves b ON false RETURNING to_json(b.*)": "whole row",
		"UPDATE items SET id = 1 FROM generate_series(1, 2) g (x) RETURNING g":                  "whole row",
		"UPDATE items SET id = 1 FROM json_array_elements('[1]') e RETURNING e":                 "whole row",
		"CLUSTER items": "CLUSTER",
	} {
		s := must(sqlrewrite.Parse(sql))
		h.resolve(s)
		_, err := s.Bind(h.catalog, 0)
		wantError(t, sql, err, sqlrewrite.CodeUnsupported, want)
	}
}

func TestCircularViews(t *testing.T) {
	h := shop(t)
	h.both("CREATE OR REPLACE VIEW cheap AS SELECT id, price, stock FROM items, labelled")
	s := must(sqlrewrite.Parse("TABLE cheap"))
	h.resolve(s)
	_, err := s.Bind(h.catalog, 0)
	wantError(t, s.SQL, err, "42P17", "infinite recursion")
}
