package slrq_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

// A distribution draws axis a of a point, given a uniform u that all its axes share.
type distribution func(rng *rand.Rand, a int, u float64) float64

var distributions = []struct {
	name string
	draw distribution
}{
	{"uniform", func(rng *rand.Rand, _ int, _ float64) float64 { return rng.Float64() }},
	{"normal", func(rng *rand.Rand, _ int, _ float64) float64 { return rng.NormFloat64() }},
	{"skewed", func(rng *rand.Rand, _ int, _ float64) float64 { return math.Pow(rng.Float64(), 12) }},
	{"anti-correlated", func(rng *rand.Rand, a int, u float64) float64 { return float64(1-a%2*2)*u + rng.Float64()/100 }},
	{"clustered", func(rng *rand.Rand, a int, u float64) float64 {
		return math.Sin(math.Floor(u*5)*float64(a+1)) + rng.NormFloat64()/1e6
	}},
	{"few values", func(rng *rand.Rand, a int, _ float64) float64 { return float64(rng.IntN(2 + a)) }},
	{"all equal", func(*rand.Rand, int, float64) float64 { return 7 }},
}

func randomRows(rng *rand.Rand, draw distribution, n, d, nullOneIn int) []slrq.Row {
	rows := make([]slrq.Row, n)
	for i := range rows {
		rows[i] = slrq.Row{Keys: make([]slrq.Key, d), Data: fmt.Appendf(nil, "row %d", rng.IntN(n))}
		u := rng.Float64()
		for a := range d {
			if nullOneIn == 0 || rng.IntN(nullOneIn) > 0 {
				rows[i].Keys[a] = slrq.Float(draw(rng, a, u))
			}
		}
	}
	return rows
}

// randomBox has its bounds on stored values, between them and far outside, and
// mostly holds a stored row.
func randomBox(rng *rand.Rand, draw distribution, rows []slrq.Row, d int) slrq.Box {
	bound := func(a int) slrq.Key {
		switch kind := rng.IntN(8); {
		case kind == 0:
			return slrq.Float([]float64{math.Inf(-1), -1e9, 1e9, math.NaN()}[rng.IntN(4)])
		case kind < 3 || len(rows) == 0:
			return slrq.Float(draw(rng, a, rng.Float64()))
		}
		return rows[rng.IntN(len(rows))].Keys[a]
	}
	box := make(slrq.Box, d)
	anchor := rng.IntN(len(rows) + 1)
	for a := range box {
		lo, hi := bound(a), bound(a)
		if anchor < len(rows) {
			lo = rows[anchor].Keys[a]
		}
		at := lo
		if lo.Compare(hi) > 0 {
			lo, hi = hi, lo
		}
		box[a] = []slrq.Range{{}, slrq.NotNull(), slrq.AtLeast(lo), slrq.AtMost(hi), slrq.Equal(at), slrq.Between(lo, hi), slrq.Between(lo, hi)}[rng.IntN(7)]
		if at.IsNull() {
			box[a] = slrq.IsNull()
		}
	}
	return box
}

func TestQueryEqualsBruteForce(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	for i, dist := range distributions {
		for j, n := range []int{0, 1, 150, 900} {
			d := 1 + (i+j)%slrq.MaxRangeColumns
			if n == 900 {
				d = 2
			}
			t.Run(fmt.Sprintf("%s, %d rows, %d columns", dist.name, n, d), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(uint64(i), uint64(j)))
				rows := randomRows(rng, dist.draw, n, d, j%2*20)
				create(t, c, slrq.TableSpec{Name: t.Name(), RangeColumns: d, BucketSize: 4 + 2*j, LeafSize: 24 + j*j*4}, rows)
				must(t, c.Verify(ctx, t.Name()))
				tx := begin(t, c)
				sameRows(t, scan(t, tx, t.Name()), rows)
				for q := range 2 + 2*j {
					var boxes []slrq.Box
					for range 1 + q%3/2*rng.IntN(4) {
						boxes = append(boxes, randomBox(rng, dist.draw, rows, d))
					}
					got, _ := query(t, tx, t.Name(), boxes...)
					sameRows(t, got, filter(rows, boxes...))
				}
			})
		}
	}
}

func TestKeySizes(t *testing.T) {
	for _, bits := range []int{0, 3072, 4096} {
		keys, dapKey, err := slrq.GenerateKeys(bits)
		must(t, err)
		if want := max(bits, 2048); keys.Bits() != want {
			t.Errorf("GenerateKeys(%d) has %d bits", bits, keys.Bits())
		}
		c := connect(t, testcloud.Start(t, keys, dsp.Config{}, dapKey))
		rng := rand.New(rand.NewPCG(1, 1))
		rows := randomRows(rng, distributions[0].draw, 1500, 2, 50)
		create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 2}, rows)
		box := slrq.Box{slrq.AtLeast(slrq.Float(0.8)), slrq.AtMost(slrq.Float(0.4))}
		got, _ := query(t, begin(t, c), "t", box)
		sameRows(t, got, filter(rows, box))
	}
}

