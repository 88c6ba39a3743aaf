package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

func newFile(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") }

// ledgers and backends make the location of a new store of each kind.
var (
	ledgers  = map[string]func(testing.TB) string{"bbolt": newFile, "postgres": pgtest.Database}
	backends = map[string]func(testing.TB) string{
		"bbolt":               newFile,
		"postgres":            pgtest.Database,
		"bbolt and bucket":    func(t testing.TB) string { return bound(t, newFile(t), s3test.New(t)) },
		"postgres and bucket": func(t testing.TB) string { return bound(t, pgtest.Database(t), s3test.New(t)) },
	}
)

func onEach(t *testing.T, test func(t *testing.T, location string)) {
	for name, location := range backends {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, location(t))
		})
	}
}

func mustOpen(t testing.TB, location string) Store {
	t.Helper()
	s, err := Open(t.Context(), location)
	check(t, err)
	return used(t, s)
}

// used closes s with the test, and sends small stagings too to its bucket.
func used(t testing.TB, s Store) Store {
	if tiers, ok := s.(*tiered); ok {
		tiers.small = 100
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func check(t testing.TB, err error) {
	t.Helper()
	wantErr(t, err, nil)
}

func wantErr(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func at(seconds int) time.Time { return time.Unix(1_800_000_000+int64(seconds), 0) }

func id(n int) ID { return ID{byte(n), byte(n >> 8), byte(n >> 16), 1} }

// part returns the one content that the tests give a Ref.
func part(object int, number uint32, size int) Part {
	p := Part{Ref: Ref{ID: id(object), Part: number}, Data: make([]byte, size)}
	var seed [32]byte
	copy(seed[:], p.Append(nil))
	_, _ = rand.NewChaCha8(seed).Read(p.Data)
	return p
}

func wantParts(t testing.TB, s Store, parts ...Part) {
	t.Helper()
	var refs []Ref
	for _, p := range parts {
		refs = append(refs, p.Ref)
	}
	got, err := s.Get(t.Context(), refs)
	check(t, err)
	if !slices.EqualFunc(got, parts, func(data []byte, p Part) bool { return bytes.Equal(data, p.Data) }) {
		t.Fatal("Get returned other bytes than were written")
	}
	next := 0
	check(t, Lend(t.Context(), s, refs, func(i int, data []byte) error {
		if next++; i != next-1 || !bytes.Equal(data, parts[i].Data) {
			return errors.New("lent other bytes than were written")
		}
		return nil
	}))
	if next != len(parts) {
		t.Fatalf("Lend visited %d parts of %d", next, len(parts))
	}
}

// model is the contract of Store, with no disk and no concurrency.
type model struct {
	root    Root
	objects map[int]*modelObject
	holds   map[ID][2]int // seq, until
}

type modelObject struct {
	state, since, lastSeq int
	parts                 map[uint32]Part
}

func (m *model) write(n int, p Part, state, now int) {
	if m.objects[n] == nil {
		m.objects[n] = &modelObject{state: state, parts: map[uint32]Part{}}
	}
	o := m.objects[n]
	o.parts[p.Part] = p
	if state == ledger.Live || o.state == ledger.Staged {
		o.state, o.since = state, now
	}
}

func (m *model) sweep(now, retiredBefore, stagedBefore int) int {
	maps.DeleteFunc(m.holds, func(_ ID, h [2]int) bool { return h[1] < now })
	before := len(m.objects)
	maps.DeleteFunc(m.objects, func(_ int, o *modelObject) bool {
		for _, h := range m.holds {
			if o.state == ledger.Retired && h[0] <= o.lastSeq {
				return false
			}
		}
		return o.state == ledger.Staged && o.since < stagedBefore || o.state == ledger.Retired && o.since < retiredBefore
	})
	return before - len(m.objects)
}

func TestAgreesWithModel(t *testing.T) {
	const universe = 24
	onEach(t, func(t *testing.T, location string) {
		ctx, s, rng := t.Context(), mustOpen(t, location), rand.New(rand.NewPCG(1, 2))
		m := model{objects: map[int]*modelObject{}, holds: map[ID][2]int{}}
		numbers := []uint32{0, 1, math.MaxUint32}
		randomPart := func() (int, Part) {
			n := rng.IntN(universe)
			return n, part(n, numbers[rng.IntN(len(numbers))], 1+n*300)
		}
		outcomes := map[string]int{}
		for now := range 600 {
			switch n, p := randomPart(); rng.IntN(8) {
			case 0, 1:
				check(t, s.Stage(ctx, []Part{p}, at(now)))
				m.write(n, p, ledger.Staged, now)
			case 2, 3, 4:
				c := Commit{Base: m.root.Seq, Root: fmt.Append(nil, "root ", now), Put: []Part{p}}
				adopt, retire := rng.IntN(universe), rng.IntN(universe)
				c.Retire = []ID{id(retire), id(retire)}
				var want error
				if o := m.objects[adopt]; o != nil && o.state == ledger.Staged {
					c.Adopt = []ID{id(adopt), id(adopt)}
				} else if rng.IntN(4) == 0 {
					c.Adopt, want = []ID{id(adopt)}, ErrMissing
				}
				if rng.IntN(8) == 0 {
					c.Base, want = c.Base+1-2*rng.Uint64N(2), ErrMoved
				}
				wantErr(t, s.Commit(ctx, c, at(now)), want)
				outcomes[fmt.Sprint(want, c.Adopt != nil)]++
				if want != nil {
					break
				}
				if c.Adopt != nil {
					m.objects[adopt].state = ledger.Live
				}
				m.write(n, p, ledger.Live, now)
				if o := m.objects[retire]; o != nil && o.state == ledger.Live {
					o.state, o.since, o.lastSeq = ledger.Retired, now, int(c.Base)
				}
				m.root = Root{Seq: c.Base + 1, Data: c.Root}
			case 5:
				holder, seq, until := id(n%3), max(0, int(m.root.Seq)-rng.IntN(4)), now+rng.IntN(25)
				check(t, s.Hold(ctx, holder, uint64(seq), at(until)))
				m.holds[holder] = [2]int{seq, until}
			case 6:
				retiredBefore, stagedBefore := now-rng.IntN(4), now-rng.IntN(40)
				got, err := s.Sweep(ctx, at(now), at(retiredBefore), at(stagedBefore))
				check(t, err)
				if want := m.sweep(now, retiredBefore, stagedBefore); got != want {
					t.Fatalf("step %d: swept %d, want %d", now, got, want)
				}
				outcomes["swept"] += got
			case 7:
				if o := m.objects[n]; o == nil || o.parts[p.Part].Data == nil {
					_, err := s.Get(ctx, []Ref{p.Ref})
					wantErr(t, err, ErrMissing)
				}
			}
			if now%200 == 199 {
				check(t, s.Close())
				s = mustOpen(t, location)
			}
			root, err := s.Root(ctx)
			check(t, err)
			if root.Seq != m.root.Seq || !bytes.Equal(root.Data, m.root.Data) {
				t.Fatalf("step %d: root %d %q, want %d %q", now, root.Seq, root.Data, m.root.Seq, m.root.Data)
			}
			var all []Part
			for _, o := range m.objects {
				all = slices.AppendSeq(all, maps.Values(o.parts))
			}
			wantParts(t, s, append(all, all[:len(all)/4]...)...)
		}
		if len(outcomes) < 6 || outcomes["swept"] < 20 {
			t.Errorf("the run was too tame: %v", outcomes)
		}
		if tiers, ok := s.(*tiered); ok {
			var parts []Part
			for _, o := range m.objects {
				parts = slices.AppendSeq(parts, maps.Values(o.parts))
			}
			wantAccounts(t, tiers, parts)
		}
	})
}

func TestHoldKeepsExactlyItsVersions(t *testing.T) {
	onEach(t, func(t *testing.T, location string) {
		ctx, s := t.Context(), mustOpen(t, location)
		for n := range 3 { // root n+1 reaches object n alone
			check(t, s.Commit(ctx, Commit{Base: uint64(n), Put: []Part{part(n, 0, 9)}, Retire: []ID{id(n - 1)}}, at(0)))
		}
		check(t, s.Hold(ctx, id(0), 2, at(10)))
		for _, step := range []struct{ now, swept, gone int }{{10, 1, 0}, {10, 0, 0}, {11, 1, 1}} {
			n, err := s.Sweep(ctx, at(step.now), at(1), at(1))
			check(t, err)
			if n != step.swept {
				t.Fatalf("%+v: swept %d", step, n)
			}
			_, err = s.Get(ctx, []Ref{{ID: id(step.gone), Part: 0}})
			wantErr(t, err, ErrMissing)
			wantParts(t, s, part(step.gone+1, 0, 9))
		}
	})
}

func TestAGapInARunOfParts(t *testing.T) {
	onEach(t, func(t *testing.T, location string) {
		ctx, s := t.Context(), mustOpen(t, location)
		// With a bucket, the small part stays behind.
		parts := []Part{part(1, 0, 9000), part(1, 1, 9), part(1, 2, 9000), part(1, 3, 90_000), part(1, 5, 9000)}
		for _, p := range parts {
			check(t, s.Stage(ctx, []Part{p}, at(0)))
		}
		wantParts(t, s, parts...)
		_, err := s.Get(ctx, []Ref{parts[3].Ref, {ID: id(1), Part: 4}, parts[4].Ref})
		wantErr(t, err, ErrMissing)
	})
}

func TestBadPartsAreRefusedWhole(t *testing.T) {
	onEach(t, func(t *testing.T, location string) {
		ctx, s, good := t.Context(), mustOpen(t, location), part(1, 0, 9)
		for _, parts := range [][]Part{{good, part(2, 0, 0)}, {good, good}} {
			if s.Stage(ctx, parts, at(0)) == nil || s.Commit(ctx, Commit{Put: parts}, at(0)) == nil {
				t.Error("accepted")
			}
		}
		_, err := s.Get(ctx, []Ref{good.Ref})
		wantErr(t, err, ErrMissing)
	})
}

// replicas returns handles on one store, each as separate as the backend allows.
func replicas(t *testing.T, location string, n int) []Store {
	if !IsURL(location) {
		return slices.Repeat([]Store{mustOpen(t, location)}, n)
	}
	stores, errs := make([]Store, n), make([]error, n)
	var wg sync.WaitGroup
	for i := range stores {
		wg.Go(func() { stores[i], errs[i] = Open(t.Context(), location) })
	}
	wg.Wait()
	check(t, errors.Join(errs...))
	for _, s := range stores {
		used(t, s)
	}
	return stores
}

func TestConcurrentCommitsEachWinOnce(t *testing.T) {
	const writers, each = 4, 15
	onEach(t, func(t *testing.T, location string) {
		ctx, stores := t.Context(), replicas(t, location, writers)
		var wg sync.WaitGroup
		for w, s := range stores {
			wg.Go(func() {
				for won := 0; won < each; {
					root, err := s.Root(ctx)
					if err == nil {
						err = s.Commit(ctx, Commit{Base: root.Seq, Root: append(root.Data, byte(w))}, at(0))
					}
					if err == nil {
						won++
					} else if !errors.Is(err, ErrMoved) {
						t.Error(err)
						return
					}
				}
			})
		}
		wg.Wait()
		root, err := stores[0].Root(ctx)
		check(t, err)
		if root.Seq != writers*each || len(root.Data) != writers*each {
			t.Errorf("seq %d with %d commits in it, want %d", root.Seq, len(root.Data), writers*each)
		}
	})
}

func TestSweepNeverTakesWhatACommitAdopted(t *testing.T) {
	onEach(t, func(t *testing.T, location string) {
		ctx, stores := t.Context(), replicas(t, location, 2)
		var seq uint64
		for n := range 60 {
			p := part(n, 0, 100)
			check(t, stores[0].Stage(ctx, []Part{p}, at(0)))
			swept := make(chan error)
			go func() {
				_, err := stores[1].Sweep(ctx, at(1), at(1), at(1))
				swept <- err
			}()
			time.Sleep(time.Duration(n%10) * 30 * time.Microsecond)
			err := stores[0].Commit(ctx, Commit{Base: seq, Adopt: []ID{p.ID}}, at(1))
			check(t, <-swept)
			if !errors.Is(err, ErrMissing) {
				check(t, err)
				wantParts(t, stores[0], p)
				seq++
			}
		}
	})
}

func TestSweepGoesPastOneBatch(t *testing.T) {
	onEach(t, func(t *testing.T, location string) {
		s := mustOpen(t, location)
		var parts []Part
		for n := range 2*ledger.SweepBatch + 1 {
			parts = append(parts, part(n, 0, 8), part(n, 1, 8))
		}
		check(t, s.Stage(t.Context(), parts, at(0)))
		n, err := s.Sweep(t.Context(), at(1), at(1), at(1))
		check(t, err)
		if n != 2*ledger.SweepBatch+1 {
			t.Errorf("swept %d", n)
		}
	})
}

// BenchmarkCommit is the store's part in a one-row write.
func BenchmarkCommit(b *testing.B) {
	for name, location := range backends {
		b.Run(name, func(b *testing.B) {
			s := mustOpen(b, location(b))
			for n := 0; b.Loop(); n++ {
				c := Commit{Base: uint64(n), Root: make([]byte, 500), Put: []Part{part(n, 10, 150<<10)}, Retire: []ID{id(n - 1)}}
				for i := range uint32(10) {
					c.Put = append(c.Put, part(n, i, 4<<10))
				}
				check(b, s.Commit(b.Context(), c, at(0)))
			}
		})
	}
}

// BenchmarkStage is the store's part in a load: 4 MB a call, in parts of 0.6 to 10 KB.
func BenchmarkStage(b *testing.B) {
	for name, location := range backends {
		b.Run(name, func(b *testing.B) {
			s := mustOpen(b, location(b))
			var parts []Part
			size := 0
			for i := 0; size < 4<<20; i++ {
				parts = append(parts, part(i/20, uint32(i%20), 600+i%2*9400))
				size += len(parts[i].Data)
			}
			b.SetBytes(int64(size))
			for b.Loop() {
				for i := range parts {
					parts[i].ID[4]++
					if parts[i].ID[4] == 0 {
						parts[i].ID[5]++
					}
				}
				check(b, s.Stage(b.Context(), parts, at(0)))
			}
		})
	}
}

// BenchmarkRead is the store's part in a scan: 1 MB a call, in parts of 7 KB.
func BenchmarkRead(b *testing.B) {
	for name, location := range backends {
		b.Run(name, func(b *testing.B) {
			s := mustOpen(b, location(b))
			var (
				parts []Part
				refs  []Ref
			)
			for i := range 144 {
				parts = append(parts, part(i/8, uint32(i%8), 7000))
				refs = append(refs, parts[i].Ref)
			}
			check(b, s.Stage(b.Context(), parts, at(0)))
			b.SetBytes(int64(ledger.SizeOf(parts)))
			b.ReportAllocs()
			for b.Loop() {
				check(b, Lend(b.Context(), s, refs, func(int, []byte) error { return nil }))
			}
		})
	}
}
