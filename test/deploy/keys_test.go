package deploy

import (
	"bytes"
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/slrq"
)

func loadSet(t *testing.T, dir string) *bundle.Set {
	t.Helper()
	set, err := bundle.LoadSet(dir, nil)
	check(t, err)
	return set
}

// edited returns a copy of a deployment's folder with a change.
func edited(t *testing.T, dir string, edit func(*bundle.Set)) string {
	set, changed := loadSet(t, dir), t.TempDir()
	edit(set)
	check(t, set.Save(changed))
	return changed
}

func TestWrongCredentials(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{})
	s, rows := d.proxy.connect(t), series(100, 0)
	s.create(t, "t", rows)
	ours, foreignDir := loadSet(t, d.dir), prepare(t, layout{}).dir
	foreign := loadSet(t, foreignDir)
	config := func(b *bundle.Bundle) *tls.Config {
		cfg, err := b.TLS()
		check(t, err)
		return cfg
	}

	t.Run("certificate", func(t *testing.T) {
		keys, err := slrq.ParseKeys(ours.Proxy.Keys)
		check(t, err)
		sql, err := ours.Proxy.ClientTLS()
		check(t, err)
		trusting := func(cfg *tls.Config) *tls.Config {
			return &tls.Config{Certificates: cfg.Certificates, RootCAs: config(ours.Proxy).RootCAs}
		}
		for name, cfg := range map[string]*tls.Config{
			"the proxy's":          config(ours.Proxy),
			"the DSP's":            config(ours.DSP),
			"the DAP's":            config(ours.DAP),
			"the SQL server's":     trusting(sql),
			"another deployment's": trusting(config(foreign.Proxy)),
			"no TLS":               nil,
		} {
			client, err := slrq.NewClient(slrq.Config{Keys: keys, DSP: ours.Proxy.DSP, DAP: ours.Proxy.DAP, TLS: cfg})
			check(t, err)
			tx := client.Begin()
			_, err = tx.Tables(t.Context())
			if (err == nil) != (name == "the proxy's") {
				t.Errorf("listing tables with %s: %v", name, err)
			}
			tx.Rollback()
			client.Close()
		}
		refused(t, "unknown authority", "status", "--dir", foreignDir, "--dsp", d.dsp.addr, "--dap", d.dap.addr)
		refused(t, "2 of 2 failed", "status", "--dir", d.dir, "--dsp", d.dap.addr, "--dap", d.dsp.addr)
	})

	t.Run("TLS 1.2", func(t *testing.T) {
		for _, cloud := range []*node{d.dsp, d.dap} {
			cfg := config(ours.Proxy)
			cfg.ServerName, cfg.MinVersion, cfg.MaxVersion = role.Role(cloud.party).DNSName(), 0, tls.VersionTLS12
			_, err := tls.Dial("tcp", cloud.addr, cfg)
			wantError(t, err, "protocol version")
		}
	})

	t.Run("role", func(t *testing.T) { testRoles(t, d, ours) })

	t.Run("SQL client", func(t *testing.T) {
		dsn := d.proxy.dsn(t)
		dsn.RawQuery = "sslmode=verify-full&sslrootcert=" + bundle.ClientCAPath(d.dir)
		verified, err := dial(dsn)
		check(t, err)
		verified.close()

		_, err = pgconn.Connect(t.Context(), pgtest.As(t, dsn.String(), dsn.User.Username(), "wrong"))
		wantError(t, err, "28P01")
		_, err = pgconn.Connect(t.Context(), pgtest.As(t, dsn.String(), "nobody", "wrong"))
		wantError(t, err, "28P01")

		dsn.RawQuery = "sslmode=verify-ca&sslrootcert=" + bundle.ClientCAPath(foreignDir)
		_, err = dial(dsn)
		wantError(t, err, "unknown authority")
	})

	// The certificates are right from here on, and only the keys are wrong.
	wrongKeys := edited(t, d.dir, func(s *bundle.Set) { s.Proxy.Keys, s.DAP.Secrets = foreign.Proxy.Keys, foreign.DAP.Secrets })
	wrongKey := slrq.ErrWrongKey.Error()
	refused(t, "2 of 2 failed", "status", "--dir", wrongKeys)
	refused(t, wrongKey, "verify", "--dir", wrongKeys)

	redeploy(t, wrongKeys, d.dap)
	refused(t, wrongKey, "status", "--dir", d.dir)
	wantError(t, s.search("t", rows, 0, 50), wrongKey, "DAP")

	redeploy(t, wrongKeys, d.proxy)
	s = d.proxy.connect(t)
	wantError(t, s.holds("t", rows), wrongKey)
	wantError(t, s.exec(`CREATE TABLE u (k int) USING slrq WITH (range_columns = 'k')`), wrongKey)

	run(t, "init", "--dir", d.dir, "--renew")
	redeploy(t, d.dir, d.nodes...)
	check(t, d.proxy.connect(t).holds("t", rows))
	refused(t, "unknown authority", "status", "--dir", wrongKeys)
}

