package store

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/pgstore"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

func TestBucketIsCheckedAtStart(t *testing.T) {
	for name, newLocation := range ledgers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, taken, location := s3test.New(t), s3test.New(t), newLocation(t)
			refused := func(url, text string) {
				t.Helper()
				_, err := OpenWith(t.Context(), location, Options{Objects: url})
				wantText(t, err, text)
			}
			bound(t, newFile(t), taken)
			refused(taken.URL, "belongs to another store")
			refused("s3://absent-"+b.Name, "does not exist")
			refused("https://"+b.Name, "s3://bucket/prefix")
			for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodPost} {
				b.Break(s3test.Refuse(403, "AccessDenied").On(method))
				refused(b.URL, "refuses to let us")
			}
			s := mustOpen(t, location)
			if _, ok := s.(*tiered); ok {
				t.Fatal("a start that failed left the store with a bucket")
			}
			check(t, s.Close())

			b.Break(nil)
			bound(t, location, b)
			refused(b.URL+"/more", "keeps its objects in "+b.URL)
			b.Delete(t, "a/prefix/"+markerKey)
			refused("", "emptied")
		})
	}
}

func TestAnOldCopyOfTheLedgerIsRefused(t *testing.T) {
	path, old := bound(t, newFile(t), s3test.New(t)), newFile(t)
	s := mustOpen(t, path)
	parts, _ := load(t, s, 0, 2, 100)
	file, err := os.ReadFile(path)
	check(t, errors.Join(err, os.WriteFile(old, file, 0o600)))
	load(t, s, 2, 4, 100)

	_, err = Open(t.Context(), old)
	wantText(t, err, "old copy")
	src, err := OpenToRead(t.Context(), old)
	check(t, err)
	to := newFile(t)
	_, err = Copy(t.Context(), used(t, src), to)
	check(t, err)
	wantParts(t, mustOpen(t, to), parts...)
}

func TestAStoreInUseIsGivenABucket(t *testing.T) {
	for name, newLocation := range ledgers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, b, location := t.Context(), s3test.New(t), newLocation(t)
			plain := mustOpen(t, location)
			parts, _ := load(t, plain, 0, 500, 10_000)
			want, err := Check(ctx, plain)
			check(t, err)
			if !IsURL(location) {
				check(t, plain.Close())
			}
			s := mustOpen(t, bound(t, location, b))
			sweep(t, s, 1)
			wantSegments(t, b, 2)
			if got, err := Check(ctx, s); got != want || err != nil || b.Bytes(t) < ledger.SizeOf(parts) {
				t.Errorf("%+v, %v, with %d bytes in the bucket", got, err, b.Bytes(t))
			}
			if IsURL(location) {
				_, err := plain.Sweep(ctx, at(1), at(1), at(1))
				wantErr(t, err, pgstore.ErrRebound)
				wantErr(t, Ping(ctx, plain), pgstore.ErrRebound)
			}
		})
	}
}

func TestCopyToABucketAndBack(t *testing.T) {
	ctx, b, src, there, back := t.Context(), s3test.New(t), mustOpen(t, newFile(t)), pgtest.Database(t), newFile(t)
	parts, _ := load(t, src, 0, 600, 10_000)
	want, err := CopyWith(ctx, src, there, CopyOptions{Objects: b.URL})
	check(t, err)
	s := mustOpen(t, there)
	// A copy that scattered neighbours would need a request for each object.
	before := b.Requests.Load()
	for p := range slices.Chunk(parts, 150) {
		wantParts(t, s, p...)
	}
	if n := b.Requests.Load() - before; n > 12 || b.Bytes(t) < ledger.SizeOf(parts) {
		t.Errorf("%d requests to read %d bytes", n, b.Bytes(t))
	}
	if got, err := Copy(ctx, s, back); got != want || err != nil {
		t.Errorf("%+v, %v", got, err)
	}
	b.Break(s3test.HangUp)
	_, err = CopyWith(ctx, src, back, CopyOptions{Objects: b.URL + "2"})
	wantErr(t, err, ErrNotEmpty)
	wantParts(t, mustOpen(t, back), parts...)
}

// TestVersion2 opens what wantFixture describes, with all but object 3 in a bucket.
func TestVersion2(t *testing.T) {
	for name, location := range map[string]func() string{
		"bbolt":    func() string { return unpack(t, "testdata/v2.db.gz", slices.Clone) },
		"postgres": func() string { return restore(t, "testdata/v2.sql") },
	} {
		b := s3test.Named(t, "format2-"+name)
		dir := os.DirFS("testdata/v2-" + name)
		check(t, fs.WalkDir(dir, ".", func(key string, e fs.DirEntry, err error) error {
			if err == nil && !e.IsDir() {
				var data []byte
				data, err = fs.ReadFile(dir, key)
				b.Put(t, "a/prefix/"+key, data)
			}
			return err
		}))
		wantFixture(t, mustOpen(t, location()))
	}
}

// BenchmarkLedgerSize reports what a database keeps of leaves of nine parts that lie in a bucket.
func BenchmarkLedgerSize(b *testing.B) {
	for b.Loop() {
		url := bound(b, pgtest.Database(b), s3test.New(b))
		s := mustOpen(b, url)
		const segments, perSegment = 40, 100
		for range segments {
			var (
				parts []Part
				ids   = make([]ID, perSegment)
			)
			for i := range ids {
				rand.Read(ids[i][:])
				for n := range uint32(9) {
					parts = append(parts, Part{Ref: Ref{ID: ids[i], Part: n}, Data: []byte("a part")})
				}
			}
			check(b, s.Stage(b.Context(), parts, at(0)))
			commit(b, s, Commit{Adopt: ids})
		}
		var size float64
		check(b, pgtest.Connect(b, url).QueryRow(b.Context(),
			`SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r' AND relname LIKE 'pgslrq%'`).Scan(&size))
		b.ReportMetric(size/(segments*perSegment*9), "B/part")
	}
}
