package main

import (
	"bytes"
	"errors"
	"io"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/xuri/excelize/v2"

	"github.com/pgslrq/pgslrq/internal/testkit/loadtest"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// An adviceCase is a load that is refused, and the rows that each piece of its
// advice then gives. Advice is as the message has it, but that … skips words,
// and [a→b] is a in the message, which the user types as b.
type adviceCase struct {
	name, table, file, flags string
	advice                   map[string]string
}

type rowsBy = map[string]string

func adviceCases(t *testing.T) []adviceCase {
	var nested bytes.Buffer
	if err := parquet.Write(&nested, []struct {
		Tags, More []string
		ID         int32
	}{{[]string{"a"}, nil, 7}}); err != nil {
		t.Fatal(err)
	}
	book := excelize.NewFile()
	defer book.Close()
	for _, sheet := range []string{"Sheet1", "Other"} {
		_, err := book.NewSheet(sheet)
		if err = errors.Join(err, book.SetSheetCol(sheet, "A1", &[]any{"a", len(sheet), 1})); err != nil {
			t.Fatal(err)
		}
	}
	err := book.SetSheetName("Sheet1", "Bob's $x")
	sheets, err2 := book.WriteToBuffer()
	if err = errors.Join(err, err2); err != nil {
		t.Fatal(err)
	}
	return []adviceCase{
		{name: "date order", file: "a\n03/04/2026\n", advice: rowsBy{"--date-order dmy": "(2026-04-03)", "--date-order mdy": "(2026-03-04)"}},
		{name: "date order beside another", file: "a,b\n03/04/2026,13/04/2026\n",
			advice: rowsBy{"--date-order dmy": "(2026-04-03,2026-04-13)", "--date-order a=mdy": "(2026-03-04,2026-04-13)"}},
		{name: "date order and century", file: "a\n3/4/26\n",
			advice: rowsBy{"--date-order dmy…--first-year 1950": "(2026-04-03)", "--date-order mdy…--first-year 1950": "(2026-03-04)"}},
		{name: "century", file: "a\n3/14/55\n", advice: rowsBy{"--first-year 1950": "(1955-03-14)", "--type a=text": "(3/14/55)"}},
		{name: "an order for the server", file: "a,b\n3 4 2026,1\n", flags: "--type a=date", advice: rowsBy{"--date-order dmy": "(2026-04-03,1)", "--date-order mdy": "(2026-03-04,1)"}},
		{name: "decimal mark", file: "a;b\n1.234;x\n", advice: rowsBy{"--decimal point": "(1.234,x)", "--decimal comma": "(1234,x)"}},
		{name: "decimal mark beside commas", file: "lat;b\n48.137;1,5\n", advice: rowsBy{"--decimal lat=point": "(48.137,1.5)", "--decimal comma": "(48137,1.5)"}},
		{name: "decimal mark beside quoted commas", file: "lat,b\n48.137,\"1,5\"\n", advice: rowsBy{"--decimal lat=point": "(48.137,1.5)", "--decimal comma": "(48137,1.5)"}},
		{name: "a list or a number", file: "a,b\n\"1,2\",1.5\n", advice: rowsBy{"--type a=numeric": "(1.2,1.5)", "--type a=text": `("1,2",1.5)`}},
		{name: "no offset", file: "a\n2026-01-05 10:00\n", flags: "--type a=timestamptz",
			advice: rowsBy{"--time-zone UTC": `("2026-01-05 10:00:00+00")`, "--time-zone Europe/Paris": `("2026-01-05 09:00:00+00")`}},
		{name: "an offset to drop", file: "a\n2026-01-05 10:00+01\n", flags: "--type a=timestamp",
			advice: rowsBy{"--time-zone UTC": `("2026-01-05 09:00:00")`, "--round": `("2026-01-05 10:00:00")`}},
		{name: "an offset to drop from a time", file: "a,b\n10:00+01,1\n", flags: "--type a=time", advice: rowsBy{"--round": "(10:00:00,1)"}},
		{name: "an abbreviation", file: "a\n2026-01-05 10:00 CST\n",
			advice: rowsBy{"--time-zone America/Chicago": `("2026-01-05 16:00:00+00")`, "--type a=text": `("2026-01-05 10:00 CST")`}},
		{name: "rounding", file: "a,b,c\n-1.235,2026-01-05 10:00,10:00:00.6\n", flags: "--type 'a=numeric(9,2)' --type b=date --type 'c=time(0)'",
			advice: rowsBy{"--round": "(-1.24,2026-01-05,10:00:01)"}},
		{name: "a word for no value", file: "a,b\nx,1\ny,it's $0\nz,2\n", flags: "--type b=int", advice: rowsBy{`--null 'it'\''s $0'`: "(x,1) (y,) (z,2)"}},
		{name: "a dash for no value", file: "a,b\nx,1\ny,-\n", flags: "--type b=int", advice: rowsBy{"--null -": "(x,1) (y,)"}},
		{name: "an encoding", file: "a,b\n1,\xcc\xee\xf1\xea\xe2\xe0\n", advice: rowsBy{"--encoding[, such as→] windows-1251": "(1,Москва)"}},
		{name: "a wrong encoding", file: "a,b\n1,x\n2,caf\xe9\n", flags: "--encoding utf-8", advice: rowsBy{"--encoding[→ latin1]": "(1,x) (2,café)", "--skip-lines 3": "(1,x)"}},
		{name: "a bad byte after a mark", file: "\ufeffa,b\n1,x\n2,caf\xe9\n", advice: rowsBy{"--skip-lines 3": "(1,x)"}},
		{name: "two delimiters", file: "a,x;b\n1,5;y\n", advice: rowsBy{"--delimiter ,": "(1,5;y)", "--delimiter ';'": "(1.5,y)"}},
		{name: "quotes as they are", file: "a,b\n1,\"3\" wide\"\n2,\"x, y\"\n", advice: rowsBy{"--escape none": `(1,"3"" wide") (2,"x, y")`, "--skip-lines 2": `(2,"x, y")`}},
		{name: "the wrong escape", file: "a,b\n1,\"3\\\" wide\"\n", flags: "--escape double", advice: rowsBy{"--escape backslash": `(1,"3"" wide")`, "--skip-lines 2": ""}},
		{name: "no quoting", file: "a\tb\n1\t\"Hi\" she said\n2\tx\n", advice: rowsBy{"--no-quotes": `(1,"""Hi"" she said") (2,x)`, "--skip-lines 2": "(2,x)"}},
		{name: "a quote never closed", file: "a,b\n1,\"x, y\"\n2,\"z\n3,w\n", advice: rowsBy{"--skip-lines 3": `(1,"x, y") (3,w)`}},
		{name: "ditto marks", file: "a\tb\n1\t\"\n2\t\"\n", advice: rowsBy{"--no-quotes": `(1,"""") (2,"""")`, "--keep-rows": "(1,\"\n2\")"}},
		{name: "a short row", file: "a,b\n1,x\nskipped\n2\n3,y\n4,z\n", flags: "--skip-lines 3", advice: rowsBy{"--skip-lines 4": "(1,x) (3,y) (4,z)"}},
		{name: "a header of another width", file: "a,b,c,d\nk,n\nx,1\ny,2\n", flags: "--header-line 1", advice: rowsBy{"--header-line 2": "(x,1) (y,2)"}},
		{name: "row names", file: "len\tkind\ng1\t5.1\ta\ng2\t4.9\tb\n", advice: rowsBy{"--row-names": "(g1,5.1,a) (g2,4.9,b)"}},
		{name: "data first", file: "r,2020\nx,15\n", advice: rowsBy{"--no-header": "(r,2020) (x,15)", "--header-line 1": "(x,15)"}},
		{name: "data under a title", file: "Title\nr,2020,1\nx,15,2\n", advice: rowsBy{"--no-header --skip-lines 1-1": "(r,2020,1) (x,15,2)", "--header-line 2": "(x,15,2)"}},
		{name: "two headers", file: "Account,Current\nName,Score\nAnn,1\nBob,2\n",
			advice: rowsBy{"--header-line 1": "(Ann,1) (Bob,2) (Name,Score)", "--header-line 2": "(Ann,1) (Bob,2)"}},
		{name: "units", file: "a,b\nkg,m\n1,2\n3,4\n", advice: rowsBy{"--skip-lines 2": "(1,2) (3,4)", "--header-line 2": "(1,2) (3,4)", "--keep-rows": "(1,2) (3,4) (kg,m)"}},
		{name: "totals", file: "a,b\nx,1\ny,2\nTotal,3\n", advice: rowsBy{"--skip-lines 4-": "(x,1) (y,2)", "--keep-rows": "(Total,3) (x,1) (y,2)"}},
		{name: "a footnote", file: "a,b,c\nx,1,2\nSource: us,,\n", advice: rowsBy{"--skip-lines 3-": "(x,1,2)", "--keep-rows": `("Source: us",,) (x,1,2)`}},
		{name: "the header again", file: "a,b\nx,y\na,b\nz,w\n", advice: rowsBy{"--skip-lines 3": "(x,y) (z,w)", "--keep-rows": "(a,b) (x,y) (z,w)"}},
		{name: "sheets", file: sheets.String(), advice: rowsBy{`--sheet 'Bob'\''s $x'`: "(1) (6)"}},
		{name: "nested columns", file: nested.String(), advice: rowsBy{"--skip-columns tags,more": "(7)"}},
		{name: "no key", file: "a,b\n1,x\n,y\n", flags: "--primary-key a", advice: rowsBy{"--skip-lines 3": "(1,x)"}},
		{name: "a table that exists", table: "a int PRIMARY KEY", file: "a\n1\n", advice: rowsBy{"--append": "(1)", "--upsert": "(1)", "--replace": "(1)", "--table[→ u]": ""}},
		{name: "no table to upsert into", file: "a\n1\n", flags: "--upsert", advice: rowsBy{"--primary-key[→ a]": "(1)"}},
		{name: "two keys", table: "a int UNIQUE, b int UNIQUE", file: "a,b\n1,2\n", flags: "--upsert", advice: rowsBy{"--primary-key a": "(1,2)"}},
		{name: "a column too many", table: "a int, c int", file: "a,B\n1,2\n", flags: "--append", advice: rowsBy{"--skip-columns b": "(1,)", "--rename b=[COLUMN→c]": "(1,2)"}},
		{name: "headers that make one name", table: "price int, price_2 int", file: "Price €,Price $\n2,1\n", flags: "--append",
			advice: rowsBy{"--rename price=[COLUMN→price_2] --rename price_2=[COLUMN→price]": "(1,2)"}},
	}
}

var (
	placeholder = regexp.MustCompile(`\[(.*?)→(.*?)\]`)
	flagName    = regexp.MustCompile(`--[a-z-]+`)
)

func TestLoadAdviceWorks(t *testing.T) {
	dsn := loadtest.Imitate(t, pgtest.Start(t).Database(t))
	conn := pgtest.Connect(t, dsn+"&timezone=UTC")
	for _, c := range adviceCases(t) {
		t.Run(c.name, func(t *testing.T) {
			attempt := func(flags string) error {
				setUp := "DROP TABLE IF EXISTS t;"
				if c.table != "" {
					setUp += "CREATE TABLE t (" + c.table + ") USING slrq"
				}
				if _, err := conn.Exec(t.Context(), setUp); err != nil {
					t.Fatal(err)
				}
				// A shell splits the advice, as it does for the user who pastes it.
				words, err := exec.Command("sh", "-c", `printf '%s\0' --table t `+c.flags+" "+flags).Output()
				if err != nil {
					t.Fatal(err)
				}
				cmd := newLoadCommand()
				cmd.SetArgs(append(strings.Split(strings.TrimSuffix(string(words), "\x00"), "\x00"), "--dsn", dsn, "-"))
				cmd.SetIn(strings.NewReader(c.file))
				cmd.SetOut(io.Discard)
				cmd.SetErr(io.Discard)
				return cmd.ExecuteContext(t.Context())
			}
			refusal := attempt("")
			if refusal == nil {
				t.Fatal("the file was not refused")
			}
			unfollowed := refusal.Error()
			for advice, want := range c.advice {
				for part := range strings.SplitSeq(placeholder.ReplaceAllString(advice, "$1"), "…") {
					if unfollowed = strings.ReplaceAll(unfollowed, part, ""); !strings.Contains(refusal.Error(), part) {
						t.Errorf("%q does not advise %s", refusal, part)
					}
				}
				var got string
				err := attempt(strings.ReplaceAll(placeholder.ReplaceAllString(advice, "$2"), "…", " "))
				if err == nil {
					err = conn.QueryRow(t.Context(), `SELECT coalesce(string_agg(t::text, ' ' ORDER BY t::text COLLATE "C"), '') FROM t`).Scan(&got)
				}
				if err != nil || got != want {
					t.Errorf("%s gave %v, and %s; want %s", advice, err, got, want)
				}
			}
			if flag := flagName.FindString(unfollowed); flag != "" {
				t.Errorf("%q advises %s, which was not tried", refusal, flag)
			}
		})
	}
}
