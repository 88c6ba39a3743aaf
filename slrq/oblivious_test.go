package slrq_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

// overOblivious reports whether a test's tables are to be oblivious.
func overOblivious(t testing.TB) bool { return strings.HasPrefix(t.Name(), "TestOverObliviousTables/") }

// These tests say nothing of SLRQ itself, and so hold for both kinds of table.
func TestOverObliviousTables(t *testing.T) {
	for _, test := range []func(*testing.T){
		TestQueryEqualsBruteForce, TestManyBoxesAreMergedAndRowsStayExact, TestTextKeysWithLongCommonPrefixes,
		TestNothingIsSearchedForAnEmptyBox, TestEveryStrategyGivesTheSameRowsInTheSameOrder, TestAHundredThousandBoxes,
		TestEdgesGrowAndHoldEnough, TestCountSeesOwnWritesAndIsARead,
		TestWritesAgainstAModel, TestSnapshotsAndConflicts, TestRowsKeepTheirViewOfTheTransaction, TestTablesComeAndGo,
		TestBadInputChangesNothing, TestConcurrentWritersDoNotStarveEachOther, TestConcurrentClientsKeepASum,
		TestEveryIndexHasEveryWrite, TestTablesWithoutAnIndex, TestUniqueKeys, TestRacingWritersGetEachKeyOnce,
		TestTwoUpdatesOfOneKeyConflict, TestLocks, TestReshape, TestCounters, TestAViewIsFrozen,
		TestRotate, TestOldVersionsAreHeldAndThenReclaimed, TestALostAnswerToACommit, TestAnotherHistoryIsRefused,
	} {
		_, name, _ := strings.Cut(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name(), ".Test")
		t.Run(name, test)
	}
}

func obliviousSpec(keys int, indexes ...slrq.Index) slrq.TableSpec {
	return slrq.TableSpec{Name: "t", RangeColumns: keys, Indexes: indexes, Oblivious: true}
}

func lookup(t testing.TB, tx *slrq.Tx, key int64) []slrq.Row {
	t.Helper()
	got, stats := query(t, tx, "t", slrq.Box{between(key, key)})
	if stats.Strategy != slrq.ByPIR {
		t.Fatalf("a lookup ran by %s: %s", stats.Strategy, stats.Reason)
	}
	return got
}

func TestAnObliviousTableAgainstAModel(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	cfg.MemoryBytes = 1 << 20 // so that builds go by parts, and scans spill
	c, other, rng := connect(t, cfg), connect(t, cfg), rand.New(rand.NewPCG(8, 9))
	model, nextID := map[slrq.Key]slrq.Row{}, int64(0)
	draw := func(n int) (rows []slrq.Row) {
		for range n {
			nextID++
			r := row(strings.Repeat("d", rng.IntN(30)+rng.IntN(1000)/999*3000), nextID, rng.Int64N(1000), rng.Int64N(1000))
			if rng.IntN(50) == 0 {
				r.Keys[1] = slrq.Key{}
			}
			rows, model[r.Keys[0]] = append(rows, r), r
		}
		return rows
	}
	create(t, c, obliviousSpec(3, slrq.Index{Name: "plane", Columns: []int{1, 2}}, primaryKey), draw(20000))
	reasons := map[string]bool{}
	for step := range 24 {
		x, y, id, width := rng.Int64N(1000), rng.Int64N(1000), rng.Int64N(nextID), []int64{5, 40, 150, 600}[step%4]
		boxes := []slrq.Box{{{}, between(x-width, x+width), between(y-width, y+width)}, {{}, slrq.IsNull(), between(y, y+5)}}
		if step%3 == 0 {
			boxes = []slrq.Box{{between(id, id+width), {}, {}}, {slrq.AtLeast(slrq.Int(nextID - 3)), {}, {}}}
		}
		update(t, []*slrq.Client{c, other}[step%2], func(tx *slrq.Tx) error {
			got, stats := read(t, tx, "t", slrq.Search{Boxes: boxes})
			reasons[stats.Reason] = true
			var all []slrq.Row
			for _, r := range model {
				all = append(all, r)
			}
			sameRows(t, got, filter(all, boxes...))
			got = got[:min(len(got), 100)]
			for _, r := range got {
				delete(model, r.Keys[0])
			}
			// Some writes fill the log, and one is too large for it.
			return errors.Join(tx.Delete(ctx, "t", got...), tx.Insert(ctx, "t", draw([]int{1, 30, 500}[step%3]+step/23*4000)...), tx.CheckUnique(ctx, "t"))
		})
	}
	if len(reasons) != 3 {
		t.Errorf("want two size classes and a scan, got %v", reasons)
	}
	must(t, connect(t, cfg).Verify(ctx, "t"))
	if got := scan(t, begin(t, c), "t"); len(got) != len(model) {
		t.Errorf("%d rows, want %d", len(got), len(model))
	}
}

