package proxy_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

func TestCursorsStreamAsPostgreSQLAnswers(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{})
	plain := pgtest.Connect(t, pgtest.Database(t))
	answer(t, plain, strings.Replace(numbers, "USING slrq WITH (range_columns = 'n')", "", 1))
	for _, sql := range []string{
		"DECLARE c CURSOR FOR SELECT 'x' FROM t",
		"BEGIN; DECLARE c NO SCROLL CURSOR FOR SELECT 'x' FROM t WHERE n > 100 OFFSET 50",
		"INSERT INTO t VALUES (500, 'too late for the cursor')",
		"FETCH 0 c; FETCH c; FETCH 300 c; MOVE 700 c; FETCH RELATIVE 5 c; MOVE ABSOLUTE 1500 c",
		"SELECT name FROM pg_cursors WHERE name = 'c'",
		"FETCH ALL c; FETCH c; CLOSE c",
		"SAVEPOINT s; DECLARE c CURSOR FOR SELECT 1 / (n - n) FROM t; FETCH c",
		"ROLLBACK TO s; FETCH c",
		"ROLLBACK TO s; DECLARE c NO SCROLL CURSOR FOR SELECT 'x' FROM t; FETCH 2 c; FETCH PRIOR c",
		"ROLLBACK TO s; DECLARE c CURSOR FOR SELECT 'x' FROM t; CLOSE ALL; FETCH c",
		"ROLLBACK; FETCH c",
	} {
		expect(t, conn, sql, answer(t, plain, sql))
	}
	expect(t, conn,
		"BEGIN; DECLARE c CURSOR FOR TABLE t; DO $$ DECLARE r refcursor = 'c'; BEGIN MOVE r; END $$", "BEGIN DECLARE CURSOR DO",
		"ROLLBACK; SELECT count(label) FROM t", "ROLLBACK [2000] SELECT 1")
}

func TestIdleCursorsGiveUpTheirSearches(t *testing.T) {
	clouds := startClouds(t)
	clouds.MaxSearches = 1
	_, conn := withNumbers(t, clouds, proxy.Config{})
	expect(t, conn,
		"BEGIN; SET LOCAL statement_timeout = '1min'; SET LOCAL slrq.strategy = index", "BEGIN SET SET",
		"DECLARE c CURSOR FOR SELECT n FROM t WHERE n <= 600; MOVE c", "DECLARE CURSOR MOVE 1",
		"SELECT label FROM t WHERE n = 7", "[row 7] SELECT 1",
		"MOVE ALL c; COMMIT", "MOVE 599 COMMIT")
}

func TestRowsDoNotDependOnTheClientsEncoding(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{})
	const create = "CREATE TABLE w (k text, \"\xe9t\xe9\" text[] DEFAULT '{\xe0}')"
	script := func(url, using string) (answers []string) {
		utf8, latin := pgtest.Connect(t, url), pgtest.Connect(t, url)
		run := func(conn *pgx.Conn, statements ...string) {
			for _, sql := range statements {
				answers = append(answers, answer(t, conn, sql))
			}
		}
		run(latin, "SET client_encoding = WIN1252", create+using, "INSERT INTO w VALUES ('caf\xe9 \x80') RETURNING *")
		run(utf8, "INSERT INTO w VALUES ('日本')")
		if _, err := latin.PgConn().CopyFrom(t.Context(), strings.NewReader("na\xefve\n"), "COPY w (k) FROM STDIN"); err != nil {
			t.Fatal(err)
		}
		for format := range int16(2) {
			for _, sql := range []string{"UPDATE w SET k = k || $1 WHERE k = 'na\xefve' RETURNING k", "SELECT * FROM w WHERE k = 'na\xefve' || $1"} {
				result := latin.PgConn().ExecParams(t.Context(), sql, [][]byte{{0xff}}, nil, []int16{format}, []int16{format}).Read()
				answers = append(answers, show(t, result.Err, result))
				for _, field := range result.FieldDescriptions {
					answers = append(answers, field.Name)
				}
			}
		}
		var copied bytes.Buffer
		if _, err := latin.PgConn().CopyTo(t.Context(), &copied, "COPY (SELECT * FROM w WHERE k LIKE 'c%') TO STDOUT CSV HEADER"); err != nil {
			t.Fatal(err)
		}
		run(latin,
			"SELECT length(k), ascii(k) FROM w ORDER BY 2",
			"SELECT k FROM w WHERE length(k) = 2",
			"DELETE FROM w WHERE length(k) = 2 RETURNING k",
			"PREPARE p AS SELECT k FROM w WHERE k = 'caf\xe9' || $1; EXECUTE p(' \x80')",
			"BEGIN; SAVEPOINT \xe9; DECLARE c CURSOR FOR SELECT k FROM w WHERE k = 'caf\xe9 \x80'; FETCH c; SELECT '\xe9'",
			"DELETE FROM w; ROLLBACK TO \xe9; CREATE TABLE w2"+using+" AS SELECT k FROM w WHERE k <> '\xe9'; COMMIT",
			"SHOW client_encoding")
		run(utf8, "SELECT * FROM w ORDER BY k", "SELECT * FROM w2 ORDER BY k")
		return append(answers, copied.String())
	}
	got, want := script(p.url, " USING slrq WITH (range_columns = 'k')"), script(pgtest.Database(t), "")
	if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
		t.Errorf("\n got: %q\nwant: %q", got, want)
	}
}

