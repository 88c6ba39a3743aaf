package table

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// ranks are a table's rank maps. They last from one build to the next.
type ranks struct {
	id   layout.ID
	maps []index.RankMap
	size int // stored bytes
}

// fitRanks gives v rank maps for rows, and returns their stored form. Its length
// follows from the number of leaves, and so says nothing of the values.
func (v *Version) fitRanks(rows []Row) layout.Part {
	knots := 16
	for knots < index.MaxKnots && knots < 4*len(rows)/v.LeafSize {
		knots *= 2
	}
	v.ranks = &ranks{id: layout.NewID()}
	rows = sample(rows, 32*knots)
	var w codec.Writer
	for a := range v.Dims {
		var values []string
		for _, r := range rows {
			if f, _ := r.Fields(v.Dims); len(f.Keys[a]) > 0 {
				values = append(values, string(f.Keys[a]))
			}
		}
		m := index.NewRankMap(values, knots)
		v.ranks.maps = append(v.ranks.maps, m)
		w.Int(len(m))
		for _, knot := range m {
			w.Byte(len(knot))
			w.Raw([]byte(knot))
		}
	}
	w.PadTo(v.Dims * (4 + knots*(1+index.MaxKnotSize)))
	data := layout.Wrap(v.sealer(forRanks, v.ranks.id).seal(nil, 0, w, nil))
	v.ranks.size = len(data)
	return layout.Part{Ref: layout.Ref{ID: v.ranks.id}, Data: data}
}

func (v *Version) loadRanks(ctx context.Context, store Store) error {
	payloads, err := store.Get(ctx, []layout.Ref{{ID: v.ranks.id}})
	if err != nil {
		return err
	}
	v.ranks.size = 1 + len(payloads[0])
	plaintext, err := v.sealer(forRanks, v.ranks.id).open(0, payloads[0], nil)
	if err != nil {
		return err
	}
	v.ranks.maps, err = parseRanks(plaintext, v.Dims)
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
