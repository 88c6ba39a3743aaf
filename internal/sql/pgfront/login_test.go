package pgfront

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/url"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestAllDatabases(t *testing.T) {
	seen := make(chan string, 1)
	f := open(t, Config{AllDatabases: true, Handle: func(ctx context.Context, s *Session) {
		seen <- fmt.Sprint(s.Database, " ", s.PID)
		relay(ctx, s)
	}})
	var got string
	err := pgtest.Connect(t, f.url+"&dbname=postgres").QueryRow(t.Context(), "SELECT current_database() || ' ' || pg_backend_pid()").Scan(&got)
	if want := <-seen; err != nil || got != want || !strings.HasPrefix(got, "postgres ") {
		t.Errorf("the engine says %q (%v), and the session %q", got, err, want)
	}
	if _, err := pgconn.Connect(t.Context(), f.url+"&dbname=missing"); err == nil || !strings.Contains(err.Error(), codeNoSuchDatabase) {
		t.Errorf("a missing database gave %v", err)
	}
}

func TestADecoysSaltOutlivesARestart(t *testing.T) {
	salt := func(engineURL, role string) string {
		e := must(newEngineLink(t.Context(), engineURL))
		defer e.close()
		return must(e.verifier(t.Context(), role)).salt
	}
	shared := pgtest.Shared(t).URL
	first := salt(shared, "nobody")
	if again := salt(shared, "nobody"); again != first {
		t.Errorf("the salt went from %s to %s", first, again)
	}
	if salt(shared, "another") == first || salt(pgtest.Start(t).URL, "nobody") == first {
		t.Error("another role, or another engine, has the same salt")
	}
}

func TestLogin(t *testing.T) {
	f := open(t, Config{TLS: selfSigned(), Startup: func(params map[string]string) error {
		params["work_mem"] = "7MB"
		return nil
	}})
	for _, options := range []string{
		"sslmode=disable",
		"sslmode=require&channel_binding=disable",
		"sslmode=require&channel_binding=require",
		"sslmode=require&channel_binding=require&sslnegotiation=direct",
		"max_protocol_version=3.2",
		"replication=false",
	} {
		conn := connect(t, f.url+"&application_name=app&require_auth=scram-sha-256&"+options)
		got := value(t, conn, "SELECT concat_ws(' ', session_user, current_setting('work_mem'), pg_backend_pid())")
		if want := fmt.Sprint("admin 7MB ", conn.PID()); got != want || conn.ParameterStatus("application_name") != "app" {
			t.Errorf("%s: got %q, want %q, and the application's name", options, got, want)
		}
	}
	out, err := exec.Command(pgtest.Program(t, "psql"), "-XAtc", "SELECT user", f.url+"&channel_binding=require").CombinedOutput()
	if err != nil || string(out) != "admin\n" {
		t.Errorf("psql printed %q (%v)", out, err)
	}
}

func TestRefusalsMatchPostgreSQL(t *testing.T) {
	f, direct := open(t, Config{}), pgtest.Shared(t).URL
	pgtest.Exec(t, direct, "CREATE ROLE ann LOGIN PASSWORD 'pw'", "CREATE ROLE bare LOGIN",
		"CREATE ROLE expired LOGIN PASSWORD 'pw' VALID UNTIL '2001-01-01'", "CREATE ROLE barred NOLOGIN PASSWORD 'pw'",
		"SET password_encryption = md5; CREATE ROLE old LOGIN PASSWORD 'pw'")
	defer pgtest.Exec(t, direct, "DROP ROLE ann, bare, expired, barred, old")
	connect(t, pgtest.As(t, f.url, "ann", "pw"))
	for _, c := range []struct{ role, password, options, code string }{
		{"ann", "wrong", "", "28P01"},
		{"ann", "", "", "28P01"},
		{"nobody' OR '1", "pw", "", "28P01"},
		{"bare", "pw", "", "28P01"},
		{"expired", "pw", "", "28P01"},
		{"old", "pw", "", "28P01"},
		{"barred", "pw", "", "28000"},
		{"ann", "pw", "&work_mem=lots", "22023"},
		{"ann", "pw", "&temp_file_limit=-1", "42501"},
	} {
		got := wantRefusal(t, pgtest.As(t, f.url, c.role, c.password)+c.options, c.code)
		want := wantRefusal(t, pgtest.As(t, direct, c.role, c.password)+c.options, c.code)
		if got.Message != want.Message {
			t.Errorf("got %q, want %q", got.Message, want.Message)
		}
	}
	wantRefusal(t, pgtest.As(t, f.url, "\xff", "pw"), "28P01")
}

func TestOtherDatabasesAndReplicationAreRefused(t *testing.T) {
	f := open(t, Config{})
	if e := wantRefusal(t, f.url+"&dbname=postgres", "3D000"); !strings.Contains(e.Hint, `"pgslrq"`) {
		t.Errorf("the hint %q does not name the database", e.Hint)
	}
	wantRefusal(t, pgtest.As(t, f.url, "admin", "wrong")+"&dbname=postgres", "28P01")
	for _, mode := range []string{"true", "database", "1", "ON"} {
		wantRefusal(t, f.url+"&replication="+mode, "0A000")
	}
}

// greeting plays first packets, and returns the replies up to the request for a password.
func greeting(t *testing.T, addr string, packets ...[]byte) string {
	conn, replies := dial(t, addr), ""
	for i, p := range packets {
		must(conn.Write(p))
		if i < len(packets)-1 {
			replies += string(must(readByte(conn))) + " "
		}
	}
	for frontend := pgproto3.NewFrontend(conn, conn); ; {
		switch msg := must(frontend.Receive()).(type) {
		case *pgproto3.ErrorResponse:
			return replies + msg.Code
		case *pgproto3.AuthenticationSASL:
			return replies + fmt.Sprint(msg.AuthMechanisms)
		case *pgproto3.NegotiateProtocolVersion:
			replies += fmt.Sprint(msg.NewestMinorProtocol>>16, msg.UnrecognizedOptions, " ")
		}
	}
}

