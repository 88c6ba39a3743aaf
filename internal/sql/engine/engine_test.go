package engine

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/host/disk"
)

const ownerEnv = "ENGINE_TEST_DIR"

// TestMain doubles as a process that owns an engine until its input ends.
func TestMain(m *testing.M) {
	dir := os.Getenv(ownerEnv)
	if dir == "" {
		m.Run()
		return
	}
	e, err := Start(context.Background(), Config{Dir: dir, NoSync: true})
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	fmt.Println(e.URL())
	_, _ = io.Copy(io.Discard, os.Stdin)
	e.Close()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// query returns the first value of the last result.
func query(url, sql string) (string, error) {
	conn, err := pgconn.Connect(context.Background(), url)
	if err != nil {
		return "", err
	}
	defer conn.Close(context.Background())
	results, err := conn.Exec(context.Background(), sql).ReadAll()
	if err != nil || len(results[len(results)-1].Rows) == 0 {
		return "", err
	}
	return string(results[len(results)-1].Rows[0][0]), nil
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting until " + what)
		}
	}
}

func wantCode(t *testing.T, err error, code string) {
	t.Helper()
	if e, ok := errors.AsType[*pgconn.PgError](err); !ok || e.Code != code {
		t.Errorf("got %v, want SQLSTATE %s", err, code)
	}
}

func TestEngine(t *testing.T) {
	// The parent has mode 0700, and the path is too long for a socket.
	dir := filepath.Join(t.TempDir(), "it's a, folder "+strings.Repeat("long", 30))
	var log bytes.Buffer
	cfg := Config{Dir: dir, NoSync: true, Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))}
	e := must(Start(t.Context(), cfg))
	defer func() { e.Close() }()
	must(query(e.URL(), "CREATE TABLE kept AS SELECT 42 AS n"))

	t.Run("has no TCP and no login without a password", func(t *testing.T) {
		if got := must(query(e.URL(), "SHOW listen_addresses")); got != "" {
			t.Errorf("listens on %q", got)
		}
		_, err := query(strings.Replace(e.URL(), e.passwords.Proxy, "wrong", 1), "SELECT 1")
		wantCode(t, err, "28P01")
	})
	t.Run("ignores the user's PG variables", func(t *testing.T) {
		t.Setenv("PGOPTIONS", "-c default_transaction_read_only=on")
		t.Setenv("PGCHANNELBINDING", "require")
		t.Setenv("PGTARGETSESSIONATTRS", "standby")
		if got, err := query(e.URL(), "SHOW transaction_read_only"); got != "off" {
			t.Errorf("got %q (%v)", got, err)
		}
	})
	t.Run("locks its folder", func(t *testing.T) {
		if _, err := Start(t.Context(), cfg); !errors.Is(err, disk.ErrLocked) {
			t.Errorf("got %v, want ErrLocked", err)
		}
	})
	t.Run("sorts in memory or not at all", func(t *testing.T) {
		const sort = "SELECT count(*) FROM (SELECT md5(g::text) FROM generate_series(1, 200000) g ORDER BY 1) s"
		must(query(e.URL(), sort))
		_, err := query(e.URL(), "SET work_mem = '64kB'; "+sort)
		wantCode(t, err, "53400")
	})
	t.Run("comes back when it is killed", func(t *testing.T) {
		for _, setting := range []string{"logging_collector = on", "log_destination = csvlog", "log_statement = 'all'", "log_min_messages = panic"} {
			must(query(e.URL(), "ALTER SYSTEM SET "+setting))
		}
		const since = "SELECT pg_postmaster_start_time()"
		before := must(query(e.URL(), since))
		pid, _, _ := strings.Cut(string(must(e.folder.home.ReadFile(pidFile))), "\n")
		if err := syscall.Kill(must(strconv.Atoi(pid)), syscall.SIGKILL); err != nil {
			t.Fatal(err)
		}
		eventually(t, "it restarts", func() bool {
			now, err := query(e.URL(), since)
			return err == nil && now != before
		})
	})
	t.Run("keeps no log, whatever its settings", func(t *testing.T) {
		const secret = "a-protected-value"
		_, err := query(e.URL(), `SET log_statement = 'all'; SET log_min_error_statement = error;
			DO $$BEGIN RAISE LOG '`+secret+`'; END$$; SELECT '`+secret+`'::text::int`)
		wantCode(t, err, "22P02")
		e.Close()
		if strings.Contains(log.String(), secret) {
			t.Errorf("the log has the value: %s", &log)
		}
		err = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err == nil && d.Type().IsRegular() && bytes.Contains(must(os.ReadFile(path)), []byte(secret)) {
				t.Errorf("%s has the value", path)
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	})

	admin := e.AdminURL("127.0.0.1:1")
	e.Close()
	e = must(Start(t.Context(), cfg))
	if got := must(query(e.URL(), "TABLE kept")); got != "42" || e.AdminURL("127.0.0.1:1") != admin {
		t.Errorf("after a restart the table has %q, or the administrator's URL has changed", got)
	}

	for _, lockOut := range []string{"PASSWORD 'another'", "NOLOGIN VALID UNTIL '2000-01-01'", "SET role = pg_monitor"} {
		must(query(e.URL(), "ALTER ROLE pgslrq "+lockOut))
		e.Close()
		e = must(Start(t.Context(), cfg))
		if got, err := query(e.URL(), "SHOW is_superuser"); got != "on" {
			t.Fatalf("after %s the proxy's role is locked out: %v", lockOut, err)
		}
	}
	for _, lockOut := range []string{"ALTER ROLE admin PASSWORD 'another'", "ALTER ROLE admin RENAME TO boss"} {
		must(query(e.URL(), lockOut))
		before := must(e.AdminURLWorks(t.Context()))
		if err := e.ResetAdmin(t.Context()); before || err != nil || !must(e.AdminURLWorks(t.Context())) {
			t.Errorf("after %s the URL works: %v; a reset does not mend it: %v", lockOut, before, err)
		}
	}

	e.Close()
	cfg.Settings = map[string]string{"max_connections": "many"}
	if _, err := Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), "max_connections") {
		t.Errorf("a start that fails gave %v, want the server's reason", err)
	}
}

