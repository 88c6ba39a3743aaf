package load

import (
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

func sample(t testing.TB, name string) string {
	content, err := os.ReadFile("testdata/" + name)
	must(t, err)
	return string(content)
}

func TestSampleFiles(t *testing.T) {
	cases := []fileCase{
		{name: "notes_above.csv", note: "header is on line 3", want: `item text, bin text, count integer, price numeric, counted date
bolt|A1|40|0.50|2026-01-05
nut|A2|90|0.20|2026-01-05
washer|B1|75|0.10|2026-01-06
pin|B2|12|0.80|2026-01-06`},
		{name: "preamble.csv", want: "date date, text text, amount numeric\n2026-01-05|Rent|-700.00\n2026-01-06|Pay|1200.00\n2026-01-07|Fee|-2.50"},
		{name: "dictcrc.parquet", err: `damaged…"amount"…checksum`},
		{name: "nullpage.parquet", want: "id integer, discount double precision\n1|\\N\n2|\\N\n3|\\N"},
		{name: "float16.parquet", want: "id integer, score real\n1|1.5\n2|-2\n3|0.25"},
		{name: "duckdb.parquet", opts: Options{SkipColumns: []string{"list"}},
			want: "u bigint, span interval, since timestamp\n4294967295|14 mons 2 days 00:00:00|-infinity\n0|14 mons 2 days 25:00:00|\\N"},
		{name: "textcells.xlsx", want: "id integer, section text\n1|1.1\n2|1.10\n3|2.0"},
		{name: "percent.csv", want: "id integer, share numeric\n1|0.125\n2|0.07\n3|1", note: "percentage"},
		{name: "backslash.csv", want: "id integer, item text\n1|pipe 3\" wide\n2|bolt, short", note: "backslash"},
		{name: "stamps.csv", want: "id integer, at timestamptz\n1|2026-01-05 09:00:00Z\n2|2026-07-06 09:30:00Z"},
		{name: "midnight.xlsx", want: "id integer, ends time\n1|12:00:00\n2|24:00:00\n3|06:00:00\n4|18:00:00"},
		{name: "rownames.csv", want: "column_1 integer, len numeric, kind text\n1|5.1|a\n2|4.9|b\n3|4.7|c"},
		{name: "years.csv", want: "region text, _2000 integer, _2010 integer, _2020 integer\nNorth|15|25|35\nSouth|45|55|65"},
		{name: "excelzip.csv", want: "id integer, zip text\n1|01234\n2|04567"},
	}
	for i := range cases {
		cases[i].file = sample(t, cases[i].name)
	}
	run(t, cases)
}

func TestWhatStandsAboveTheHeader(t *testing.T) {
	const body, table = "Item,Count,Price\nbolt,40,0.5\nnut,90,0.2\npin,12,0.8\n", "item text, count integer, price numeric\nbolt|40|0.5\nnut|90|0.2\npin|12|0.8"
	run(t, []fileCase{
		{name: "details with data", file: "Printed,2026-01-05\nPages,3\n" + body, want: table},
		{name: "details as full as the header", file: "By,Ann,stores\nShift,late,\n" + body, err: "--header-line 1 or --header-line 3"},
		{name: "details with figures in place", file: "Account,No,Balance\nCurrent,12,3.50\n" + body, err: "--header-line 3"},
		{name: "details with a figure at the end", file: "Station,Oslo,94\n" + body, err: "--header-line 2"},
		{name: "a figure over the one column of data", file: "Report,Q1,x\nYear,,2026\nName,City,Score\nAnn,Rome,1\nBob,Oslo,2\n", err: "--header-line 3"},
		{name: "a wider note", file: "a,b,c,d,e\n" + body, err: "--header-line 2"},
		{name: "one column of data", file: "Account,Current\nName,Score\nAnn,1\nBob,2\n", err: "--header-line 2"},
		{name: "over text alone", file: "By,Ann,stores,\nItem,Bin,Who,Why\na,b,c,d\ne,f,g,h\n", err: "--header-line 2"},
		{name: "over years", file: "Source,census,\nregion,2020,2010\nNorth,1,2\nSouth,3,4\n", want: "region text, _2020 integer, _2010 integer\nNorth|1|2\nSouth|3|4"},
		{name: "in a worksheet", file: workbook(t, nil, []any{"Checked by", "stores", "audit"}, []any{"Shift", "late"},
			[]any{"Item", "Bin", "Count", "Price"}, []any{"bolt", "A1", 40, 0.5}, []any{"nut", "A2", 90, 0.2}),
			want: "item text, bin text, count integer, price numeric\nbolt|A1|40|0.5\nnut|A2|90|0.2"},
		{name: "a stray quote above a named line", file: "\"Best\" stock\n" + body, opts: from(source.Options{HeaderLine: 2}), want: table},
		{name: "a row of the same word is data", file: "a,b,c\nx,1,2\ny,tbd,tbd\nz,3,4\nw,5,6\n", want: "a text, b text, c text\nx|1|2\ny|tbd|tbd\nz|3|4\nw|5|6"},
		{name: "a stray word is data", file: "a,b\nx,1\ny,absent\nz,3\nw,5\n", want: "a text, b text\nx|1\ny|absent\nz|3\nw|5"},
	})
}

func TestHeadersOfPeriods(t *testing.T) {
	run(t, []fileCase{
		{name: "falling", file: "r,2020,2010,2000\nx,1,2,3\n", want: "r text, _2020 integer, _2010 integer, _2000 integer\nx|1|2|3"},
		{name: "uneven", file: "r,1990,2015\nx,1.5,2\n", want: "r text, _1990 numeric, _2015 integer\nx|1.5|2", note: "years"},
		{name: "no word", file: "2024,2025\n1,2\n", want: "_2024 integer, _2025 integer\n1|2"},
		{name: "dates", file: "r,2026-01-31,2026-02-28\nx,1,2\n", want: "r text, _2026_01_31 integer, _2026_02_28 integer\nx|1|2"},
		{name: "in a worksheet", file: workbook(t, nil, []any{"r", 2010, 2000}, []any{"x", 1, 2}), want: "r text, _2010 integer, _2000 integer\nx|1|2"},
		{name: "years over years", file: "Ann,2019,2020\nBob,2018,2021\n", err: "--no-header"},
		{name: "figures near years", file: "North,1950,2100\nSouth,2500,1700\n", err: "--no-header"},
		{name: "dates over words", file: "n,a,b\nx,2026-01-31,2026-02-28\ny,tbd,tbd\n", want: "n text, a text, b text\nx|2026-01-31|2026-02-28\ny|tbd|tbd"},
		{name: "dates over dates", file: "x,2026-01-31,2026-02-28\ny,2026-03-31,2026-04-30\n", err: "--no-header"},
	})
}

func TestRowNames(t *testing.T) {
	run(t, []fileCase{
		{name: "with spaces", file: "\"len\" \"kind\"\n\"Fiat 128\" 5.1 \"a \\\"b\\\"\"\n\"Volvo\" 4.9 NA\n", want: "column_1 text, len numeric, kind text\nFiat 128|5.1|a \"b\"\nVolvo|4.9|NA"},
		{name: "with tabs, and only text", file: "\"a\"\t\"b\"\n\"1\"\t\"x\"\t\"y\"\n\"2\"\t\"z\"\t\"w\"\n", want: "column_1 integer, a text, b text\n1|x|y\n2|z|w"},
		{name: "one named column", file: "\"len\"\n\"1\",5.1\n\"2\",4.9\n", want: "column_1 integer, len numeric\n1|5.1\n2|4.9"},
		{name: "one row", file: "\"a\";\"b\"\n\"1\";5,1;2\n", want: "column_1 integer, a numeric, b integer\n1|5.1|2"},
		{name: "a delimiter in each row", file: "id,name\n1,Doe, J.\n2,Roe, A.\n", err: "--row-names"},
	})
}

func TestTextThatLooksLikeNumbers(t *testing.T) {
	column := func(cells ...any) string {
		rows := [][]any{{"a"}}
		for _, cell := range cells {
			rows = append(rows, []any{cell})
		}
		return workbook(t, nil, rows...)
	}
	run(t, []fileCase{
		{name: "text cells", file: column("1.9", "1.10"), want: "a text\n1.9\n1.10", note: "--type a=numeric"},
		{name: "a text cell among numbers", file: column(1.1, 1.2, "1.10"), want: "a text\n1.1\n1.2\n1.10"},
		{name: "a whole number twice", file: column("1", "1.0"), want: "a text\n1\n1.0"},
		{name: "an exponent", file: column("1e3", "1000"), want: "a text\n1e3\n1000"},
		{name: "a sign", file: column("+1", "1"), want: "a text\n+1\n1"},
		{name: "numbers stored as text", file: column("12.50", "3.25", "7"), want: "a numeric\n12.50\n3.25\n7"},
		{name: "after an apostrophe", file: rawWorkbook(t, rawHeader+`<row><c><v>1</v></c><c t="s" s="2"><v>0</v></c></row>`, "<si><t>12</t></si>", "0"), want: "a integer, b text\n1|12"},
		{name: "in a range column", file: column("1.1", "1.10"), opts: by("a"), err: "--type a=numeric…--type a=text"},
		{name: "quoted among bare", file: "n,a\n1,\"1.1\"\n2,\"1.10\"\n", want: "n integer, a text\n1|1.1\n2|1.10"},
		{name: "bare", file: "a\n1.1\n1.10\n", want: "a numeric\n1.1\n1.10", note: "--type a=text"},
		{name: "formulas", file: "n,a\n1,=\"12345\"\n2,\"=\"\"2\"\"\"\n3,=\"\"\n", want: "n integer, a text\n1|12345\n2|2\n3|\\N"},
		{name: "formulas throughout", file: "=\"n\";=\"a\"\r\n=\"1\";=\"x;\"\"y\"\r\n", want: "n integer, a text\n1|x;\"y"},
		{name: "other formulas", file: "n,a\n1,=\"x\"&B1\n2,=1+1\n", want: "n integer, a text\n1|=\"x\"&B1\n2|=1+1"},
	})
}

func TestUnits(t *testing.T) {
	run(t, []fileCase{
		{name: "percentages with commas", file: "a;b\n12,5 %;x\n-3%;y\n0;z\nNA;w\n", want: "a numeric, b text\n0.125|x\n-0.03|y\n0|z\n\\N|w"},
		{name: "whole shares", file: "a\n100%\n200%\n", want: "a numeric\n1\n2"},
		{name: "some without the sign", file: "a\n7%\n50\n", want: "a text\n7%\n50", note: "no percentage"},
		{name: "beside stored shares", file: workbook(t, nil, []any{"a"}, []any{formatted{0.125, 10}}, []any{"7%"}), want: "a numeric\n0.125\n0.07"},
		{name: "a currency's code", file: "a\n12.50 EUR\nEUR 3\n", want: "a numeric\n12.50\n3", note: "currency"},
		{name: "a course's code", file: "a\nCAD 101\nCAD 102\n", want: "a text\nCAD 101\nCAD 102"},
	})
}

func TestEscapes(t *testing.T) {
	late := "a,b\n" + strings.Repeat("1,x\n", 30000)
	run(t, []fileCase{
		{name: "late", file: late + `2,"3\" \\"`, want: "a integer, b text\n" + strings.Repeat("1|x\n", 30000) + `2|3" \\`},
		{name: "before a delimiter in quotes", file: "a,b\n1,\"3\\\", wide\"\n", want: "a integer, b text\n1|3\", wide"},
		{name: "at a value's end", file: "a;b\n1;\"3\\\"\"\n2;\"4\\\"\"\n", want: "a integer, b text\n1|3\"\n2|4\""},
		{name: "without quotes", file: "a,b\n1,x\\,y\n2,z\\\nw\n", want: "a integer, b text\n1|x,y\n2|z\\nw"},
		{name: "in UTF-16", file: encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "a\tb\n1\t\"3\\\" x\"\n"), want: "a integer, b text\n1|3\" x"},
		{name: "a path keeps its backslashes", file: "a,b\n\"C:\\\\x\\\",1\nD:\\,2\n", want: "a text, b integer\n" + `C:\\\\x\\|1` + "\n" + `D:\\|2`},
	})
}