func TestGreetingsMatchPostgreSQL(t *testing.T) {
	f, direct := open(t, Config{}), must(url.Parse(pgtest.Shared(t).URL)).Host
	const user = "user\x00admin\x00"
	ssl, gss, startup := packet(sslRequest, ""), packet(gssEncRequest, ""), packet(3<<16, user+"\x00")
	for name, packets := range map[string][][]byte{
		"SSL declined":     {ssl, startup},
		"SSL asked twice":  {ssl, ssl},
		"a later protocol": {packet(3<<16|9999, user+"\x00")},
		"an extension":     {packet(3<<16, user+"_pq_.future\x00on\x00\x00")},
		"protocol 4":       {packet(4<<16, user+"\x00")},
		"no user":          {packet(3<<16, "\x00")},
		"no terminator":    {packet(3<<16, user)},
	} {
		if got, want := greeting(t, f.addr, packets...), greeting(t, direct, packets...); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
	// PostgreSQL declines GSSENC only if it was built without it.
	if got := greeting(t, f.addr, gss, ssl, startup); got != "N N [SCRAM-SHA-256]" {
		t.Errorf("GSSENC: got %q", got)
	}
}

func TestDirectTLSNeedsALPN(t *testing.T) {
	f := open(t, Config{TLS: selfSigned()})
	wantCode(t, readError(t, tls.Client(dial(t, f.addr), &tls.Config{InsecureSkipVerify: true})), "08P01")
	if tls.Client(dial(t, f.addr), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}}).Handshake() == nil {
		t.Error("a handshake for HTTP/2 went through")
	}
}

// A farListener's loopback clients seem to come from elsewhere.
type farListener struct{ net.Listener }

type farConn struct{ net.Conn }

var farAddr = &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)}

func (farConn) RemoteAddr() net.Addr { return farAddr }

func (l farListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return farConn{conn}, err
}

type publicListener struct{ net.Listener }

func (publicListener) Addr() net.Addr { return farAddr }

func TestTLSIsRequiredOffLoopback(t *testing.T) {
	far := func(l net.Listener) net.Listener { return farListener{l} }
	f := open(t, Config{TLS: selfSigned()}, far)
	wantRefusal(t, f.url+"&sslmode=disable", "28000")
	connect(t, f.url+"&sslmode=require")
	connect(t, open(t, Config{AllowPlaintext: true}, far).url+"&sslmode=disable")

	err := open(t, Config{}).Serve(publicListener{must(net.Listen("tcp", "127.0.0.1:0"))})
	if err == nil || !strings.Contains(err.Error(), "need TLS") {
		t.Errorf("serving in public with no certificate gave %v", err)
	}
}

// TestOutsideEngine has TLS on both legs, and lax rules in the engine.
func TestOutsideEngine(t *testing.T) {
	server := pgtest.Start(t)
	admin := pgtest.Connect(t, server.URL)
	write := func(name, text string) {
		// The file is made by the server, so that it is its own, with mode 0600.
		lines := "'" + strings.ReplaceAll(strings.TrimSpace(text), "\n", "'), ('") + "'"
		must(admin.Exec(t.Context(), "COPY (VALUES ("+lines+")) TO PROGRAM 'cat > "+name+"'"))
	}
	cert := selfSigned().Certificates[0]
	write("server.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]})))
	write("server.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(cert.PrivateKey))})))
	write("pg_hba.conf", "host all trusted,bare 127.0.0.1/32 trust\nhost all clear 127.0.0.1/32 password\nhostssl all all 127.0.0.1/32 scram-sha-256")
	pgtest.Exec(t, server.URL, "CREATE ROLE trusted LOGIN PASSWORD 'pw'", "CREATE ROLE bare LOGIN", "CREATE ROLE clear LOGIN PASSWORD 'pw'",
		"ALTER SYSTEM SET ssl = on", "SELECT pg_reload_conf()")
	secured := strings.Replace(server.URL, "sslmode=disable", "sslmode=require", 1)
	eventually(t, "the engine speaks TLS", func() bool {
		conn, err := pgconn.Connect(t.Context(), secured)
		return err == nil && conn.Close(t.Context()) == nil
	})

	bound := open(t, Config{Engine: secured + "&channel_binding=require", TLS: selfSigned()})
	for _, options := range []string{"&channel_binding=require", "&channel_binding=disable", "&sslmode=disable"} {
		conn := connect(t, bound.url+options)
		if value(t, conn, "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()") != "t" {
			t.Errorf("%s: the engine's leg has no TLS", options)
		}
	}
	checkCancel(t, connect(t, bound.url), admin.PgConn())
	wantRefusal(t, pgtest.As(t, bound.url, "trusted", "pw"), "08006")

	lax := open(t, Config{Engine: secured})
	connect(t, pgtest.As(t, lax.url, "trusted", "pw"))
	wantRefusal(t, pgtest.As(t, lax.url, "trusted", "wrong"), "28P01")
	wantRefusal(t, pgtest.As(t, lax.url, "bare", ""), "28P01")
	wantRefusal(t, pgtest.As(t, lax.url, "clear", "pw"), "28000")

	if _, err := New(t.Context(), Config{Engine: pgtest.As(t, secured, "trusted", "pw")}); err == nil || !strings.Contains(err.Error(), "pg_authid") {
		t.Errorf("with a role that cannot read the verifiers, got %v", err)
	}
}
