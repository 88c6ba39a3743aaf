package load

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

func loadFile(ctx context.Context, dsn, table, file string, opts Options) error {
	conn, err := Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if opts.Table, err = ParseTable(table); err != nil {
		return err
	}
	p, err := Prepare(ctx, conn, strings.NewReader(file), opts)
	if err != nil {
		return err
	}
	defer p.Close()
	return p.Run(ctx, conn)
}

func by(columns ...string) Options { return Options{RangeColumns: columns} }

var appending = Options{Mode: Append}

// wantRows checks a query's one text column.
func wantRows(t *testing.T, dsn, query string, want ...string) {
	t.Helper()
	conn := pgtest.Connect(t, dsn)
	_, err := conn.Exec(t.Context(), "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'")
	must(t, err)
	rows, _ := conn.Query(t.Context(), query)
	got, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(t, err)
	if strings.Join(got, "\n") != strings.Join(want, "\n") {
		t.Errorf("%s gave\n%s\nwant\n%s", query, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestThroughTheProxy(t *testing.T) {
	dsn := stacktest.Start(t).DSN
	const tables = "SELECT relname::text FROM pg_class WHERE relname = "

	t.Run("create and append", func(t *testing.T) {
		// The session's own settings must not change what is loaded.
		odd := dsn + "?datestyle=German,DMY&timezone=Asia/Tokyo&client_encoding=LATIN1"
		must(t, loadFile(t.Context(), odd, "Sales", savedForms(t)["thousands points"], by("AMOUNT", "zip code")))
		wantRows(t, dsn, "SELECT s::text FROM sales s WHERE amount >= 0 ORDER BY amount",
			"(02134,,2026-12-25,0.10,7)", "(00501,José,2026-01-15,1234567.50,1200)")
		wantError(t, loadFile(t.Context(), dsn, "sales", cleanFile, by("amount")), "exists…--append")

		must(t, loadFile(t.Context(), dsn, "sales", "AMOUNT,Name,zip code\n5,\"a\tb\\\",7\n", appending))
		wantRows(t, dsn, "SELECT s::text FROM sales s WHERE zip_code = '7'", "(7,\"a\tb\\\\\",,5,)")
		wantError(t, loadFile(t.Context(), dsn, "sales", "amount,other\n5,x\n", appending), `column 2 ("other") is not in table sales`)
		wantError(t, loadFile(t.Context(), dsn, "none", cleanFile, appending), "leave out --append")
	})

	t.Run("an ordinary table gets no rows", func(t *testing.T) {
		pgtest.Exec(t, dsn, "CREATE TABLE plain (a int)")
		wantError(t, loadFile(t.Context(), dsn, "plain", "a\n1\n", appending), "not an encrypted table")
		wantRows(t, dsn, "SELECT a::text FROM plain")
	})

	t.Run("Parquet", func(t *testing.T) {
		must(t, loadFile(t.Context(), dsn, `"My table"`, parquetSample(t), by("price", "at")))
		wantRows(t, dsn, `SELECT p::text FROM "My table" p WHERE price < 0`,
			`(501," NA ",-0.05,0.001,18446744073709551615,2026-03-04,"1969-12-31 23:59:59.999999+00",t)`)
	})

	t.Run("a failed append leaves the table as it was", func(t *testing.T) {
		pgtest.Exec(t, dsn, `CREATE TABLE kept (n int NOT NULL CHECK (n <> 13), "Host Name" inet, d int DEFAULT 9)
			USING slrq WITH (range_columns = 'n')`)
		good := "Title\n\nn,host name\n" + strings.Repeat("1,10.0.0.1\n\n", 10000)
		for row, want := range map[string]string{
			"x,10.0.0.1":  `line 20004, column 1 (n): "x" is not`,
			"2,nowhere":   `line 20004, column 2 (Host Name)…inet`,
			",10.0.0.1":   "line 20004…null",
			"13,10.0.0.1": "line 20004…check constraint",
		} {
			wantError(t, loadFile(t.Context(), dsn, "kept", good+row, appending), want+"…nothing was loaded")
		}
		must(t, loadFile(t.Context(), dsn, "kept", "n,host name\n1,::1\n", appending))
		wantRows(t, dsn, "SELECT k::text FROM kept k", "(1,::1,9)")
	})

	t.Run("a failed load makes no table", func(t *testing.T) {
		opts := by("a")
		opts.Types = []Setting[string]{{"b", "varchar(2)"}}
		wantError(t, loadFile(t.Context(), dsn, "failed", "a,b\n1,x\n2,long\n", opts), "line 3, column 2 (b)…too long")
		wantRows(t, dsn, tables+"'failed'")
	})

	t.Run("an interrupted load makes no table", func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		opts := by("a")
		opts.Progress = func(stage Stage, done float64) {
			if stage == Sending && done > 0.5 {
				cancel()
			}
		}
		if err := loadFile(ctx, dsn, "cut", "a\n"+strings.Repeat("123456789\n", 30000), opts); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
		wantRows(t, dsn, tables+"'cut'")
	})
}

// A mistaken --dsn or --table must not put the rows anywhere in the clear.
func TestPlainPostgreSQLGetsNoRows(t *testing.T) {
	dsn := pgtest.Database(t)
	pgtest.Exec(t, dsn, "CREATE TABLE plain (a int)")
	wantError(t, loadFile(t.Context(), dsn, "plain", "a\n1\n", appending), "plain PostgreSQL")
	wantError(t, loadFile(t.Context(), dsn, "fresh", "a\n1\n", by("a")), "plain PostgreSQL")
	wantRows(t, dsn, "SELECT a::text FROM plain")
}
