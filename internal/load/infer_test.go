package load

import (
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

func TestTypes(t *testing.T) {
	many := strings.Repeat("1\n", 5000)
	run(t, []fileCase{
		{name: "widths", file: "a,b,c\n2147483647,2147483648,9223372036854775808\n-2147483648,1,1\n",
			want: "a integer, b bigint, c numeric\n2147483647|2147483648|9223372036854775808\n-2147483648|1|1"},
		{name: "a late decimal", file: "a\n" + many + "0.1\n", want: "a numeric\n" + many + "0.1"},
		{name: "a late code", file: "a\n" + many + "007\n", want: "a text\n" + many + "007", note: `"007" on line 5002`},
		{name: "a late word", file: "a\n" + many + "tbd\n", want: "a text\n" + many + "tbd", note: "line 5002, column 1 (a)"},
		{name: "a word in a range column", file: "a\n1\n2\ntbd\n3\n", opts: Options{RangeColumns: []string{"A"}}, err: `line 4, column 1 (a): "tbd"…--null…--type a=text`},
		{name: "many words in a range column", file: "a\n1\nx\n", opts: Options{RangeColumns: []string{"a"}}, want: "a text\n1\nx", note: "10 comes before 9"},
		{name: "codes in a range column", file: "a\n1\n02\n", opts: Options{RangeColumns: []string{"a"}}, want: "a text\n1\n02"},
		{name: "null flag", file: "a,b\n1,x\n-,-\n", opts: Options{Nulls: []string{"-"}}, want: "a integer, b text\n1|x\n\\N|\\N"},
		{name: "missing values", file: "a,b,c\n1,None,NA\nNaN,NA,NA\n#DIV/0!,x,NA\n", want: "a integer, b text, c text\n1|None|NA\n\\N|NA|NA\n\\N|x|NA", note: "a: NULL for a missing value in 2 rows"},
		{name: "other types", file: "a,b,c\nTRUE,9:05 PM,123e4567-e89b-12d3-a456-426614174000\nfalse,1:20,\n",
			want: "a boolean, b time, c uuid\ntrue|21:05:00|123e4567-e89b-12d3-a456-426614174000\nfalse|01:20:00|\\N"},
		{name: "look-alikes", file: "a,b,c,d,e,f,g\n1,(212),1:20,inf,+15551234567,12E3,10.100.100.100\n",
			want: "a integer, b text, c text, d text, e text, f text, g text\n1|(212)|1:20|inf|+15551234567|12E3|10.100.100.100"},
		{name: "two currencies", file: "a\n$5\n€6\n", want: "a text\n$5\n€6", note: "another currency"},
		{name: "dates among timestamps", file: "a\n2026-03-04\n2026-03-04T05:06\n", want: "a timestamp\n2026-03-04 00:00:00\n2026-03-04 05:06:00"},
		{name: "offsets", file: "a\n2026-03-04 05:06+05:30\n", want: "a timestamptz\n2026-03-03 23:36:00Z"},
		{name: "no such day", file: "a\n2026-02-28\n2026-02-30\n", want: "a text\n2026-02-28\n2026-02-30", note: "line 3"},
		{name: "serial dates", file: "day\n46085\n", want: "day integer\n46085", note: "--type day=date"},
	})
}

func TestAmbiguity(t *testing.T) {
	paris, err := time.LoadLocation("Europe/Paris")
	must(t, err)
	zoned := "a\n2026-07-01 12:00Z\n"
	run(t, []fileCase{
		{name: "dates", file: "a\n03/04/2026\n05/06/2026\n", err: `line 2, column 1 (a): "03/04/2026"…--date-order dmy…--date-order mdy`},
		{name: "dates, settled", file: "a\n03/04/2026\n", opts: Options{DateOrder: value.MDY}, want: "a date\n2026-03-04"},
		{name: "dates that agree", file: "a\n03/03/2026\n", want: "a date\n2026-03-03"},
		{name: "dates beside plainer ones", file: "a,b\n03/04/2026,13/04/2026\n", err: "--date-order dmy…as b has…--date-order a=mdy"},
		{name: "dates between both orders", file: "a,b,c\n03/04/2026,13/04/2026,04/13/2026\n", err: "--date-order"},
		{name: "dates beside ISO ones", file: "a,b\n03/04/2026,2026-04-13\n", err: "--date-order"},
		{name: "both orders in a column", file: "a\n13/04/2026\n04/13/2026\n", opts: Options{RangeColumns: []string{"a"}}, err: "line 3"},
		{name: "against the flag", file: "a\n04/13/2026\n", opts: Options{DateOrder: value.DMY, RangeColumns: []string{"a"}}, err: "line 2"},
		{name: "century", file: "a\n3/14/26\n", err: "--first-year"},
		{name: "century, settled", file: "a\n3/14/26\n2/6/55\n", opts: Options{FirstYear: 1950}, want: "a date\n2026-03-14\n1955-02-06"},
		{name: "year first or last", file: "a\n24/01/31\n", opts: Options{FirstYear: 1950}, err: "--date-order ymd"},
		{name: "marks", file: "a;b\n1.234;x\n", err: `line 2, column 1 (a): "1.234"…--decimal`},
		{name: "marks, settled", file: "a;b\n1.234;x\n", opts: Options{Decimal: value.Comma}, want: "a integer, b text\n1234|x"},
		{name: "a point in a comma file", file: "a,b\n1.234,x\n", want: "a numeric, b text\n1.234|x"},
		{name: "a comma in a comma file", file: "a,b\n\"1,234\",x\n", err: "--decimal"},
		{name: "a point beside a quoted comma", file: "a,b\n1.234,\"1,5\"\n", err: "--decimal"},
		{name: "a list beside decimals", file: "a,b\n\"1,2\",1.5\n", err: "--type a=text"},
		{name: "some offsets", file: zoned + "2026-07-01 12:00\n", err: "line 3…--time-zone"},
		{name: "some offsets, settled", file: zoned + "2026-07-01 12:00\n", opts: Options{TimeZone: paris}, want: "a timestamptz\n2026-07-01 12:00:00Z\n2026-07-01 10:00:00Z"},
		{name: "the hour that comes twice", file: zoned + "2026-10-25 02:30\n", opts: Options{TimeZone: paris}, err: "line 3…twice"},
		{name: "the hour that never comes", file: zoned + "2026-03-29 02:30\n", opts: Options{TimeZone: paris}, err: "line 3…never"},
	})
}

func TestOverrides(t *testing.T) {
	run(t, []fileCase{
		{name: "text", file: "My Id\n12\nNA\n", opts: typed("my id", "TEXT"), want: "my_id text\n12\nNA"},
		{name: "integer", file: "a\n007\n12.0\n", opts: typed("a", "smallint"), want: "a smallint\n7\n12"},
		{name: "boolean", file: "a\nY\n0\n", opts: typed("a", "bool"), want: "a bool\ntrue\nfalse"},
		{name: "NaN is a float", file: "a\nnan\nNA\n", opts: typed("a", "double  precision"), want: "a double precision\nNaN\n\\N"},
		{name: "day numbers", file: "a\n46085.5\n20260304\n", opts: typed("a", "timestamp"), want: "a timestamp\n2026-03-04 12:00:00\n2026-03-04 00:00:00"},
		{name: "another type", file: "a,b\n10.0.0.1,1\n,2\n", opts: typed("a", "inet"), want: "a inet, b integer\n10.0.0.1|1\n\\N|2"},
		{name: "still ambiguous", file: "a\n03/04/2026\n", opts: typed("a", "date"), err: "--date-order"},
		{name: "other bases", file: "a\n0x1F\n-0o17\n0b_101\n1_000\n", opts: typed("a", "int"), want: "a int\n31\n-15\n5\n1000"},
		{name: "a word for a date", file: "a\n2026-03-04\ntbd\n", opts: typed("a", "date"), err: "line 3…--null tbd"},
		{name: "left to the server", file: "a,b\n0044-03-15 12:00+01 BC,1\n", opts: typed("a", "timestamptz"), want: "a timestamptz, b integer\n0044-03-15 12:00+01 BC|1", note: "left to PostgreSQL"},
		{name: "left, in no order", file: "a,b\n3 4 2026,1\n", opts: typed("a", "date"), err: "--date-order"},
		{name: "left, in no zone", file: "a,b\n0044-03-15 12:00 BC,1\n", opts: typed("a", "timestamptz"), err: "--time-zone"},
		{name: "left, with a zone to drop", file: "a,b\n10:00+01,1\n", opts: typed("a", "time"), err: "--round"},
		{name: "a bad value", file: "a,b\nx,1\ny,one\n", opts: typed("b", "integer"), err: `line 3, column 2 (b): "one" is not`},
		{name: "too large", file: "a\n32768\n", opts: typed("a", "smallint"), err: "out of range"},
		{name: "a fraction", file: "a\n1.5\n", opts: typed("a", "integer"), err: "rounding"},
		{name: "more decimals", file: "a\n1.230\n1.2345\n", opts: typed("a", "numeric(9, 2)"), err: "line 3…rounding"},
		{name: "finer time", file: "a\n10:00:00.5\n", opts: typed("a", "time(0)"), err: "rounding"},
		{name: "a time in a date", file: "a\n2026-03-04 05:06\n", opts: typed("a", "date"), err: "rounding"},
		{name: "an offset to drop", file: "a\n2026-03-04 05:06+01\n", opts: typed("a", "timestamp"), err: "--time-zone"},
		{name: "more than a type", file: "a\n1\n", opts: typed("a", "text default 'x'"), err: "not the name of a type"},
		{name: "no such column", file: "a,b\n1,2\n", opts: typed("c", "text"), err: `no column "c"…a, b`},
		{name: "a range column twice", file: "A b\n1\n", opts: Options{RangeColumns: []string{"a B", "A_B"}}, err: "twice"},
	})
}
