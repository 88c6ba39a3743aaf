package sqltest

import (
	"fmt"
	"slices"
	"strings"
)

// A table has an integer id and range columns.
type table struct {
	name    string
	columns []column
}

// A column's values are those at which a map to keys, or a cast, may go wrong.
// They compare with every column of their family without an error.
type column struct {
	name, sqlType, family string
	values                []string
	casts                 []string // suffixes that no value makes fail
	bounds                []string // expressions
}

func (c column) literal(value string) string { return "'" + value + "'::" + c.sqlType }

// printsAlike reports whether the type has min and max, and its equal values are the same.
func (c column) printsAlike() bool {
	return !slices.Contains(list("numeric|real|double precision|boolean|uuid"), c.sqlType)
}

func series(n int, value func(i int) string) (values []string) {
	for i := range n {
		values = append(values, value(i))
	}
	return values
}

func list(s string) []string { return strings.Split(s, "|") }

var (
	integerCasts = list("::bigint|::numeric|::real|::float8|::numeric(30,2)|::real::numeric|::float8::numeric|::numeric(30,-1)")
	timestamps   = list("-infinity|infinity|4000-01-01 00:00 BC|1999-12-31 23:59:59.999999|2000-01-01 00:00|2011-12-30 12:00|" +
		"2011-12-31 00:00|2026-03-08 02:30|2026-03-08 06:59:59.5|2026-03-08 23:59:59.6|2026-03-09 00:00|2026-11-01 01:30|2026-11-01 05:30|294000-01-01 00:00")
	timestampCasts = list("::date|::timestamp|::timestamptz|::timestamp(0)|::timestamptz(0)|::date::timestamptz|::timestamp::date")
	strs           = list("| |a|a |a\t|A|ab|b|B|Z|é|it''s|\\|{,}|" + strings.Repeat("x", 300) + "a|" + strings.Repeat("x", 300) + "b")
	stringCasts    = list(`::text|::varchar|::bpchar|::varchar(1)|::char(2)| COLLATE "C"|::name`)
)

var tables = []table{
	{"numbers", []column{
		{"i2", "smallint", "number", list("-32768|-1|0|1|2|3|32767"), integerCasts, nil},
		{"i4", "integer", "number", list("-2147483648|-2|0|1|5|16777216|16777217|16777219|2147483647"), integerCasts, list("1 + 1|-3|abs(-5)")},
		{"i8", "bigint", "number", list("-9223372036854775808|-9007199254740993|0|2|9007199254740992|9007199254740993|9007199254740995|" +
			"9223372036854775806|9223372036854775807"), integerCasts, nil},
		{"n", "numeric", "number", list("-Infinity|-1e30|-2.5|-0.5|0|0.00|1e-30|0.1|0.10000000000000000001|0.3|1|1.000|1.5|16777217|" +
			"9007199254740992.5|9007199254740993|9223372036854775807.5|1e30|Infinity|NaN"), list("::real|::float8|::real::float8|::float8::numeric"), list("0.99999999999999999999|5 / 2.0")},
		{"f4", "real", "number", list("-Infinity|-3e38|-0|0|1e-45|0.1|0.3|1|1.0000001|16777216|16777220|3e38|Infinity|NaN"), list("::float8|::numeric"), nil},
		{"f8", "double precision", "number", list("-Infinity|-1e300|-0|0|5e-324|0.1|0.3|0.30000000000000004|1|1.5|16777217|9007199254740992|" +
			"9223372036854775808|1e300|Infinity|NaN"), list("::numeric"), list("0.1::float8 + 0.2|1::float8 / 3")},
	}},
	{"instants", []column{
		{"d", "date", "instant", list("-infinity|infinity|4000-01-01 BC|1999-12-31|2000-01-01|2011-12-30|2026-03-08|2026-03-09|2026-11-01|2026-01-11|294000-01-01"),
			list("::timestamp|::timestamptz"), list("date '5000000-01-01'|current_date - 30000|to_date('08.03.2026', 'DD.MM.YYYY')")},
		{"ts", "timestamp", "instant", timestamps, timestampCasts, list("timestamptz '2026-03-09 00:00+00' AT TIME ZONE 'Asia/Tokyo'|localtimestamp + '500 years'")},
		{"tz", "timestamptz", "instant", timestamps, timestampCasts,
			list("now() - interval '500 years'|timestamptz '2026-03-09 02:30+00' - interval '1 day -3 hours'|date_trunc('day', timestamptz '2026-11-01 05:30+00')")},
		{"t", "time", "time", list("00:00|00:00:00.000001|11:59:59.5|12:00|23:59:59.999999|24:00"), list("::time(0)"), nil},
		{"b", "boolean", "boolean", list("true|false"), nil, nil},
		{"u", "uuid", "uuid", list("00000000-0000-0000-0000-000000000000|00000000-0000-0000-0000-000000000001|7fffffff-ffff-ffff-ffff-ffffffffffff|" +
			"80000000-0000-0000-0000-000000000000|ffffffff-ffff-ffff-ffff-ffffffffffff"), nil, nil},
	}},
	{"strings", []column{
		{"s", "text", "string", strs, stringCasts, []string{`'a' || 'b'`, `'b' COLLATE "C"`}},
		{"v", "varchar(400)", "string", strs, stringCasts, nil},
		{"c", "char(3)", "string", strs[:len(strs)-2], stringCasts, nil},
		{"w", "text", "word", strs, list(` COLLATE "und-x-icu"|::varchar COLLATE "und-x-icu"`), list(`'b' COLLATE "und-x-icu"|'A' COLLATE "und-x-icu"`)},
		{"m", "numeric(6,2)", "number", list("-2.5|-1.5|-0.5|-0.49|0|0.49|0.5|1.45|1.5|2.5|14.99|15"),
			list("::integer|::float8::integer|::real::smallint|::numeric(5,1)|::numeric(5,0)|::numeric(3,-1)|::bigint::real"), list("1|2|-3|0|10|1.5::real")},
	}},
}

