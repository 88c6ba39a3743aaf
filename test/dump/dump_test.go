package dump

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

// A format is a way to dump, and to restore with the given options.
type format struct {
	name    string
	restore func(t *testing.T, from, to string, options ...string)
}

func asScript(args ...string) func(*testing.T, string, string, ...string) {
	return func(t *testing.T, from, to string, options ...string) {
		script(t, to, dump(t, from, append(options, args...)...))
	}
}

func asArchive(args ...string) func(*testing.T, string, string, ...string) {
	return func(t *testing.T, from, to string, options ...string) {
		run(t, "pg_restore", to, append(append(options, args...), dump(t, from, "-Fc"))...)
	}
}

var formats = []format{
	{"plain", asScript()},
	{"inserts", asScript("--inserts")},
	{"custom", asArchive()},
	{"one transaction", asArchive("--single-transaction")},
	{"jobs", func(t *testing.T, from, to string, options ...string) {
		run(t, "pg_restore", to, append(options, "--jobs", "4", dump(t, from, "-Fd", "--jobs", "4"))...)
	}},
}

// The subtests share one folder, and leave it as they found it.
func TestDump(t *testing.T) {
	t.Parallel()
	shop := newShop(t)
	for _, test := range []struct {
		name string
		run  func(t *testing.T, shop string)
	}{
		{"has nothing of the proxy's", hasNothingOfTheProxys}, {"with jobs is of one instant", jobsShareASnapshot},
		{"of a large table", largeTable}, {"over the same folder", overTheSameFolder},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, shop) })
	}
}

func largeTable(t *testing.T, shop string) {
	pgtest.Exec(t, shop, "CREATE TABLE wide USING slrq AS SELECT g, repeat('x', 1000) AS filler FROM generate_series(1, 5000) g")
	defer pgtest.Exec(t, shop, "DROP TABLE wide")
	for _, options := range [][]string{{}, {"--inserts"}} {
		if n := strings.Count(run(t, "pg_dump", shop, append(options, "-t", "wide")...), strings.Repeat("x", 1000)); n != 5000 {
			t.Errorf("pg_dump %s has %d rows", options, n)
		}
	}
}

func hasNothingOfTheProxys(t *testing.T, shop string) {
	wantEncryptedShop(t, shop)
	var ours []string
	for line := range strings.Lines(run(t, "pg_dump", shop)) {
		if strings.Contains(line, "slrq") {
			ours = append(ours, strings.TrimPrefix(strings.TrimSpace(line), "SET default_table_access_method = "))
		}
	}
	for _, line := range ours {
		if line != "slrq;" && line != "slrq_oblivious;" {
			t.Errorf("the dump has %q", line)
		}
	}
	if len(ours) < 2 {
		t.Errorf("the dump sets these access methods: %q", ours)
	}
	for line := range strings.Lines(run(t, "pg_dumpall", shop, "--schema-only")) {
		if strings.Contains(line, "slrq.") || strings.Contains(line, ".so") {
			t.Errorf("pg_dumpall has %q", line)
		}
	}
}

func overTheSameFolder(t *testing.T, shop string) {
	for _, f := range formats {
		t.Run(f.name, func(t *testing.T) {
			f.restore(t, shop, shop, "--clean", "--if-exists")
			wantEncryptedShop(t, shop)
		})
	}
	t.Run("one schema", func(t *testing.T) {
		file := dump(t, shop, "-Fc", "-n", "public")
		pgtest.Exec(t, shop, "DELETE FROM trades WHERE price < 100 AND id > 3", "INSERT INTO empty VALUES (1)", "ALTER TABLE trades ADD extra text")
		run(t, "pg_restore", shop, "--clean", "--if-exists", file)
		pgtest.Exec(t, shop, "GRANT USAGE ON SCHEMA public TO PUBLIC") // pg_restore makes the schema again without it
		wantEncryptedShop(t, shop)
	})
	t.Run("data only", func(t *testing.T) {
		file := dump(t, shop, "-Fc", "--data-only", "-t", "trades", "-t", "flags", "-t", "fills_2026")
		pgtest.Exec(t, shop, "TRUNCATE trades CASCADE")
		run(t, "pg_restore", shop, "--data-only", "--disable-triggers", file)
		wantEncryptedShop(t, shop)
	})
}

func TestRestoreElsewhere(t *testing.T) {
	t.Parallel()
	shop, folder := newShop(t), newFolder(t)
	plainShop(t) // for its role
	for _, f := range formats {
		t.Run(f.name, func(t *testing.T) {
			plain := pgtest.Database(t)
			f.restore(t, shop, plain, "--no-table-access-method")
			wantShop(t, plain)

			defer pgtest.Exec(t, folder, `DROP TABLE IF EXISTS trades, empty, "Staff Room"."Pay" CASCADE`,
				`DROP SCHEMA IF EXISTS "Staff Room"`, "DROP TABLE IF EXISTS events, symbols, flags, fills", "DROP TYPE IF EXISTS side, lot", "DROP FUNCTION IF EXISTS touch")
			f.restore(t, shop, folder)
			wantEncryptedShop(t, folder)
			want(t, folder, `INSERT INTO trades (price) VALUES (1) RETURNING id; INSERT INTO "Staff Room"."Pay" (amount) VALUES (1) RETURNING id`, "41\n11")
		})
	}

	// A dump of plain PostgreSQL is encrypted by the default method.
	pgtest.Exec(t, folder, "ALTER DATABASE pgslrq SET default_table_access_method = slrq", `CREATE SCHEMA "Staff Room"`)
	run(t, "pg_restore", folder, "--no-table-access-method", "-n", "Staff Room", dump(t, plainShop(t), "-Fc"))
	want(t, folder, `SELECT table_name, rows FROM slrq.tables; SELECT id FROM "Staff Room"."Pay" WHERE amount = 300`, "Pay|10\n3")
}