func TestTheIndexThatIsReadShowsNoMoreThanTheClass(t *testing.T) {
	const n = 20000
	c := connect(t, clouds(t, dsp.Config{}))
	var rows []slrq.Row
	for i := range int64(n) {
		rows = append(rows, row("", i, i*7919%n))
	}
	create(t, c, obliviousSpec(2, slrq.Index{Name: "a", Columns: []int{0}}, slrq.Index{Name: "b", Columns: []int{1}}), rows)
	tx := begin(t, c)
	for _, widths := range [][2]int64{{1, 300}, {300, 1}, {19000, 14000}, {14000, 19000}} {
		box := slrq.Box{between(n-widths[0], n), between(n-widths[1], n)}
		got, stats := query(t, tx, "t", box)
		if sameRows(t, got, filter(rows, box)); stats.Index != "a" {
			t.Errorf("widths %v: read index %q: %s", widths, stats.Index, stats.Reason)
		}
	}
}

func TestObliviousChecksFindRowsInTheBlocksAndInTheLog(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, obliviousSpec(1, primaryKey), series(3000))
	update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", row("logged", 5000)) })
	for _, key := range []int64{1500, 5000} {
		for _, rebuilt := range []bool{false, true} {
			twice, locker, deleter := begin(t, c), begin(t, c), begin(t, c)
			must(t, twice.Insert(ctx, "t", row("again", key)))
			wantDuplicate(t, twice.CheckUnique(ctx, "t"), "pk", slrq.Int(key))
			wantDuplicate(t, twice.Commit(ctx), "pk", slrq.Int(key))
			found := lookup(t, locker, key)
			must(t, errors.Join(locker.Lock(ctx, "t", found...), deleter.Delete(ctx, "t", found...)))
			update(t, c, func(tx *slrq.Tx) error {
				return errors.Join(tx.Delete(ctx, "t", found...), tx.Insert(ctx, "t", found...), tx.CheckUnique(ctx, "t"))
			})
			if rebuilt {
				must(t, c.Rebuild(ctx, "t"))
			}
			wantError(t, locker.Commit(ctx), slrq.ErrConflict)
			wantError(t, deleter.Commit(ctx), slrq.ErrConflict)
		}
	}
	sameRows(t, scan(t, begin(t, c), "t"), append(series(3000), row("logged", 5000)))
}

func TestAnEarlierCheckDoesNotCoverLaterWrites(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, obliviousSpec(1, primaryKey), series(3000))
	for i, rebuild := range []bool{false, true} {
		key := int64(5000 + i)
		grown, outrun := begin(t, c), begin(t, c)
		must(t, errors.Join(grown.Insert(ctx, "t", row("", -1)), grown.CheckUnique(ctx, "t"), grown.Insert(ctx, "t", row("", 7))))
		wantDuplicate(t, grown.Commit(ctx), "pk", slrq.Int(7))
		must(t, errors.Join(outrun.Insert(ctx, "t", row("", key)), outrun.CheckUnique(ctx, "t")))
		if update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", row("", key)) }); rebuild {
			must(t, c.Rebuild(ctx, "t"))
		}
		wantDuplicate(t, outrun.Commit(ctx), "pk", slrq.Int(key))
	}
}

