package stored

import (
	"context"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/slrq"
)

func lookUp(t testing.TB, l *Lookups, boxes ...slrq.Box) (rowSet, slrq.Stats) {
	t.Helper()
	rows, err := l.Read(ctx, boxes)
	must(t, err)
	return drain(t, rows), rows.Stats()
}

func equal(n int) slrq.Range { return slrq.Equal(slrq.Int(int64(n))) }

func TestLookupsMatchTheOracle(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		for _, memory := range []int64{0, 1} { // with one byte, every leaf is spilled
			cfg := clouds(t)
			s, rows := open(t, cfg), newRows(0, 1000)
			table := create(t, s, specOf(oblivious, 4, primary, index("ab", 1, 2)), rows)
			inserts, deletes := newRows(1000, 1010), rows.pick(7, 500)
			commit(t, s, write(table, inserts, deletes))
			rows.apply(inserts, deletes)

			cfg.MemoryBytes, cfg.SpillDir = memory, t.TempDir()
			l := newest(t, open(t, cfg), table.ID).NewLookups()
			random := rand.New(rand.NewPCG(3, 4))
			for range 800 {
				boxes := make([]slrq.Box, []int{1, 1, 1, 1, 0, 7}[random.IntN(6)])
				for i := range boxes {
					key, n := random.IntN(4), random.IntN(1020)
					value := keyOf(n, key)
					ranges := []slrq.Range{slrq.Equal(value), slrq.Equal(value), slrq.IsNull(), slrq.AtMost(value), slrq.Between(value, keyOf(n+3, key))}
					boxes[i] = boxOn(4, key, ranges[random.IntN(len(ranges))])
				}
				got, _ := lookUp(t, l, boxes...)
				sameRows(t, got, rows.in(boxes...))
			}

			open, err := l.Read(ctx, []slrq.Box{make(slrq.Box, 4)})
			must(t, err)
			l.Close()
			sameRows(t, drain(t, open), rows)
			_, err = l.Read(ctx, nil)
			wantError(t, err, slrq.ErrInvalid)
		}
	})
}

func TestALeafIsDownloadedOnce(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 3000)
	table := create(t, s, specOf(false, 1, primary), rows)
	l := table.NewLookups()
	defer l.Close()
	_, first := lookUp(t, l, slrq.Box{equal(5)})
	_, again := lookUp(t, l, slrq.Box{equal(5)})
	if first.Strategy != slrq.ByFetch || first.Leaves != 1 || again.Strategy != slrq.None || again.DSPSaw != "nothing" || again.Rows != 1 {
		t.Errorf("the first lookup: %+v\nthe same again: %+v", first, again)
	}
	requests, buckets := 1, first.Buckets
	for n := range rows {
		got, stats := lookUp(t, l, slrq.Box{equal(n)})
		sameRows(t, got, rows.pick(n))
		if stats.Strategy != slrq.None {
			requests++
		}
		buckets += stats.Buckets
	}
	if root := table.version.Trees[0].Root; buckets != root.Buckets || requests > root.LeafCount/2 {
		t.Errorf("%d requests got %d buckets, of %d in %d leaves", requests, buckets, root.Buckets, root.LeafCount)
	}
}

func TestACancelledLookupLeavesTheCacheRight(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		s, rows := open(t, clouds(t)), newRows(0, 500)
		l := create(t, s, specOf(oblivious, 1, primary), rows).NewLookups()
		defer l.Close()
		cancelled, cancel := context.WithCancel(ctx)
		cancel()
		_, err := l.Read(cancelled, []slrq.Box{{{}}})
		wantError(t, err, context.Canceled)
		got, _ := lookUp(t, l, slrq.Box{{}})
		sameRows(t, got, rows)
	})
}

func TestFindKeysComparesWholeKeys(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		// All values of key 0 share a code, since they differ only past their first 64 bytes.
		long := func(n int) slrq.Key { return slrq.Text(strings.Repeat("x", 80) + string(rune('a'+n%50))) }
		var stored []Row
		for n := range 300 {
			stored = append(stored, Row{ID: rowset.NewRowID(), Keys: []slrq.Key{long(n), slrq.Int(int64(n / 50))}, Data: dataOf(n)})
		}
		stored[299].Keys[1] = slrq.Key{}
		spec := specOf(oblivious, 2, slrq.Index{Name: "key", Columns: []int{0}, Also: []int{1}, Unique: true}, index("plain", 1, 0))
		s := open(t, clouds(t))
		table := commit(t, s, Change{ID: NewTableID(), Spec: spec, Inserts: sourceOf(stored...)})

		keys := [][]slrq.Key{stored[3].Keys, stored[299].Keys, {long(3), slrq.Int(9)}, stored[170].Keys, stored[3].Keys}
		for place := range table.Indexes {
			l := table.NewLookups()
			got, visits := rowSet{}, 0
			must(t, l.FindKeys(ctx, place, keys, func(which int, id RowID, data []byte) error {
				got[which] = id
				visits++
				if stored[numberOf(data)].ID != id {
					t.Error("the data is another row's")
				}
				return nil
			}))
			sameRows(t, got, rowSet{0: stored[3].ID, 3: stored[170].ID, 4: stored[3].ID})
			if visits != 3 {
				t.Errorf("%d visits", visits)
			}
			wantError(t, l.FindKeys(ctx, 2, keys, nil), slrq.ErrInvalid)
			wantError(t, l.FindKeys(ctx, place, [][]slrq.Key{{long(1)}}, nil), slrq.ErrInvalid)
			l.Close()
			for i, key := range keys {
				keys[i] = []slrq.Key{key[1], key[0]}
			}
		}
	})
}

