package writeset

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// keyBatch is how many keys are gathered before they join the set.
const keyBatch = 1 << 15

// CheckUnique fails with a *table.Duplicate if a row inserted since the last check has
// the unique key of another insert. Otherwise it returns those rows, for the caller to
// hold against the stored ones; their Count may be too high.
//
// Keys are compared by 128 bits of a salted hash. The commit compares the keys.
func (s *Set) CheckUnique(ctx context.Context, a *spill.Arena, indexes []table.Index) (table.Rows, error) {
	rows := s.inserts.Since(s.checked).Without(s.Deleted)
	var pairs []spill.Pair
	var holders [][12]byte
	recent := map[[16]byte]bool{} // the keys of pairs
	flush := func() (err error) {
		s.keys, err = s.keys.With(a, pairs)
		pairs = pairs[:0]
		clear(recent)
		return err
	}
	err := rows.Each(ctx, func(r table.Row) (err error) {
		for i, x := range indexes {
			salt := s.mint.salt
			salt[0] += byte(i)
			sum, unique := x.Digest(salt, r)
			if !unique {
				continue
			}
			key := [16]byte(sum[:])
			if holders, err = s.keys.Find(holders[:0], key); err != nil {
				return err
			}
			taken := recent[key]
			for _, id := range holders {
				gone, err := s.Deleted(id)
				if err != nil {
					return err
				}
				taken = taken || !gone
			}
			if taken {
				return &table.Duplicate{Index: x.Name, Row: r}
			}
			pairs, recent[key] = append(pairs, spill.Pair{Key: key, Value: r.ID}), true
		}
		if len(pairs) < keyBatch {
			return nil
		}
		return flush()
	})
	if err != nil {
		return rows, err
	}
	s.checked = s.inserts
	return rows, flush()
}
