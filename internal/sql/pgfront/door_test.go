package pgfront

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// block starts a statement that waits for a lock which admin holds until release.
func block(t *testing.T, conn, admin *pgconn.PgConn) (release func(), result <-chan error) {
	value(t, admin, "SELECT pg_advisory_lock(1)")
	done := make(chan error, 1)
	go func() { done <- conn.Exec(context.Background(), "SELECT pg_advisory_xact_lock(1)").Close() }()
	eventually(t, "the statement waits", func() bool {
		return value(t, admin, fmt.Sprintf("SELECT cardinality(pg_blocking_pids(%d))", conn.PID())) == "1"
	})
	return func() { value(t, admin, "SELECT pg_advisory_unlock(1)") }, done
}

func checkCancel(t *testing.T, conn, admin *pgconn.PgConn) {
	release, result := block(t, conn, admin)
	defer release()
	if err := conn.CancelRequest(t.Context()); err != nil {
		t.Fatal(err)
	}
	wantCode(t, <-result, "57014")
}

// cancelInPlaintext returns once the door has dealt with the request.
func cancelInPlaintext(t *testing.T, addr string, pid uint32, secret []byte) {
	conn := dial(t, addr)
	if err := send(conn, &pgproto3.CancelRequest{ProcessID: pid, SecretKey: secret}); err != nil {
		t.Fatal(err)
	}
	if reply := must(io.ReadAll(conn)); len(reply) != 0 {
		t.Errorf("a cancel request was answered by %q", reply)
	}
}

func TestCancel(t *testing.T) {
	f := open(t, Config{TLS: selfSigned(), MaxConnections: 1})
	admin := connect(t, pgtest.Shared(t).URL)
	first := connect(t, f.url+"&sslmode=require")
	checkCancel(t, first, admin) // inside TLS, with the door full

	release, result := block(t, first, admin)
	cancelInPlaintext(t, f.addr, first.PID(), first.SecretKey())
	wantCode(t, <-result, "57014")
	release()

	wantRefusal(t, f.url, "53300")
	first.Close(t.Context())
	var second *pgconn.PgConn
	eventually(t, "its place is free", func() bool {
		second, _ = pgconn.Connect(t.Context(), f.url)
		return second != nil
	})
	release, result = block(t, second, admin)
	cancelInPlaintext(t, f.addr, first.PID(), first.SecretKey())
	cancelInPlaintext(t, f.addr, second.PID(), first.SecretKey())
	cancelInPlaintext(t, f.addr, second.PID(), append(second.SecretKey(), 0))
	release()
	if err := <-result; err != nil {
		t.Errorf("a late or wrong cancel hit another client: %v", err)
	}
}

func TestLimitsBeforeLogin(t *testing.T) {
	wantCode(t, readError(t, dial(t, open(t, Config{LoginTimeout: 50 * time.Millisecond}).addr)), "08P01")

	f := open(t, Config{MaxConnections: 1})
	for _, length := range []string{"\x7f\xff\xff\xff", "\x00\x00\x27\x15", "\x00\x00\x00\x03", "GET "} {
		conn := dial(t, f.addr)
		must(conn.Write([]byte(length)))
		wantCode(t, readError(t, conn), "08P01")
	}
	for range 1 + spareConnections {
		dial(t, f.addr)
	}
	wantCode(t, readError(t, dial(t, f.addr)), "53300")
}

func TestLoginTimeoutSparesSessions(t *testing.T) {
	const timeout = 2 * time.Second
	conn := connect(t, open(t, Config{LoginTimeout: timeout}).url)
	if got := value(t, conn, fmt.Sprintf("SELECT 1 FROM pg_sleep(%f)", timeout.Seconds())); got != "1" {
		t.Errorf("got %q", got)
	}
}

func TestShutdown(t *testing.T) {
	f := open(t, Config{})
	stranger, conn := dial(t, f.addr), connect(t, f.url)
	ctx, cutOff := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- f.Shutdown(ctx) }()
	<-f.Draining()
	wantCode(t, readError(t, stranger), "57P03")
	value(t, conn, "SELECT 'sessions go on while the door drains'")
	cutOff()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("Shutdown returned %v", err)
	}
	if conn.Ping(t.Context()) == nil {
		t.Error("a session outlived Shutdown")
	}
}

func TestPanicEndsOneSession(t *testing.T) {
	var log bytes.Buffer
	f := open(t, Config{Logger: slog.New(slog.NewTextHandler(&log, nil)), Handle: func(ctx context.Context, s *Session) {
		if v := s.Params["application_name"]; v != "" {
			panic(v)
		}
		relay(ctx, s)
	}})
	if _, err := pgconn.Connect(t.Context(), f.url+"&application_name=a-protected-value"); err == nil {
		t.Error("the session survived its panic")
	}
	connect(t, f.url).Close(t.Context())
	if err := f.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	if got := log.String(); !strings.Contains(got, "panicked") || strings.Contains(got, "a-protected-value") {
		t.Errorf("the log has %s", got)
	}
}
