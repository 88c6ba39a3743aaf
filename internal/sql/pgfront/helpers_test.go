package pgfront

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/url"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func selfSigned() *tls.Config {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{DNSNames: []string{"localhost"}, NotAfter: time.Now().Add(time.Hour)}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
}

// relay is the simplest handler: it passes everything on.
func relay(_ context.Context, s *Session) {
	if s.Ready() != nil {
		return
	}
	done := make(chan bool, 2)
	go func() { _, _ = io.Copy(s.Engine, s.Client); done <- true }()
	go func() { _, _ = io.Copy(s.Client, s.Engine); done <- true }()
	<-done
}

type fixture struct {
	*Door
	addr string
	// url is the administrator's, through the door. More options may be appended.
	url string
}

// open starts a door, by default a relay to the shared server's unix socket.
func open(t testing.TB, cfg Config, wrap ...func(net.Listener) net.Listener) fixture {
	t.Helper()
	admin := cfg.Engine
	if cfg.Engine == "" {
		cfg.Engine, admin = pgtest.Shared(t).SocketURL, pgtest.Shared(t).URL
	}
	if cfg.Handle == nil {
		cfg.Handle = relay
	}
	d := must(New(t.Context(), cfg))
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	for _, w := range wrap {
		l = w(l)
	}
	served := make(chan error)
	go func() { served <- d.Serve(l) }()
	t.Cleanup(func() {
		_ = d.Shutdown(t.Context()) // which has ended, so sessions are cut off
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	u := must(url.Parse(admin))
	u.Host, u.RawQuery = l.Addr().String(), "connect_timeout=60"
	return fixture{d, u.Host, u.String()}
}

func connect(t testing.TB, url string) *pgconn.PgConn {
	t.Helper()
	return pgtest.Connect(t, url).PgConn()
}

func value(t testing.TB, conn *pgconn.PgConn, sql string) string {
	t.Helper()
	return string(must(conn.Exec(t.Context(), sql).ReadAll())[0].Rows[0][0])
}

func wantCode(t testing.TB, err error, code string) pgconn.PgError {
	t.Helper()
	e, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || e.Code != code {
		t.Fatalf("got %v, want SQLSTATE %s", err, code)
	}
	return *e
}

func wantRefusal(t testing.TB, url, code string) pgconn.PgError {
	t.Helper()
	_, err := pgconn.Connect(t.Context(), url)
	return wantCode(t, err, code)
}

func dial(t testing.TB, addr string) net.Conn {
	conn := must(net.Dial("tcp", addr))
	t.Cleanup(func() { conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	return conn
}

// packet makes a first message.
func packet(version uint32, body string) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(8+len(body))), version), body...)
}

// readError returns the next message, which must be an error.
func readError(t testing.TB, conn net.Conn) error {
	t.Helper()
	msg, err := pgproto3.NewFrontend(conn, conn).Receive()
	e, ok := msg.(*pgproto3.ErrorResponse)
	if !ok {
		t.Fatalf("got %T (%v), want an error message", msg, err)
	}
	return pgconn.ErrorResponseToPgError(e)
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting until " + what)
		}
	}
}
