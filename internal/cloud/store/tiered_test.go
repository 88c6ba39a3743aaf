package store

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

// bound gives the store at location a bucket, and returns location.
func bound(t testing.TB, location string, b *s3test.Bucket) string {
	t.Helper()
	s, err := OpenWith(t.Context(), location, Options{Objects: b.URL})
	check(t, err)
	check(t, s.Close())
	return location
}

// onBucket runs a test with each ledger. The store caches one block.
func onBucket(t *testing.T, test func(t *testing.T, s *tiered, b *s3test.Bucket)) {
	for name, location := range ledgers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := s3test.New(t)
			s, err := OpenWith(t.Context(), location(t), Options{Objects: b.URL, CacheBytes: 1})
			check(t, err)
			test(t, used(t, s).(*tiered), b)
		})
	}
}

// leaves returns objects of three parts.
func leaves(from, to, size int) (parts []Part, ids []ID) {
	for n := from; n < to; n++ {
		parts, ids = append(parts, part(n, 0, 60), part(n, 1, size), part(n, 2, size)), append(ids, id(n))
	}
	return parts, ids
}

func commit(t testing.TB, s Store, c Commit) {
	t.Helper()
	root, err := s.Root(t.Context())
	check(t, err)
	c.Base = root.Seq
	check(t, s.Commit(t.Context(), c, at(0)))
}

// load stages objects as one segment, and adopts them.
func load(t testing.TB, s Store, from, to, size int) ([]Part, []ID) {
	t.Helper()
	parts, ids := leaves(from, to, size)
	check(t, s.Stage(t.Context(), parts, at(0)))
	commit(t, s, Commit{Adopt: ids})
	return parts, ids
}

// sweep takes all that was retired or abandoned before the given second.
func sweep(t testing.TB, s Store, now int) {
	t.Helper()
	_, err := s.Sweep(t.Context(), at(now), at(now), at(now))
	check(t, err)
}

// segmentKeys returns the keys in the bucket but the marker, oldest first.
func segmentKeys(t testing.TB, b *s3test.Bucket) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(b.Sizes(t))), func(key string) bool { return strings.HasSuffix(key, markerKey) })
}

func wantSegments(t testing.TB, b *s3test.Bucket, n int) {
	t.Helper()
	if keys := segmentKeys(t, b); len(keys) != n {
		t.Fatalf("the bucket has %d segments, want %d", len(keys), n)
	}
}

// wantAccounts checks each segment's live bytes against the places of all the store's parts.
func wantAccounts(t testing.TB, s *tiered, parts []Part) {
	t.Helper()
	want := ledger.Tally{}
	for _, p := range parts {
		all, err := s.Find(t.Context(), []Ref{p.Ref})
		check(t, err)
		if all[0].Stored == nil {
			want.Add(all[0].Place)
		}
	}
	records, err := s.Segments(t.Context())
	check(t, err)
	got := ledger.Tally{}
	for _, r := range records {
		if r.Live != 0 {
			got[r.ID] = r.Live
		}
	}
	if len(want) == 0 || !maps.Equal(got, want) {
		t.Errorf("the ledger counts %v, and the places add up to %v", got, want)
	}
}

func TestSmallCommitsWaitForNoBucket(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		before := b.Requests.Load()
		parts, _ := leaves(0, 20, 3000)
		for p := range slices.Chunk(parts, 3) {
			commit(t, s, Commit{Put: p})
		}
		wantParts(t, s, parts...)
		if n := b.Requests.Load() - before; n != 0 {
			t.Errorf("%d requests", n)
		}
		sweep(t, s, 0)
		wantSegments(t, b, 0)
		sweep(t, s, 1)
		wantSegments(t, b, 1)
		wantParts(t, s, parts...)

		before = b.Requests.Load()
		if sweep(t, s, 2); b.Requests.Load() != before {
			t.Error("an idle sweep went to the bucket")
		}
	})
}

