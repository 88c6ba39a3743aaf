package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// startUp runs pgslrq up, with its log added to a file in dir, until it is ready.
func startUp(t *testing.T, dir string, args ...string) (cmd *exec.Cmd, dsn string) {
	t.Helper()
	log, err := os.OpenFile(filepath.Join(dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd = pgslrq(t, append([]string{"up", "--dir", dir, "--listen", "127.0.0.1:0", "--log-level", "debug"}, args...)...)
	cmd.Stderr, cmd.Cancel = log, func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	stdout, err := cmd.StdoutPipe()
	if err = errors.Join(err, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })

	said, _ := bufio.NewReader(stdout).ReadString('$')
	text, err := os.ReadFile(stack.DSNPath(dir))
	if err != nil || !strings.Contains(said, "no protection from collusion") {
		logged, _ := os.ReadFile(log.Name())
		t.Fatalf("up said %q (%v), and logged\n%s", said, err, logged)
	}
	return cmd, strings.TrimSpace(string(text))
}

func stopUp(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if err := errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()); err != nil {
		t.Fatal(err)
	}
}

func wantFromPsql(t *testing.T, dsn, sql, want string) {
	t.Helper()
	if out, _ := exec.Command(pgtest.Program(t, "psql"), "-XAtc", sql, dsn).CombinedOutput(); !strings.HasPrefix(string(out), want) {
		t.Errorf("%s: got %q, want %q", sql, out, want)
	}
}

// filesHolding returns the files under dir in which any of the values stands.
func filesHolding(t *testing.T, dir string, values ...[]byte) (paths []string) {
	err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		for _, value := range values {
			if bytes.Contains(content, value) {
				paths = append(paths, fmt.Sprintf("%s (%q)", path, value))
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return paths
}

func TestUp(t *testing.T) {
	const (
		word   = "a-protected-word"
		number = 7314159265358979323
	)
	dir := t.TempDir()
	up, dsn := startUp(t, dir)
	if info, err := os.Stat(stack.DSNPath(dir)); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file dsn is %v (%v), want mode 0600", info, err)
	}
	u, err := url.Parse(dsn)
	if err != nil {
		t.Fatal(err)
	}
	wantOneLine(t, pgslrq(t, "up", "--dir", dir, "--listen", u.Host), dir, "in use", "another folder")
	wantOneLine(t, pgslrq(t, "up", "--dir", "other", "--listen", u.Host), "in use", "--listen")

	pgtest.Exec(t, dsn,
		"CREATE TABLE ordinary AS SELECT 'an-ordinary-word' AS w",
		"CREATE TABLE secrets (n bigint, k text, w text) USING slrq WITH (range_columns = 'n, k')")
	conn := pgtest.Connect(t, dsn).PgConn()
	rows := strings.Repeat(fmt.Sprintf("%d\t%s\t%[2]s\n", number, word), 1000)
	if _, err := conn.CopyFrom(t.Context(), strings.NewReader(rows), "COPY secrets FROM STDIN"); err != nil {
		t.Fatal(err)
	}
	if _, err := conn.CopyFrom(t.Context(), strings.NewReader(word+"\tb\tc\n"), "COPY secrets FROM STDIN"); err == nil {
		t.Error("a word was taken for a number")
	}
	wantFromPsql(t, dsn, fmt.Sprintf("INSERT INTO secrets VALUES (%d, '%s', '%[2]s')", number, word), "INSERT 0 1")
	wantFromPsql(t, dsn, "SELECT w::integer FROM secrets", `ERROR:  invalid input syntax for type integer: "`+word)
	count := fmt.Sprintf("SELECT count(*), max(w) FROM (SELECT w FROM secrets WHERE n >= %d AND k = '%s' ORDER BY 1) s", number, word)
	wantFromPsql(t, dsn, count, "1001|"+word)

	if err := up.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = up.Wait()
	up, dsn = startUp(t, dir)
	wantFromPsql(t, dsn, count, "1001|"+word)
	stopUp(t, up)

	wantOneLine(t, pgslrq(t, "up", "--dir", dir, "--listen", "127.0.0.1:0", "--key-bits", "3072"), "2048-bit key")
	up, dsn = startUp(t, dir)
	wantFromPsql(t, dsn, count, "1001|"+word)
	wantFromPsql(t, dsn, "TABLE ordinary", "an-ordinary-word")
	stopUp(t, up)

	if filesHolding(t, dir, []byte("an-ordinary-word")) == nil {
		t.Error("the search of the files misses even an ordinary table's value")
	}
	for _, path := range filesHolding(t, dir, []byte(word), fmt.Append(nil, number),
		binary.BigEndian.AppendUint64(nil, number)[1:], binary.LittleEndian.AppendUint64(nil, number)) {
		t.Errorf("a stored value is in %s", path)
	}
}

func TestUpWithOutsideEngine(t *testing.T) {
	engine := pgtest.Start(t).URL
	wantOneLine(t, pgslrq(t, "up", "--dir", "d", "--listen", "127.0.0.1:0", "--insecure-1024", "--engine", engine+"&connect_timeout=soon"), "connect_timeout")
	pgtest.Exec(t, engine, "CREATE TABLE names AS SELECT 2 AS id, 'two' AS name")
	dir := t.TempDir()
	_, dsn := startUp(t, dir, "--engine", engine, "--insecure-1024")
	pgtest.Exec(t, dsn, "CREATE TABLE ids (id integer) USING slrq WITH (range_columns = 'id')", "INSERT INTO ids VALUES (1), (2)")
	wantFromPsql(t, dsn, "SELECT name FROM ids JOIN names USING (id) WHERE id > 0", "two\n")
	if _, err := os.Stat(filepath.Join(dir, "proxy", "engine")); err == nil {
		t.Error("a private engine was made as well")
	}
}

func TestDemo(t *testing.T) {
	cmd, tmp := pgslrq(t, "demo"), t.TempDir()
	cmd.Env = append(cmd.Env, "TMPDIR="+tmp)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v, after\n%s", err, out)
	}
	_, matches := demoTrades()
	for _, want := range []string{"20000 synthetic trades", demoQuery, "HALO", fmt.Sprintf("(%d rows", matches), "DSP Saw", "DAP Saw"} {
		if !strings.Contains(string(out), want) {
			t.Errorf("the demo does not say %q:\n%s", want, out)
		}
	}
	if left, err := os.ReadDir(tmp); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
}