func TestZonesAndMidnight(t *testing.T) {
	zone := func(name string) Options {
		place, err := time.LoadLocation(name)
		must(t, err)
		return Options{TimeZone: place}
	}
	run(t, []fileCase{
		{name: "without separators", file: "a,b\n20260105T100000+0100,20260105T1000\n", want: "a timestamptz, b timestamp\n2026-01-05 09:00:00Z|2026-01-05 10:00:00"},
		{name: "an abbreviation of many zones", file: "a\n2026-01-05 10:00 IST\n", err: "line 2…IST…--time-zone"},
		{name: "an unknown zone", file: "a\n2026-01-05 10:00 XYZ\n", want: "a text\n2026-01-05 10:00 XYZ", note: "cannot be read"},
		{name: "in India", file: "a\n2026-01-05 10:00 IST\n", opts: zone("Asia/Kolkata"), want: "a timestamptz\n2026-01-05 04:30:00Z"},
		{name: "in a zone that has no such name", file: "a\n2026-01-05 10:00 AST\n", opts: zone("Asia/Riyadh"), want: "a timestamptz\n2026-01-05 07:00:00Z"},
		{name: "in the wrong zone", file: "a\n2026-01-05 10:00 CST\n", opts: zone("Europe/Paris"), err: "CST"},
		{name: "the zone has the first word", file: "a\n2026-01-05 10:00 PST\n", opts: zone("Asia/Manila"), want: "a timestamptz\n2026-01-05 02:00:00Z"},
		{name: "the hour that comes twice", file: "a\n2026-10-25 02:30 CEST\n2026-10-25 02:30 CET\n", opts: zone("Europe/Paris"), want: "a timestamptz\n2026-10-25 00:30:00Z\n2026-10-25 01:30:00Z"},
		{name: "midnight", file: "a,b\n24:00,2026-01-31 24:00:00\n09:30,2026-01-05\n", want: "a time, b timestamp\n24:00:00|2026-02-01 00:00:00\n09:30:00|2026-01-05 00:00:00"},
		{name: "past midnight", file: "a\n09:30:00\n100:00:00\nNA\n", want: "a interval\n09:30:00\n100:00:00\n\\N"},
		{name: "spans", file: "a\n10:00-11:00\n", want: "a text\n10:00-11:00"},
	})
}

