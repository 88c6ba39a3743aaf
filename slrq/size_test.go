package slrq_test

// Writes that are far larger than the client's memory.

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

// cramped returns a configuration under which nearly everything spills.
func cramped(t *testing.T) slrq.Config {
	cfg := clouds(t, dsp.Config{})
	cfg.MemoryBytes, cfg.SpillDir = 1, t.TempDir()
	return cfg
}

var keyedTable = slrq.TableSpec{Name: "t", RangeColumns: 1, Indexes: []slrq.Index{primaryKey}}

func TestSpilledWrites(t *testing.T) {
	c, rows := connect(t, cramped(t)), series(26_000)
	spec := keyedTable
	spec.Indexes = []slrq.Index{{Name: "second", Columns: []int{0}}, primaryKey}
	create(t, c, spec, rows[:20_000])

	// An update in place, and then one that rebuilds.
	for _, n := range []int64{1000, 6000} {
		update(t, c, func(tx *slrq.Tx) error {
			must(t, errors.Join(tx.Insert(ctx, "t", rows[20_000:][:n]...), tx.CheckUnique(ctx, "t")))
			sp := tx.Savepoint()
			must(t, tx.Insert(ctx, "t", rows[:3000]...))
			wantError(t, tx.CheckUnique(ctx, "t"), slrq.ErrDuplicate)
			must(t, errors.Join(tx.RollbackTo(sp), tx.Insert(ctx, "t", rows[20_000])))
			wantDuplicate(t, tx.CheckUnique(ctx, "t"), "pk", slrq.Int(20_000))
			must(t, tx.RollbackTo(sp))

			gone := filter(scan(t, tx, "t"), slrq.Box{between(20_000-n, 30_000)})
			for batch := range slices.Chunk(slices.Concat(gone, gone[:500]), 300) {
				must(t, tx.Delete(ctx, "t", batch...))
			}
			sameRows(t, scan(t, tx, "t"), rows[:20_000-n])
			if count, err := tx.Count(ctx, "t"); err != nil || count != 20_000-n {
				t.Errorf("%d rows: %v", count, err)
			}
			return errors.Join(tx.Insert(ctx, "t", rows[20_000-n:20_000]...), tx.CheckUnique(ctx, "t"))
		})
		must(t, c.Verify(ctx, "t"))
		sameRows(t, scan(t, begin(t, c), "t"), rows[:20_000])
	}
}

// Another client commits just before a large write's swap, which then catches up.
func TestALargeWriteCatchesUp(t *testing.T) {
	cfg, rows := cramped(t), series(9000)
	other := connect(t, cfg)
	var meanwhile atomic.Pointer[func() error]
	c := connect(t, through(t, cfg, tap.Hooks{Request: func(method string, _ proto.Message) error {
		if method == "Commit" {
			if f := meanwhile.Swap(nil); f != nil {
				return (*f)()
			}
		}
		return nil
	}}))
	for _, race := range []struct {
		insert, remove int
		rebuild        bool
		want           error
	}{{8000, 10, false, nil}, {8000, 10, true, nil}, {5000, 10, false, slrq.ErrDuplicate}, {8000, 0, false, slrq.ErrConflict}} {
		create(t, other, keyedTable, rows[:4000])
		remove := func(tx *slrq.Tx, key int) error {
			got, _ := query(t, tx, "t", slrq.Box{slrq.Equal(rows[key].Keys[0])})
			return tx.Delete(ctx, "t", got...)
		}
		small, large := begin(t, other), begin(t, c)
		must(t, errors.Join(remove(small, race.remove), small.Insert(ctx, "t", rows[race.insert])))
		must(t, errors.Join(remove(large, 0), large.Insert(ctx, "t", rows[4000:8000]...)))
		meanwhile.Store(new(func() error {
			if err := small.Commit(ctx); err != nil || !race.rebuild {
				return err
			}
			return other.Rebuild(ctx, "t")
		}))
		if err := large.Commit(ctx); !errors.Is(err, race.want) {
			t.Fatalf("%+v: got %v", race, err)
		} else if err == nil {
			sameRows(t, scan(t, begin(t, c), "t"), slices.Concat(rows[1:10], rows[11:8001]))
		}
		must(t, c.Verify(ctx, "t"))
		update(t, other, func(tx *slrq.Tx) error { return tx.DropTable(ctx, "t") })
	}
}