func TestCommandsRefuse(t *testing.T) {
	t.Parallel()
	d := prepare(t, layout{})
	start(t, d.dsp)
	before := readFile(t, bundle.Path(d.dir, role.DAP))
	store := bundle.StorePath(bundle.Path(d.dsp.dir, role.DSP))
	fresh := filepath.Join(t.TempDir(), "fresh")
	for text, args := range map[string][]string{
		"already holds keys":        {"init", "--dir", d.dir, "--dsp", "localhost:1", "--dap", "localhost:2"},
		"--dsp and --dap":           {"init", "--dir", fresh},
		"not host:port":             {"init", "--dir", fresh, "--dsp", "localhost", "--dap", "localhost:2"},
		"2048":                      {"init", "--dir", fresh, "--dsp", "localhost:1", "--dap", "localhost:2", "--key-bits", "1024"},
		"it is the DAP's bundle":    {"dsp", "--bundle", bundle.Path(d.dir, role.DAP)},
		"it is the proxy's bundle":  {"dap", "--bundle", bundle.Path(d.dir, role.Proxy)},
		"pgslrq init makes it":      {"proxy", "--dir", d.dsp.dir},
		"--listen":                  {"dap", "--dir", d.dir, "--listen", d.dsp.addr},
		"in use by another process": {"dsp", "--dir", d.dsp.dir, "--listen", "127.0.0.1:0"},
		"stop that one":             {"store", "copy", store, fresh + ".db"},
		"no such file":              {"store", "check", fresh + ".db"},
	} {
		out, err := try(args...)
		if err == nil || !strings.Contains(out, text) || strings.Count(out, "\n") != 1 {
			t.Errorf("%v: want one line with %q, got %v\n%s", args, text, err, out)
		}
	}
	if bundle.Exists(fresh) || !bytes.Equal(before, readFile(t, bundle.Path(d.dir, role.DAP))) {
		t.Error("a refused command wrote keys")
	}
}

func TestPassphrase(t *testing.T) {
	t.Parallel()
	d := prepare(t, layout{})
	start(t, d.dsp, d.dap)
	right, wrong := filepath.Join(t.TempDir(), "right"), filepath.Join(t.TempDir(), "wrong")
	check(t, os.WriteFile(right, []byte("open sesame\n"), 0o600))
	check(t, os.WriteFile(wrong, []byte("open barley\n"), 0o600))
	run(t, "init", "--dir", d.dir, "--renew", "--passphrase-file", right)
	redeploy(t, d.dir, d.dsp, d.dap)
	refused(t, "use --passphrase-file", "status", "--dir", d.dir)
	refused(t, "wrong passphrase", "proxy", "--dir", d.dir, "--passphrase-file", wrong)
	run(t, "status", "--dir", d.dir, "--passphrase-file", right)
}
