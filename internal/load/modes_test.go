package load

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
	"github.com/pgslrq/pgslrq/internal/testkit/loadtest"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func keyed(mode Mode, key ...string) Options { return Options{Mode: mode, PrimaryKey: key} }

// Plain PostgreSQL is the oracle for what the loader's statements do.
func TestModesOnPostgreSQL(t *testing.T) { testModes(t, loadtest.Imitate(t, pgtest.Database(t))) }

func testModes(t *testing.T, dsn string) {
	load := func(table, file string, opts Options) error { return loadFile(t.Context(), dsn, table, file, opts) }
	rowsOf := func(table string) string { return "SELECT r::text FROM " + table + " r ORDER BY 1" }

	t.Run("a key", func(t *testing.T) {
		wantError(t, load("k", "Id,v\n1,a\n2,b\n1,c\n", keyed(Create, "id")), "(id)=(1)…nothing was loaded")
		wantError(t, load("k", "Id,v\n1,a\n,b\n", keyed(Create, "id")), "line 3, column 1 (id)…no value")
		must(t, load("k", "Id,v\n1,a\n2,b\n", keyed(Create, "id")))
		wantError(t, load("k", "Id,v\n3,c\n2,d\n", appending), "(id)=(2)…nothing was loaded")
		wantError(t, load("k", "Id,v\n3,c\n", keyed(Append, "v")), "has no key (v)")
		wantRows(t, dsn, rowsOf("k"), "(1,a)", "(2,b)")
	})

	t.Run("upsert", func(t *testing.T) {
		wantError(t, load("excluded", "a,b\n1,2\n", keyed(Upsert)), "--primary-key")
		must(t, load("excluded", "a,b,v,w\n1,x,10,p\n1,y,20,q\n", keyed(Upsert, "a", "b")))
		must(t, load("excluded", "v,B,A\n21,y,1\n30,x,2\n", keyed(Upsert, "b", "a")))
		must(t, load("excluded", "a,b\n1,x\n3,x\n", keyed(Upsert)))
		wantError(t, load("excluded", "a,b,v\n1,x,0\n9,z,1\n9,z,2\n", keyed(Upsert)), `more than one row…"9, z"…nothing was loaded`)
		wantError(t, load("excluded", "a,v\n1,0\n", keyed(Upsert)), "by (a, b)")
		wantRows(t, dsn, rowsOf("excluded"), "(1,x,10,p)", "(1,y,21,q)", "(2,x,30,)", "(3,x,,)")
	})

	t.Run("upsert into a table made in SQL", func(t *testing.T) {
		pgtest.Exec(t, dsn, `CREATE TABLE made (id int GENERATED ALWAYS AS IDENTITY (START 100) PRIMARY KEY, "E-mail" text UNIQUE,
			n int CHECK (n > 0), twice int GENERATED ALWAYS AS (2 * n) STORED) USING slrq`, "CREATE TABLE keyless (a int) USING slrq")
		must(t, load("made", "id,e-mail,n\n1,a,1\n", keyed(Upsert)))
		must(t, load("made", "e-mail,n\na,2\nb,3\n", keyed(Upsert, "e-mail")))
		wantError(t, load("made", "id,n\n5,5\n1,0\n", keyed(Upsert)), "check constraint…nothing was loaded")
		wantError(t, load("made", "id,twice\n1,2\n", keyed(Upsert)), "--skip-columns twice")
		wantError(t, load("keyless", "a\n1\n", keyed(Upsert)), "no key")
		wantRows(t, dsn, `SELECT concat_ws(' ', least(id, 100), "E-mail", n, twice) FROM made ORDER BY id`, "1 a 2 4", "100 b 3 6")
	})

	t.Run("replace", func(t *testing.T) {
		opts := keyed(Replace, "id")
		opts.Types = []Setting[string]{{"v", "varchar(2)"}}
		must(t, load("r", "id,v\n1,a\n2,b\n", opts))
		pgtest.Exec(t, dsn, "CREATE VIEW over_r AS SELECT * FROM r")
		wantError(t, load("r", "id,v\n3,c\n4,long\n", opts), "line 3…nothing was loaded")
		wantRows(t, dsn, rowsOf("over_r"), "(1,a)", "(2,b)")
		must(t, load("r", "id,v\n2,c\n3,d\n", opts))
		wantRows(t, dsn, rowsOf("over_r"), "(2,c)", "(3,d)")
		opts.Types[0].Value = "int"
		wantError(t, load("r", "id,v\n1,1\n", opts), "leave out its --type")
		wantError(t, load("r", "id,v\n1,1\n", Options{Mode: Replace, RangeColumns: []string{"v"}}), "leave out --range-columns")
		wantError(t, load("r", "id,v\n1,1\n", Options{Mode: Replace, Oblivious: true}), "not oblivious")
	})

	t.Run("oblivious", func(t *testing.T) {
		opts := Options{Mode: Upsert, PrimaryKey: []string{"id"}, Oblivious: true}
		must(t, load("hidden", "id,v\n1,a\n", opts))
		must(t, load("hidden", "id,v\n1,b\n2,c\n", opts))
		wantRows(t, dsn, rowsOf("hidden"), "(1,b)", "(2,c)")
		wantRows(t, dsn, "SELECT amname::text FROM pg_class c JOIN pg_am m ON m.oid = relam WHERE relname = 'hidden'", "slrq_oblivious")
	})

	t.Run("an ordinary table gets no rows", func(t *testing.T) {
		pgtest.Exec(t, dsn, "CREATE TABLE ordinary (a int PRIMARY KEY)", "INSERT INTO ordinary VALUES (1)")
		for _, mode := range []Mode{Append, Upsert, Replace} {
			wantError(t, load("ordinary", "a\n2\n", Options{Mode: mode}), "not an encrypted table")
		}
		wantRows(t, dsn, rowsOf("ordinary"), "(1)")
	})
}

