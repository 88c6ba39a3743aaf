package main

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// relay compares pgbench -S on ordinary tables through the proxy and through
// PgBouncer, in front of one PostgreSQL.
func (b *bench) relay(ctx context.Context) error {
	server, err := pgtest.New(nil)
	if err != nil {
		return err
	}
	defer server.Close()
	if _, err := runPgbench(ctx, "-i", "-q", server.URL); err != nil {
		return err
	}
	bouncer, bouncerURL, err := b.startPgBouncer(ctx, server.URL)
	if err != nil {
		return err
	}
	defer bouncer.Stop()

	return b.Apart(ctx, func(c *rig.Cluster) error {
		// The plaintext tables stand beside an encrypted one, as they would in use.
		if _, err := c.Load(ctx, workload.Uniform(100).Points, ""); err != nil {
			return err
		}
		b.Header("pgbench mode", "PostgreSQL", "PgBouncer", "Proxy", "Proxy over PgBouncer", "At least half")
		for _, mode := range []string{"simple", "extended", "prepared"} {
			var rates [3]float64
			for i, address := range []string{server.URL, bouncerURL, c.DSN + "?sslmode=disable"} {
				if rates[i], err = b.pgbenchRate(ctx, address, 4, "-S", "-M", mode); err != nil {
					return err
				}
			}
			ratio := rates[2] / rates[1]
			b.Row(mode, report.Number(rates[0]), report.Number(rates[1]), report.Number(rates[2]), report.Number(ratio), report.Verdict(ratio >= 0.5))
		}
		return nil
	}, "--engine", server.URL)
}

// startPgBouncer puts it, in session mode, in front of the server at serverURL.
func (b *bench) startPgBouncer(ctx context.Context, serverURL string) (*rig.Process, string, error) {
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		if program, err = exec.LookPath("/usr/sbin/pgbouncer"); err != nil {
			return nil, "", fmt.Errorf("install PgBouncer, or leave this section out: %w", err)
		}
	}
	u, err := url.Parse(serverURL)
	if err != nil {
		return nil, "", err
	}
	address, err := rig.FreeAddress()
	if err != nil {
		return nil, "", err
	}
	host, port, _ := net.SplitHostPort(address)
	password, _ := u.User.Password()
	users, config := filepath.Join(b.WorkDir, "pgbouncer.users"), filepath.Join(b.WorkDir, "pgbouncer.ini")
	for path, text := range map[string]string{
		users: fmt.Sprintf("%q %q\n", u.User.Username(), password),
		config: fmt.Sprintf("[databases]\n* = host=%s port=%s\n[pgbouncer]\nlisten_addr = %s\nlisten_port = %s\n"+
			"unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = %s\n", u.Hostname(), u.Port(), host, port, users),
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			return nil, "", err
		}
	}
	args := []string{config}
	if os.Geteuid() == 0 { // it reads its files, and then refuses to stay root
		args = append(args, "-u", "nobody")
	}
	u.Host = address
	p, err := rig.StartProcess(ctx, func() error {
		s, err := rig.Connect(ctx, u.String())
		if err != nil {
			return err
		}
		return s.Close(ctx)
	}, program, args...)
	return p, u.String(), err
}
