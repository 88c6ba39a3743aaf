package load

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

const (
	cleanFile = `Zip Code,Name,Day,Amount,Units
00501,José,2026-01-15,1234567.50,1200
10001,None,2026-02-03,-2500.25,NA
02134,,2026-12-25,0.10,7
`
	cleanTable = `zip_code text, name text, day date, amount numeric, units integer
00501|José|2026-01-15|1234567.50|1200
10001|None|2026-02-03|-2500.25|\N
02134|\N|2026-12-25|0.10|7`
)

func encode(t testing.TB, e encoding.Encoding, s string) string {
	out, err := e.NewEncoder().String(s)
	must(t, err)
	return out
}

// savedForms returns the clean file as people save it.
func savedForms(t testing.TB) map[string]string {
	with := func(oldNew ...string) string { return strings.NewReplacer(oldNew...).Replace(cleanFile) }
	dates := func(a, b, c string) string { return with("2026-01-15", a, "2026-02-03", b, "2026-12-25", c) }
	return map[string]string{
		"clean":                  cleanFile,
		"gzip":                   gzipped(t, cleanFile),
		"byte-order mark":        "\ufeff" + cleanFile,
		"mark before a quote":    "\ufeff" + with("Zip Code", `"Zip Code"`),
		"UTF-16 with tabs":       encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), with(",", "\t", "\n", "\r\n")),
		"UTF-16 big-endian":      encode(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), cleanFile),
		"UTF-16 with no mark":    encode(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), cleanFile),
		"UTF-32":                 encode(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), cleanFile),
		"Windows-1252":           encode(t, charmap.Windows1252, cleanFile),
		"accents apart":          with("é", "e\u0301"),
		"CRLF":                   with("\n", "\r\n"),
		"CR":                     with("\n", "\r"),
		"mixed line ends":        with("Units\n", "Units\r\n", "NA\n", "NA\r"),
		"no last line end":       strings.TrimSpace(cleanFile),
		"Ctrl-Z":                 cleanFile + "\x1a",
		"pipes":                  with(",", "|"),
		"decimal commas":         with(",", ";", ".", ","),
		"thousands points":       with("1234567.50", "1.234.567,50", "2500.25", "2.500,25", ",", ";", ".", ","),
		"thousands spaces":       with("1234567.50", "1\u00a0234\u00a0567,50", "1200", "1 200", ",", ";", ".", ","),
		"thousands commas":       with("1234567.50", `"1,234,567.50"`),
		"accounting":             with("1234567.50", "$1234567.50", "-2500.25", "($2500.25)"),
		"exponents":              with("1200", "1.2E+03", "0.10", "1.0e-1"),
		"day first":              dates("15/01/2026", "03/02/2026", "25/12/2026"),
		"month first":            dates("1/15/2026", "2/3/2026", "12/25/2026"),
		"dotted dates":           dates("15.01.2026", "03.02.2026", "25.12.2026"),
		"month names":            dates("15 Jan 2026", `"Feb 3, 2026"`, "25-DEC-2026"),
		"stray spaces":           with(",", " ,\u00a0 ", "\n", " \n"),
		"spaces around quotes":   with("José", ` "José" `),
		"every field quoted":     `"` + strings.TrimSuffix(with(",", `","`, "\n", "\"\n\"", "José", " José "), `"`),
		"empty rows":             "\n" + with("1200\n", "1200\n\n  \n,,,,\n") + ",,,,\n\n",
		"title":                  "Sales report\n" + cleanFile,
		"padded title":           "Sales report,,,,\n,,,,\n" + cleanFile,
		"title with a comma":     "Sales, 2026\n" + with(",", ";", ".", ","),
		"comments":               "# Exported: 2026-01-26\n# By: a, b, c, d, e\n" + cleanFile,
		"details":                "Client,Acme,Ltd\nRegion,North,\n\n" + cleanFile,
		"group names":            "Where,Who,,Values,\n" + cleanFile,
		"sep line":               "sep=;\n" + with(",", ";"),
		"spare delimiter":        with("\n", ",\n"),
		"spare in rows alone":    strings.Replace(with("\n", ",\n"), ",\n", "\n", 1),
		"spare in header alone":  with("Units", "Units,"),
		"margin":                 "," + strings.TrimSuffix(with("\n", "\n,"), ","),
		"header in another case": with("Zip Code", "ZIP-CODE", "Name", "name "),
	}
}

func TestSavedFormsGiveTheSameTable(t *testing.T) {
	var cases []fileCase
	for name, file := range savedForms(t) {
		cases = append(cases, fileCase{name: name, file: file, want: cleanTable})
	}
	run(t, cases)
}

