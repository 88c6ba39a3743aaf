package paper

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

func testKey(t *testing.T) *Key {
	key, err := GenerateKey(384)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// TestWorkedExample follows the paper's table for σ = 2 and λ = 5.
func TestWorkedExample(t *testing.T) {
	s := &session{Key: testKey(t)}
	pair := func(x, y int64) point { return point{s.encryptInt(x), s.encryptInt(y)} }
	expect := func(name string, cs []ciphertext, want ...int64) {
		t.Helper()
		if got := each(len(cs), func(i int) int64 { return s.decrypt(cs[i]).Int64() }); !slices.Equal(got, want) {
			t.Errorf("%s = %v, want %v", name, got, want)
		}
	}
	candidates := []point{pair(10, 20), pair(9, 15), pair(20, 10), pair(15, 21), pair(30, 30)}
	sh := shuffle{pi: []int{4, 3, 2, 1, 0}}
	for _, r := range []int64{1, 9, 2, 7, 8} {
		sh.r = append(sh.r, big.NewInt(r))
	}

	marks := s.sqp(candidates, pair(10, 10), pair(20, 20))
	expect("V", marks, 1, 0, 1, 0, 0)
	nu := s.packAll(permute(marks, sh.pi), markBits)
	expect("ν", nu, 17)
	places := s.marked(nu, len(marks))
	if len(places) != 2 {
		t.Fatalf("the DAP marks %v", places)
	}
	first, second := s.oneHot(5, places[0]), s.oneHot(5, places[1])
	expect("Υ₁", first, 0, 0, 1, 0, 0)
	expect("Υ₂", second, 0, 0, 0, 0, 1)
	expect("Γ", []ciphertext{s.noiseAt(first, sh), s.noiseAt(second, sh)}, 2, 1)
	expect("R", slices.Concat(s.retrieve(candidates, places, sh)...), 20, 10, 10, 20)
}

func TestQueryEqualsFilter(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	entries := make([]index.Entry, 600)
	for i := range entries {
		entries[i].Point = index.Point{2 + index.Code(rng.IntN(1<<23)), 2 + index.Code(rng.IntN(1<<23))}
	}
	x := Build(testKey(t), entries, index.Params{Dims: 2, BucketSize: 4, LeafSize: 60})
	order := func(a, b index.Point) int { return slices.Compare(a[:], b[:]) }
	for i := range 8 {
		p, side := entries[rng.IntN(len(entries))].Point, index.Code(i)<<17
		box := index.Box{Lo: index.Point{max(p[0], side+2) - side, max(p[1], side+2) - side}, Hi: index.Point{p[0] + side, p[1] + side}}
		var want []index.Point
		for _, e := range entries {
			if box.Contains(e.Point) {
				want = append(want, e.Point)
			}
		}
		got, _ := x.Query(box)
		slices.SortFunc(got, order)
		if slices.SortFunc(want, order); !slices.Equal(got, want) || len(want) == 0 {
			t.Errorf("box %v: got %v, want %v", box, got, want)
		}
		if span := x.Span(box); span*4 < len(want) || span > len(x.buckets) {
			t.Errorf("box %v: a β range of %d buckets", box, span)
		}
	}
}
