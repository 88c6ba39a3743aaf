package slrq_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/slrq"
)

func read(t testing.TB, tx *slrq.Tx, table string, s slrq.Search) ([]slrq.Row, slrq.Stats) {
	t.Helper()
	got, stats, err := drain(tx.Read(ctx, table, s))
	must(t, err)
	return got, stats
}

func TestEveryStrategyGivesTheSameRowsInTheSameOrder(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	for i, dist := range distributions {
		t.Run(dist.name, func(t *testing.T) {
			rng, d := rand.New(rand.NewPCG(uint64(i), 7)), 1+i%3
			rows := randomRows(rng, dist.draw, 700, d, 20)
			for j := 0; j < len(rows); j += 50 {
				rows[j].Data = bytes.Repeat(rows[j].Data, 30)
			}
			create(t, c, slrq.TableSpec{Name: t.Name(), RangeColumns: d, BucketSize: 4, LeafSize: 24}, rows[:600])
			update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, t.Name(), rows[600:680]...) })
			tx := begin(t, c)
			must(t, tx.Insert(ctx, t.Name(), rows[680:]...))
			for q := range 24 {
				var boxes []slrq.Box
				for range 1 + q%4*q%13 {
					boxes = append(boxes, randomBox(rng, dist.draw, rows, d))
				}
				want, _ := read(t, tx, t.Name(), slrq.Search{Boxes: boxes, Strategy: slrq.ByScan})
				sameRows(t, want, filter(rows, boxes...))
				strategies := []slrq.Strategy{slrq.ByFetch, slrq.Auto, slrq.ByIndex}
				if q > 2 {
					strategies = strategies[:1] // SLRQ is slow
				}
				for _, s := range strategies {
					if got, _ := read(t, tx, t.Name(), slrq.Search{Boxes: boxes, Strategy: s}); !reflect.DeepEqual(got, want) {
						t.Fatalf("query %d by %s gave %d rows, and not the scan's %d in its order", q, s, len(got), len(want))
					}
				}
			}
		})
	}
}

func TestAutoChoosesByWidth(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 4}, series(4000))
	tx := begin(t, c)
	for _, want := range []struct {
		r        slrq.Range
		strategy slrq.Strategy
		rows     int
		dap      bool
	}{
		{between(100, 139), slrq.ByIndex, 40, true},
		{between(1000, 2999), slrq.ByFetch, 2000, false},
		{slrq.Range{}, slrq.ByScan, 4000, false},
		{between(2, 1), slrq.None, 0, false},
	} {
		search := slrq.Search{Boxes: []slrq.Box{{want.r}}}
		plan, err := tx.Plan(ctx, "t", search)
		must(t, err)
		got, s := read(t, tx, "t", search)
		if s.Strategy != want.strategy || len(got) != want.rows || (s.DAPSaw != "nothing") != want.dap || s.Buckets > want.rows/2+16 {
			t.Errorf("got %d rows and %+v, want %+v", len(got), s, want)
		}
		if plan.Strategy != s.Strategy || plan.Reason != s.Reason || plan.Reason == "" || plan.Estimate < int64(want.rows)/2 || plan.Estimate > 2*int64(want.rows) {
			t.Errorf("the plan for %d rows is %+v", want.rows, plan)
		}
	}
	_, err := tx.Read(ctx, "t", slrq.Search{Strategy: slrq.ByPIR})
	wantError(t, err, slrq.ErrInvalid, "strategy")
}

func TestAHundredThousandBoxes(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	var rows, want []slrq.Row
	for i := range int64(3000) {
		if rows = append(rows, row("", i%7, i)); i%3 == 0 {
			want = append(want, rows[i])
		}
	}
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 2}, rows)
	boxes := make([]slrq.Box, 100000)
	for i, at := range rand.New(rand.NewPCG(1, 2)).Perm(len(boxes)) {
		boxes[i] = slrq.Box{slrq.AtLeast(slrq.Int(int64(-i))), slrq.Equal(slrq.Int(int64(3 * at)))}
	}
	got, _ := read(t, begin(t, c), "t", slrq.Search{Boxes: boxes, Strategy: slrq.ByFetch})
	sameRows(t, got, want)
}

