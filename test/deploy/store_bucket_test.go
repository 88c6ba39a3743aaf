package deploy

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

// bucketRows is enough for a load to go straight to the bucket.
const bucketRows = 40_000

// awaitBytes waits until the sweeps have brought the bucket's size into a range.
func awaitBytes(t *testing.T, b *s3test.Bucket, least, most int) {
	t.Helper()
	eventually(t, func() error {
		if n := b.Bytes(t); n < least || n > most {
			return fmt.Errorf("the bucket holds %d bytes, not %d to %d", n, least, most)
		}
		return nil
	})
}

func TestBucketFails(t *testing.T) {
	t.Parallel()
	b := s3test.New(t)
	d := deploy(t, layout{dspFlags: []string{"--objects", b.URL, "--cache-bytes", "1", "--retention", "2s"}})
	b.Break(s3test.Flaky())
	s, rows := d.proxy.connect(t), series(bucketRows, 0)
	s.create(t, "t", rows)
	s.create(t, "bulk", nil)
	check(t, s.search("t", rows, 100, 200))
	for key := range b.Sizes(t) {
		if bytes.Contains(b.Get(t, key), []byte(noteText)) {
			t.Error("the bucket holds plaintext")
		}
	}

	// It goes away in the middle of a scan.
	gone := s3test.Refuse(404, "NoSuchBucket")
	b.Break(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		b.Break(gone)
		next.ServeHTTP(w, r)
	})
	wantError(t, s.holds("t", rows), "does not exist")
	wantError(t, s.load("bulk", rows), "does not exist")
	if status, _ := d.dsp.get(t, "/readyz"); status != http.StatusServiceUnavailable {
		t.Errorf("/readyz without a bucket: %d", status)
	}

	b.Break(nil)
	recovers(t, func() error { return s.expect(rows, `SELECT * FROM t`) })
	check(t, s.holds("bulk", contents{}))
	if status, _ := d.dsp.get(t, "/readyz"); status != http.StatusOK {
		t.Errorf("/readyz with the bucket back: %d", status)
	}
	other := prepare(t, layout{})
	for text, url := range map[string]string{"belongs to another store": b.URL, "does not exist": "s3://absent-" + b.Name} {
		refused(t, text, "dsp", "--dir", other.dsp.dir, "--listen", "127.0.0.1:0", "--objects", url)
	}

	loaded := b.Bytes(t)
	check(t, s.exec(`REINDEX TABLE t`))
	awaitBytes(t, b, loaded/2, loaded*3/2)
	run(t, "verify", "--dir", d.dir)
	check(t, s.exec(`DROP TABLE t, bulk`))
	awaitBytes(t, b, 0, loaded/50)
}

func TestBucketCopyBackupAndRotation(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{})
	s, rows := d.proxy.connect(t), series(bucketRows/2, 0)
	s.create(t, "t", rows)
	restart := func(flags ...string) {
		t.Helper()
		d.dsp.flags = flags
		start(t, d.dsp)
		recovers(t, func() error { return s.expect(rows, `SELECT * FROM t`) })
		check(t, s.search("t", rows, 100, 200))
		run(t, "verify", "--dir", d.dir)
	}

	d.dsp.stop(t)
	b, moved := s3test.New(t), filepath.Join(t.TempDir(), "moved.db")
	out := run(t, "store", "copy", bundle.StorePath(bundle.Path(d.dsp.dir, role.DSP)), moved, "--to-objects", b.URL)
	if _, digest, _ := strings.Cut(out, "version"); !strings.HasSuffix(run(t, "store", "check", moved), digest) {
		t.Error("the copy has another digest")
	}
	restart("--store", moved, "--retention", "2s", "--backup-dir", t.TempDir())
	old := b.Sizes(t)
	if b.Bytes(t) < 1<<20 {
		t.Fatalf("the bucket holds %v", old)
	}

	run(t, "rotate", "--dir", d.dir, "--new-keys")
	redeploy(t, d.dir, d.dap, d.proxy)
	run(t, "rotate", "--dir", d.dir)
	s = d.proxy.connect(t)
	eventually(t, func() error {
		left := b.Sizes(t)
		if maps.DeleteFunc(left, func(key string, _ int) bool { return old[key] == 0 }); len(left) > 1 {
			return fmt.Errorf("the bucket still holds what the old key opens: %v", left)
		}
		return nil
	})

	// A backup needs no bucket.
	d.dsp.signal(syscall.SIGUSR1)
	backup := d.dsp.await(t, "backup written")["file"].(string)
	d.dsp.stop(t)
	b.Break(s3test.HangUp)
	restart("--store", backup)

	// Given one, a store moves its objects there while it serves.
	d.dsp.stop(t)
	b = s3test.New(t)
	restart("--store", backup, "--retention", "2s", "--objects", b.URL)
	awaitBytes(t, b, 1<<20, 1<<30)
	check(t, s.expect(rows, `SELECT * FROM t`))
}