// overtaken returns a client whose first commit waits for another to run.
func overtaken(t *testing.T, cfg slrq.Config, other func()) *slrq.Client {
	var once sync.Once
	cfg.DSP = []string{tap.Start(t, cfg.DSP[0], tap.Hooks{Request: func(method string, _ proto.Message) error {
		if method == "Commit" {
			once.Do(other)
		}
		return nil
	}})}
	return connect(t, cfg)
}

func TestAnObliviousWriteThatIsOvertakenIsCheckedAgain(t *testing.T) {
	for _, inserts := range []int{1, 6000} { // for the log, and too many for it
		for _, rebuild := range []bool{false, true} {
			for _, rival := range []string{"elsewhere", "the key", "the row"} {
				t.Run(fmt.Sprint(inserts, rebuild, " ", rival), func(t *testing.T) {
					cfg := clouds(t, dsp.Config{})
					c := connect(t, cfg)
					create(t, c, obliviousSpec(1, primaryKey), series(3000))
					gone := lookup(t, begin(t, c), 0)
					tx := begin(t, overtaken(t, cfg, func() {
						other := c.Begin()
						err := other.Insert(ctx, "t", row("rival", map[bool]int64{true: 3000, false: -1}[rival == "the key"]))
						if rival == "the row" {
							err = other.Delete(ctx, "t", gone...)
						}
						if err = errors.Join(err, other.Commit(ctx)); rebuild {
							err = errors.Join(err, c.Rebuild(ctx, "t"))
						}
						if err != nil {
							t.Error(err)
						}
					}))
					must(t, errors.Join(tx.Delete(ctx, "t", gone...), tx.Insert(ctx, "t", series(3000 + inserts)[3000:]...)))
					switch err := tx.Commit(ctx); rival {
					case "the key":
						wantDuplicate(t, err, "pk", slrq.Int(3000))
					case "the row":
						wantError(t, err, slrq.ErrConflict)
					default:
						must(t, err)
						sameRows(t, scan(t, begin(t, c), "t"), append(series(3000 + inserts)[1:], row("rival", -1)))
					}
					must(t, c.Verify(ctx, "t"))
				})
			}
		}
	}
}

func TestAFullLogStartsARebuild(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, obliviousSpec(1), series(3000))
	rows := series(3000 + 50*40)
	for batch := range slices.Chunk(rows[3000:], 40) { // 2 kB each
		update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", batch...) })
	}
	log := func() int64 {
		tx := c.Begin()
		defer tx.Rollback()
		_, stats := query(t, tx, "t", slrq.Box{between(1, 1)})
		return stats.BytesFromDSP - stats.BytesFromDAP
	}
	if size := log(); size != 100<<10 {
		t.Fatalf("the log has %d bytes", size)
	}
	rows = series(5000 + 14*40)
	for batch := range slices.Chunk(rows[5000:], 40) {
		update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", batch...) })
	}
	for tries := 0; log() > 0; tries++ {
		if tries == 10000 {
			t.Fatal("the log was not emptied")
		}
	}
	sameRows(t, scan(t, begin(t, c), "t"), rows)
}

func TestReshapeBetweenKinds(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	c := connect(t, cfg)
	create(t, c, keyed("t", 1), series(2000))
	for _, want := range []slrq.Strategy{slrq.ByPIR, slrq.ByPIR, slrq.ByIndex} {
		old := begin(t, c)
		scan(t, old, "t")
		update(t, c, func(tx *slrq.Tx) error {
			rows := scan(t, tx, "t")
			spec := slrq.TableSpec{Name: "t", RangeColumns: 1, Oblivious: want == slrq.ByPIR}
			return errors.Join(tx.Reshape(ctx, "t", spec), tx.Insert(ctx, "t", rows...), c.Rebuild(ctx, "t"))
		})
		fresh := connect(t, cfg)
		must(t, fresh.Verify(ctx, "t"))
		got, stats := query(t, begin(t, fresh), "t", slrq.Box{between(5, 9)})
		if sameRows(t, got, series(10)[5:]); stats.Strategy != want {
			t.Errorf("read by %s, want %s", stats.Strategy, want)
		}
		sameRows(t, scan(t, old, "t"), series(2000))
	}
}

