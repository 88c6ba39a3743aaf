package sqlrewrite_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	. "github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

func wantError(t *testing.T, sql string, err error, code, text string) {
	t.Helper()
	if e := new(Error); !errors.As(err, &e) || e.Code != code || !strings.Contains(e.Message, text) {
		t.Errorf("%.80s: got %#v, want %s with %q", sql, err, code, text)
	}
}

func TestSplit(t *testing.T) {
	for _, pieces := range [][]string{
		{"SELECT ';', \";\", $a$;$$;$a$, E'\\';' -- ;\n", " /* ; /* ; */ ; */ SELECT 'é\\'", "SELECT a$b$, $1"},
		{"SELECT E'a' -- c\n '\\';'", "SELECT 2"},
		{"CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN t.end THEN 1 END; SELECT 1 AS end; END", "BEGIN", "END"},
		{"CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)", "/* open ;"},
	} {
		var want []Piece
		offset := 1
		for _, piece := range pieces {
			want = append(want, Piece{piece, offset})
			offset += len([]rune(piece)) + 1
		}
		if got := Split(";" + strings.Join(pieces, ";")); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestMentions(t *testing.T) {
	long := strings.Repeat("n", 63)
	for sql, want := range map[string]bool{
		`TABLE TRADES`: true, `TABLE s."trades"`: true, `TABLE U&"\0074rades"`: true, "TABLE " + long + "cut": true,
		`SELECT 1e1trades`: true, `TABLE "TRADES"`: false, `SELECT 'trades', trades2 -- trades`: false,
	} {
		if got := Mentions(sql, func(name string) bool { return name == "trades" || name == long }); got != want {
			t.Errorf("%s: got %v", sql, got)
		}
	}
	if got := FirstWord(" /* c */ (SeLeCt 1)"); got != "select" {
		t.Errorf("the first word is %q", got)
	}
}

func TestLimits(t *testing.T) {
	const many = 64000
	for _, sql := range []string{
		"SELECT 1" + strings.Repeat("+1", many),
		"SELECT 1" + strings.Repeat("::int", many),
		"SELECT " + strings.Repeat("+-", many) + "a",
		"SELECT " + strings.Repeat("NOT ", many) + "a",
		"SELECT a" + strings.Repeat(" IS NULL", many),
		"SELECT a" + strings.Repeat(" AT TIME ZONE b", many),
		"SELECT a" + strings.Repeat(" BETWEEN 1 AND 2 ISNULL", many),
		"SELECT 1" + strings.Repeat(" + CASE WHEN t.end THEN 1 END", many),
		"SELECT 1" + strings.Repeat(" + t.and", many),
		"SELECT 1, 2" + strings.Repeat(" UNION SELECT 1, 2", many),
		"SELECT FROM a" + strings.Repeat(" JOIN a ON b AND c", many),
		"SELECT " + strings.Repeat("f(1, ", many),
		"SELECT " + strings.Repeat("(", 100) + "1" + strings.Repeat(strings.Repeat("+1", 600)+")", 100),
	} {
		_, err := Parse(sql)
		wantError(t, sql, err, "54001", "nested")
	}
	for _, sql := range []string{"SELECT '" + strings.Repeat("x", MaxStatementSize) + "'", "SELECT " + strings.Repeat("1,", MaxTokens)} {
		_, err := Parse(sql)
		wantError(t, sql, err, "54000", "statement")
	}
	for _, sql := range []string{
		"SELECT a IN (" + integers(10000, "-%s::int", ",") + ")",
		"VALUES " + integers(10000, "(%s, now() + '1 day')", ","),
		"SELECT " + integers(10000, "a BETWEEN 1 AND %s", " OR "),
		"SELECT CASE " + integers(10000, "WHEN a = %s THEN 1", " ") + " END",
		"SELECT 1" + strings.Repeat("+1", MaxDepth),
		"SELECT " + strings.Repeat("(SELECT ", MaxDepth/2) + "1" + strings.Repeat(")", MaxDepth/2),
	} {
		if _, err := Parse(sql); err != nil {
			t.Errorf("%.60s: %v", sql, err)
		}
	}
}

func TestClassify(t *testing.T) {
	for _, c := range []struct {
		sql     string
		kind    Kind
		details string // Names, Label, Args and Inner
	}{
		{" -- nothing", Empty, ""},
		{"WITH c AS (TABLE a) SELECT * FROM c, s.c, a;", Select, `"a" "s"."c"`},
		{"COPY t (a, b) FROM STDIN", CopyFrom, `"t"`},
		{"COPY BINARY t (a, b) TO STDOUT", CopyTo, `"t" SELECT a, b FROM ONLY "t"`},
		{"COPY (SELECT (1) FROM t) TO STDOUT (FORMAT csv)", CopyTo, `"t" SELECT (1) FROM t`},
		{"EXPLAIN (SELECT 1)", Explain, "(SELECT 1)"},
		{"EXPLAIN (COSTS off) (SELECT 1)", Explain, "(SELECT 1)"},
		{"EXPLAIN ANALYZE VERBOSE EXECUTE p", Explain, "EXECUTE p"},
		{"CREATE TEMP TABLE n (a) AS TABLE t WITH NO DATA", TableAs, `"t" "n" TABLE t`},
		{"DECLARE C CURSOR WITH HOLD FOR TABLE t", Declare, `"t" c TABLE t`},
		{"FETCH 3 IN c", Fetch, "c"},
		{"PREPARE p (int, text) AS TABLE t", Prepare, `"t" p TABLE t`},
		{"EXECUTE p(1, f(2))", Execute, "p (1, f(2))"},
		{"DEALLOCATE ALL", Deallocate, ""},
		{"START TRANSACTION READ ONLY", Begin, ""},
		{"END", Commit, ""},
		{"ABORT", Rollback, ""},
		{"ROLLBACK TO s", RollbackTo, "s"},
		{"PREPARE TRANSACTION 'x'", TwoPhase, ""},
		{"DISCARD ALL", Discard, "all"},
		{"DROP TABLE a, s.b", Drop, `"a" "s"."b"`},
		{"TRUNCATE a, b", Truncate, `"a" "b"`},
		{"REINDEX TABLE t", Reindex, `"t"`},
		{"ALTER TABLE t RENAME TO u", RenameTable, `"t" u`},
		{"ALTER FOREIGN TABLE t SET SCHEMA s", SetSchema, `"t" s`},
		{"ANALYZE t", Vacuum, `"t"`},
		{"CREATE TABLE n () INHERITS (t)", Other, `"n" "t"`},
	} {
		s := must(Parse(c.sql))
		details := fmt.Sprint(strings.Trim(fmt.Sprint(s.Names), "[]"), " ", s.Label, " ", s.Args)
		if s.Inner != nil {
			details += " " + s.Inner.SQL
		}
		if details = strings.Join(strings.Fields(details), " "); s.Kind != c.kind || details != c.details {
			t.Errorf("%s: kind %d, %s; want %d, %s", c.sql, s.Kind, details, c.kind, c.details)
		}
	}
}

func TestCreate(t *testing.T) {
	s := must(Parse(`CREATE TABLE IF NOT EXISTS s.T (a int DEFAULT (1), "B" text) USING SLRQ WITH (range_columns = 'A,"B"', leaf_size = 64)`))
	want := `{CREATE FOREIGN TABLE "s"."t" (a int DEFAULT (1), "B" text) SERVER slrq [] false [a B] 0 64}`
	if got := fmt.Sprint(*s.Create); got != want || !s.IfExists {
		t.Errorf("got %s", got)
	}
	const using = " USING slrq WITH (range_columns = a)"
	for sql, feature := range map[string]string{
		"TABLE t (a int PRIMARY KEY)" + using:                  "PRIMARY KEY",
		"TABLE t (a int, UNIQUE (a))" + using:                  "UNIQUE",
		"TABLE t (a int REFERENCES u)" + using:                 "FOREIGN KEY",
		"TABLE t (a serial)" + using:                           "serial",
		"TABLE t (a int GENERATED ALWAYS AS IDENTITY)" + using: "IDENTITY",
		"TABLE t (LIKE u)" + using:                             "LIKE",
		"TABLE t (a int) INHERITS (u)" + using:                 "INHERITS",
		"TABLE t (a int) PARTITION BY LIST (a)" + using:        "PARTITION",
		"TEMP TABLE t" + using + " AS SELECT 1 a":              "TEMPORARY",
		"MATERIALIZED VIEW t" + using + " AS SELECT 1 a":       "MATERIALIZED VIEW",
	} {
		_, err := Parse("CREATE " + sql)
		wantError(t, sql, err, CodeUnsupported, feature)
	}
	for options, text := range map[string]string{
		"bucket_size = 4": "needs range_columns", "range_columns = ''": "needs range_columns", "range_columns = 'a b'": "list of column names",
		"range_columns = 'a, A'": "more than once", "range_columns = 'a,b,c,d,e,f,g'": "at most 6", "leaf_size = 0": "positive", "fillfactor = 1": "unrecognized",
	} {
		_, err := Parse("CREATE TABLE t (a int) USING slrq WITH (" + options + ")")
		wantError(t, options, err, "22023", text)
	}
}
