package dump

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

// releasedFolder returns a folder in which the release of a format has run some statements.
func releasedFolder(t *testing.T, format string, statements ...string) string {
	binary, err := exec.Command("../../scripts/released", format).Output()
	if err != nil {
		t.Fatal("the release cannot be built: ", err)
	}
	dir := t.TempDir()
	up := exec.Command(strings.TrimSpace(string(binary)), "up", "--dir", dir, "--listen", "127.0.0.1:0", "--insecure-1024")
	if err := up.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() {
		_ = up.Process.Signal(syscall.SIGTERM) // Wait says if it had ended
		if err := up.Wait(); err != nil {
			t.Error(err)
		}
	}()
	for deadline := time.Now().Add(3 * time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if dsn, _ := os.ReadFile(stack.DSNPath(dir)); len(dsn) > 0 {
			pgtest.Exec(t, strings.TrimSpace(string(dsn)), statements...)
			return dir
		}
	}
	t.Fatal("the release did not start")
	return ""
}

func TestAFolderOfFormat1KeepsAllAndCanBeDumped(t *testing.T) {
	t.Parallel()
	dsn := start(t, releasedFolder(t, "1", createAna, "CREATE ROLE bo",
		"CREATE TABLE trades (id bigint NOT NULL, symbol text DEFAULT 'ACME', price numeric CHECK (price > 0)) USING slrq WITH (range_columns = 'price, id')",
		"INSERT INTO trades (id, price) SELECT g, g FROM generate_series(1, 100) g",
		"CREATE VIEW dear AS SELECT id, symbol FROM trades WHERE price > 90", "GRANT SELECT ON dear TO ana", "GRANT SELECT (id), INSERT ON trades TO ana",
		"COMMENT ON FOREIGN TABLE trades IS 'of the table'", "COMMENT ON COLUMN trades.price IS 'of a column'",
		"REVOKE USAGE ON FOREIGN SERVER slrq FROM PUBLIC", "GRANT USAGE ON FOREIGN SERVER slrq TO ana")).DSN
	check := func() {
		t.Helper()
		ana := pgtest.As(t, dsn, "ana", "hers")
		want(t, ana, "SELECT count(*), min(symbol) FROM dear; SELECT max(id) FROM trades", "10|ACME\n100")
		if _, err := pgtest.Connect(t, ana).Exec(t.Context(), "SELECT price FROM trades"); sqltest.Code(err) != "42501" {
			t.Errorf("a column that was not granted: %v", err)
		}
		want(t, dsn, "SELECT obj_description('trades'::regclass), col_description('trades'::regclass, 3)", "of the table|of a column")
		want(t, dsn, mayEncrypt, "t|f")
		want(t, dsn, "SELECT table_type, range_columns, rows FROM slrq.tables JOIN information_schema.tables USING (table_schema, table_name)", "BASE TABLE|{price,id}|100")
	}
	check()
	run(t, "pg_restore", dsn, "--clean", "--if-exists", dump(t, dsn, "-Fc"))
	check()
}

func TestAFolderOfFormat2KeepsAllAndCanBeDumped(t *testing.T) {
	t.Parallel()
	dsn := start(t, releasedFolder(t, "2", createAna, "CREATE ROLE bo", "CREATE TYPE side AS ENUM ('buy', 'sell')", "CREATE DOMAIN lot AS int CHECK (VALUE > 0)",
		`CREATE TABLE trades (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, gone int, code text, side side DEFAULT 'buy', volume lot, tags side[] DEFAULT '{sell}',
			price numeric CHECK (price > 0), worth numeric GENERATED ALWAYS AS (price * volume) STORED) USING slrq WITH (range_columns = 'price, volume')`,
		"CREATE UNIQUE INDEX by_code ON trades (lower(code)) WHERE price > 10", "ALTER TABLE trades DROP gone",
		"INSERT INTO trades (code, volume, price) SELECT 'c' || g, 2, g FROM generate_series(1, 100) g", "ALTER TABLE trades ADD note text DEFAULT 'old'",
		"CREATE TABLE pay (id serial PRIMARY KEY, amount int) USING slrq_oblivious", "INSERT INTO pay (amount) VALUES (10), (20)", "ALTER TABLE pay OWNER TO ana",
		"CREATE TABLE decrypted USING slrq AS SELECT 'open' AS word", "ALTER TABLE decrypted SET ACCESS METHOD heap",
		"CREATE VIEW dear AS SELECT id, code FROM trades WHERE price > 90", "GRANT SELECT ON dear TO ana", "GRANT SELECT (id) ON trades TO ana",
		"CREATE VIEW sizes AS TABLE slrq.tables", "COMMENT ON TABLE trades IS 'of the table'",
		"REVOKE USAGE ON FOREIGN SERVER slrq FROM PUBLIC", "GRANT USAGE ON FOREIGN SERVER slrq TO ana")).DSN
	check := func() {
		t.Helper()
		want(t, pgtest.As(t, dsn, "ana", "hers"), "SELECT count(*) FROM dear; SELECT max(id) FROM trades; SELECT amount FROM pay WHERE id = 2", "10\n100\n20")
		want(t, dsn, "SELECT * FROM trades WHERE price = 7 AND volume = 2; TABLE decrypted", "7|c7|buy|2|{sell}|7|14|old\nopen")
		want(t, dsn, "SELECT obj_description('trades'::regclass); "+mayEncrypt, "of the table\nt|f")
		want(t, dsn, "SELECT table_name, range_columns, rows FROM sizes ORDER BY 1", "pay|{id}|2\ntrades|{price,volume}|100")
		if _, err := pgtest.Connect(t, dsn).Exec(t.Context(), "INSERT INTO trades (code, price) VALUES ('C50', 11)"); sqltest.Code(err) != "23505" {
			t.Errorf("a key that is taken: %v", err)
		}
	}
	check()
	want(t, dsn, `SELECT count(*) FROM pg_event_trigger; SELECT count(*) FROM pg_foreign_table; SELECT to_regnamespace('pg_slrq') IS NULL;
		SELECT count(*) FROM pg_trigger WHERE tgrelid = 'trades'::regclass`, "0\n0\nt\n0")
	want(t, dsn, "INSERT INTO pay (amount) VALUES (30) RETURNING id; DELETE FROM pay WHERE id = 3", "3")
	pgtest.Exec(t, dsn, "ALTER TABLE trades ADD FOREIGN KEY (volume) REFERENCES pay", "ALTER TYPE side RENAME VALUE 'buy' TO 'bid'",
		"VACUUM FULL trades", "ALTER TYPE side RENAME VALUE 'bid' TO 'buy'", "VACUUM")
	check()
	if out := run(t, "pg_dump", dsn, "--schema-only"); strings.Contains(out, "FUNCTION") || strings.Contains(out, "slrq.registry") {
		t.Errorf("a dump has the proxy's objects:\n%s", out)
	}
	run(t, "pg_restore", dsn, "--clean", "--if-exists", dump(t, dsn, "-Fc"))
	check()
}
