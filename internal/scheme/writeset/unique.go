package writeset

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// keyBatch is how many keys are gathered before they join the set.
const keyBatch = 1 << 15

// CheckUnique fails with a *table.Duplicate if a row inserted since the last check has
// the unique key of another insert. Otherwise it returns those rows, for the caller to
// hold against the stored ones; their Count may be too high.
//
// Keys are compared by 128 bits of a salted hash. The commit compares the keys.
func (s *Set) CheckUnique(ctx context.Context, a *spill.Arena, indexes []table.Index) (rowset.Rows, error) {
	rows := s.inserts.Since(s.checked).Without(s.Deleted)
	pairs := make([][]spill.Pair, len(indexes))
	admit := func(i int) error {
		repeated, err := s.admit(a, pairs[i])
		if pairs[i] = pairs[i][:0]; err != nil || repeated == (table.RowID{}) {
			return err
		}
		return rows.Each(ctx, func(r table.Row) error {
			if r.ID == repeated {
				return &table.Duplicate{Index: indexes[i].Name, Row: r}
			}
			return nil
		})
	}
	err := rows.Each(ctx, func(r table.Row) (err error) {
		for i := 0; i < len(indexes) && err == nil; i++ {
			salt := s.mint.salt
			salt[0] += byte(i)
			if sum, unique := indexes[i].Digest(salt, r); unique {
				if pairs[i] = append(pairs[i], spill.Pair{Key: [16]byte(sum[:]), Value: r.ID}); len(pairs[i]) == keyBatch {
					err = admit(i)
				}
			}
		}
		return err
	})
	for i := 0; i < len(indexes) && err == nil; i++ {
		err = admit(i)
	}
	s.checked = s.inserts
	return rows, err
}

// admit adds keys to the set, or else returns a row whose key another row has.
func (s *Set) admit(a *spill.Arena, pairs []spill.Pair) (repeated table.RowID, err error) {
	spill.Sort(pairs)
	var holders [][12]byte
	for i, p := range pairs {
		if i > 0 && p.Key == pairs[i-1].Key {
			return p.Value, nil
		}
		if holders, err = s.keys.Find(holders[:0], p.Key); err != nil {
			return repeated, err
		}
		for _, id := range holders {
			if gone, err := s.Deleted(id); err != nil || !gone {
				return p.Value, err
			}
		}
	}
	s.keys, err = s.keys.With(a, pairs)
	return repeated, err
}
