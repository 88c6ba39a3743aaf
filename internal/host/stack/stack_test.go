package stack_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
	"github.com/pgslrq/pgslrq/slrq"
)

// TestDamagedFolder checks that a start which cannot work says why, and that
// the table is there once the damage is undone.
func TestDamagedFolder(t *testing.T) {
	dir := t.TempDir()
	cfg := stacktest.Config(dir)
	s := stacktest.StartWith(t, cfg)
	pgtest.Exec(t, s.DSN, "CREATE TABLE t (n integer) USING slrq WITH (range_columns = 'n')", "INSERT INTO t VALUES (42)")
	stacktest.Stop(t, s)

	good, err := bundle.LoadSet(dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	otherKeys, otherSecret, err := cfg.NewKeys()
	if err != nil {
		t.Fatal(err)
	}
	edit := func(change func(*bundle.Set)) func() error {
		return func() error {
			set, err := bundle.LoadSet(dir, nil)
			if err != nil {
				return err
			}
			change(set)
			return set.Save(dir)
		}
	}
	remove := func(roles ...role.Role) func() error {
		return func() (err error) {
			for _, r := range roles {
				err = errors.Join(err, os.Remove(bundle.Path(dir, r)))
			}
			return err
		}
	}
	for _, c := range []struct {
		name   string
		damage func() error
		want   string
	}{
		{"no key for the DAP", remove(role.DAP), "dap.bundle"},
		{"no keys at all", remove(role.Proxy, role.DSP, role.DAP), "are missing"},
		{"another key in the DAP", edit(func(s *bundle.Set) { s.DAP.Secrets = []bundle.Secret{otherSecret} }), slrq.ErrWrongKey.Error()},
		{"another deployment's keys", edit(func(s *bundle.Set) {
			s.Proxy.Keys, s.DAP.Secrets = otherKeys.Marshal(), []bundle.Secret{otherSecret}
		}), slrq.ErrWrongKey.Error()},
		{"clouds elsewhere", edit(func(s *bundle.Set) {
			s.SetAddresses([]string{"dsp.invalid:1"}, []string{"dap.invalid:1"})
		}), "pgslrq proxy"},
	} {
		if err := c.damage(); err != nil {
			t.Fatal(err)
		}
		if _, err := stack.Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Fatalf("%s: got %v, want %q", c.name, err, c.want)
		}
		if _, err := os.Stat(stack.DSNPath(dir)); err == nil {
			t.Errorf("%s: the file dsn says that it is ready", c.name)
		}
		if err := good.Save(dir); err != nil {
			t.Fatal(err)
		}
	}

	// The engine holds nothing of an encrypted table that the DSP does not.
	if err := os.RemoveAll(filepath.Join(dir, "proxy", "engine")); err != nil {
		t.Fatal(err)
	}
	var n int
	err = pgtest.Connect(t, stacktest.StartWith(t, cfg).DSN).QueryRow(t.Context(), "SELECT n FROM t WHERE n > 0").Scan(&n)
	if err != nil || n != 42 {
		t.Errorf("got %d (%v), want 42", n, err)
	}
}
