package deploy

import (
	"os/exec"
	"strings"
	"sync"
	"testing"
)

var buildReleased = sync.OnceValues(func() ([]byte, error) { return exec.Command(repository + "/scripts/released").Output() })

// released returns the first release's binary.
func released(t *testing.T) string {
	path, err := buildReleased()
	if failure, ok := err.(*exec.ExitError); ok { //nolint:errorlint // Output does not wrap it
		t.Fatalf("the first release cannot be built: %s", failure.Stderr)
	}
	check(t, err)
	return strings.TrimSpace(string(path))
}

func TestAReleasedProxyAgainstTodaysClouds(t *testing.T) {
	t.Parallel()
	d := prepare(t, layout{})
	today := newNode(t, "proxy")
	handOut(t, d.dir, today)
	d.proxy.program = released(t)
	start(t, d.nodes...)

	old, rows := d.proxy.connect(t), series(2000, 1)
	recovers(t, func() error { return old.exec(`TABLE slrq.tables`) })
	old.create(t, "t", rows)
	works := func(k int64) {
		t.Helper()
		check(t, old.insert("t", 5000+k, 1))
		check(t, old.exec(`DELETE FROM t WHERE k = $1`, k))
		rows[5000+k] = 1
		delete(rows, k)
		check(t, old.holds("t", rows))
		check(t, old.search("t", rows, 100, 120))
	}
	works(1)
	check(t, old.exec(`REINDEX TABLE t`))

	// Today's proxy changes nothing by reading.
	start(t, today)
	s := today.connect(t)
	recovers(t, func() error { return s.holds("t", rows) })
	run(t, "verify", "--dir", d.dir)
	works(2)

	check(t, s.insert("t", 6000, 2))
	rows[6000] = 2
	for _, err := range []error{old.holds("t", rows), old.search("t", rows, 100, 120), old.insert("t", 7000, 3)} {
		wantError(t, err, "format version 2", "upgrade pgslrq")
	}
	check(t, s.holds("t", rows))
}
