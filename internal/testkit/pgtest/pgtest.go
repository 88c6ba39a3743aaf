// Package pgtest gives tests a plain PostgreSQL, on loopback TCP. It fails the
// test, and never skips it, on a machine that has none.
//
// A package shares one server among its tests:
//
//	func TestMain(m *testing.M) { pgtest.Main(m) }
//
//	func TestX(t *testing.T) { url := pgtest.Database(t); … }
package pgtest

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

// A Server is a running PostgreSQL that does not sync its disk.
type Server struct {
	// URL logs a superuser in by SCRAM, over TCP. Its query part is never empty.
	URL string
	// SocketURL does so over the unix socket.
	SocketURL string

	engine    *engine.Engine
	dir       string
	databases atomic.Int64
}

// New starts a server with the given settings, which may be nil. Close stops it.
func New(settings map[string]string) (*Server, error) {
	dir, err := os.MkdirTemp("", "pgtest")
	if err != nil {
		return nil, err
	}
	cfg := engine.Config{Dir: dir, NoSync: true, Settings: map[string]string{"temp_file_limit": "-1"}}
	maps.Copy(cfg.Settings, settings)
	// Another process may take the port before the server binds it.
	for range 3 {
		var addr *net.TCPAddr
		if addr, err = freeAddr(); err != nil {
			break
		}
		cfg.Port = addr.Port
		var e *engine.Engine
		if e, err = engine.Start(context.Background(), cfg); err == nil {
			return &Server{URL: e.AdminURL(addr.String()) + "?sslmode=disable", SocketURL: e.URL(), engine: e, dir: dir}, nil
		}
	}
	os.RemoveAll(dir)
	return nil, err
}

func freeAddr() (*net.TCPAddr, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	return l.Addr().(*net.TCPAddr), l.Close()
}

// Major returns the server's major version.
func (s *Server) Major() int { return s.engine.Binaries().Major }

// Close stops the server and removes its files.
func (s *Server) Close() {
	s.engine.Close()
	os.RemoveAll(s.dir)
}

// Start starts a server that lasts as long as the test.
func Start(t testing.TB) *Server {
	t.Helper()
	s, err := New(nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// Database makes an empty database, and returns a superuser's URL for it.
func (s *Server) Database(t testing.TB) string {
	t.Helper()
	name := fmt.Sprintf("test%d", s.databases.Add(1))
	Exec(t, s.URL, "CREATE DATABASE "+name+" STRATEGY file_copy")
	return strings.Replace(s.URL, "/"+engine.Database+"?", "/"+name+"?", 1)
}

var shared struct {
	once   sync.Once
	server *Server
	err    error
}

// Main runs a package's tests, and then stops the server of [Shared].
func Main(m *testing.M) {
	m.Run()
	if shared.server != nil {
		shared.server.Close()
	}
}

// Shared returns the package's server, and starts it on first use. The
// package's TestMain must call [Main].
func Shared(t testing.TB) *Server {
	t.Helper()
	shared.once.Do(func() { shared.server, shared.err = New(nil) })
	if shared.err != nil {
		t.Fatal(shared.err)
	}
	return shared.server
}

// Database makes an empty database on the shared server, and returns its URL.
func Database(t testing.TB) string {
	t.Helper()
	return Shared(t).Database(t)
}

// Connect opens a connection that lasts as long as the test.
func Connect(t testing.TB, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

// Exec runs statements, one by one, on a connection of their own.
func Exec(t testing.TB, url string, statements ...string) {
	t.Helper()
	conn := Connect(t, url)
	defer conn.Close(t.Context())
	for _, sql := range statements {
		if _, err := conn.Exec(t.Context(), sql); err != nil {
			t.Fatalf("%s: %v", sql, err)
		}
	}
}

// As returns a connection URL with another login.
func As(t testing.TB, connURL, role, password string) string {
	t.Helper()
	u, err := url.Parse(connURL)
	if err != nil {
		t.Fatal(err)
	}
	u.User = url.UserPassword(role, password)
	return u.String()
}

// Program returns the path of one of PostgreSQL's programs, such as psql or pgbench.
// It may be older than the server, which pg_dump does not accept.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := engine.Program(name)
	if err != nil {
		t.Fatal(err)
	}
	return path
}