func from(o source.Options) Options { return Options{Source: o} }

func TestEncodings(t *testing.T) {
	russian := encode(t, charmap.Windows1251, "a,b\n1,Москва\n")
	run(t, []fileCase{
		{name: "late Windows-1252", file: "a\n" + strings.Repeat("x\n", 50000) + "\x80 caf\xe9\n",
			want: "a text\n" + strings.Repeat("x\n", 50000) + "€ café", note: `line 50002`},
		{name: "Cyrillic", file: russian, err: "line 2…--encoding"},
		{name: "Cyrillic, named", file: russian, opts: from(source.Options{Encoding: "cp1251"}), want: "a integer, b text\n1|Москва"},
		{name: "Polish", file: encode(t, charmap.Windows1250, "a\nBiałystok\n"), err: "--encoding"},
		{name: "Mac Roman", file: encode(t, charmap.Macintosh, "a\nMontréal\n"), err: "--encoding"},
		{name: "Shift JIS", file: encode(t, japanese.ShiftJIS, "a\n表示\n"), err: "--encoding"},
		{name: "mixed", file: "a\nJosé\nZo\xeb\n", err: "UTF-8 on line 2…line 3"},
		{name: "marked, and not so", file: "\ufeffa,b\n1,Zo\xeb\n", err: "line 2, column 2…not valid UTF-8"},
		{name: "half a UTF-16 pair", file: "\xff\xfea\x00\n\x00\x00\xd8x\x00", err: "line 2…not valid UTF-16"},
		{name: "unknown", file: "a\n", opts: from(source.Options{Encoding: "klingon"}), err: "not known"},
		{name: "NUL", file: "a,b\n1,x\x00y\n", err: "line 2, column 2 (b)…NUL"},
		{name: "cut gzip", file: gzipped(t, cleanFile)[:90], err: "cut short"},
		{name: "xls", file: "\xd0\xcf\x11\xe0\xa1\xb1", err: "save it as .xlsx"},
		{name: "JSON", file: `[{"a":1,"b":2}]`, err: "JSON"},
		{name: "empty", file: "\n \n", err: "empty"},
	})
}

func TestFields(t *testing.T) {
	ditto := "a\tb\n1\t\"\n2\t\"\n"
	run(t, []fileCase{
		{name: "quotes", file: "a,b\n1,\"x, \"\"y\"\"\r\nz\\\"\n2,5\" disk\n", want: "a integer, b text\n" + `1|x, "y"\r\nz\\` + "\n2|5\" disk"},
		{name: "needless quotes keep a value", file: "a,b\n1,\"\"\n2,\n3,\" x \"\n", want: "a integer, b text\n1|\n2|\\N\n3| x "},
		{name: "verbatim", file: "a,b\n1, e\u0301 \n", opts: Options{Verbatim: true}, want: "a integer, b text\n1| e\u0301 "},
		{name: "COPY's own marks", file: "a\n\\.\n\\N\n", want: "a text\n\\\\.\n\\\\N"},
		{name: "one column of decimal commas", file: "price\n23,82\n1,5\n", want: "price numeric\n23.82\n1.5"},
		{name: "one column with an empty value", file: "n\n1\n\"\"\n2\n", want: "n integer\n1\n\\N\n2"},
		{name: "one column with an empty line", file: "n\n1\n\n2\n", want: "n integer\n1\n2", note: "empty lines were dropped"},
		{name: "commas in semicolon fields", file: "a;b\n1;x, y\n2;z, w\n", want: "a integer, b text\n1|x, y\n2|z, w"},
		{name: "two delimiters", file: "a,x;b\n1,5;x\n", err: "--delimiter"},
		{name: "unclosed quote", file: "a,b\n1,x\n2,\"y\n3,z\n", err: "line 3, column 2…never closed"},
		{name: "quote that would swallow a row", file: "a,b\n1,\"x\n2,\"y\"\n", err: "line 2, column 2…line 3"},
		{name: "ditto marks", file: ditto, err: "line 2, column 2…--no-quotes"},
		{name: "ditto marks, settled", file: ditto, opts: from(source.Options{NoQuotes: true}), want: "a integer, b text\n1|\"\n2|\""},
		{name: "short row", file: "a,b,c\n1,\"x\ny\",3\n4,5\n6,7,8\n", err: "line 4, column 3 is missing"},
		{name: "shifted row", file: "a,b,c\nx,1,\ny,1,234,\nz,2,\n", err: "line 3, column 4 is one too many"},
		{name: "short header", file: "a,b\nx,y,z\nu,v,w\n", err: "--header-line 2"},
	})
}

