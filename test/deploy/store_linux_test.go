package deploy

import (
	"maps"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// TestStoreFull fills the disk by a limit on the size of the DSP's files.
func TestStoreFull(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{})
	s, rows := d.proxy.connect(t), series(1000, 0)
	s.create(t, "t", rows)
	info, err := os.Stat(bundle.StorePath(bundle.Path(d.dsp.dir, role.DSP)))
	check(t, err)
	var unlimited unix.Rlimit
	pid := d.dsp.cmd.Process.Pid
	check(t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, nil, &unlimited))
	check(t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: uint64(info.Size()), Max: unlimited.Max}, nil))

	var more contents
	for n := int64(1000); ; n *= 2 {
		more = series(int(2*n), 0).between(n, 2*n)
		if err = s.load("t", more); err != nil || n > 200_000 {
			break
		}
		maps.Copy(rows, more)
	}
	if sqlState(err) != "53100" {
		t.Fatalf("got %v, want disk_full", err)
	}
	check(t, s.expect(rows, `SELECT * FROM t`))
	check(t, s.search("t", rows, 900, 1100))
	run(t, "verify", "--dir", d.dir)

	check(t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unlimited, nil))
	check(t, s.load("t", more))
	maps.Copy(rows, more)
	d.dsp.kill()
	start(t, d.dsp)
	recovers(t, func() error { return s.expect(rows, `SELECT * FROM t`) })
}
