package proxy_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

func TestCursorsStreamAsPostgreSQLAnswers(t *testing.T) {
	// The cap admits far fewer rows than the table has.
	_, conn := withNumbers(t, startClouds(t), proxy.Config{MaxHeldBytes: 1000, NoFeed: true})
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
		"BEGIN; DECLARE c CURSOR FOR TABLE t; DO $$ DECLARE r refcursor = 'c'; BEGIN MOVE r; END $$", "BEGIN DECLARE CURSOR 0A000",
		"ROLLBACK; SELECT count(label) FROM t", "ROLLBACK 54000")
}

func TestStableValuesDoNotChangeBetweenBatches(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{NoFeed: true})
	answer(t, conn, "CREATE FUNCTION began() RETURNS timestamptz STABLE LANGUAGE plpgsql AS 'BEGIN RETURN statement_timestamp(); END'")
	answer(t, conn, `CREATE FUNCTION behind(integer) RETURNS timestamptz STABLE LANGUAGE plpgsql AS 'BEGIN RETURN statement_timestamp(); END';
		CREATE OPERATOR ### (FUNCTION = behind, RIGHTARG = integer)`)
	for _, value := range []string{"statement_timestamp()", "began()", "(### 1)", "now()"} {
		rows, _ := conn.Query(t.Context(), "SELECT "+value+"::text FROM t")
		values, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if n := len(values); err != nil || n != 2000 || len(slices.Compact(values)) != 1 {
			t.Errorf("%s does not have one value in 2000 rows, of which there are %d (%v)", value, n, err)
		}
	}
}

func TestASettingCannotChangeWhatAStatementMeans(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{NoFeed: true})
	const early = " CURSOR FOR SELECT n FROM t WHERE timestamptz '2020-01-01 00:00+00' + n * interval '1 hour' < '2020-01-02'; SET LOCAL TimeZone = 'Asia/Tokyo'"
	expect(t, conn,
		"SET TimeZone = UTC", "SET",
		"BEGIN; DECLARE c"+early, "BEGIN DECLARE CURSOR SET",
		"MOVE ALL c", "55000",
		"ROLLBACK; BEGIN; DECLARE c SCROLL"+early, "ROLLBACK BEGIN DECLARE CURSOR SET",
		"MOVE ALL c; COMMIT", "MOVE 23 COMMIT",
		"SET array_nulls = off", "SET",
		"TABLE t", "0A000")
}

func TestExecuteEvaluatesItsArgumentsOnce(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{})
	answer(t, conn, "CREATE SCHEMA plain; CREATE TABLE plain.t AS SELECT 1 AS n; CREATE SEQUENCE counter")
	answer(t, conn, "PREPARE ordinary (int) AS SELECT $1 FROM plain.t; PREPARE encrypted (int) AS SELECT n FROM t WHERE n = $1")
	expect(t, conn,
		"EXECUTE ordinary (nextval('counter'))", "[1] SELECT 1",
		"EXECUTE encrypted (nextval('counter'))", "[2] SELECT 1")
}

func TestIdleCursorsGiveUpTheirSearches(t *testing.T) {
	clouds := startClouds(t)
	clouds.MaxSearches = 1
	_, conn := withNumbers(t, clouds, proxy.Config{NoFeed: true})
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

// Between Bind and Execute, a client can change what the plan's text means.
func TestAPlanIsCheckedAgainBeforeItGetsRows(t *testing.T) {
	p, conn := withNumbers(t, startClouds(t), proxy.Config{})
	answer(t, conn, "CREATE VIEW v AS SELECT length(label) FROM t; CREATE FUNCTION length(text) RETURNS int RETURN 0")
	for _, change := range []string{"SET search_path = public, pg_catalog", "SET debug_print_plan = on"} {
		frontend := pgtest.Connect(t, p.url).PgConn().Frontend()
		for _, m := range []pgproto3.FrontendMessage{
			&pgproto3.Parse{Query: "TABLE v"}, &pgproto3.Bind{DestinationPortal: "planned"},
			&pgproto3.Parse{Query: change}, &pgproto3.Bind{}, &pgproto3.Execute{},
			&pgproto3.Execute{Portal: "planned"}, &pgproto3.Sync{},
		} {
			frontend.Send(m)
		}
		if err := frontend.Flush(); err != nil {
			t.Fatal(err)
		}
		for code := ""; code != "55000"; {
			switch m, err := frontend.Receive(); m := m.(type) {
			case *pgproto3.ErrorResponse:
				code = m.Code
			case nil, *pgproto3.DataRow, *pgproto3.ReadyForQuery:
				t.Fatalf("after %s: got %T (%v), SQLSTATE %q", change, m, err, code)
			}
		}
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

// The proxy writes the planner's row counts in pg_class, whenever they have drifted.
func TestDDLWaitsForTheCountingOfRows(t *testing.T) {
	p, counter := withNumbers(t, startClouds(t), proxy.Config{})
	client := pgtest.Connect(t, p.url)
	var pid int
	if err := client.QueryRow(t.Context(), "SELECT pg_backend_pid()").Scan(&pid); err != nil {
		t.Fatal(err)
	}
	for i, ddl := range []string{"TRUNCATE t", "GRANT SELECT ON t TO PUBLIC", "REVOKE SELECT ON t FROM PUBLIC", "ALTER TABLE t ADD extra int", "DROP TABLE t"} {
		expect(t, counter, fmt.Sprintf("BEGIN; UPDATE slrq.sizes SET rows = 9000 + %d; DO $$BEGIN PERFORM slrq.count_rows(true); END$$", i), "BEGIN UPDATE 1 DO")
		done := make(chan error, 1)
		go func() { _, err := client.Exec(t.Context(), ddl); done <- err }()
		for waits := false; !waits && len(done) == 0; {
			if err := counter.QueryRow(t.Context(), "SELECT pg_blocking_pids($1) <> '{}'", pid).Scan(&waits); err != nil {
				t.Fatal(err)
			}
		}
		expect(t, counter, "COMMIT", "COMMIT")
		if err := <-done; err != nil {
			t.Errorf("%s: %v", ddl, err)
		}
	}
}

func TestATransactionOverBothKindsOfTable(t *testing.T) {
	_, conn := withNumbers(t, startClouds(t), proxy.Config{})
	const count = "SELECT (SELECT count(*) FROM t), (SELECT count(*) FROM plain)"
	expect(t, conn,
		"CREATE TABLE plain (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)", "CREATE TABLE",
		"BEGIN; INSERT INTO t VALUES (0); INSERT INTO plain VALUES (1), (1); COMMIT", "BEGIN INSERT 0 1 INSERT 0 2 23505",
		count, "[2000 0] SELECT 1",
		// A held cursor runs at commit, after the encrypted half has gone.
		"BEGIN; INSERT INTO t VALUES (0); INSERT INTO plain VALUES (0); DECLARE c CURSOR WITH HOLD FOR SELECT 1 / n FROM plain; COMMIT",
		"BEGIN INSERT 0 1 INSERT 0 1 DECLARE CURSOR 40003",
		count, "[2001 0] SELECT 1")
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
	log := &logWriter{trap: "command=TRUNCATE"}
	p, conn := withNumbers(t, startClouds(t), proxy.Config{Logger: slog.New(slog.NewTextHandler(log, nil))})
	expect(t, conn,
		"UPDATE t SET label = 'secret' WHERE n < 4", "UPDATE 3",
		"SELECT label::int FROM t WHERE n = 1", "22P02",
		"TRUNCATE t", "XX000")
	expect(t, pgtest.Connect(t, p.url), "SELECT count(*) FROM t", "[2000] SELECT 1")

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
