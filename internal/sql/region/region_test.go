package region

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/slrq"
)

const width, span = 3, 12

func randomRegion(r *rand.Rand, boxes int) (region Region) {
	for range boxes {
		box := make(slrq.Box, width)
		for d := range box {
			lo := r.Int64N(span)
			narrow := slrq.Between(slrq.Int(lo), slrq.Int(lo+r.Int64N(2)))
			box[d] = []slrq.Range{{}, slrq.IsNull(), slrq.AtLeast(slrq.Int(lo)), slrq.AtMost(slrq.Int(lo)), narrow}[min(r.IntN(8), 4)]
		}
		if !IsEverything(Region{box}) {
			region = append(region, box)
		}
	}
	return region
}

// The model is whether some box holds a point. Small regions lose nothing and gain nothing.
func TestOperationsGiveSupersets(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for round := range 200 {
		size := []int{2, 8, 15, 150}[round%4]
		a, b, limit := randomRegion(r, size), randomRegion(r, size), 1+r.IntN(20)
		both, fewer := Intersect(a, b), Reduce(a, limit)
		if len(fewer) > limit || len(both) > MaxBoxes {
			t.Fatalf("%d boxes for a limit of %d, and %d in an intersection", len(fewer), limit, len(both))
		}
		for range 200 {
			point := make([]slrq.Key, width)
			for d := range point {
				if n := r.Int64N(span+3) - 2; n > -2 {
					point[d] = slrq.Int(n)
				}
			}
			in := func(region Region) bool {
				return slices.ContainsFunc(region, func(box slrq.Box) bool { return box.Contains(point) })
			}
			if want := in(a) && in(b); in(both) != want && (want || len(a)*len(b) <= MaxBoxes) {
				t.Fatalf("round %d: the intersection is wrong at %v", round, point)
			}
			if want := in(a); in(fewer) != want && (want || len(a) <= limit) {
				t.Fatalf("round %d: the reduction is wrong at %v", round, point)
			}
		}
	}
}