// A large write in place loses its swap, once or again and again, to a rebuild and to
// small writes. What it commits in the end must name no object that they retired.
func TestALargeUpdateOutlastsOthers(t *testing.T) {
	const stored, added = 70_000, 17_000
	rows := series(stored + added)
	for _, losses := range []int32{1, 9} {
		path := filepath.Join(t.TempDir(), "store")
		keys, _ := shortKeys()
		addr, stop := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{Store: path, DAP: []string{"127.0.0.1:0"}})
		cfg := slrq.Config{Keys: keys, DSP: []string{addr}, DAP: []string{"127.0.0.1:0"}}
		other := connect(t, cfg)
		create(t, other, slrq.TableSpec{Name: "t", RangeColumns: 1}, rows[:stored])
		var lost atomic.Int32
		c := connect(t, through(t, cfg, tap.Hooks{Request: func(method string, _ proto.Message) error {
			if method != "Commit" || lost.Add(1) > losses {
				return nil
			}
			if lost.Load() == 1 {
				return other.Rebuild(ctx, "t")
			}
			return insertInto(other, "t", rows[0])
		}}))
		must(t, insertInto(c, "t", rows[stored:]...))

		stop()
		s, err := store.Open(ctx, path)
		must(t, err)
		later := time.Now().Add(time.Hour)
		_, err = s.Sweep(ctx, later, later, later)
		must(t, errors.Join(err, s.Close()))
		testcloud.StartDSP(t, addr, dsp.Config{Store: path, DAP: cfg.DAP})
		c = connect(t, cfg)
		must(t, c.Verify(ctx, "t"))
		if n, err := begin(t, c).Count(ctx, "t"); err != nil || n != stored+added+int64(losses)-1 {
			t.Errorf("%d rows: %v", n, err)
		}
	}
}

func TestASpillThatFailsChangesNothing(t *testing.T) {
	cfg := cramped(t)
	cfg.SpillDir = filepath.Join(cfg.SpillDir, "spills")
	c := connect(t, cfg)
	create(t, c, keyedTable, series(10))
	tx, rows := begin(t, c), series(5000)
	wantError(t, tx.Insert(ctx, "t", rows[10:]...), slrq.ErrSpill, cfg.SpillDir)
	sameRows(t, scan(t, tx, "t"), rows[:10])
	must(t, errors.Join(os.Mkdir(cfg.SpillDir, 0o700), tx.Insert(ctx, "t", rows[10:]...)))
	must(t, os.Remove(cfg.SpillDir)) // which only an empty folder allows
	sameRows(t, scan(t, tx, "t"), rows)
	rest := series(20_000)[5000:]
	must(t, tx.Insert(ctx, "t", rest...))
	wantError(t, tx.Commit(ctx), slrq.ErrSpill)
	sameRows(t, scan(t, begin(t, c), "t"), rows[:10])
}

// The test's clouds share its heap, and it is looked at while a call to them waits.
func TestABuildIsBoundedShowsProgressAndCanBeCancelled(t *testing.T) {
	const n, rowSize = 40_000, 2000
	cfg := cramped(t)
	cfg.MemoryBytes = 8 << 20
	cancelled, cancel := context.WithCancel(ctx)
	var c *slrq.Client
	var mu sync.Mutex
	var seen []slrq.Progress
	var peak uint64
	heap := func() uint64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools of buffers
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}
	c = connect(t, through(t, cfg, tap.Hooks{Reply: func(method string, _ proto.Message) error {
		mu.Lock()
		defer mu.Unlock()
		if method == "Stage" {
			if seen, peak = append(seen, c.Progress()...), max(peak, heap()); len(seen) == 4 {
				cancel()
			}
		}
		return nil
	}}))
	create(t, c, keyedTable, nil)
	before, tx := heap(), begin(t, c)
	for i := range int64(n) {
		must(t, tx.Insert(ctx, "t", slrq.Row{Keys: []slrq.Key{slrq.Int(i)}, Data: make([]byte, rowSize)}))
	}
	must(t, tx.CheckUnique(ctx, "t"))
	wantError(t, tx.Commit(cancelled), context.Canceled)

	mu.Lock()
	defer mu.Unlock()
	if grown := int64(peak - before); grown > n*rowSize/2 {
		t.Errorf("the heap grew by %d bytes for %d of rows", grown, n*rowSize)
	}
	first, last := seen[0], seen[len(seen)-1]
	if first.Table != "t" || first.Phase != "building" || first.Total != n || first.Done >= last.Done || last.Done > n/2 || len(c.Progress()) > 0 {
		t.Errorf("progress was %v, and is %v", seen, c.Progress())
	}
	if info, err := begin(t, connect(t, cfg)).Table(ctx, "t"); err != nil || info.Rows != 0 {
		t.Errorf("%d rows: %v", info.Rows, err)
	}
}
