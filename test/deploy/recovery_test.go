package deploy

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/slrq"
)

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{fullKeys: true, dspFlags: []string{"--backup-dir", t.TempDir()}})
	tables := map[string]contents{"t": series(1000, 1), `sales."Odd Name"`: series(20, 2), "empty": {}}
	s := d.proxy.connect(t)
	check(t, s.exec(`CREATE SCHEMA sales`))
	for name, rows := range tables {
		s.create(t, name, rows)
	}
	d.dsp.signal(syscall.SIGUSR1)
	backup := d.dsp.await(t, "backup written")["file"].(string)
	check(t, s.exec(`DROP TABLE t`))
	if bytes.Contains(readFile(t, backup), []byte(noteText)) {
		t.Error("the backup holds plaintext")
	}

	// A proxy that has seen a later version does not go back to an older one unasked.
	d.dsp.flags = []string{"--store", backup}
	redeploy(t, d.dir, d.dsp)
	wantError(t, s.holds("empty", nil), "a rollback")
	d.proxy.stop(t)
	refused(t, "a rollback", "verify", "--dir", d.proxy.dir)
	check(t, os.Remove(stack.RootPath(d.proxy.dir)))
	start(t, d.proxy)
	check(t, d.proxy.connect(t).holds("empty", nil))

	// Everything is lost but the backup and the keys. It comes back in the other kind of store.
	for _, n := range d.nodes {
		n.stop(t)
		n.dir = t.TempDir()
	}
	database := pgtest.Database(t)
	_, copied, _ := strings.Cut(run(t, "store", "copy", backup, database), "version")
	if checked := run(t, "store", "check", database); !strings.HasSuffix(checked, "version"+copied) {
		t.Errorf("copied%s, but: %s", copied, checked)
	}
	refused(t, "already holds data", "store", "copy", backup, database)
	d.dsp.flags = []string{"--store", database}
	handOut(t, d.dir, d.nodes...)
	start(t, d.nodes...)

	s = d.proxy.connect(t)
	for name, rows := range tables {
		check(t, s.holds(name, rows))
	}
	if out := run(t, "verify", "--dir", d.dir); strings.Count(out, ": ok") != len(tables) {
		t.Errorf("verify:\n%s", out)
	}
	run(t, "verify", "--dir", d.dir, "t", "sales.Odd Name")
	refused(t, "no such encrypted table", "verify", "--dir", d.dir, "absent")

	pgtest.Exec(t, database, `UPDATE pgslrq_parts SET data = set_bit(data, 0, 1 - get_bit(data, 0))`)
	refused(t, "damaged", "verify", "--dir", d.dir)
	refused(t, "damaged", "store", "check", database)
}

func TestRotationKilledAndResumed(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{dspFlags: []string{"--backup-dir", t.TempDir()}})
	tables := map[string]contents{"a": series(600, 1), "b": series(600, 2), "c": series(600, 3), "empty": {}}
	s := d.proxy.connect(t)
	for name, rows := range tables {
		s.create(t, name, rows)
	}
	holdsAll := func() {
		t.Helper()
		for name, rows := range tables {
			recovers(t, func() error { return s.holds(name, rows) })
		}
	}
	d.dsp.signal(syscall.SIGUSR1)
	backup := d.dsp.await(t, "backup written")["file"].(string)
	old := edited(t, d.dir, func(*bundle.Set) {})
	oldID := loadSet(t, old).DAP.Secrets[0].ID

	// The first step dies between the DAP's bundle and the proxy's, and is run twice more.
	run(t, "rotate", "--dir", d.dir, "--new-keys")
	check(t, os.WriteFile(bundle.Path(d.dir, role.Proxy), readFile(t, bundle.Path(old, role.Proxy)), 0o600))
	run(t, "rotate", "--dir", d.dir, "--new-keys")
	run(t, "rotate", "--dir", d.dir, "--new-keys")
	secrets := loadSet(t, d.dir).DAP.Secrets
	if len(secrets) != 2 || secrets[0].ID != oldID {
		t.Fatalf("the DAP's bundle has %d keys", len(secrets))
	}
	newID := secrets[1].ID

	refused(t, "every DAP must have the new key", "rotate", "--dir", d.dir)
	redeploy(t, d.dir, d.dap)
	holdsAll()
	redeploy(t, d.dir, d.proxy)
	s = d.proxy.connect(t)

	// Each attempt is killed a little later, until one has moved some tables but not all.
	for budget, moved := 20<<10, 0; moved == 0; budget += budget / 2 {
		spawned := make(chan *process, 1)
		d.dsp.after(budget, func() { (<-spawned).kill() })
		p := spawn(t, "rotate", "--dir", d.dir)
		spawned <- p
		<-p.exited
		if moved = tablesUnder(t, d.dir, newID); moved == len(tables) || p.cmd.ProcessState.Exited() {
			t.Fatalf("the rotation was not caught half done:\n%s", p.log())
		}
	}
	holdsAll()
	check(t, s.insert("a", 5000, 1))
	tables["a"][5000] = 1

	run(t, "rotate", "--dir", d.dir)
	holdsAll()
	if n, secrets := tablesUnder(t, d.dir, newID), loadSet(t, d.dir).DAP.Secrets; n != len(tables) || len(secrets) != 1 {
		t.Fatalf("%d tables moved, and the DAP's bundle has %d keys", n, len(secrets))
	}
	if out := run(t, "rotate", "--dir", d.dir); !strings.Contains(out, "No rotation is under way") {
		t.Errorf("a finished rotation, run again:\n%s", out)
	}
	refused(t, slrq.ErrWrongKey.Error(), "verify", "--dir", old)
	redeploy(t, d.dir, d.dap, d.proxy)
	s = d.proxy.connect(t)
	holdsAll()

	d.dsp.flags = []string{"--store", backup}
	redeploy(t, d.dir, d.dsp)
	refused(t, "a rollback", "verify", "--dir", d.dir)
	check(t, os.Remove(stack.RootPath(d.dir)))
	refused(t, slrq.ErrWrongKey.Error(), "verify", "--dir", d.dir)
	run(t, "verify", "--dir", filepath.Join(d.dir, "retired", oldID))
}

// tablesUnder counts the tables that a key protects.
func tablesUnder(t *testing.T, dir, keyID string) (n int) {
	b := loadSet(t, dir).Proxy
	keys, err := slrq.ParseKeys(b.Keys)
	check(t, err)
	cfg, err := b.TLS()
	check(t, err)
	client, err := slrq.NewClient(slrq.Config{Keys: keys, DSP: b.DSP, DAP: b.DAP, TLS: cfg})
	check(t, err)
	defer client.Close()
	tx := client.Begin()
	defer tx.Rollback()
	tables, err := tx.Tables(t.Context())
	check(t, err)
	for _, table := range tables {
		if table.KeyID == keyID {
			n++
		}
	}
	return n
}