func TestBucketAfterAKilledLoad(t *testing.T) {
	t.Parallel()
	b := s3test.New(t)
	d := deploy(t, layout{dspFlags: []string{"--objects", b.URL}})
	s := d.proxy.connect(t)
	s.create(t, "t", nil)
	// The DSP dies with one segment staged, and the next in the bucket but not in the store.
	var uploads atomic.Int64
	before := len(b.Sizes(t))
	b.Break(s3test.EditBody(func(answer []byte) []byte {
		if uploads.Add(1) == 2 {
			d.dsp.kill()
		}
		return answer
	}).On(http.MethodPut))
	wantError(t, s.load("t", series(3*bucketRows, 0)), "DSP")
	b.Break(nil)
	// A segment's size depends on when the load pauses.
	if awaitBytes(t, b, 200<<10, 1<<30); len(b.Sizes(t)) < before+2 {
		t.Fatalf("the bucket holds %v, not two more segments", b.Sizes(t))
	}

	d.dsp.flags = []string{"--retention", "1s", "--abandon-after", "2s"}
	start(t, d.dsp)
	awaitBytes(t, b, 0, 100<<10)
	recovers(t, func() error { return s.holds("t", contents{}) })
}

func TestBucketBackupAndRestore(t *testing.T) {
	t.Parallel()
	b, saved := s3test.New(t), filepath.Join(t.TempDir(), "backup")
	up := newUp(t, "--objects", b.URL)
	up.env = onFifteen(t)
	start(t, up)
	rows := series(bucketRows, 0)
	up.connect(t).create(t, "t", rows)
	awaitBytes(t, b, 1<<20, 1<<30)
	run(t, "backup", "--dir", up.dir, saved)
	up.stop(t)
	run(t, "backup", "--dir", up.dir, saved+"-stopped")
	b.Break(s3test.HangUp)

	// One comes back into a file, and the other straight into a new bucket: by the folder's store, and by --store.
	second, twin := s3test.New(t), newUp(t)
	twin.env = up.env
	run(t, "restore", "--dir", twin.dir, "--keys", up.dir, saved+"-stopped")
	start(t, twin)
	check(t, twin.connect(t).holds("t", rows))
	run(t, "verify", "--dir", twin.dir)
	twin.stop(t)

	twin.dir = t.TempDir()
	run(t, "restore", "--dir", twin.dir, "--keys", up.dir, "--objects", second.URL, saved)
	awaitBytes(t, second, 1<<20, 1<<30)
	refused(t, "another store", "restore", "--dir", t.TempDir(), "--keys", up.dir, "--objects", second.URL, saved)
	start(t, twin)
	check(t, twin.connect(t).holds("t", rows))
	run(t, "verify", "--dir", twin.dir)
	twin.stop(t)

	third, ledger := s3test.New(t), filepath.Join(t.TempDir(), "ledger.db")
	twin.dir = t.TempDir()
	run(t, "restore", "--dir", twin.dir, "--keys", up.dir, "--store", ledger, "--objects", third.URL, saved)
	awaitBytes(t, third, 1<<20, 1<<30)
	check(t, os.Rename(ledger, bundle.StorePath(bundle.Path(twin.dir, role.DSP))))
	start(t, twin)
	check(t, twin.connect(t).holds("t", rows))
	run(t, "verify", "--dir", twin.dir)
}
