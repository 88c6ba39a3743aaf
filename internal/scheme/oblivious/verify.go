package oblivious

import (
	"context"
	"crypto/sha256"
	"hash/maphash"

	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Verify reads t whole, and checks every seal, the digests that the clouds are given,
// each row's leaf, the unique keys and the counts, and that all indexes hold the same
// rows. It reports the rows that it has done.
func (h *Host) Verify(ctx context.Context, t *table.Table, report func(rows int64)) error {
	indexes, err := h.readIndexes(ctx, t)
	if err != nil {
		return err
	}
	log, err := h.readLog(ctx, t, t.Blocks.Log)
	if err != nil {
		return err
	}
	var first uint64
	seed := maphash.MakeSeed()
	for i, x := range indexes {
		sum, live := uint64(0), int64(len(log.inserted))
		err := h.verify(ctx, t, x, log, func(r table.Row) {
			if sum += maphash.Comparable(seed, [2]uint64{maphash.Bytes(seed, r.ID[:]), maphash.Bytes(seed, r.Body)}); !log.deleted[r.ID] {
				live++
				report(1)
			}
		})
		report(int64(len(log.inserted)))
		switch {
		case err != nil:
			return err
		case live != t.Rows():
			return corrupt("the blocks and the log do not hold the count of rows that the head gives")
		case i == 0:
			first = sum
		case sum != first:
			return corrupt("two indexes do not hold the same rows")
		}
	}
	return nil
}

func (h *Host) verify(ctx context.Context, t *table.Table, x *Index, log *overlay, visit func(table.Row)) error {
	twice := corrupt("a unique index has a key twice")
	inLog, inLeaf := keySet{}, keySet{}
	for _, r := range log.inserted {
		if _, ok := r.Data(t.Keys); !ok {
			return errRow
		}
		if inLog.add(x, r) != nil {
			return twice
		}
	}
	digest, offset := sha256.New(), 0
	err := h.eachStored(ctx, t, x, digest, func(rows []table.Row) error {
		for _, r := range rows {
			if _, ok := r.Data(t.Keys); !ok {
				return errRow
			}
			leaf, first := x.Root.Route(x.Point(r))
			if offset == first {
				clear(inLeaf)
			}
			if offset < first || offset+sizeOf(r) > first+leaf.Buckets {
				return corrupt("a row lies outside the leaf that the predictors send it to")
			}
			if sum, unique := x.Digest(x.salt, r); inLeaf.add(x, r) != nil || unique && inLog[sum] && !log.deleted[r.ID] {
				return twice
			}
			offset += sizeOf(r)
			visit(r)
		}
		return nil
	})
	if err == nil && [sha256.Size]byte(digest.Sum(nil)) != x.stored.Digest {
		return corrupt("an index's blocks do not have the digest that the head gives")
	}
	return err
}