func TestManyBoxesAreMergedAndRowsStayExact(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	rows := series(6000)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 4}, rows)
	var boxes []slrq.Box
	for i := range int64(60) {
		at := i / 2 * 200
		boxes = append(boxes, slrq.Box{between(at+i%2, at+3)}) // pairs that overlap
	}
	got, stats := query(t, begin(t, c), "t", boxes...)
	sameRows(t, got, filter(rows, boxes...))
	if stats.Boxes > slrq.MaxBoxes {
		t.Errorf("the trapdoor had %d boxes", stats.Boxes)
	}
}

func TestTextKeysWithLongCommonPrefixes(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	rows := []slrq.Row{{Keys: []slrq.Key{slrq.Text("")}}, {Keys: []slrq.Key{{}}}}
	for i := range 300 {
		rows = append(rows, slrq.Row{Keys: []slrq.Key{slrq.Text(strings.Repeat("ab\x00", i%40) + fmt.Sprint(i))}})
	}
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 8}, rows)
	for _, r := range []slrq.Range{slrq.Equal(slrq.Text("")), slrq.IsNull(), slrq.NotNull(), slrq.Equal(rows[39].Keys[0]), slrq.AtLeast(rows[32].Keys[0])} {
		got, _ := query(t, begin(t, c), "t", slrq.Box{r})
		if len(got) == 0 {
			t.Errorf("no row in %v", r)
		}
		sameRows(t, got, filter(rows, slrq.Box{r}))
	}
}

func TestLongRowsAreCutAndDoNotWidenTheTable(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	rows := series(600)
	rows[7].Data = bytes.Repeat([]byte("0123456789"), 3000)
	rows[300].Data = bytes.Repeat([]byte("x"), 100)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 2, LeafSize: 64}, rows)
	must(t, c.Verify(ctx, "t"))
	tx := begin(t, c)
	info, err := tx.Table(ctx, "t")
	must(t, err)
	if cells := info.Bytes - info.IndexBytes; cells > 150_000 {
		t.Errorf("the rows take %d bytes", cells)
	}
	boxes := []slrq.Box{{between(0, 10)}, {between(5, 400)}}
	got, _ := query(t, tx, "t", boxes...)
	sameRows(t, got, filter(rows, boxes...))

	long, _ := query(t, tx, "t", slrq.Box{between(7, 7)})
	must(t, tx.Delete(ctx, "t", long...))
	must(t, tx.Commit(ctx))
	must(t, c.Verify(ctx, "t"))
	sameRows(t, scan(t, begin(t, c), "t"), append(rows[:7:7], rows[8:]...))
}

func TestTheIndexNarrowsTheSearch(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	rows := randomRows(rand.New(rand.NewPCG(5, 5)), distributions[0].draw, 20000, 2, 0)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 2, BucketSize: 16}, rows)
	window := func(lo, hi float64) slrq.Range { return slrq.Between(slrq.Float(lo), slrq.Float(hi)) }
	for _, c := range []struct {
		name    string
		tx      *slrq.Tx
		box     slrq.Box
		buckets int // of about 1,400
	}{
		{"a small window", begin(t, c), slrq.Box{window(0.1, 0.105), window(0.3, 0.31)}, 16},
		{"one across the first split", begin(t, c), slrq.Box{window(0.3, 0.36), window(0.3, 0.31)}, 80},
		{"the second column alone", begin(t, c), slrq.Box{{}, window(0.4, 0.41)}, 400},
	} {
		got, stats := query(t, c.tx, "t", c.box)
		sameRows(t, got, filter(rows, c.box))
		if stats.Buckets > c.buckets || stats.Boxes == 1 && stats.RoundTrips > 60 {
			t.Errorf("%s took %d buckets and %d round trips", c.name, stats.Buckets, stats.RoundTrips)
		}
	}
}

func TestNothingIsSearchedForAnEmptyBox(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, append(series(5), slrq.Row{Keys: []slrq.Key{{}}}))
	got, stats := query(t, begin(t, c), "t", slrq.Box{between(3, 2)}, slrq.Box{slrq.Equal(slrq.Key{})}, slrq.Box{slrq.AtLeast(slrq.Key{})})
	if len(got) != 0 || stats.Boxes != 0 || stats.DSPSaw != "nothing" {
		t.Errorf("got %d rows, and %+v", len(got), stats)
	}
}

func TestClosingEarlyStopsTheSearchAndFreesItsPlace(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	cfg.MaxSearches = 1
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 2, LeafSize: 64}, series(3000))
	for range 2 {
		rows, err := begin(t, c).Query(ctx, "t", slrq.Box{slrq.NotNull()})
		must(t, err)
		if !rows.Next() {
			t.Fatal(rows.Err())
		}
		rows.Close()
		if s := rows.Stats(); !s.Stopped || s.Buckets > 256 || rows.Next() {
			t.Errorf("%+v", s)
		}
	}
}