// hours lie around the turn of a year, and the changes of New York's clocks.
var hours = series(216, func(i int) string {
	return fmt.Sprintf("%s %02d:30", list("2025-12-30|2025-12-31|2026-01-01|2026-01-02|2026-03-08|2026-03-09|2026-10-31|2026-11-01|2027-01-01")[i/24], i%24)
})

// orders has a primary key, several indexes, many leaves, and enough bytes for several batches.
var orders = table{"orders", []column{
	{"qty", "integer", "number", series(40, func(i int) string { return fmt.Sprint(i*i - 9) }), integerCasts, nil},
	{"price", "numeric(8,2)", "number", series(400, func(i int) string { return fmt.Sprint(float64(i*7) / 4) }), list("::integer|::float8"), nil},
	{"placed", "timestamptz", "instant", hours, timestampCasts, nil},
	{"due", "timestamp", "instant", hours, timestampCasts, nil},
	{"code", "text", "string", series(90, func(i int) string { return fmt.Sprint("c", i) }), nil, nil},
}}

const orderRows = 1200

// stock has three keys. Some of their values are equal but look different, and some
// differ only past the bytes that an index sees.
var stock = table{"stock", []column{
	{"bin", "integer", "number", list("0|1|2|3|4|5"), integerCasts, nil},
	{"n", "numeric", "number", list("0|0.0|1|1.0|1.00|2|2.5|3|1e30|1000000000000000000000000000001|NaN"), nil, nil},
	{"code", "text", "string", slices.Concat(strs, series(30, func(i int) string { return fmt.Sprint(strings.Repeat("y", 70), i) })), nil, nil},
	{"held", "integer", "number", list("0|1|2|5|10|50"), integerCasts, nil},
}}

// Edges returns, for each column of [Generator.Setup]'s tables, a query for each
// of its values, by turns with each comparison, and one for NULL.
func Edges() []Case {
	var cases []Case
	for _, t := range tables {
		for _, c := range t.columns {
			query := "SELECT id, " + c.name + " FROM " + t.name + " WHERE " + c.name
			cases = append(cases, Case{c.sqlType, query + " IS NULL"})
			for i, value := range c.values {
				cases = append(cases, Case{c.sqlType, query + list(" = | >= | = | <= ")[i%4] + c.literal(value)})
			}
		}
	}
	return cases
}