// A rollback removes an unlogged table's files before its own record is on disk.
func TestRecoveryFromACrashInTheRollbackOfAnUnloggedTable(t *testing.T) {
	first := must(Start(t.Context(), Config{Dir: t.TempDir(), NoSync: true}))
	defer first.Close()
	conn := must(pgconn.Connect(t.Context(), first.URL()))
	defer conn.Close(t.Context())
	results := must(conn.Exec(t.Context(), "BEGIN; CREATE UNLOGGED TABLE t (); SELECT pg_relation_filepath('t'), pg_switch_wal()").ReadAll())
	crashed := t.TempDir()
	home := filepath.Join(crashed, homeName)
	if err := errors.Join(copyData(t.Context(), first.folder.home, home), writePasswords(crashed, first.passwords),
		os.Remove(filepath.Join(home, dataName, string(results[2].Rows[0][0])+"_init"))); err != nil {
		t.Fatal(err)
	}
	e := must(Start(t.Context(), Config{Dir: crashed, NoSync: true}))
	defer e.Close()
	_, err := query(e.URL(), "TABLE t")
	wantCode(t, err, "42P01")
}

func TestClientsThatComeEarlyDoNotHideWhyAStartFailed(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	fmt.Fprint(w, "FATAL:  the cause\n", strings.Repeat("FATAL:  the database system is starting up\n", 2*keptLines))
	w.Close()
	p := &process{said: make(chan string, 1)}
	if p.readLog(r); <-p.said != "FATAL: the cause" {
		t.Error("the cause is lost")
	}
}