func TestSpaceComesBack(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		var (
			parts, kept []Part
			ids, gone   []ID
		)
		for n := range 6 {
			p, i := load(t, s, 100*n, 100*n+100, 6000)
			parts, ids = append(parts, p...), append(ids, i...)
		}
		killed, _ := leaves(1000, 1050, 6000)
		check(t, s.Stage(t.Context(), killed, at(0)))
		// Segment n loses n fifths, and the last all.
		for n, id := range ids {
			if n%5 < n/100 {
				gone = append(gone, id)
			} else {
				kept = append(kept, parts[3*n:3*n+3]...)
			}
		}
		commit(t, s, Commit{Retire: gone})
		check(t, s.Hold(t.Context(), id(0), 6, at(5)))
		sweep(t, s, 1)
		wantSegments(t, b, 6)
		wantParts(t, s, parts...)

		first := segmentKeys(t, b)
		sweep(t, s, 6)
		if keys := segmentKeys(t, b); len(keys) != 3 || !slices.Equal(keys[:2], first[:2]) || b.Bytes(t) > ledger.SizeOf(kept)*12/10 {
			t.Errorf("%d bytes for %d, in %v", b.Bytes(t), ledger.SizeOf(kept), keys)
		}
		wantParts(t, s, kept...)
		wantAccounts(t, s, kept)

		commit(t, s, Commit{Retire: ids})
		sweep(t, s, 7)
		wantSegments(t, b, 0)
		if records, err := s.Segments(t.Context()); len(records) != 0 || err != nil {
			t.Error(records, err)
		}
	})
}

func TestSmallSegmentsAreJoined(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		parts, _ := leaves(0, joinSmall, 100)
		for p := range slices.Chunk(parts, 3) {
			commit(t, s, Commit{Put: p})
			sweep(t, s, 1)
		}
		wantSegments(t, b, 1)
		wantParts(t, s, parts...)
	})
}

// before runs f ahead of the first request with the given method.
func before(method string, f func()) s3test.Fault {
	return s3test.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		f()
		next.ServeHTTP(w, r)
	}).Times(1).On(method)
}

func sweepAside(t *testing.T, s Store, now, stagedBefore int) {
	if _, err := s.Sweep(t.Context(), at(now), at(now), at(stagedBefore)); err != nil {
		t.Error(err)
	}
}

func TestSweepUnderAReader(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		parts, ids := load(t, s, 0, 100, 6000)
		old := segmentKeys(t, b)
		commit(t, s, Commit{Retire: ids[1:]})
		b.Break(before(http.MethodGet, func() { sweepAside(t, s, 1, 1) }))
		wantParts(t, s, parts[:3]...)
		if keys := segmentKeys(t, b); len(keys) != 1 || keys[0] == old[0] {
			t.Errorf("the segment was not repacked: %v", keys)
		}

		load(t, s, 100, 101, 100) // takes the cache
		commit(t, s, Commit{Retire: ids[:1]})
		b.Break(before(http.MethodGet, func() { sweepAside(t, s, 2, 2) }))
		_, err := s.Get(t.Context(), []Ref{parts[0].Ref})
		wantErr(t, err, ErrMissing)
	})
}

func TestSweepUnderAnUpload(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		// The sweep and its audit come when the segment is there, but has no parts yet.
		b.Break(s3test.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			s3test.EditBody(func(body []byte) []byte { sweepAside(t, s, 1, 0); return body })(w, r, next)
		}).Times(1))
		parts, ids := load(t, s, 0, 100, 6000)
		wantParts(t, s, parts...)

		// This one is given up, and forgotten, before it arrives.
		b.Break(before(http.MethodPut, func() { sweepAside(t, s, 2, 2) }))
		late, lateIDs := leaves(100, 110, 6000)
		wantErr(t, s.Stage(t.Context(), late, at(0)), ledger.ErrUploadSwept)
		wantErr(t, s.Commit(t.Context(), Commit{Base: 1, Adopt: lateIDs}, at(0)), ErrMissing)
		wantSegments(t, b, 2)
		b.Put(t, "a/prefix/"+s.folder()+"notes", []byte("not ours"))
		commit(t, s, Commit{Retire: ids})
		sweep(t, s, 2+3600)
		if keys := segmentKeys(t, b); len(keys) != 1 || !strings.HasSuffix(keys[0], "notes") {
			t.Errorf("left %v", keys)
		}
	})
}