func TestHeadersAndStrayRows(t *testing.T) {
	totals := "a,b,c\nx,1,2\ny,3,4\nTotal,4,6\n"
	run(t, []fileCase{
		{name: "only a header", file: "a,b\n", want: "a text, b text"},
		{name: "no header", file: "Bob,1\nAnn,3\n", err: "line 1 looks like data…--no-header"},
		{name: "no header, and a missing value", file: "Bob,NA\nAnn,3\n", err: "--no-header"},
		{name: "no header, settled", file: "Bob,1\n", opts: from(source.Options{NoHeader: true}), want: "column_1 text, column_2 integer\nBob|1"},
		{name: "years", file: "land,2019,2020\nx,1,2\n", want: "land text, _2019 integer, _2020 integer\nx|1|2"},
		{name: "nameless index", file: ",v\n0,x\n1,y\n", want: "column_1 integer, v text\n0|x\n1|y"},
		{name: "title over text", file: "Staff\n\na,b\nx,y\n", want: "a text, b text\nx|y", note: "header is on line 3"},
		{name: "title or one column", file: "name\nDoe, John\nRoe, Ann\n", err: "line 1 or line 2…--header-line"},
		{name: "details as wide as the table", file: "Client,Acme\nBy,Ann\n\nk,n\nx,1\ny,2\n", err: "line 1 or line 4"},
		{name: "header line", file: "Client,Acme\nk,n\nx,1\n", opts: from(source.Options{HeaderLine: 2}), want: "k text, n integer\nx|1"},
		{name: "header line past the end", file: "a\n1\n", opts: from(source.Options{HeaderLine: 9}), err: "--header-line 9"},
		{name: "units", file: "a,b,c\n,kg,-\nx,1,2\n", err: "line 2…--skip-lines 2"},
		{name: "units, all dashes", file: "a,b,c\n,-,-\nx,1,2\n", err: "line 2…units"},
		{name: "totals", file: totals, err: "line 4…totals…--skip-lines 4-"},
		{name: "totals, left out", file: totals, opts: from(source.Options{SkipLines: source.Lines{{4, 9}}}), want: "a text, b integer, c integer\nx|1|2\ny|3|4"},
		{name: "totals, kept", file: totals, opts: from(source.Options{KeepRows: true}), want: "a text, b integer, c integer\nx|1|2\ny|3|4\nTotal|4|6"},
		{name: "total as a category", file: "a,b\nTotal,1\nx,2\nTotal,3\n", want: "a text, b integer\nTotal|1\nx|2\nTotal|3"},
		{name: "footnote", file: "a,b,c\nx,1,2\n,,\nfigures are rough,,\n", err: "line 4…a note"},
		{name: "source line", file: "a,b,c\nx,1,2\nSource: us,,\n", err: "line 3…a note"},
		{name: "joined files", file: "\ufeffa,b\nx,y\n\ufeffa,b\nz,w\n", err: "line 3…repeats the header"},
	})
}

func TestFileThatChangesIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f.csv")
	must(t, os.WriteFile(path, []byte("a\n1\n"), 0o600))
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	p, err := Prepare(t.Context(), nil, f, Options{Table: pgx.Identifier{"t"}})
	must(t, err)
	defer p.Close()
	must(t, p.Check(t.Context()))
	must(t, os.WriteFile(path, []byte("a\n1\n2\n"), 0o600))
	wantError(t, p.Check(t.Context()), "changed")
}

// FuzzText checks that a file is either refused by the first pass, or loads
// under the types that were inferred from it.
func FuzzText(f *testing.F) {
	for _, file := range savedForms(f) {
		f.Add(file)
	}
	f.Add("\"a\" \"b\"\n\"1\" =\"07\" \"x\\\"\"\n")
	f.Add("a,b,c\n7%,20260304T0506Z,36:00:00\n1‰,2026-03-04 24:00 Asia/Tokyo,1:00:00\n")
	f.Add("a;b;c\n1:20;true;2026-03-04T05:06Z\n10:30;FALSE;4 Mar 2026 1:00 PM +01\n")
	f.Fuzz(func(t *testing.T, file string) {
		p, err := Prepare(t.Context(), nil, strings.NewReader(file), Options{Table: pgx.Identifier{"t"}, FirstYear: 1950})
		if err != nil {
			return
		}
		defer p.Close()
		if err := p.Check(t.Context()); err != nil && !strings.Contains(err.Error(), "NUL") {
			t.Fatalf("%s: %v", p.Schema(), err)
		}
	})
}
