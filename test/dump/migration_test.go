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

// releasedFolder returns a folder in which the first release has run some statements.
func releasedFolder(t *testing.T, statements ...string) string {
	binary, err := exec.Command("../../scripts/released").Output()
	if err != nil {
		t.Fatal("the first release cannot be built: ", err)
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
	t.Fatal("the first release did not start")
	return ""
}

func TestAMigratedFolderKeepsAllAndCanBeDumped(t *testing.T) {
	t.Parallel()
	dsn := start(t, releasedFolder(t, createAna, "CREATE ROLE bo",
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
