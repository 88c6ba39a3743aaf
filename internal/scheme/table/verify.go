package table

import (
	"context"
	"hash/maphash"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

// Verify reads t whole, and checks all that recall rests on: every seal, that the
// ciphertexts are the ones written, each point's leaf, the MBRs, the predictors'
// monotony and error bounds, and the counts. It also checks that unique keys are so,
// and that all indexes hold the same rows. It reports the rows that it has done.
func (t *Table) Verify(ctx context.Context, store Source, report func(rows int64)) error {
	seed := maphash.MakeSeed()
	sums := make([]checksum, len(t.Trees))
	for i, v := range t.Trees {
		sums[i] = make(checksum, 1+v.Keys)
		keys := make([][]byte, v.Keys)
		err := v.verify(ctx, store, func(rows []Row) {
			for _, r := range rows {
				data, _ := r.Split(keys) // checked when the leaf was opened
				sums[i].add(seed, r.ID, keys, data)
			}
			report(int64(len(rows)))
		})
		if err != nil {
			return err
		}
		for j, earlier := range sums[:i] {
			if !earlier.agrees(sums[i]) {
				return corrupt("indexes %q and %q do not hold the same rows", t.Trees[j].Index.Name, v.Index.Name)
			}
		}
	}
	return nil
}

// A checksum stands for a set of rows, in any order. It has one sum for their data and
// one for each key, so that trees with different numbers of keys can be compared.
type checksum []uint64

func (c checksum) add(seed maphash.Seed, id RowID, keys [][]byte, data []byte) {
	row := maphash.Bytes(seed, id[:])
	c[0] += maphash.Comparable(seed, [2]uint64{row, maphash.Bytes(seed, data)})
	for i, key := range keys {
		c[1+i] += maphash.Comparable(seed, [2]uint64{row, maphash.Bytes(seed, key)})
	}
}

// agrees reports whether two sets have the same IDs and data, and agree on the keys that both have.
func (c checksum) agrees(other checksum) bool {
	n := min(len(c), len(other))
	return slices.Equal(c[:n], other[:n])
}

func (v *Version) verify(ctx context.Context, store Source, visit func([]Row)) error {
	for nodes := range slices.Chunk(slices.Collect(v.Root.Nodes()), 1024) {
		var refs []layout.Ref
		for _, n := range nodes {
			refs = append(refs, layout.Ref{ID: n.ID}, layout.Ref{ID: n.ID, Part: 1})
		}
		payloads, err := store.Get(ctx, refs)
		if err != nil {
			return err
		}
		for i, n := range nodes {
			if _, err := v.sealer(seal.ForNode, n.ID).Open(0, payloads[2*i+1], payloads[2*i]); err != nil {
				return err
			}
		}
	}

	var rows int64
	err := v.readLeaves(ctx, store, v.Root.AllLeaves(), func(l *openLeaf) error {
		rows += int64(len(l.rows))
		visit(l.rows)
		return v.verifyLeaf(l)
	})
	if err == nil && rows != v.Rows {
		err = corrupt("the leaves do not hold the count of rows that the manifest gives")
	}
	return err
}

// verifyLeaf checks what openLeaf does not.
func (v *Version) verifyLeaf(l *openLeaf) error {
	for _, entry := range slices.Concat(l.Buckets...) {
		if home, _ := v.Root.Route(entry.Point); home.ID != l.at.ID {
			return corrupt("leaf %x holds a point that the predictors send elsewhere", l.at.ID)
		}
	}
	switch {
	case !l.Model.Monotone():
		return corrupt("the predictor of leaf %x is not monotone", l.at.ID)
	case l.Model.Measure(l.Buckets) > l.Model.Err:
		return corrupt("the predictor of leaf %x misses by more than its error bound", l.at.ID)
	}
	if v.checkRows(&l.Leaf, l.fragments) != nil {
		return corrupt("leaf %x holds a row or a unique key twice", l.at.ID)
	}
	return nil
}