func TestRemoveWaitsForTheProcessesOfAnEarlierRun(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "engine")
	f := must(openFolder(dir, nil))
	claim := must(f.claimHome(t.Context()))
	f.close()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := Remove(ctx, dir); err == nil || !exists(f.homePath()) {
		t.Errorf("a home in use was removed: %v", err)
	}
	claim.Close()
	if err := Remove(t.Context(), dir); err != nil || exists(dir) {
		t.Errorf("it is still there: %v", err)
	}
}

// TestOwnerKilled runs the owner as an ordinary user even when the tests run as root.
func TestOwnerKilled(t *testing.T) {
	dir := must(os.MkdirTemp("/tmp", "engine"))
	defer os.RemoveAll(dir)
	self := filepath.Join(dir, "owner")
	if err := os.WriteFile(self, must(os.ReadFile(must(os.Executable()))), 0o755); err != nil {
		t.Fatal(err)
	}
	attr := &syscall.SysProcAttr{}
	if os.Geteuid() == 0 {
		attr.Credential = must(unprivilegedUser())
		if err := errors.Join(os.Chown(dir, int(attr.Credential.Uid), -1), os.Chown(self, int(attr.Credential.Uid), -1)); err != nil {
			t.Fatal(err)
		}
	}
	start := func() (owner *exec.Cmd, input io.Closer, url string) {
		owner = exec.CommandContext(t.Context(), self)
		owner.Env, owner.Dir, owner.SysProcAttr = append(os.Environ(), ownerEnv+"="+filepath.Join(dir, "e")), dir, attr
		input, output := must(owner.StdinPipe()), must(owner.StdoutPipe())
		if err := owner.Start(); err != nil {
			t.Fatal(err)
		}
		url = strings.TrimSpace(must(bufio.NewReader(output).ReadString('\n')))
		if !strings.HasPrefix(url, "postgres://") {
			t.Fatal(url)
		}
		return owner, input, url
	}
	gone := func(url string) func() bool {
		return func() bool { _, err := query(url, "SELECT 1"); return err != nil }
	}

	owner, _, url := start()
	must(query(url, "CREATE TABLE kept AS SELECT 42 AS n"))
	if err := owner.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = owner.Wait()
	if _, err := os.Stat("/proc/self"); err == nil { // only Linux tells the server
		eventually(t, "the server follows its owner", gone(url))
	}

	owner, input, url := start()
	if got := must(query(url, "TABLE kept")); got != "42" {
		t.Errorf("after the kill the table has %q", got)
	}
	input.Close()
	if err := owner.Wait(); err != nil || !gone(url)() {
		t.Errorf("the server outlived Close (%v)", err)
	}
}

func TestNoBinaries(t *testing.T) {
	if _, err := Find(9999); !errors.Is(err, ErrNoBinaries) || !strings.Contains(err.Error(), "install postgresql-9999") {
		t.Errorf("for another version's folder got %v", err)
	}
	t.Setenv(BinEnv, t.TempDir())
	_, err := Start(t.Context(), Config{Dir: t.TempDir()})
	if !errors.Is(err, ErrNoBinaries) || !strings.Contains(err.Error(), "apt-get install postgresql") {
		t.Errorf("got %v, want what to install", err)
	}
}

func TestPasswordsFormat(t *testing.T) {
	if got := must(readPasswords("testdata/passwords-v1.json")); got != (Passwords{"AAAA", "BBBB"}) {
		t.Errorf("version 1 reads as %+v", got)
	}
	path := filepath.Join(t.TempDir(), passwordsName)
	for text, want := range map[string]string{`{"version":2}`: "format version 2", `{"vers`: "damaged"} {
		if err := disk.WriteFile(path, []byte(text)); err != nil {
			t.Fatal(err)
		}
		if _, err := readPasswords(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", text, err, want)
		}
	}
}