func TestUploadWithUnknownOutcome(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		parts, _ := leaves(0, 10, 6000)
		b.Break(s3test.LoseAnswer)
		wantText(t, s.Stage(t.Context(), parts, at(0)), b.URL)
		_, err := s.Get(t.Context(), []Ref{parts[0].Ref})
		wantErr(t, err, ErrMissing)

		b.Break(nil)
		load(t, s, 0, 10, 6000)
		check(t, s.Stage(t.Context(), parts, at(0))) // as when the DSP's own answer is lost
		wantSegments(t, b, 3)
		sweepAside(t, s, 1, -100)
		wantSegments(t, b, 1)
		wantParts(t, s, parts...)
	})
}

func TestBucketGoesAwayAndReturns(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		ctx := t.Context()
		parts, ids := load(t, s, 0, 100, 6000)
		commit(t, s, Commit{Retire: ids[1:]})
		for text, fault := range map[string]s3test.Fault{
			"does not exist": s3test.Refuse(404, "NoSuchBucket"),
			"refuses":        s3test.Refuse(403, "AccessDenied"),
			"emptied":        s3test.Refuse(404, "NoSuchKey"),
			"EOF":            s3test.ShortBody,
		} {
			b.Break(fault)
			_, err := s.Get(ctx, []Ref{parts[0].Ref})
			if wantText(t, err, text); errors.Is(err, ErrDamaged) || errors.Is(err, ErrMissing) {
				t.Errorf("an outage was taken for a loss: %v", err)
			}
			wantText(t, Ping(ctx, s), text)
			_, err = Survey(ctx, s, func(err error) { t.Errorf("an outage was told as a loss: %v", err) })
			wantText(t, err, text)
			if _, err := s.Sweep(ctx, at(1), at(1), at(1)); err == nil {
				t.Error("the sweep did not fail")
			}
		}
		b.Break(nil)
		check(t, Ping(ctx, s))
		wantParts(t, s, parts[:3]...)
		if sweep(t, s, 1); b.Bytes(t) > 13_000 {
			t.Errorf("%d bytes are left", b.Bytes(t))
		}
	})
}

func TestFullBucket(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		parts, ids := load(t, s, 0, 10, 6000)
		b.Break(s3test.Refuse(403, "QuotaExceeded").On(http.MethodPut))
		wantErr(t, s.Stage(t.Context(), parts, at(0)), ErrFull)
		commit(t, s, Commit{Put: []Part{part(99, 0, 9)}, Retire: ids})
		_, err := s.Sweep(t.Context(), at(1), at(1), at(1))
		wantErr(t, err, ErrFull)
		wantSegments(t, b, 0)
	})
}

func TestDamagedSegments(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		ctx := t.Context()
		var parts []Part
		for n := range 4 {
			p, _ := load(t, s, 2*n, 2*n+2, 100)
			parts = append(parts, p...)
		}
		flip := func(data []byte) []byte { data[0] ^= 1; return data }
		b.Break(s3test.EditBody(flip).Times(1))
		wantParts(t, s, parts[0])

		keys := segmentKeys(t, b)
		b.Put(t, keys[1], flip(b.Get(t, keys[1])))
		b.Put(t, keys[2], b.Get(t, keys[2])[:50])
		b.Delete(t, keys[3])
		for n := 1; n < 4; n++ {
			_, err := s.Get(ctx, []Ref{parts[6*n].Ref})
			wantErr(t, err, ErrDamaged)
			wantText(t, err, strings.TrimPrefix(keys[n], "a/prefix/"))
		}
		to, lost := newFile(t), 0
		_, err := CopyWith(ctx, s, to, CopyOptions{Lost: func(error) { lost++ }})
		if check(t, err); lost != 13 {
			t.Errorf("told of %d parts", lost)
		}
		wantParts(t, mustOpen(t, to), append(parts[:6:6], parts[7:12]...)...)

		// A segment that cannot be repacked is told of once, and stops no other.
		commit(t, s, Commit{Retire: []ID{id(1), id(3)}})
		_, err = s.Sweep(ctx, at(1), at(1), at(1))
		wantErr(t, err, ErrDamaged)
		sweep(t, s, 2)
		if left := segmentKeys(t, b); slices.Contains(left, keys[0]) || !slices.Contains(left, keys[1]) {
			t.Errorf("left %v of %v", left, keys)
		}
	})
}