func TestHeadersThatMakeOneName(t *testing.T) {
	dsn := loadtest.Imitate(t, pgtest.Database(t))
	long := strings.Repeat("question ", 8)
	for _, c := range []struct {
		name, first, second string
		unrecorded          bool // as in a table that an older loader made
		want, err           string
	}{
		{name: "long", first: sample(t, "append_swap_first.csv"), second: sample(t, "append_swap_second.csv"), want: "(2,10,20)"},
		{name: "long, unrecorded", first: sample(t, "append_swap_first.csv"), second: sample(t, "append_swap_second.csv"), unrecorded: true, err: "in autumn…in spring…--rename"},
		{name: "one of two", first: "id," + long + "a," + long + "b\n1,1,1\n", second: "id," + long + "b\n2,20\n", want: "(2,,20)"},
		{name: "one of two, unrecorded", first: "id," + long + "a," + long + "b\n1,1,1\n", second: "id," + long + "b\n2,20\n", unrecorded: true, err: "--rename"},
		{name: "symbols", first: "id,Price ($),Price (€)\n1,1,1\n", second: "ID,PRICE €,PRICE $\n2,20,10\n", want: "(2,10,20)"},
		{name: "another symbol", first: "id,Price ($)\n1,1\n", second: "id,Price (€)\n2,20\n", err: `"Price (€)"…"Price ($)"`},
		{name: "no symbol", first: "id,Price ($)\n1,1\n", second: "id,Price\n2,20\n", want: "(2,20)"},
		{name: "a symbol, unrecorded", first: "id,Price ($)\n1,1\n", second: "id,Price ($)\n2,20\n", unrecorded: true, want: "(2,20)"},
		{name: "only symbols", first: "id,$,€\n1,1,1\n", second: "id,€,$\n2,20,10\n", want: "(2,10,20)"},
		{name: "only symbols, unrecorded", first: "id,$,€\n1,1,1\n", second: "id,€,$\n2,20,10\n", unrecorded: true, err: `"€"…"$"`},
		{name: "case", first: "id,T,t\n1,1,1\n", second: "id,t,T\n2,20,10\n", want: "(2,10,20)"},
		{name: "case, unrecorded", first: "id,T,t\n1,1,1\n", second: "id,T,t\n2,10,20\n", unrecorded: true, err: "--rename"},
		{name: "accents", first: "id,côte,côté\n1,1,1\n", second: "id,côté,côte\n2,20,10\n", want: "(2,10,20)"},
		{name: "reserved", first: "id,Order,it's \\\n1,1,1\n", second: "id,it's \\,order\n2,20,10\n", want: "(2,10,20)"},
		{name: "the table's own names", first: "id,T,t\n1,1,1\n", second: "id,t_2,t\n2,20,10\n", want: "(2,10,20)"},
		{name: "the same twice", first: "id,a,n,b,n\n1,1,1,1,1\n", second: "id,a,n,b,n\n2,3,4,5,6\n", want: "(2,3,4,5,6)"},
		{name: "the same twice, moved", first: "id,a,n,b,n\n1,1,1,1,1\n", second: "id,b,n,a,n\n2,5,6,3,4\n", err: `3 ("n") and 5 ("n")`},
		{name: "the same twice, and one gone", first: "id,N,N\n1,1,1\n", second: "id,N\n2,5\n", err: "--rename"},
		{name: "nameless", first: ",id\n0,1\n", second: ",id\n7,2\n", want: "(7,2)"},
		{name: "in Parquet", first: "id,Price ($),Price (€)\n1,1,1\n", second: parquetFile(t, struct {
			ID     int32 `parquet:"id"`
			Euro   int32 `parquet:"Price (€)"`
			Dollar int32 `parquet:"Price ($)"`
		}{2, 20, 10}), want: "(2,10,20)"},
	} {
		t.Run(c.name, func(t *testing.T) {
			pgtest.Exec(t, dsn, "DROP TABLE IF EXISTS twins")
			must(t, loadFile(t.Context(), dsn, "twins", c.first, Options{}))
			if c.unrecorded {
				pgtest.Exec(t, dsn, "DELETE FROM pg_description WHERE objoid = 'twins'::regclass")
			}
			err := loadFile(t.Context(), dsn, "twins", c.second, appending)
			if c.err != "" {
				wantError(t, err, c.err)
				return
			}
			must(t, err)
			wantRows(t, dsn, "SELECT r::text FROM twins r WHERE id = 2", c.want)
		})
	}
}

