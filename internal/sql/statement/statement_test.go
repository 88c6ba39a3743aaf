package statement

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func wantError(t *testing.T, sql string, err error, code, text string) {
	t.Helper()
	if e := new(pgerr.Error); !errors.As(err, &e) || e.Code != code || !strings.Contains(e.Message, text) {
		t.Errorf("%.80s: got %#v, want %s with %q", sql, err, code, text)
	}
}

func parse(t *testing.T, sql string) *Statement {
	t.Helper()
	s, err := Parse(sql)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return s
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
	for _, sql := range []string{"SELECT '" + strings.Repeat("x", lex.MaxStatementSize) + "'", "SELECT " + strings.Repeat("1,", lex.MaxTokens)} {
		_, err := Parse(sql)
		wantError(t, sql, err, "54000", "statement")
	}
	for _, sql := range []string{
		"SELECT a IN (" + sqltest.Repeat(10000, "-%s::int", ",") + ")",
		"VALUES " + sqltest.Repeat(10000, "(%s, now() + '1 day')", ","),
		"SELECT " + sqltest.Repeat(10000, "a BETWEEN 1 AND %s", " OR "),
		"SELECT CASE " + sqltest.Repeat(10000, "WHEN a = %s THEN 1", " ") + " END",
		"SELECT 1" + strings.Repeat("+1", lex.MaxDepth),
		"SELECT " + strings.Repeat("(SELECT ", lex.MaxDepth/2) + "1" + strings.Repeat(")", lex.MaxDepth/2),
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
		{"ALTER TABLE t RENAME TO u", Alter, `"t"`},
		{"ALTER TABLE t SET SCHEMA s", Alter, `"t"`},
		{"MERGE INTO t USING u ON true WHEN MATCHED THEN DELETE", Merge, `"t" "u"`},
		{"CREATE INDEX ON t (a)", Alter, `"t"`},
		{"ALTER TYPE mood ADD VALUE 'x'", AlterType, ""},
		{"LISTEN t", Other, ""},
		{"ANALYZE t", Vacuum, `"t"`},
		{"CREATE TABLE n () INHERITS (t)", CreateTable, `"n" "t"`},
	} {
		s := parse(t, c.sql)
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
	s := parse(t, `CREATE TABLE IF NOT EXISTS s.T (a int DEFAULT (1), "B" text) USING SLRQ WITH (range_columns = 'A,"B"', fillfactor = 50, leaf_size = 64)`)
	const want = `{CREATE TABLE IF NOT EXISTS s.T (a int DEFAULT (1), "B" text) USING SLRQ WITH (fillfactor = 50)  false [a B] 0 64}`
	if c, err := s.Encrypted(); err != nil || fmt.Sprint(*c) != want || !s.IfExists || s.Method() != Searchable {
		t.Errorf("got %v, %v", c, err)
	}
	const using = " USING slrq WITH (range_columns = a)"
	for sql, feature := range map[string]string{
		"TABLE t (a int REFERENCES u)" + using:                    "FOREIGN KEY",
		"TABLE t (a int) INHERITS (u)" + using:                    "INHERITS",
		"TABLE t (a int) PARTITION BY LIST (a)" + using:           "PARTITION",
		"TEMP TABLE t (a int)" + using + " ON COMMIT DELETE ROWS": "ON COMMIT",
	} {
		_, err := parse(t, "CREATE "+sql).Encrypted()
		wantError(t, sql, err, pgerr.NotSupported, feature)
	}
	for options, text := range map[string]string{
		"range_columns = ''": "list of column names", "range_columns = 'a b'": "list of column names", "leaf_size = 4, leaf_size = 4": "more than once",
		"range_columns = 'a, A'": "more than once", "range_columns = 'a,b,c,d,e,f,g'": "at most 6", "leaf_size = 0": "positive",
	} {
		_, err := parse(t, "CREATE TABLE t (a int) USING slrq WITH ("+options+")").Encrypted()
		wantError(t, options, err, pgerr.InvalidParameter, text)
	}
}

// FuzzParse checks that the lexer agrees with the parser.
func FuzzParse(f *testing.F) {
	for _, c := range slices.Concat(sqltest.Cases("reads"), sqltest.Cases("writes"), sqltest.Cases("faults")) {
		f.Add(c.SQL)
	}
	f.Add("COPY items (id) TO STDOUT CSV FORCE QUOTE *; EXPLAIN (ANALYZE) TABLE items; DECLARE c CURSOR FOR TABLE cheap")
	f.Add("CREATE TABLE t (a int) USING slrq WITH (range_columns = 'a'); CREATE TABLE u AS TABLE items WITH DATA")
	f.Fuzz(func(t *testing.T, sql string) {
		pieces := lex.Split(sql)
		if _, err := lex.Tokenize(sql); err == nil {
			if nodes, err := parseTree(sql); err == nil && len(nodes) != len(pieces) {
				t.Fatalf("%d pieces for %d statements", len(pieces), len(nodes))
			}
		}
		for _, piece := range pieces {
			s, err := Parse(piece.SQL)
			if err != nil {
				continue
			}
			for _, name := range s.Names {
				if !lex.Mentions(piece.SQL, func(n string) bool { return n == name.Relation }) {
					t.Fatalf("%v is named, but not mentioned", name)
				}
			}
			if s.Kind != CreateTable && s.Kind != TableAs {
				continue
			}
			if c, err := s.Encrypted(); err == nil {
				parse(t, c.StubSQL)
			}
		}
	})
}