// TestConcurrentReplicasOnAFlakyBucket replaces objects at random, while each
// replica sweeps without pause, and readers read versions that they hold.
func TestConcurrentReplicasOnAFlakyBucket(t *testing.T) {
	for name, newLocation := range ledgers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, b := t.Context(), s3test.New(t)
			stores := replicas(t, bound(t, newLocation(t), b), 2)
			for _, s := range stores {
				s.(*tiered).cache = segment.NewCache(s.(*tiered).fetch, 1)
			}
			b.Break(s3test.Flaky())
			var (
				done atomic.Bool
				wg   sync.WaitGroup
			)
			load(t, stores[0], 0, 40, 2000)
			for _, s := range stores {
				wg.Go(func() {
					for ; !done.Load() && !t.Failed(); time.Sleep(5 * time.Millisecond) {
						if _, err := s.Sweep(ctx, time.Now(), at(1), time.Unix(0, 0)); err != nil {
							t.Error(err)
						}
					}
				})
				wg.Go(func() {
					for ; !done.Load() && !t.Failed(); time.Sleep(5 * time.Millisecond) {
						if sum, err := Check(ctx, s); err != nil || sum.Objects != 40 {
							t.Errorf("%d objects, %v", sum.Objects, err)
						}
					}
				})
			}
			stop := func() { done.Store(true); wg.Wait() }
			defer stop()
			rng, alive := rand.New(rand.NewPCG(5, 6)), make([]int, 40)
			for i := range alive {
				alive[i] = i
			}
			for next := 40; next < 200; next += 4 {
				s := stores[rng.IntN(2)]
				parts, ids := leaves(next, next+4, 2000)
				c := Commit{Put: parts[:6], Adopt: ids[2:]}
				for i, slot := range rng.Perm(len(alive))[:4] {
					c.Retire, alive[slot] = append(c.Retire, id(alive[slot])), next+i
				}
				check(t, s.Stage(ctx, parts[6:], at(0)))
				commit(t, s, c)
			}
			stop()
			b.Break(nil)
			var parts []Part
			for _, n := range alive {
				p, _ := leaves(n, n+1, 2000)
				parts = append(parts, p...)
			}
			_, err := stores[0].Sweep(ctx, time.Now().Add(2*auditEvery), at(1), at(1))
			check(t, err)
			wantParts(t, stores[1], parts...)
			wantAccounts(t, stores[1].(*tiered), parts)
			if b.Bytes(t) > ledger.SizeOf(parts)*3/2 {
				t.Errorf("%d bytes for %d", b.Bytes(t), ledger.SizeOf(parts))
			}
		})
	}
}

func TestACallDoesNotWaitForASilentBucket(t *testing.T) {
	onBucket(t, func(t *testing.T, s *tiered, b *s3test.Bucket) {
		parts, _ := load(t, s, 0, 100, 6000)
		ctx, cancel := context.WithCancel(t.Context())
		b.Break(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
			cancel()
			<-r.Context().Done()
		})
		_, err := s.Get(ctx, []Ref{parts[0].Ref})
		wantErr(t, err, context.Canceled)
		check(t, s.Close())
	})
}
