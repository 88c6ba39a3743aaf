package table

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

// ranks are an index's rank maps. They last from one build to the next.
type ranks struct {
	id     layout.ID
	maps   []index.RankMap
	coders []*index.Coder
	salt   [16]byte // of a unique index's tie-breakers
	size   int      // stored bytes
}

func (v *Version) newRanks(id layout.ID) *ranks {
	return &ranks{id: id, salt: v.owner.Salt(v.Table, id)}
}

func (r *ranks) add(m index.RankMap) {
	r.maps, r.coders = append(r.maps, m), append(r.coders, m.Coder())
}

// fit gives v a cell size and rank maps, from a sample of its rows, and returns the
// maps' stored form. Its length follows from the number of leaves, and so says
// nothing of the values.
func (v *Version) fit(ctx context.Context, rows rowset.Rows) (layout.Part, error) {
	const lengthSamples = 2048
	knots := 16
	for knots < index.MaxKnots && int64(knots) < 4*rows.Count/int64(v.LeafSize) {
		knots *= 2
	}
	var lengths []int
	values := make([][]string, v.Dims)
	// picks reports whether the next row is one of n that are evenly spaced.
	var seen int64
	picks := func(n int) bool { return seen*int64(n)%rows.Count < int64(n) }
	err := rows.Each(ctx, func(r Row) error {
		if picks(lengthSamples) {
			lengths = append(lengths, len(r.Body))
		}
		if picks(32 * knots) {
			for a := range values {
				if key := v.axisKey(r, a); len(key) > 0 {
					values[a] = append(values[a], string(key))
				}
			}
		}
		seen++
		return nil
	})
	if err != nil {
		return layout.Part{}, err
	}
	v.CellSize, v.ranks = cellSizeFor(lengths), v.newRanks(layout.NewID())
	var w codec.Writer
	for a := range v.Dims {
		m := index.NewRankMap(values[a], knots)
		v.ranks.add(m)
		w.Int(len(m))
		for _, knot := range m {
			w.Byte(len(knot))
			w.Raw([]byte(knot))
		}
	}
	w.PadTo(v.Dims * (4 + knots*(1+index.MaxKnotSize)))
	data := layout.Wrap(v.sealer(seal.ForRanks, v.ranks.id).Seal(nil, 0, w, nil))
	v.ranks.size = len(data)
	return layout.Part{Ref: layout.Ref{ID: v.ranks.id}, Data: data}, nil
}

func (v *Version) loadRanks(ctx context.Context, store Source) error {
	payloads, err := store.Get(ctx, []layout.Ref{{ID: v.ranks.id}})
	if err != nil {
		return err
	}
	v.ranks.size = 1 + len(payloads[0])
	plaintext, err := v.sealer(seal.ForRanks, v.ranks.id).Open(0, payloads[0], nil)
	if err != nil {
		return err
	}
	maps, err := parseRanks(plaintext, v.Dims)
	for _, m := range maps {
		v.ranks.add(m)
	}
	return err
}

func parseRanks(plaintext []byte, d int) ([]index.RankMap, error) {
	r := codec.NewReader(plaintext)
	maps := make([]index.RankMap, d)
	for a := range maps {
		knots := r.Int()
		r.Require(1 <= knots && knots <= index.MaxKnots)
		for i := 0; i < knots && r.OK(); i++ {
			knot := string(r.Raw(r.Byte()))
			r.Require(len(knot) <= index.MaxKnotSize && (i == 0 || knot > maps[a][i-1]))
			maps[a] = append(maps[a], knot)
		}
	}
	if !r.OK() {
		return nil, corrupt("malformed rank maps")
	}
	return maps, nil
}