// slowTable makes a table whose rows take a minute, as they are sent or at the commit.
func slowTable(t *testing.T, when string) (dsn string) {
	dsn = loadtest.Imitate(t, pgtest.Database(t))
	pgtest.Exec(t, dsn, "CREATE TABLE slow (a int PRIMARY KEY) USING slrq", "INSERT INTO slow VALUES (0)",
		"CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); RETURN NULL; END'",
		"CREATE CONSTRAINT TRIGGER nap AFTER INSERT ON slow "+when+" FOR EACH ROW EXECUTE FUNCTION nap()",
		`CREATE VIEW slrq.progress AS SELECT pid, 'napping' AS phase, 1::bigint AS done, 4::bigint AS total
			FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()`)
	return dsn
}

func TestTheServersWorkIsShownAndCancelled(t *testing.T) {
	for name, c := range map[string]struct {
		mode Mode
		when string
	}{"replace": {Replace, ""}, "upsert": {Upsert, ""}, "commit": {Append, "INITIALLY DEFERRED"}} {
		t.Run(name, func(t *testing.T) {
			dsn := slowTable(t, c.when)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			err := loadFile(ctx, dsn, "slow", "a\n1\n", Options{Mode: c.mode, Progress: func(stage Stage, done float64) {
				if stage == "napping" && done == 0.25 {
					cancel()
				}
			}})
			if !errors.Is(err, context.Canceled) || errors.Is(err, ErrOutcomeUnknown) {
				t.Fatalf("got %v", err)
			}
			wantRows(t, dsn, "SELECT phase FROM slrq.progress")
			wantRows(t, dsn, "SELECT a::text FROM slow", "0")
		})
	}
}

func TestASilentPipeIsCancelled(t *testing.T) {
	r, w := io.Pipe()
	defer w.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := Prepare(ctx, nil, r, Options{Table: pgx.Identifier{"t"}}); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
}

