package sql

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func TestRangeColumnTypes(t *testing.T) {
	_, p := generated(t, *seed)
	want := searches{index: 1}
	if *oblivious { // the tables are too small for private retrieval
		want = searches{scan: 1}
	}
	for _, c := range sqltest.Edges() {
		if n := searchesOf(t, func() { p.run(c.SQL) }); n != want {
			t.Errorf("%.100s: %+v searches", c.SQL, n)
		}
	}
}

var otherTypes = [][2]string{
	{"bytea", `\x00ff5c`}, {"json", `{"a":  [1, "é"], "a": 2}`}, {"jsonb", `{"b": 1.50, "a": null}`}, {"jsonpath", "$.a[*] ? (@ > 1)"},
	{"interval", "1 mon -30 days 00:00:00.5"}, {"interval day", "3"}, {"timetz", "12:00+05:30"}, {"timestamptz(2)", "2026-01-01 00:00:00.126+00"},
	{"money", "-1234.56"}, {"numeric", "1.2300e-30"}, {"numeric(5,-2)", "12345"}, {"float8", "-0"}, {"oid", "4294967295"},
	{"inet", "::ffff:1.2.3.4/120"}, {"cidr", "10.0.0.0/8"}, {"macaddr", "08:00:2b:01:02:03"}, {"macaddr8", "08:00:2b:01:02:03:04:05"},
	{"bit(3)", "101"}, {"varbit(9)", "1"}, {`"char"`, "x"}, {"name", "n"}, {"char(4)", "a"}, {`text COLLATE "und-x-icu"`, "tab\t \"quote\", \\N\r\n"},
	{"point", "(1.5,NaN)"}, {"line", "{1,2,3}"}, {"lseg", "(0,0),(1,1)"}, {"box", "(0,0),(1,1)"}, {"path", "[(0,0),(1,1)]"},
	{"polygon", "(0,0),(1,1),(1,0)"}, {"circle", "<(0,0),2>"}, {"tsvector", "a:1A b"}, {"tsquery", "a & !b"}, {"pg_lsn", "16/B374D848"},
	{"int4range", "empty"}, {"tstzrange", "[2026-01-01,)"}, {"nummultirange", "{[1,2),[3,4]}"},
	{"integer[]", "[0:1][2:3]={{1,NULL},{3,4}}"}, {"text[]", `{"",NULL,"NULL"}`}, {"varchar(2)[]", "{}"}, {"box[]", "{(0,0),(1,1);(2,2),(3,3)}"},
	{"text", strings.Repeat("long ", 20000)},
}

func TestOtherColumnTypes(t *testing.T) {
	var columns, values []string
	for i, c := range otherTypes {
		columns, values = append(columns, fmt.Sprintf("c%d %s", i, c[0])), append(values, "'"+c[1]+"'")
	}
	p := inSchema(t)
	p.must("CREATE TABLE t (k integer, " + strings.Join(columns, ", ") + ") USING slrq WITH (range_columns = 'k')")
	p.run("INSERT INTO t VALUES (1, "+strings.Join(values, ", ")+") RETURNING *", "INSERT INTO t VALUES (2)",
		"UPDATE t SET k = k + 10", "INSERT INTO t SELECT * FROM t",
		"CREATE TABLE u USING slrq WITH (range_columns = 'k') AS TABLE t", "SELECT u FROM u", "SELECT c22 < 'TAC', pg_collation_for(c22) FROM u")
	p.same(extended("SELECT * FROM t WHERE k > 5", binaryFormat)...)
	for _, format := range []string{"text", "csv", "binary"} {
		options := " (FORMAT " + format + ")"
		p.run("COPY (SELECT * FROM t ORDER BY k) TO STDOUT" + options)
		p.same(copyIn("COPY u FROM STDIN"+options, p.plain.copied("COPY t TO STDOUT"+options))...)
	}
	p.run("SET DateStyle = German; SET IntervalStyle = sql_standard; SET bytea_output = escape", "TABLE u")
}

// The two commands wait for each other, whichever comes first.
func TestATypeChangeFindsAColumnThatIsBeingAdded(t *testing.T) {
	sessions := [2]*session{inSchema(t).proxy, open(t, product.DSN)}
	sessions[1].must("SET search_path = " + schemaOf(t))
	const rename = "ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'"
	for _, add := range []string{
		"CREATE TABLE t USING slrq AS SELECT enum_range(NULL::mood) AS m",
		"ALTER TABLE old ADD m mood[]; UPDATE old SET m = enum_range(NULL::mood); CREATE VIEW t AS TABLE old",
	} {
		for _, order := range [][2]string{{add, rename}, {rename, add}} {
			sessions[0].must("CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE old USING slrq AS SELECT", "BEGIN", order[0])
			sessions[1].start(order[1])
			sessions[0].must("COMMIT")
			sessions[1].play(ready)
			if got := sessions[0].must("SELECT m FROM t"); got != "{fine}" {
				t.Errorf("after %q, the table has %s", order, got)
			}
			sessions[0].must("DROP TABLE old CASCADE; DROP TABLE IF EXISTS t; DROP TYPE mood")
		}
	}
}
