package store

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// procNumber returns a field of one of the process's files in /proc.
func procNumber(t testing.TB, file, field string) int {
	text, err := os.ReadFile("/proc/self/" + file)
	check(t, err)
	n, err := strconv.Atoi(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(text)[1]))
	check(t, err)
	return n
}

// fill commits objects of 32 kB, 4 MB at a time, and returns their ids.
func fill(t testing.TB, s Store, first, megabytes int) (ids []ID, err error) {
	data := make([]byte, 4<<10)
	for range megabytes / 4 {
		var parts []Part
		for range 128 {
			ids = append(ids, id(first+len(ids)))
			for n := range uint32(8) {
				parts = append(parts, Part{Ref: Ref{ID: ids[len(ids)-1], Part: n}, Data: data})
			}
		}
		if err := s.Stage(t.Context(), parts, at(0)); err != nil {
			return nil, err
		}
	}
	root, err := s.Root(t.Context())
	check(t, err)
	return ids, s.Commit(t.Context(), Commit{Base: root.Seq, Adopt: ids}, at(0))
}

func TestBoltCostsDoNotGrowWithTheFile(t *testing.T) {
	const megabytes = 96
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "store")
	s := mustOpen(t, path)
	resident := procNumber(t, "status", "RssFile")
	ids, err := fill(t, s, 0, megabytes)
	check(t, err)
	_, err = Check(ctx, s)
	check(t, err)
	if kB := procNumber(t, "status", "RssFile") - resident; kB > megabytes<<10/3 {
		t.Errorf("%d kB of the file stay resident", kB)
	}

	check(t, s.Commit(ctx, Commit{Base: 1, Retire: ids[1:]}, at(0)))
	_, err = s.Sweep(ctx, at(1), at(1), at(1))
	check(t, err)
	written := procNumber(t, "io", "wchar")
	check(t, s.Commit(ctx, Commit{Base: 2, Put: []Part{part(1e6, 0, 9)}}, at(0)))
	if n := procNumber(t, "io", "wchar") - written; n > 32*pageSize {
		t.Errorf("after a sweep, a small commit wrote %d bytes", n)
	}

	// The file is copied while it is open, as a kill would leave it.
	file, err := os.ReadFile(path)
	check(t, errors.Join(err, os.WriteFile(path+"2", file, 0o600)))
	read, resident := procNumber(t, "io", "rchar"), procNumber(t, "status", "RssFile")
	s = mustOpen(t, path+"2")
	if n := procNumber(t, "io", "rchar") - read + (procNumber(t, "status", "RssFile")-resident)<<10; n > len(file)/10 {
		t.Errorf("a start read %d bytes of %d", n, len(file))
	}

	_, err = fill(t, s, 1e5, megabytes)
	check(t, err)
	info, err := os.Stat(path + "2")
	check(t, err)
	if info.Size() > int64(len(file))*11/10 {
		t.Errorf("the file grew from %d to %d bytes, where swept space would have served", len(file), info.Size())
	}
}

func TestBoltGrowsDuringACopy(t *testing.T) {
	ctx, s := t.Context(), mustOpen(t, filepath.Join(t.TempDir(), "store"))
	check(t, s.Commit(ctx, Commit{Put: []Part{part(1e6, 0, 9)}}, at(0)))
	sum, err := Check(ctx, watched{s.(ledger.Backend), func(Ref) error {
		_, err := fill(t, s, 0, 8)
		return err
	}})
	if sum.Objects != 1 || err != nil {
		t.Errorf("%+v, %v", sum, err)
	}
}

// TestBoltUnderAnAddressLimit runs in a process of its own, which it limits.
func TestBoltUnderAnAddressLimit(t *testing.T) {
	if os.Getenv("LIMITED") == "" {
		cmd := exec.Command(os.Args[0], "-test.run", "^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "LIMITED=1", "MALLOC_ARENA_MAX=1")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	var limit syscall.Rlimit
	check(t, syscall.Getrlimit(syscall.RLIMIT_AS, &limit))
	allow := func(megabytes int) {
		cur := uint64(procNumber(t, "status", "VmSize")<<10 + megabytes<<20)
		check(t, syscall.Setrlimit(syscall.RLIMIT_AS, &syscall.Rlimit{Cur: cur, Max: limit.Max}))
	}
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "store")
	allow(1024)
	s := mustOpen(t, path)
	check(t, s.Commit(ctx, Commit{Put: []Part{part(1e6, 0, 9)}}, at(0)))
	_, err := fill(t, s, 0, 80) // the map is now 128 MiB, and will double
	check(t, err)

	allow(110)
	_, err = fill(t, s, 1e5, 64)
	wantErr(t, err, ErrFull)
	wantText(t, err, "ulimit -v")
	wantParts(t, s, part(1e6, 0, 9))
	check(t, s.Commit(ctx, Commit{Base: 2}, at(0)))

	check(t, s.Close())
	allow(100)
	_, err = Open(ctx, path)
	wantText(t, err, "ulimit -v")
	s, err = OpenToRead(ctx, path)
	check(t, err)
	wantParts(t, s, part(1e6, 0, 9))
}

var largeMegabytes = flag.Int("megabytes", 256, "the size of BenchmarkLargeFile's store")

// BenchmarkLargeFile loads a store, starts on it and copies it, and reports the process's peak.
func BenchmarkLargeFile(b *testing.B) {
	for b.Loop() {
		dir := b.TempDir()
		s := mustOpen(b, dir+"/store")
		_, err := fill(b, s, 0, *largeMegabytes)
		check(b, errors.Join(err, s.Close()))
		b.ReportMetric(float64(procNumber(b, "status", "VmHWM"))/1e3, "MB-peak-load")
		start := time.Now()
		s = mustOpen(b, dir+"/store")
		b.ReportMetric(time.Since(start).Seconds()*1e3, "ms-start")
		_, err = Copy(b.Context(), s, dir+"/copy")
		check(b, err)
		b.ReportMetric(float64(procNumber(b, "status", "VmHWM"))/1e3, "MB-peak-copy")
	}
}
