package planner

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// A columnType gives the values of a column by an expression of n, and some extreme values.
type columnType struct {
	name, value string
	extremes    []string
	// others are the types whose values the column is compared with.
	others []string
}

var columnTypes = []columnType{
	{"smallint", "n % 900", []string{"-32768", "32767"}, []string{"bigint", "numeric", "real"}},
	{"bigint", "9007199254740000 + n", []string{"9223372036854775807", "-1"}, []string{"numeric", "float8"}},
	{"numeric", "1 + n % 7 + n * 1e-25", []string{"NaN", "Infinity", "-0"}, []string{"float8"}},
	{"real", "n / 7.0", []string{"NaN", "-Infinity", "-0"}, []string{"float8"}},
	{"amount", "n / 3", []string{"0"}, []string{"numeric"}},
	{"date", "date '2026-01-01' + n / 2", []string{"infinity", "-infinity"}, []string{"timestamp", "timestamptz"}},
	{"timestamp", "timestamp '2026-03-01' + n * interval '17 minutes'", []string{"infinity"}, []string{"date", "timestamptz"}},
	{"timestamptz", "timestamptz '2026-10-20' + n * interval '17 minutes'", []string{"-infinity"}, []string{"date", "timestamp"}},
	{"time", "time '00:00' + n * interval '20 seconds'", []string{"24:00"}, nil},
	{"boolean", "n % 3 = 0", nil, nil},
	{"uuid", "md5(n::text)", nil, nil},
	{`text COLLATE "C"`, "repeat('é', n % 2 * 200) || n", []string{""}, []string{"varchar", "name"}},
	{`varchar COLLATE "C"`, "n % 500 || repeat(' ', n % 3)", []string{""}, []string{"text", "bpchar"}},
	{`char(6) COLLATE "C"`, "n % 500 || repeat(chr(9), n % 2)", []string{""}, []string{"text", "varchar"}},
}

// Random comparisons, joins and orders are right for each type that can be indexed.
func TestTypes(t *testing.T) {
	const rows = 3000
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	for _, c := range columnTypes {
		base, _, _ := strings.Cut(c.name, " ")
		t.Run(base, func(t *testing.T) {
			p := newPair(t)
			p.must("SET TIME ZONE 'America/New_York'", "CREATE DOMAIN amount AS integer CHECK (VALUE >= 0)",
				"CREATE TABLE t (id int, v "+c.name+")", "CREATE TABLE probes (id int, v "+c.name+") USING heap",
				fmt.Sprintf("INSERT INTO t SELECT n, CASE WHEN n %% 101 > 0 THEN (%s)::%s END FROM generate_series(1, %d) n", c.value, base, rows))
			for i, extreme := range c.extremes {
				p.must(fmt.Sprintf("INSERT INTO t VALUES (%d, '%s')", -i, extreme))
			}
			p.must("INSERT INTO probes SELECT * FROM t WHERE id <= 0 OR id % 333 = 0 OR id = 101")
			p.encrypted.must("CREATE INDEX ON t (v)", "ANALYZE t, probes", "SET slrq.strategy = 'fetch'")
			ids := strings.Fields(p.plain.must("SELECT id FROM probes"))
			for range 25 {
				cast := "::" + pick(append(c.others, base)...)
				bound := "(SELECT v" + cast + " FROM probes WHERE id = " + pick(ids...) + ")"
				operator := pick("=", "<", "<=", ">", ">=", "IS NOT DISTINCT FROM")
				column := pick("t.v", "t.v", "t.v"+cast)
				order := fmt.Sprintf("ORDER BY v %s NULLS %s, id LIMIT %d", pick("ASC", "DESC"), pick("FIRST", "LAST"), 1+random.IntN(40))
				p.same("SELECT count(*), sum(id) FROM t WHERE "+column+" "+operator+" "+bound,
					"SELECT count(*), sum(t.id) FROM probes p JOIN t ON p.v"+cast+" "+operator+" "+column,
					"SELECT id FROM t WHERE "+pick("true", "id % 37 > 35", column+" "+operator+" "+bound)+" "+order)
			}
		})
	}
}