// Each of pg_dump's workers imports the snapshot of the first connection.
func jobsShareASnapshot(t *testing.T, shop string) {
	pgtest.Exec(t, shop, "CREATE SCHEMA pair", "CREATE TABLE pair.secret (n int) USING slrq", "CREATE TABLE pair.plain (n int)",
		"INSERT INTO pair.secret VALUES (111); INSERT INTO pair.plain VALUES (111)")
	defer pgtest.Exec(t, shop, "DROP SCHEMA pair CASCADE")
	holder := pgtest.Connect(t, shop)
	defer holder.Close(t.Context())
	results, err := holder.PgConn().Exec(t.Context(), "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_export_snapshot()").ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	pgtest.Exec(t, shop, "UPDATE pair.secret SET n = 222; UPDATE pair.plain SET n = 222")

	folder := dump(t, shop, "-Fd", "--jobs", "2", "-n", "pair", "--data-only", "--snapshot", string(results[1].Rows[0][0]))
	out, err := exec.Command(pgtest.Program(t, "pg_restore"), "-f-", folder).Output()
	if err != nil || strings.Count(string(out), "\n111\n") != 2 {
		t.Errorf("the dump is not of the snapshot (%v):\n%s", err, out)
	}
}

const mayEncrypt = "SELECT has_server_privilege('ana', 'slrq', 'USAGE'), has_server_privilege('bo', 'slrq', 'USAGE')"

func TestDumpAll(t *testing.T) {
	t.Parallel()
	shop := newShop(t)
	pgtest.Exec(t, shop, "CREATE DATABASE aside", "REVOKE USAGE ON FOREIGN SERVER slrq FROM PUBLIC", "GRANT USAGE ON FOREIGN SERVER slrq TO ana", "CREATE ROLE bo")
	aside := func(dsn string) string { return strings.Replace(dsn, "/pgslrq", "/aside", 1) }
	pgtest.Exec(t, aside(shop), "CREATE TABLE notes AS SELECT 'kept' AS word")

	for _, options := range [][]string{{"--roles-only"}, {}, {"--clean", "--if-exists"}} {
		t.Run(fmt.Sprint(options), func(t *testing.T) {
			file, dir := filepath.Join(t.TempDir(), "all.sql"), t.TempDir()
			if err := os.WriteFile(file, []byte(run(t, "pg_dumpall", shop, options...)), 0o600); err != nil {
				t.Fatal(err)
			}
			folder := start(t, dir)
			// The dump gives the administrator the other folder's password.
			login := func() string { return pgtest.As(t, folder.DSN, "admin", password(t, shop)) }
			pgtest.Exec(t, folder.DSN, "ALTER ROLE admin PASSWORD '"+password(t, shop)+"'")
			// As on PostgreSQL, it goes on past the roles and the database that are there.
			run(t, "psql", strings.Replace(login(), "/pgslrq", "/postgres", 1), "-X", "-f", file)

			check := func() {
				t.Helper()
				want(t, pgtest.As(t, login(), "ana", "hers"), "SELECT current_user", "ana")
				if len(options) != 1 {
					want(t, aside(login()), "TABLE notes", "kept")
					want(t, login(), mayEncrypt, "t|f")
					want(t, login(), "SELECT rows, (SELECT count(*) FROM trades WHERE price >= 0) FROM slrq.tables WHERE table_name = 'trades'", "40|39")
				}
				want(t, login(), "CREATE TABLE fresh (k integer PRIMARY KEY) USING slrq; INSERT INTO fresh VALUES (1); TABLE fresh; DROP TABLE fresh", "1")
			}
			check()
			stacktest.Stop(t, folder)
			folder = start(t, dir)
			check()
		})
	}
}

// The first release dumped an encrypted table as a foreign table with no rows. These
// dumps have such a table trades, a view large over it, and a plaintext table symbols.
func TestADumpOfTheFirstReleaseDropsNoTable(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	folder := start(t, dir)
	pgtest.Exec(t, folder.DSN, "CREATE TABLE trades (id bigint NOT NULL, symbol text, price numeric(12,2), volume integer) USING slrq WITH (range_columns = 'price, volume')",
		"INSERT INTO trades SELECT g, 'ACME', g, g FROM generate_series(1, 1000) g")
	check := func() {
		t.Helper()
		want(t, folder.DSN, "SELECT count(*) FROM large; TABLE symbols; SELECT table_name, rows FROM slrq.tables", "101\nACME|tools\ntrades|1000")
		want(t, folder.DSN, "CREATE TABLE fresh (k integer PRIMARY KEY) USING slrq; INSERT INTO fresh VALUES (1); TABLE fresh; DROP TABLE fresh", "1")
		if out := run(t, "pg_dump", folder.DSN, "--schema-only"); strings.Count(out, "slrq") != 1 {
			t.Errorf("a new dump has more of the proxy's than the access method:\n%s", out)
		}
	}
	for _, file := range []string{"v1-public.dump", "v1-whole.dump"} {
		if _, err := try(t, "pg_restore", folder.DSN, "--clean", "--if-exists", "testdata/"+file); err == nil {
			t.Errorf("%s restores with no error, though it has no encrypted rows", file)
		}
		check()
	}
	stacktest.Stop(t, folder)
	folder = start(t, dir)
	check()
}