// Each value loads as PostgreSQL itself reads it.
func TestATypeTakesWhatPostgreSQLTakes(t *testing.T) {
	dsn := loadtest.Imitate(t, pgtest.Database(t))
	pgtest.Exec(t, dsn, `CREATE TYPE public."Mood" AS ENUM ('NA', 'ok')`, "CREATE DOMAIN day AS date")
	oracle := pgtest.Connect(t, dsn)
	_, err := oracle.Exec(t.Context(), "SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'")
	must(t, err)
	const dates = "1999-01-08|January 8, 1999|1/8/1999|1999-Jan-08|Jan-08-1999|08-Jan-1999|19990108|990108|1999.008|J2451187|January 8, 99 BC|" +
		"0044-03-15 BC|12345-01-01|epoch|infinity|-Infinity|1 8 1999|1999 01 08"
	const stamps = dates + "|1999-01-08 04:05:06.5|1999-01-08 24:00:00|19990108T040506|1999-01-08 23:59:60|0044-03-15 12:00:00 BC|1999-01-08 allballs|January 8 04:05:06 1999"
	for as, values := range map[string]string{
		"smallint":         "+5|-32768|007| 5\n",
		"numeric":          "NaN|nan|Infinity|-inf|1e500|1e-500|.5|5.|1.50e1|+0.10|" + strings.Repeat("9", 2000),
		"numeric(5,2)":     "NaN|1.230|1e2",
		"real":             "NaN|-Infinity|+inf|1e-45|0x1p3|-0|3.4e38",
		"double precision": "nan|-nan|4.9e-324|1.7976931348623157e308|0x1.8p1",
		"boolean":          "t|TR|tru|ye|Y|on|1|of|OFF|fa|fals|n|0",
		"date":             dates,
		"day":              "1/13/1999|8 Jan 1999|epoch",
		"timestamp":        stamps,
		"timestamptz": stamps + "|1999-01-08 04:05:06 -8:00|1999-01-08 04:05:06-8|January 8 04:05:06 1999 PST|2003-04-12 04:05:06 America/New_York|" +
			"1999-01-08 04:05 zulu|1999-01-08 04:05 NZDT|0044-03-15 12:00:00+01 BC|0001-01-01 00:00:00+01|1999-01-08 04:05:06-800",
		"time":                   "04:05:06.789|04:05|040506|04:05 PM|24:00:00|allballs|4:5:6|23:59:60|T040506|00:30 AM",
		"timetz":                 "04:05:06-8|04:05 PST",
		"interval":               "1 day|P1Y2M|36:00:00|-1 02:03|5",
		"interval day to second": "1 02:03:04",
		"uuid":                   "A0EEBC999C0B4EF8BB6D6BB9BD380A11|{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}",
		"bytea":                  `\x00ff|a\\b|\001| a |`,
		"jsonb":                  "null|{\"a\":\n1}|\"NA\"",
		"int[][]":                "{{1,2},{3,NULL}}|{}",
		"character varying(3)":   "NA| a|",
		`public."Mood"`:          "NA|ok",
	} {
		t.Run(as, func(t *testing.T) {
			file, want := "n,v\n", []string(nil)
			for i, v := range strings.Split(values, "|") {
				var read string
				must(t, oracle.QueryRow(t.Context(), "SELECT $1::text::"+as+"::text", v).Scan(&read))
				file, want = file+fmt.Sprintf("%d,\"%s\"\n", i, strings.ReplaceAll(v, `"`, `""`)), append(want, read)
			}
			opts := Options{Types: []Setting[string]{{"v", as}}, DateOrder: value.MDY, TimeZone: time.UTC, Source: source.Options{HeaderLine: 1, KeepRows: true}}
			pgtest.Exec(t, dsn, "DROP TABLE IF EXISTS typed")
			must(t, loadFile(t.Context(), dsn+"&datestyle=German,DMY&timezone=Asia/Tokyo", "typed", file, opts))
			wantRows(t, dsn, "SELECT v::text FROM typed ORDER BY n", want...)
		})
	}
}