func TestConcurrentAutocommitUpdatesAllSucceed(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{})
	conn := pgtest.Connect(t, p.url)
	expect(t, conn, "CREATE TABLE counter USING slrq WITH (range_columns = 'k') AS SELECT 1 AS k, 0 AS n", "SELECT 1")
	var clients sync.WaitGroup
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeSimpleProtocol, pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec} {
		client := pgtest.Connect(t, p.url)
		clients.Go(func() {
			for range 4 {
				if tag, err := client.Exec(t.Context(), "UPDATE counter SET n = n + $1 RETURNING n", mode, 1); err != nil || tag.String() != "UPDATE 1" {
					t.Errorf("%v: %q, %v", mode, tag, err)
				}
			}
		})
	}
	clients.Wait()
	expect(t, conn, "SELECT n FROM counter", "[12] SELECT 1")
}

func TestATransactionOverBothKindsOfTable(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{})
	const count = "SELECT (SELECT count(*) FROM t), (SELECT count(*) FROM plain)"
	expect(t, conn,
		"CREATE TABLE plain (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)", "CREATE TABLE",
		"BEGIN; INSERT INTO t VALUES (0); INSERT INTO plain VALUES (1), (1); COMMIT", "BEGIN INSERT 0 1 INSERT 0 2 23505",
		count, "[2000 0] SELECT 1",
		// A held cursor runs at commit, before the encrypted half goes.
		"BEGIN; INSERT INTO t VALUES (0); INSERT INTO plain VALUES (0); DECLARE c CURSOR WITH HOLD FOR SELECT 1 / n FROM plain; COMMIT",
		"BEGIN INSERT 0 1 INSERT 0 1 DECLARE CURSOR 22012",
		count, "[2000 0] SELECT 1")
}

// A logWriter keeps the log, and panics on a line that has its trap.
type logWriter struct {
	trap string
	mu   sync.Mutex
	text strings.Builder
}

func (w *logWriter) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte(w.trap)) {
		panic("a bug that quotes a secret")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.Write(line)
}

func TestTheLogNamesStatementsAndBugsButNoValue(t *testing.T) {
	log := &logWriter{trap: "command=DELETE"}
	p, conn := withNumbers(t, startClouds(t), proxy.Config{Logger: slog.New(slog.NewTextHandler(log, nil))})
	expect(t, conn,
		"UPDATE t SET label = 'secret' WHERE n < 4", "UPDATE 3",
		"SELECT label::int FROM t WHERE n = 1", "22P02")
	_, _ = conn.Exec(t.Context(), "DELETE FROM t WHERE n = 0") // its audit line, which may follow its answer, has the trap
	expect(t, pgtest.Connect(t, p.url), "SELECT count(*) FROM t", "[2000] SELECT 1")
	err := p.Shutdown(t.Context())
	if err != nil {
		t.Fatal(err)
	}

	log.mu.Lock()
	defer log.mu.Unlock()
	for _, want := range []string{
		"msg=audit role=" + conn.Config().User + " command=UPDATE table=public.t rows=3 searches=1 sqlstate=00000",
		"command=SELECT table=public.t rows=0 searches=1 sqlstate=22P02",
		"a session panicked",
	} {
		if !strings.Contains(log.text.String(), want) {
			t.Errorf("the log lacks %q:\n%s", want, &log.text)
		}
	}
	if strings.Contains(log.text.String(), "secret") {
		t.Errorf("the log quotes a value:\n%s", &log.text)
	}
}

