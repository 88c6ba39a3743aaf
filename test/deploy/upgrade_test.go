package deploy

import (
	"errors"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// releasedFolder returns a furnished folder that an earlier release's up has written,
// on PostgreSQL 15.
func releasedFolder(t *testing.T, format int) string {
	up := newUp(t)
	up.process = spawnWith(t, released(t, format), onFifteen(t), "up", "--dir", up.dir, "--listen", "127.0.0.1:0", "--insecure-1024")
	var addr string
	eventually(t, func() error { // the first release logs no line for it
		_, rest, _ := strings.Cut(up.log(), "Ready on ")
		addr, _, _ = strings.Cut(rest, ". Connect")
		if _, _, err := net.SplitHostPort(addr); err != nil {
			return errors.New(up.log())
		}
		return nil
	})
	up.forwardTo(addr)
	furnish(t, up)
	up.signal(syscall.SIGTERM)
	up.wantCleanExit(t)
	return up.dir
}

func wantVersion(t *testing.T, n *node, major string) {
	t.Helper()
	wantValue(t, n.connect(t), `SELECT left(current_setting('server_version'), 2)`, major)
}

func TestUpgradeOfAReleasedFolder(t *testing.T) { forEachRelease(t, upgradeOfAReleasedFolder) }

func upgradeOfAReleasedFolder(t *testing.T, format int) {
	up := newUp(t)
	up.dir = releasedFolder(t, format)
	admin, before := up.dsn(t).User.String(), tree(t, up.dir)
	upgrade := []string{"upgrade", "--dir", up.dir, "--pg-bin", pgtest.Binaries(t, 18).Dir}

	// This one fails late, after the migration and the dump.
	broken, err := os.MkdirTemp("", "bin")
	check(t, errors.Join(err, os.Chmod(broken, 0o755)))
	defer os.RemoveAll(broken)
	for _, name := range []string{"initdb", "postgres", "pg_dump"} {
		check(t, os.Symlink(filepath.Join(pgtest.Binaries(t, 15).Dir, name), filepath.Join(broken, name)))
	}
	check(t, os.WriteFile(filepath.Join(broken, "pg_restore"), []byte("#!/bin/sh\necho 'pg_restore (PostgreSQL) 15.1'\n[ \"$1\" = --version ]\n"), 0o755))
	refused(t, "stays on PostgreSQL 15, unchanged", append(upgrade, "--old-pg-bin", broken)...)
	if !maps.Equal(tree(t, up.dir), before) {
		t.Fatal("the failed upgrade changed the folder")
	}

	run(t, upgrade...)
	up.env = on(t, 18)
	start(t, up)
	wantVersion(t, up, "18")
	wantFurniture(t, up)
	if up.dsn(t).User.String() != admin {
		t.Error("the administrator's password has changed")
	}
	up.stop(t)
	if said := run(t, upgrade...); !strings.Contains(said, "already") {
		t.Errorf("a second upgrade says: %s", said)
	}
	refused(t, "cannot go back", "upgrade", "--dir", up.dir, "--pg-bin", pgtest.Binaries(t, 15).Dir)
}

func TestUpgradeAtStart(t *testing.T) {
	t.Parallel()
	up := newUp(t)
	up.env = onFifteen(t)
	start(t, up)
	furnish(t, up)
	furnishMore(t, up)
	check(t, up.connect(t).exec(`CREATE DATABASE aside`))
	refused(t, "in use", "upgrade", "--dir", up.dir, "--pg-bin", pgtest.Binaries(t, 18).Dir)
	up.kill()

	up.env = on(t, 18)
	start(t, up)
	wantVersion(t, up, "18")
	wantFurniture(t, up)
	wantMoreFurniture(t, up)
	wantValue(t, up.connect(t), `SELECT count(*)::text FROM pg_database WHERE datname = 'aside'`, "1")
}

// Later versions have grants, roles and dumps that 15 has not.
func TestUpgradeAndBackupOfLaterVersions(t *testing.T) {
	t.Parallel()
	up, saved := newUp(t), filepath.Join(t.TempDir(), "backup")
	up.env = on(t, 17)
	start(t, up)
	furnish(t, up)
	check(t, up.connect(t).exec(`CREATE ROLE keeper; CREATE ROLE deputy; GRANT keeper TO deputy WITH INHERIT FALSE, SET TRUE; GRANT MAINTAIN ON sales.secret TO keeper`))
	up.stop(t)
	wantAll := func() {
		t.Helper()
		wantVersion(t, up, "18")
		wantFurniture(t, up)
		wantValue(t, up.connect(t), `SELECT concat(has_table_privilege('keeper', 'sales.secret', 'MAINTAIN'), pg_has_role('deputy', 'keeper', 'USAGE'), pg_has_role('deputy', 'keeper', 'SET'))`, "tft")
	}

	run(t, "upgrade", "--dir", up.dir, "--old-pg-bin", pgtest.Binaries(t, 17).Dir, "--pg-bin", pgtest.Binaries(t, 18).Dir)
	up.env = on(t, 18)
	start(t, up)
	spawnWith(t, binary, up.env, "backup", "--dir", up.dir, "--with-keys", saved).wantCleanExit(t)
	wantAll()
	up.stop(t)

	up.dir = t.TempDir()
	spawnWith(t, binary, up.env, "restore", "--dir", up.dir, saved).wantCleanExit(t)
	start(t, up)
	wantAll()
}

func TestWhenTheOldBinariesAreGone(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	data := filepath.Join(dir, "proxy/engine/postgres/data")
	check(t, errors.Join(os.MkdirAll(data, 0o700), os.WriteFile(filepath.Join(data, "PG_VERSION"), []byte("14\n"), 0o600)))
	for _, args := range [][]string{{"up", "--listen", "127.0.0.1:0", "--insecure-1024"}, {"upgrade"}} {
		_, err := try(append(args, "--dir", dir)...)
		wantError(t, err, "apt-get install postgresql-14", "--old-pg-bin", "pgslrq restore", "moving it aside would lose")
	}
}
