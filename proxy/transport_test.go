package proxy_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

func TestADirectSessionGetsNoRows(t *testing.T) {
	bothWays(t, func(t *testing.T, cfg proxy.Config) {
		cfg.Engine = pgtest.Start(t).URL
		p, conn := withNumbers(t, startClouds(t), cfg)
		direct := pgtest.Connect(t, p.engine)
		statements := []string{"TABLE t", "SELECT count(*) FROM t", "COPY t TO STDOUT", "INSERT INTO t VALUES (1)", "TRUNCATE t", "DROP TABLE t"}
		for _, sql := range statements {
			_, err := direct.Exec(t.Context(), sql)
			if err == nil || !strings.Contains(err.Error(), "proxy") {
				t.Errorf("%s: got %v", sql, err)
			}
		}

		// The socket's name is no secret, and no help.
		expect(t, direct, "SELECT slrq.attach(substr(name, 8)) IS NULL FROM pg_ls_dir('pg_stat_tmp') name WHERE name LIKE 'pgslrq-%'", "[f] SELECT 1")
		for _, sql := range statements {
			_, err := direct.Exec(t.Context(), sql)
			if err == nil || sqlState(t, err) != "08006" {
				t.Errorf("%s, with the socket's name: got %v", sql, err)
			}
		}
		expect(t, conn, "SELECT count(*) FROM t", "[2000] SELECT 1")
	})
}

func TestOnlyASuperuserOpensATunnel(t *testing.T) {
	conn := pgtest.Connect(t, startProxy(t, startClouds(t), proxy.Config{}).url)
	expect(t, conn,
		"SET ROLE pg_read_all_data", "SET",
		"CALL slrq.tunnel('0123456789abcdef')", "42501",
		"SELECT slrq.knock('0123456789abcdef')", "42501",
		"SELECT slrq.sweep('')", "42501",
		"SELECT slrq.attach('0123456789abcdef')", "55000")
}

func TestACutTunnelFailsTheTransaction(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{NoFeed: true})
	reader, writer := pgtest.Connect(t, p.url), pgtest.Connect(t, p.url)
	expect(t, reader, large, "SELECT 20000", "BEGIN; DECLARE c CURSOR FOR SELECT pad FROM large; MOVE 5 c", "BEGIN DECLARE CURSOR MOVE 5")
	expect(t, writer, "BEGIN; INSERT INTO large VALUES (0)", "BEGIN INSERT 0 1")
	expect(t, pgtest.Connect(t, p.engine),
		"SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name = 'pgslrq tunnel' AND datname = current_database()",
		"[t] SELECT 1")
	expect(t, reader, "MOVE ALL c", "08006", "ROLLBACK", "ROLLBACK")
	_, err := writer.Exec(t.Context(), "COMMIT")
	if !strings.HasPrefix(sqlState(t, err), "08") {
		t.Errorf("the commit gave %v", err)
	}
	eventually(t, reader, "SELECT count(pad), count(*) FROM large", "[20000 20000] SELECT 1")
	eventually(t, writer, "INSERT INTO large VALUES (0)", "INSERT 0 1")
}

func TestAStalledReaderHoldsUpNobodyElse(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{NoFeed: true})
	conn, stalled := pgtest.Connect(t, p.url), pgtest.Connect(t, p.url)
	expect(t, conn, large, "SELECT 20000")
	unread := stalled.PgConn().Exec(t.Context(), "SELECT repeat(pad, 20) FROM large")
	eventually(t, conn, fmt.Sprintf("SELECT wait_event FROM pg_stat_activity WHERE pid = %d", stalled.PgConn().PID()), "[ClientWrite] SELECT 1")
	expect(t, conn, "SELECT count(pad) FROM large", "[20000] SELECT 1")
	err := unread.Close()
	if err != nil {
		t.Error(err)
	}
}

func TestATunnelOverTLS(t *testing.T) {
	server := pgtest.Start(t)
	pgtest.Exec(t, server.URL,
		fmt.Sprintf("COPY (SELECT unnest(string_to_array('%s', E'\\n'))) TO PROGRAM 'umask 077; tee server.crt >server.key'", selfSigned(t)),
		"ALTER SYSTEM SET ssl = on", "SELECT pg_reload_conf()")
	eventually(t, pgtest.Connect(t, server.URL), "SHOW ssl", "[on] SHOW")
	secure := strings.Replace(server.URL, "sslmode=disable", "sslmode=require&channel_binding=require", 1)
	p := startProxy(t, startClouds(t), proxy.Config{Engine: secure, NoFeed: true})
	expect(t, pgtest.Connect(t, strings.Replace(p.url, "sslmode=require&channel_binding=require", "sslmode=disable", 1)),
		large, "SELECT 20000",
		"SELECT sum(length(pad)) FROM large", "[4000000] SELECT 1",
		"SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'pgslrq tunnel'", "[t] SELECT 1")
}

// selfSigned returns a certificate and its key, in PEM.
func selfSigned(t *testing.T) []byte {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "engine"}, NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		t.Fatal(err)
	}
	return append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})...)
}

func TestTwoProxiesShareAnEngine(t *testing.T) {
	clouds := startClouds(t)
	first, conn := withNumbers(t, clouds, proxy.Config{})
	second := pgtest.Connect(t, startProxy(t, clouds, proxy.Config{Engine: first.engine, NoFeed: true}).url)
	expect(t, second, "INSERT INTO t VALUES (0)", "INSERT 0 1")
	expect(t, conn, "SELECT count(*) FROM t", "[2001] SELECT 1")
	err := first.Shutdown(t.Context())
	if err != nil {
		t.Error(err)
	}
	expect(t, second, "DELETE FROM t WHERE n = 0", "DELETE 1")
}

func TestADumpDoesNotMentionTheLibrary(t *testing.T) {
	p, _ := withNumbers(t, startClouds(t), proxy.Config{})
	program, _, err := engine.ProgramFor("pg_dump", pgtest.Shared(t).Major())
	if err != nil {
		t.Fatal(err)
	}
	dump, err := exec.Command(program, "--create", p.url).CombinedOutput()
	if err != nil || strings.Contains(string(dump), ".so") || strings.Contains(string(dump), "preload") {
		t.Errorf("pg_dump gave %v and\n%.3000s", err, dump)
	}
}
