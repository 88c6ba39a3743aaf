package deploy

import (
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
)

var buildingReleased sync.Mutex

// released returns the binary of the release that wrote a format.
func released(t *testing.T, format int) string {
	buildingReleased.Lock()
	defer buildingReleased.Unlock()
	path, err := exec.Command(repository+"/scripts/released", strconv.Itoa(format)).Output()
	if failure, ok := errors.AsType[*exec.ExitError](err); ok {
		t.Fatalf("the release of format %d cannot be built: %s", format, failure.Stderr)
	}
	check(t, err)
	return strings.TrimSpace(string(path))
}

// forEachRelease runs a test for each format that has been released.
func forEachRelease(t *testing.T, test func(t *testing.T, format int)) {
	t.Parallel()
	for _, format := range []int{1, 2} {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) { test(t, format) })
	}
}

func TestAReleasedProxyAgainstTodaysClouds(t *testing.T) {
	forEachRelease(t, releasedProxyAgainstTodaysClouds)
}

func releasedProxyAgainstTodaysClouds(t *testing.T, format int) {
	d := prepare(t, layout{})
	today := newNode(t, "proxy")
	handOut(t, d.dir, today)
	d.proxy.program = released(t, format)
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
		wantError(t, err, "format version 3", "upgrade pgslrq")
	}
	check(t, s.holds("t", rows))
}