func TestALongMessageIsRefused(t *testing.T) {
	conn := pgtest.Connect(t, startProxy(t, startClouds(t), proxy.Config{MaxMessageSize: 1000}).url)
	expect(t, conn,
		"SELECT 1"+strings.Repeat(" ", 991), "[1] SELECT 1",
		"SELECT 1"+strings.Repeat(" ", 992), "54000")
}

func TestShutdownLetsTransactionsFinish(t *testing.T) {
	p, idle := withNumbers(t, startClouds(t), proxy.Config{})
	busy := pgtest.Connect(t, p.url)
	expect(t, busy, "BEGIN; INSERT INTO t VALUES (0)", "BEGIN INSERT 0 1")

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- p.Shutdown(ctx) }()
	if _, err := idle.PgConn().ReceiveMessage(ctx); sqlState(t, err) != "57P01" {
		t.Errorf("the idle session got %v", err)
	}
	expect(t, busy, "SELECT count(*) FROM t; COMMIT", "[2001] SELECT 1 COMMIT")
	if err := <-done; err != nil {
		t.Error(err)
	}
}

func TestShutdownDoesNotWaitForASessionThatOnceCopied(t *testing.T) {
	p, conn := withNumbers(t, startClouds(t), proxy.Config{})
	// As libpq does, this sends a Sync that the engine ignores.
	frontend := conn.PgConn().Frontend()
	for _, round := range [][]pgproto3.FrontendMessage{
		{&pgproto3.Parse{Query: "COPY t (n) FROM STDIN"}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{}},
		{&pgproto3.CopyData{Data: []byte("1\n")}, &pgproto3.CopyDone{}, &pgproto3.Sync{}},
	} {
		for _, m := range round {
			frontend.Send(m)
		}
		err := frontend.Flush()
		for answered := false; err == nil && !answered; {
			var m pgproto3.BackendMessage
			m, err = frontend.Receive()
			switch m.(type) {
			case *pgproto3.CopyInResponse, *pgproto3.ReadyForQuery:
				answered = true
			}
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	err := p.Shutdown(ctx)
	if err != nil {
		t.Error(err)
	}
}

func TestAClientThatHangsUpEndsItsBackend(t *testing.T) {
	p, watcher := withNumbers(t, startClouds(t), proxy.Config{})
	client := pgtest.Connect(t, p.url).PgConn()
	state := fmt.Sprintf("SELECT wait_event FROM pg_stat_activity WHERE pid = %d", client.PID())
	client.Frontend().Send(&pgproto3.Query{String: "DELETE FROM t; SELECT pg_sleep(600)"})
	err := client.Frontend().Flush()
	if err != nil {
		t.Fatal(err)
	}
	eventually(t, watcher, state, "[PgSleep] SELECT 1")
	client.Conn().Close()
	eventually(t, watcher, state, "SELECT 0")
	expect(t, watcher, "UPDATE t SET label = '' WHERE n <= 3", "UPDATE 3")
}

func TestALostEngineIsAFatalError(t *testing.T) {
	server := pgtest.Start(t)
	conn := pgtest.Connect(t, startProxy(t, startClouds(t), proxy.Config{Engine: server.URL}).url)
	err := syscall.Kill(int(conn.PgConn().PID()), syscall.SIGKILL)
	if err != nil {
		t.Fatal(err)
	}
	_, err = conn.PgConn().ReceiveMessage(t.Context())
	if sqlState(t, err) != "08006" || !conn.IsClosed() {
		t.Errorf("got %v", err)
	}
}

func TestARolesSettingsDoNotStopItsLogin(t *testing.T) {
	p, _ := withNumbers(t, startClouds(t), proxy.Config{})
	conn := pgtest.Connect(t, p.url+"&search_path=&default_transaction_read_only=on&default_transaction_isolation=serializable&slrq.strategy=scan")
	expect(t, conn,
		"SHOW transaction_isolation; SHOW slrq.strategy", "[serializable] SHOW [scan] SHOW",
		"DISCARD ALL", "DISCARD ALL",
		"SELECT label FROM public.t WHERE n = 7", "[row 7] SELECT 1")
}