func TestRotationCarriesWhatIsLoggedMeanwhile(t *testing.T) {
	oldKeys, oldDAP := shortKeys()
	fresh, newDAP, err := slrq.GenerateInsecureKeys()
	must(t, err)
	cfg := testcloud.Start(t, oldKeys, dsp.Config{}, oldDAP, newDAP)
	create(t, connect(t, cfg), obliviousSpec(1), series(2000))
	cfg.Keys = fresh.Replacing(oldKeys)
	writer := connect(t, cfg)
	must(t, overtaken(t, cfg, func() {
		tx := writer.Begin()
		if err := errors.Join(tx.Insert(ctx, "t", series(2001)[2000]), tx.Commit(ctx)); err != nil {
			t.Error(err)
		}
	}).Rebuild(ctx, "t"))
	cfg.Keys = fresh
	c := connect(t, cfg)
	must(t, c.Verify(ctx, "t"))
	sameRows(t, scan(t, begin(t, c), "t"), series(2001))
}

func TestTheDAPMayLoseItsCopy(t *testing.T) {
	keys, dapKey := shortKeys()
	addr, stop := testcloud.StartDAP(t, "127.0.0.1:0", dapKey)
	dspAddr, _ := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{DAP: []string{addr}})
	var shares atomic.Int32
	c := connect(t, slrq.Config{Keys: keys, DAP: []string{addr}, DSP: []string{tap.Start(t, dspAddr, tap.Hooks{End: func(method string, _ error) {
		if method == "Share" {
			shares.Add(1)
		}
	}})}})
	create(t, c, obliviousSpec(1), series(3000))
	tx := begin(t, c)
	for round := range int32(2) {
		for key := range int64(3) {
			sameRows(t, lookup(t, tx, key), series(3)[key:key+1])
		}
		if shares.Load() != round+1 {
			t.Fatalf("the blocks were sent %d times", shares.Load())
		}
		stop()
		_, err := tx.Query(ctx, "t", slrq.Box{between(1, 1)})
		wantError(t, err, slrq.ErrUnavailable, "DAP")
		_, stop = testcloud.StartDAP(t, addr, dapKey)
	}
}

func TestACloudWithNoRoomForTheBlocksMeansAScan(t *testing.T) {
	for _, cfg := range []dsp.Config{{MirrorBytes: 1000}, {MirrorDir: t.TempDir() + "/absent"}} {
		c := connect(t, clouds(t, cfg))
		create(t, c, obliviousSpec(1), series(3000))
		got, stats := query(t, begin(t, c), "t", slrq.Box{between(0, 4)})
		if sameRows(t, got, series(5)); stats.Strategy != slrq.ByScan || !strings.Contains(stats.Reason, "no room") {
			t.Errorf("%+v", stats)
		}
	}
}

