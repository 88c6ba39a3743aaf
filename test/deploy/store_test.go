package deploy

import (
	"bytes"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestStoreFails(t *testing.T) {
	t.Parallel()
	database, err := url.Parse(pgtest.Database(t))
	check(t, err)
	direct, link := database.Host, newRelay(t)
	link.forwardTo(direct)
	database.Host = link.addr
	d := deploy(t, layout{dspFlags: []string{"--store", database.String()}})
	s, rows := d.proxy.connect(t), series(1000, 0)
	s.create(t, "t", rows)
	s.create(t, "bulk", nil)

	link.after(50<<10, func() { link.forwardTo(""); link.cut() })
	wantError(t, s.load("bulk", series(5000, 1)), "DSP")
	wantError(t, s.search("t", rows, 0, 10), "DSP")
	if status, _ := d.dsp.get(t, "/readyz"); status != http.StatusServiceUnavailable {
		t.Errorf("/readyz without a store: %d", status)
	}

	link.forwardTo(direct)
	recovers(t, func() error { return s.holds("t", rows) })
	check(t, s.holds("bulk", contents{}))
	check(t, s.load("bulk", rows))
	run(t, "verify", "--dir", d.dir)
}

// TestAnswerToCommitIsLost kills the DSP in the moment that random kills seldom
// hit: the commit is on disk, and its answer on the way.
func TestAnswerToCommitIsLost(t *testing.T) {
	t.Parallel()
	database := pgtest.Database(t)
	d := deploy(t, layout{dspFlags: []string{"--store", database}})
	s, rows := d.proxy.connect(t), series(100, 0)
	s.create(t, "t", rows)

	watcher := pgtest.Connect(t, database)
	seq := func() (n int64) {
		if err := watcher.QueryRow(t.Context(), `SELECT seq FROM pgslrq_root`).Scan(&n); err != nil {
			t.Error(err)
		}
		return n
	}
	before := seq()
	var watch func()
	watch = func() {
		if seq() == before {
			d.dsp.after(1, watch)
			return
		}
		d.dsp.kill()
		d.dsp.cut()
	}
	d.dsp.after(1, watch)
	wantError(t, s.insert("t", 500, 1), outcomeUnknown)

	start(t, d.dsp)
	rows[500] = 1
	recovers(t, func() error { return s.holds("t", rows) })
	run(t, "verify", "--dir", d.dir)
}

// TestStoreDamaged zeroes a page among one table's leaves, and then a header.
func TestStoreDamaged(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{})
	s, rows := d.proxy.connect(t), series(100, 0)
	s.create(t, "spared", rows)
	s.create(t, "hurt", series(10_000, 0))
	check(t, s.insert("spared", 500, 1))
	rows[500] = 1
	d.dsp.stop(t)
	path, page := bundle.StorePath(bundle.Path(d.dsp.dir, role.DSP)), os.Getpagesize()
	file := readFile(t, path)
	clear(file[len(bytes.TrimRight(file, "\x00"))/page/2*page:][:page])
	check(t, os.WriteFile(path, file, 0o600))

	refused(t, "the store is damaged", "store", "check", path)
	saved := filepath.Join(t.TempDir(), "saved.db")
	refused(t, "Copied and compared all that can be read", "store", "copy", path, saved)
	run(t, "store", "check", saved)

	clear(file[:page])
	check(t, os.WriteFile(path, file, 0o600))
	refused(t, "pgslrq store copy", "dsp", "--dir", d.dsp.dir, "--listen", "127.0.0.1:0")

	d.dsp.flags = []string{"--store", saved}
	start(t, d.dsp)
	recovers(t, func() error { return s.holds("spared", rows) })
	if _, err := s.query(`SELECT * FROM hurt`); sqlState(err) == "" {
		t.Errorf("a table that lacks a part gave %v", err)
	}
	if out, err := try("verify", "--dir", d.dir); err == nil || strings.Count(out, ": ok") != 1 || !strings.Contains(out, "hurt") {
		t.Errorf("verify: %v\n%s", err, out)
	}
	check(t, s.exec(`DROP TABLE hurt`))
	run(t, "verify", "--dir", d.dir)
}
