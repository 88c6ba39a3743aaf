package sqlrewrite_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/slrq"
	"github.com/pgslrq/pgslrq/sqlrewrite"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

var columns = []sqlrewrite.Column{{Name: "i", Type: sqlrewrite.Int}, {Name: "f", Type: sqlrewrite.Float}, {Name: "s", Type: sqlrewrite.Text}, {Name: "T", Type: sqlrewrite.Time}}

const table = `SET TIME ZONE UTC; CREATE TABLE t AS SELECT row_number() OVER () AS id, * FROM
	unnest('{NULL,-2,0,1,2,9223372036854775807}'::bigint[]) i, unnest('{NULL,-1.5,-0,0.1,2,NaN}'::float8[]) f,
	unnest(ARRAY[NULL, '', 'a', 'a''', 'b'] COLLATE "C") s, unnest('{NULL,2026-03-05,2026-03-05 07:00,2026-03-05 07:00:00.000001}'::timestamptz[]) "T"`

var (
	names    = []string{"I", "f", "(s)", `"T"`}
	literals = [][]string{
		{"-2", "0", "1", "+1", "1.5", "-0.5", "'2'", "1e0", "NULL"},
		{"-1.5", "0", "0.1", "'0.1'", "2", "1e300", "NULL"},
		{"''", "'a'", "'a'''", "'ab'", "'b'", "NULL"},
		{"'2026-03-05'", "'2026-03-05 08:00:00+01'", "'2026-03-05T07:00:00.000001Z'", "'2026-03-05 07:00'", "NULL"},
	}
	// puzzles are not understood, or only in part.
	puzzles = []string{
		"i = f", "i / 2 > 0", "-f < 1", "i <> 1", "i NOT IN (1, 2)", "i IN (SELECT 1)", "i IN (1, i)", "i = ANY ('{1,2}')", "i > ALL ('{}')", "s LIKE 'a%'", "s = 'a' || ''''",
		"s = E'\\x61'", "s = 'a'\n''''", "i = 1 IS NULL", "i = 1 IS NOT TRUE", "(i = 1) = (f > 0)", "i IS NULL = false", "i IS DISTINCT FROM 1", "i IS NOT DISTINCT FROM NULL",
		"i ISNULL", "i IN (1, 2) = false", "i BETWEEN 1 AND 2 = false", "false = i BETWEEN 1 AND 2", "i BETWEEN ASYMMETRIC 0 AND 1", "i > 1 - 2", "f < 'NaN'", "i::text = '1'",
		"CASE WHEN i = 1 OR f = 2 THEN false ELSE i > 0 AND true END", "(i, f) > (1, 0)", "true = NOT i > 0", "true = NOT i IS NULL", "i < 9223372036854775807", "true", "NULL",
	}
)

// condition is made of comparisons that are all understood, unless puzzling.
func condition(r *rand.Rand, depth int, puzzling bool) string {
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	if depth > 0 && r.IntN(4) > 0 {
		text := condition(r, depth-1, puzzling) + pick(" AND ", " or ") + condition(r, depth-1, puzzling)
		if text = pick(text, "("+text+")"); puzzling {
			return pick("", "NOT ") + text
		}
		return text
	}
	if puzzling && r.IntN(2) == 0 {
		return pick(puzzles...)
	}
	c := r.IntN(len(names))
	name, a, b, op := names[c], pick(literals[c]...), pick(literals[c]...), pick("<", "<=", ">", ">=")
	return pick(name+op+a, a+" "+op+" "+name, name+" = "+a, "NOT "+name+" "+op+" "+a, name+" IS NULL", "NOT "+name+" IS NOT NULL", "NOT "+name+" != "+a,
		name+pick(" ", " NOT ")+"BETWEEN "+pick("", "SYMMETRIC ")+a+" AND "+b, name+" IN ("+a+", "+b+")")
}

func keysOf(row pgx.CollectableRow) ([]slrq.Key, error) {
	values, err := row.Values()
	keys := make([]slrq.Key, len(values))
	for i, value := range values {
		switch v := value.(type) {
		case int64:
			keys[i] = slrq.Int(v)
		case float64:
			keys[i] = slrq.Float(v)
		case string:
			keys[i] = slrq.Text(v)
		case time.Time:
			keys[i] = slrq.Time(v)
		}
	}
	return keys, err
}

// Boxes hold every row that PostgreSQL returns. Where all is understood they hold no
// other, but for text that is equal to an upper bound.
func TestBoxesAgainstPostgreSQL(t *testing.T) {
	url := pgtest.Database(t)
	pgtest.Exec(t, url, table)
	conn, r := pgtest.Connect(t, url+"&timezone=UTC"), rand.New(rand.NewPCG(1, 2))
	rows, _ := conn.Query(t.Context(), `SELECT i, f, s, "T" FROM t ORDER BY id`) // CollectRows has the error
	points, err := pgx.CollectRows(rows, keysOf)
	if err != nil || len(points) == 0 {
		t.Fatal(len(points), err)
	}
	for round := range 1500 {
		text := condition(r, 2, round%2 == 0)
		var passes []bool
		if err := conn.QueryRow(t.Context(), fmt.Sprintf("SELECT array_agg((%s) IS TRUE ORDER BY id) FROM t", text)).Scan(&passes); err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		boxes, err := sqlrewrite.Boxes(text, columns...)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		exact := round%2 == 1 && !strings.Contains(text, "(s)")
		for i, point := range points {
			if held := slices.ContainsFunc(boxes, func(b slrq.Box) bool { return b.Contains(point) }); held != passes[i] && (exact || passes[i]) {
				t.Errorf("%s\nrow %d: in a box = %v, but passes = %v", text, i+1, held, passes[i])
				break
			}
		}
	}
}

func TestWhatIsNoCondition(t *testing.T) {
	for _, text := range []string{"", "i >", "i = 1) OR (i = 2", "i = 1; SELECT 1", "i = 1 ORDER BY i", "i = 1 UNION SELECT", "i = 1, f = 2", "s = 'open"} {
		if _, err := sqlrewrite.Boxes(text, columns...); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
	if _, err := sqlrewrite.Boxes("i = 1", sqlrewrite.Column{Name: "i"}); err == nil {
		t.Error("a column with no type was accepted")
	}
}

// FuzzParse checks that any text is taken, and that what has no meaning rules no row out.
func FuzzParse(f *testing.F) {
	r := rand.New(rand.NewPCG(1, 2))
	for i := range 20 {
		f.Add(condition(r, 2, i%2 == 0))
	}
	f.Fuzz(func(t *testing.T, text string) {
		boxes := sqlrewrite.Parse(text).Boxes(1, func(int) ([]slrq.Box, bool) { return nil, false })
		if len(boxes) != 1 || boxes[0][0] != (slrq.Range{}) {
			t.Fatalf("with no comparison understood, the boxes are %v", boxes)
		}
		if boxes, err := sqlrewrite.Boxes(text, columns...); err == nil && len(boxes) > 256 {
			t.Fatalf("%d boxes", len(boxes))
		}
	})
}
