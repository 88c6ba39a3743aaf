package table

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// Verify reads v whole, and checks all that recall rests on: every seal, that the
// ciphertexts are the ones written, each point's leaf, the MBRs, the predictors'
// monotony and error bounds, and the counts.
func (v *Version) Verify(ctx context.Context, store Store) error {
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
			if _, err := v.sealer(forNode, n.ID).open(0, payloads[2*i+1], payloads[2*i]); err != nil {
				return err
			}
		}
	}

	var rows int64
	err := v.readLeaves(ctx, store, v.Root.AllLeaves(), func(l *openLeaf) error {
		rows += int64(len(l.rows))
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
	case len(IDs(l.rows)) != len(l.rows):
		return corrupt("leaf %x holds a row twice", l.at.ID)
	}
	return nil
}