func TestAColumnTellsItsOwnMark(t *testing.T) {
	const file, table = "lat;price\n48.137;1,5\n", "lat numeric, price numeric\n48.137|1.5"
	run(t, []fileCase{
		{name: "beside commas", file: file, err: `"48.137"…--decimal lat=point`},
		{name: "beside points", file: "n;x\n1.200;11.5755\n", err: "--decimal n=comma"},
		{name: "in a worksheet", file: workbook(t, nil, []any{"lat", "price"}, []any{"48.137", "1,5"}), err: "--decimal lat=point"},
		{name: "for the column", file: file, opts: Options{Decimals: []Setting[value.Mark]{{"lat", value.Point}}}, want: table},
		{name: "for the file", file: file, opts: Options{Decimal: value.Point}, want: table},
	})
}

// The command's tests follow the advice that needs no range column.
func TestAdviceOnARangeColumn(t *testing.T) {
	with := func(o Options) Options { o.RangeColumns = []string{"a"}; return o }
	const word, share, money = "a\n1\n2\ntbd\n3\n", "a\n7%\n0.5\n", "a\n$5\n€6\n"
	run(t, []fileCase{
		{name: "a word", file: word, opts: by("a"), err: "--null tbd…--type a=text"},
		{name: "a word as NULL", file: word, opts: with(Options{Nulls: []string{"tbd"}}), want: "a integer\n1\n2\n\\N\n3"},
		{name: "a word as text", file: word, opts: with(typed("a", "text")), want: "a text\n1\n2\ntbd\n3"},
		{name: "shares", file: share, opts: by("a"), err: "--type a=numeric…--type a=text"},
		{name: "shares as numbers", file: share, opts: with(typed("a", "numeric")), want: "a numeric\n0.07\n0.5"},
		{name: "currencies", file: money, opts: by("a"), err: "give --type a=text"},
		{name: "currencies as text", file: money, opts: with(typed("a", "text")), want: "a text\n$5\n€6"},
	})
}

