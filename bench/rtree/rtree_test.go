package rtree

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// The codes lie on a small grid, so that many points touch a face or just miss it.
func TestQueriesEqualFilter(t *testing.T) {
	key, err := secret.Generate(1024)
	if err != nil {
		t.Fatal(err)
	}
	rng := rand.New(rand.NewPCG(1, 2))
	code := func() index.Code { return 2 + index.Code(rng.IntN(30)) }
	entries := make([]index.Entry, 700)
	for i := range entries {
		entries[i] = index.Entry{Point: index.Point{code(), code()}, Ref: uint32(i)}
	}
	tree, err := Build(key, entries)
	if err != nil {
		t.Fatal(err)
	}
	for i := range index.Code(10) {
		box := index.Box{Lo: index.Point{code(), code()}}
		box.Hi = index.Point{box.Lo[0] + i, box.Lo[1] + i}
		var want []uint32
		for _, e := range entries {
			if box.Contains(e.Point) {
				want = append(want, e.Ref)
			}
		}
		for name, query := range map[string]func(index.Box) ([]uint32, error){"Query": tree.Query, "FilterAll": tree.FilterAll} {
			got, err := query(box)
			if slices.Sort(got); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s(%v) = %v, %v; want %v", name, box, got, err, want)
			}
		}
	}
}