// Whatever a cloud spoils, it must not learn what was sought from whether that fails.
func TestAnObliviousReadFailsWhateverWasAsked(t *testing.T) {
	keys, dapKey := shortKeys()
	var spoil atomic.Pointer[func(method string, m proto.Message)]
	lie := func(f func(string, proto.Message)) { spoil.Store(&f) }
	lie(func(string, proto.Message) {})
	hook := func(method string, m proto.Message) error { (*spoil.Load())(method, m); return nil }
	dap, _ := testcloud.StartDAP(t, "127.0.0.1:0", dapKey)
	dap = tap.Start(t, dap, tap.Hooks{Request: hook})
	server, _ := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{DAP: []string{dap}})
	c := connect(t, slrq.Config{Keys: keys, DAP: []string{dap}, DSP: []string{tap.Start(t, server, tap.Hooks{Reply: hook})}})
	create(t, c, obliviousSpec(1), series(40000))
	update(t, c, func(tx *slrq.Tx) error { return tx.Raise(ctx, "t", "nothing", 1) })
	tx := begin(t, c)
	allFail := func(says string, ranges ...slrq.Range) {
		t.Helper()
		for _, r := range ranges {
			_, err := tx.Read(ctx, "t", slrq.Search{Boxes: []slrq.Box{{r}}, Limit: 1}) // before any row
			wantError(t, err, slrq.ErrCorrupt, says)
		}
	}
	narrow := []slrq.Range{between(0, 0), between(20000, 20100), between(39999, 50000)}

	// The DSP sends the DAP a spoilt block, meaning to spoil its own to match.
	lie(func(_ string, m proto.Message) {
		if p, ok := m.(*pb.Piece); ok && len(p.GetData()) > 0 {
			p.Data[0] ^= 1
		}
	})
	allFail("digest", narrow...)

	for slot := range 44 {
		lie(func(method string, m proto.Message) {
			if c, ok := m.(*pb.Cells); ok && len(c.GetData()) > 0 {
				c.Data[slot*len(c.Data)/44] ^= 1
			}
		})
		allFail("seal", narrow...)
	}
	lie(func(_ string, m proto.Message) {
		if c, ok := m.(*pb.Cells); ok && len(c.GetData()) > 0 {
			c.Data = c.Data[1:]
		}
	})
	allFail("size", narrow...)

	// A scan fails at its last block, which none of these needs.
	lie(func(_ string, m proto.Message) {
		if g, ok := m.(*pb.GetReply); ok && len(g.Data) < 4 { // the last call
			last := g.Data[len(g.Data)-1]
			last[len(last)-1] ^= 1
		}
	})
	allFail("seal", between(0, 20000), between(20000, 40000), slrq.Range{})
	wantError(t, c.Verify(ctx, "t"), slrq.ErrCorrupt)
}

func TestTheLogCannotBeReorderedOrReplayed(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	c := connect(t, cfg)
	create(t, c, obliviousSpec(1), series(10))
	for i := range int64(2) {
		update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", row("logged", i)) })
	}
	cfg.DSP = []string{tap.Start(t, cfg.DSP[0], tap.Hooks{Reply: func(_ string, m proto.Message) error {
		if g, ok := m.(*pb.GetReply); ok && len(g.Data) == 2 && len(g.Data[0]) == 1025 {
			g.Data[1] = bytes.Clone(g.Data[0])
		}
		return nil
	}})}
	_, err := begin(t, connect(t, cfg)).Scan(ctx, "t")
	wantError(t, err, slrq.ErrCorrupt, "seal")
}

// The fixture has the fewest blocks that are retrieved, and a log.
func TestAStoredObliviousTableOpens(t *testing.T) {
	rows := series(1100)
	if *writeFixture != "" {
		keys, dapKey := shortKeys()
		path := filepath.Join(t.TempDir(), "store")
		dap, _ := testcloud.StartDAP(t, "127.0.0.1:0", dapKey)
		addr, stop := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{Store: path, DAP: []string{dap}})
		c := connect(t, slrq.Config{Keys: keys, DSP: []string{addr}, DAP: []string{dap}})
		create(t, c, obliviousSpec(1, primaryKey), append(rows[1:], row("deleted", -1)))
		update(t, c, func(tx *slrq.Tx) error {
			return errors.Join(tx.Delete(ctx, "t", lookup(t, tx, -1)...), tx.Insert(ctx, "t", rows[0]))
		})
		stop()
		must(t, os.MkdirAll(*writeFixture, 0o755))
		saveFixture(t, *writeFixture, path)
	}
	c := connect(t, openFixture(t, "testdata/oblivious2"))
	must(t, c.Verify(ctx, "t"))
	tx := begin(t, c)
	sameRows(t, scan(t, tx, "t"), rows)
	sameRows(t, lookup(t, tx, 700), rows[700:701])
	must(t, tx.Insert(ctx, "t", rows[700]))
	wantDuplicate(t, tx.Commit(ctx), "pk", slrq.Int(700))
}