// countingClouds notes the size class of each private retrieval.
type countingClouds struct {
	oblivious.Clouds
	classes []pir.Class
}

func (c *countingClouds) Retrieve(ctx context.Context, object layout.ID, name pir.Name, q *pir.Query) ([]byte, error) {
	c.classes = append(c.classes, q.Class)
	return c.Clouds.Retrieve(ctx, object, name, q)
}

func TestObliviousLookupsShowNoRepeatAndNoExactCount(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 10000)
	table := create(t, s, specOf(true, 1, primary), rows)
	counter := &countingClouds{Clouds: s.owner.Oblivious.Clouds}
	s.owner.Oblivious.Clouds = counter
	for range 200 { // a link so slow that a scan never pays
		s.clouds.Link.ObserveCall(time.Minute)
	}
	for lookups, want := range map[int]int{0: 0, 1: 1, 2: 2, 3: 4, 5: 8} {
		counter.classes = nil
		l := table.NewLookups()
		for range lookups {
			got, _ := lookUp(t, l, slrq.Box{equal(5)})
			sameRows(t, got, rows.pick(5))
		}
		l.Close()
		if len(counter.classes) != want || want > 0 && counter.classes[want-1] != counter.classes[0] {
			t.Errorf("%d lookups made retrievals of the classes %v", lookups, counter.classes)
		}
	}

	// A lookup that fits no size class ends the retrievals, which are padded first.
	counter.classes = nil
	l := table.NewLookups()
	defer l.Close()
	for _, r := range []slrq.Range{equal(1), equal(2), equal(3), slrq.NotNull(), equal(4)} {
		got, _ := lookUp(t, l, slrq.Box{r})
		sameRows(t, got, rows.in(slrq.Box{r}))
	}
	if len(counter.classes) != 4 {
		t.Errorf("there were %d retrievals", len(counter.classes))
	}
}

// BenchmarkLargeTable compares lookups with a scan, on 500,000 rows.
func BenchmarkLargeTable(b *testing.B) {
	const size = 500000
	for kind, oblivious := range map[string]bool{"slrq": false, "oblivious": true} {
		b.Run(kind, func(b *testing.B) {
			s := open(b, clouds(b))
			table := create(b, s, &slrq.TableSpec{Name: "t", RangeColumns: 1, Indexes: []slrq.Index{primary}, Oblivious: oblivious}, newRows(0, size))
			all := slrq.Search{Boxes: []slrq.Box{{{}}}}
			lookUpSome := func(b *testing.B, l *Lookups, count int) {
				for range count {
					rows, err := l.Read(ctx, []slrq.Box{{equal(rand.N(size))}})
					if err != nil || !rows.Next() || rows.Next() {
						b.Fatal("a lookup did not give one row: ", err)
					}
				}
			}
			b.Run("scan", func(b *testing.B) {
				for b.Loop() {
					rows, err := table.Read(ctx, all)
					must(b, err)
					for rows.Next() {
					}
					must(b, rows.Err())
				}
			})
			b.Run("2000 lookups", func(b *testing.B) {
				for b.Loop() {
					l := table.NewLookups()
					lookUpSome(b, l, 2000)
					l.Close()
				}
			})
			b.Run("hit", func(b *testing.B) {
				l := table.NewLookups()
				defer l.Close()
				lookUpSome(b, l, 50000)
				for b.Loop() {
					lookUpSome(b, l, 1)
				}
			})
			b.Run("open read", func(b *testing.B) {
				const reads = 8
				for b.Loop() {
					before := heapBytes()
					var open []*Rows
					for range reads {
						rows, err := table.Read(ctx, all)
						must(b, err)
						rows.Next()
						open = append(open, rows)
					}
					time.Sleep(time.Second) // for the downloads to get as far ahead as they will
					b.ReportMetric((heapBytes()-before)/reads/(1<<20), "MiB/read")
					for _, rows := range open {
						rows.Close()
					}
				}
			})
		})
	}
}

func heapBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties the pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
