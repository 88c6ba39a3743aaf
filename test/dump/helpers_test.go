package dump

import (
	"bytes"
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
	"github.com/pgslrq/pgslrq/slrq"
)

func TestMain(m *testing.M) {
	// pg_dump refuses a server that is newer than itself.
	dir, err := exec.Command("../../scripts/pg-bin", "15").Output()
	if err == nil {
		err = os.Setenv(engine.BinEnv, strings.TrimSpace(string(dir)))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "PostgreSQL 15:", err)
		os.Exit(1)
	}
	pgtest.Main(m)
}

// start runs the product in a folder, until the test ends.
func start(t *testing.T, dir string) *stack.Stack {
	cfg := stacktest.Config(dir)
	cfg.NewKeys = func() (*slrq.Keys, bundle.Secret, error) {
		keys, secret, err := slrq.GenerateInsecureKeys()
		if err != nil {
			return nil, bundle.Secret{}, err
		}
		return keys, bundle.Secret{ID: keys.ID(), Key: secret}, nil
	}
	return stacktest.StartWith(t, cfg)
}

// try runs one of PostgreSQL's programs. An error holds its complaints.
func try(t *testing.T, name, dsn string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, pgtest.Program(t, name), append([]string{"-d", dsn}, args...)...)
	cmd.Env = append(os.Environ(), "PGPASSWORD="+password(t, dsn)) // pg_dumpall leaves it out of the URL that it passes on
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %q: %w\n%.4000s", name, args, err, &stderr)
	}
	return string(out), err
}

func run(t *testing.T, name, dsn string, args ...string) string {
	t.Helper()
	out, err := try(t, name, dsn, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func script(t *testing.T, dsn, file string, args ...string) {
	t.Helper()
	run(t, "psql", dsn, append([]string{"-X", "-v", "ON_ERROR_STOP=1", "-f", file}, args...)...)
}

// query returns what psql prints for some statements.
func query(t *testing.T, dsn string, statements ...string) string {
	t.Helper()
	args := []string{"-XAtq", "-v", "ON_ERROR_STOP=1"}
	for _, sql := range statements {
		args = append(args, "-c", sql)
	}
	return strings.TrimSpace(run(t, "psql", dsn, args...))
}

func want(t *testing.T, dsn, sql, answer string) {
	t.Helper()
	if got := query(t, dsn, sql); got != answer {
		t.Errorf("%s\n got: %s\nwant: %s", sql, got, answer)
	}
}

const createAna = "CREATE ROLE ana LOGIN PASSWORD 'hers'"

// furnish runs shop.sql.
func furnish(t *testing.T, dsn string, plain bool) {
	t.Helper()
	method, oblivious, columns := "slrq", "slrq_oblivious", "WITH (range_columns = 'price, volume')"
	if plain {
		method, oblivious, columns = "heap", "heap", ""
	}
	script(t, dsn, "testdata/shop.sql", "-v", "plain="+strconv.FormatBool(plain), "-v", "method="+method, "-v", "oblivious="+oblivious, "-v", "range="+columns)
}

// newFolder returns a running product that has the shop's role, and nothing else.
func newFolder(t *testing.T) string {
	dsn := start(t, t.TempDir()).DSN
	pgtest.Exec(t, dsn, createAna)
	return dsn
}

func newShop(t *testing.T) string {
	dsn := newFolder(t)
	furnish(t, dsn, false)
	return dsn
}

var oracle sync.Once

// plainShop returns the shop in plain PostgreSQL, which no test changes.
func plainShop(t *testing.T) string {
	dsn := pgtest.Shared(t).URL
	oracle.Do(func() {
		pgtest.Exec(t, dsn, createAna)
		furnish(t, dsn, true)
	})
	return dsn
}

// dump returns the path of a new dump.
func dump(t *testing.T, dsn string, args ...string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "dump")
	run(t, "pg_dump", dsn, append(args, "-f", file)...)
	return file
}

// contents returns the lines of a dump without access methods, with each table's rows in order.
func contents(t *testing.T, dsn string) []string {
	t.Helper()
	lines := strings.Split(run(t, "pg_dump", dsn, "--no-table-access-method"), "\n")
	for i, line := range lines {
		if strings.HasPrefix(line, "COPY ") {
			slices.Sort(lines[i+1 : i+slices.Index(lines[i:], `\.`)])
		}
	}
	// These lines hold a random key.
	return slices.DeleteFunc(lines, func(line string) bool {
		return strings.HasPrefix(line, `\restrict`) || strings.HasPrefix(line, `\unrestrict`)
	})
}

// wantShop checks that a database dumps and answers as the plain shop does.
func wantShop(t *testing.T, dsn string) {
	t.Helper()
	plain := plainShop(t)
	if diff := sqltest.Diff(contents(t, dsn), contents(t, plain)); diff != "" {
		t.Fatal(diff)
	}
	const reads = `SELECT * FROM trades WHERE price BETWEEN 50 AND 150 AND volume < 500 ORDER BY id; SELECT * FROM large ORDER BY id;
		SELECT * FROM totals ORDER BY 1; SELECT * FROM busy ORDER BY 1; SELECT dearest(); SELECT * FROM "Staff Room"."Pay" WHERE amount > 650 ORDER BY id`
	want(t, dsn, reads, query(t, plain, reads))
}

// wantEncryptedShop also checks that its rows are at the DSP, and that its indexes and keys work.
func wantEncryptedShop(t *testing.T, dsn string) {
	t.Helper()
	wantShop(t, dsn)
	want(t, dsn, `SELECT table_name, amname, rows FROM slrq.tables JOIN pg_class c ON relname = table_name
		JOIN pg_am a ON a.oid = relam ORDER BY lower(table_name)`, "busy|slrq|5\nempty|slrq|0\nfills_2026|slrq|2\nPay|slrq_oblivious|10\ntrades|slrq|40")
	want(t, dsn, "SET ROLE ana; SELECT trade FROM fills_2026", "1")
	want(t, dsn, `SELECT range_columns FROM slrq.tables WHERE table_name = 'trades'`, "{price,volume}")
	if plan := query(t, dsn, "EXPLAIN SELECT * FROM trades WHERE price BETWEEN 50 AND 51 AND volume < 5"); !strings.Contains(plan, "trades_range_columns") {
		t.Errorf("the range columns' index is not used:\n%s", plan)
	}
	for sql, code := range map[string]string{
		`INSERT INTO trades (id) OVERRIDING SYSTEM VALUE VALUES (7)`:                 "23505",
		`INSERT INTO "Staff Room"."Pay" (id, "e-mail") VALUES (0, 'p1@example.org')`: "23505",
		`INSERT INTO fills VALUES (0, NULL, '2026-05-03')`:                           "23503",
		`DELETE FROM trades WHERE id = 3`:                                            "23503",
		`SET ROLE ana; SELECT symbol FROM trades`:                                    "42501",
	} {
		if _, err := pgtest.Connect(t, dsn).Exec(t.Context(), sql); sqltest.Code(err) != code {
			t.Errorf("%s: got %v, want %s", sql, err, code)
		}
	}
}

func password(t *testing.T, dsn string) string {
	u, err := url.Parse(dsn)
	if err != nil {
		t.Fatal(err)
	}
	text, _ := u.User.Password()
	return text
}