func TestChoosingColumns(t *testing.T) {
	const file = "A,B b,C\n1,03/04/2026,x\n"
	unsaved := rawWorkbook(t, rawHeader+`<row><c><v>1</v></c><c><f>A2</f></c><c><v>5</v></c></row>`, "", "0")
	run(t, []fileCase{
		{name: "some", file: file, opts: Options{Columns: []string{"c", "A"}}, want: "c text, a integer\nx|1"},
		{name: "all but some", file: file, opts: Options{SkipColumns: []string{"b B"}}, want: "a integer, c text\n1|x"},
		{name: "renamed", file: file, opts: Options{Columns: []string{"a", "c"}, Renames: []Setting[string]{{"a", "c"}, {"c", "a"}}}, want: "c integer, a text\n1|x"},
		{name: "renamed alike", file: "a,c\n1,2\n", opts: Options{Renames: []Setting[string]{{"a", "c"}}}, err: "two columns"},
		{name: "renamed badly", file: file, opts: Options{Renames: []Setting[string]{{"a", "x y"}}}, err: "needs no quotes"},
		{name: "none", file: "a\n1\n", opts: Options{SkipColumns: []string{"a"}}, err: "no columns"},
		{name: "unknown", file: file, opts: Options{Columns: []string{"d"}}, err: `--columns…"d"…a, b_b, c`},
		{name: "a skipped range column", file: file, opts: Options{SkipColumns: []string{"a"}, RangeColumns: []string{"a"}}, err: "--range-columns"},
		{name: "one of two alike", file: "Price ($),Price (€)\n1,2\n", opts: Options{Columns: []string{"Price (€)"}}, want: "price_2 integer\n2"},
		{name: "either of two alike", file: "Price ($),Price (€)\n1,2\n", opts: Options{Columns: []string{"price(€)"}}, err: "could be any"},
		{name: "a bad cell, and a late column", file: unsaved, opts: Options{Columns: []string{"a"}}, want: "a integer\n1"},
	})
}