func TestEdgesGrowAndHoldEnough(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	rng := rand.New(rand.NewPCG(3, 4))
	rows := make([]slrq.Row, 5000)
	for i := range rows {
		rows[i] = row("", int64(i), int64(100*rng.Float64()*rng.Float64()*rng.Float64()))
	}
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 2}, rows)
	tx := begin(t, c)
	for column := range 2 {
		for _, top := range []bool{false, true} {
			last, want := 0, int64(1)
			for ; ; want *= 4 {
				r, ok, err := tx.Edge(ctx, "t", column, top, want)
				if must(t, err); !ok {
					break
				}
				box := make(slrq.Box, 2)
				box[column] = r
				n := len(filter(rows, box))
				if n < last || int64(n) < want/2 || want == 1 && n > len(rows)/3 || r.Contains(slrq.Key{}) || r.Contains(slrq.Int(1<<62)) != top {
					t.Errorf("column %d, top %v: the edge for %d rows holds %d", column, top, want, n)
				}
				last = n
			}
			if want < 64 {
				t.Errorf("column %d, top %v: no edge for %d rows", column, top, want)
			}
		}
	}
	_, _, err := tx.Edge(ctx, "t", 2, true, 1)
	wantError(t, err, slrq.ErrInvalid)
}

func TestCountSeesOwnWritesAndIsARead(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(10))
	gone := scan(t, begin(t, c), "t")[:3]
	tx := begin(t, c)
	tx.Serializable()
	must(t, tx.Delete(ctx, "t", gone...))
	must(t, tx.Insert(ctx, "t", row("", 1)))
	if n, err := tx.Count(ctx, "t"); n != 8 || err != nil {
		t.Errorf("counted %d: %v", n, err)
	}
	update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", row("", 2)) })
	wantError(t, tx.Commit(ctx), slrq.ErrConflict)
}

func TestIntersect(t *testing.T) {
	ranges := []slrq.Range{{}, slrq.IsNull(), slrq.NotNull(), slrq.Equal(slrq.Key{}), between(1, 3), between(3, 5), between(4, 2), slrq.AtLeast(slrq.Int(4)), slrq.AtMost(slrq.Int(2))}
	keys := append(row("", 0, 1, 2, 3, 4, 5, 6).Keys, slrq.Key{})
	for _, a := range ranges {
		for _, b := range ranges {
			both := a.Intersect(b)
			if slices.ContainsFunc(keys, func(k slrq.Key) bool { return both.Contains(k) != (a.Contains(k) && b.Contains(k)) }) ||
				both.Empty() == slices.ContainsFunc(keys, both.Contains) {
				t.Errorf("%v ∩ %v = %v", a, b, both)
			}
		}
	}
}

// wide returns rows of one range column that take several of the DSP's messages.
func wide(n int) []slrq.Row {
	rows := make([]slrq.Row, n)
	for i := range rows {
		rows[i] = row(fmt.Sprint(i, strings.Repeat(".", 2000)), int64(i))
	}
	return rows
}

func TestADownloadAllocatesNothingForARowAndStopsOnCancel(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(5000))
	search := slrq.Search{Boxes: []slrq.Box{{slrq.NotNull()}}, Strategy: slrq.ByFetch}
	tx := begin(t, c)
	if allocs := testing.AllocsPerRun(1, func() {
		rows, err := tx.Read(ctx, "t", search)
		must(t, err)
		for rows.Next() {
			if !bytes.HasPrefix(rows.Data(), []byte("row ")) {
				t.Fatal("wrong data")
			}
		}
	}); allocs > 4000 {
		t.Errorf("%v allocations, the DSP's among them, for 5000 rows", allocs)
	}

	cancelled, cancel := context.WithCancel(ctx)
	rows, err := tx.Read(cancelled, "t", search)
	must(t, err)
	rows.Next()
	cancel()
	got, _, err := drain(rows, nil)
	if wantError(t, err, context.Canceled); len(got) > 2000 {
		t.Errorf("%d rows came after the cancel", len(got))
	}
}
