package table

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// Build is the paper's BuildIndex: it returns a draft of a table with these rows.
func (w *Writer) Build(ctx context.Context, key *Key, table layout.ID, p index.Params, rows []Row) (*Version, error) {
	e := w.edit(Version{
		Shape: protocol.Shape{Sizes: layout.Sizes{Dims: p.Dims, BucketSize: p.BucketSize, CellSize: cellSizeFor(rows)}, Key: key.Public},
		Table: table, LeafSize: p.LeafSize, Rows: int64(len(rows)), builtRows: int64(len(rows)), owner: key,
	})
	e.dummy = e.EncryptDummy()
	if err := w.put(ctx, e.fitRanks(rows)); err != nil {
		return nil, err
	}
	entries := make([]index.Entry, 0, len(rows))
	e.fragments = make([]fragment, 0, len(rows))
	for _, r := range rows {
		entries = e.appendEntries(entries, r, e.Point(r))
	}
	e.Root = e.grow(index.Split(entries, p, 0))
	e.builtHeight = e.Root.Height
	return e.store(ctx)
}

// Rebuild returns a draft, built afresh under key, of v with the given changes.
func (w *Writer) Rebuild(ctx context.Context, key *Key, v *Version, inserts, deletes []Row) (*Version, error) {
	gone := IDs(deletes)
	rows := make([]Row, 0, int(v.Rows)+len(inserts))
	err := v.readLeaves(ctx, w.store, v.Root.AllLeaves(), func(l *openLeaf) error {
		for _, r := range l.rows {
			if !gone[r.ID] {
				rows = append(rows, r)
			}
			delete(gone, r.ID)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(gone) > 0 {
		return nil, ErrRowGone
	}
	return w.Build(ctx, key, v.Table, v.Params(), append(rows, inserts...))
}

// CatchUp applies to a draft that was built from one version all that has been
// written between that version and a later one. It reads only the leaves that differ.
func (w *Writer) CatchUp(ctx context.Context, draft, from, to *Version) (*Version, error) {
	before, err := from.rowsNotIn(ctx, w.store, to)
	if err != nil {
		return nil, err
	}
	after, err := to.rowsNotIn(ctx, w.store, from)
	if err != nil {
		return nil, err
	}
	return w.Update(ctx, draft, Without(after, IDs(before)), Without(before, IDs(after)), Memo{})
}

// rowsNotIn returns the rows of v's leaves that other does not share.
func (v *Version) rowsNotIn(ctx context.Context, store Store, other *Version) ([]Row, error) {
	shared := map[layout.ID]bool{}
	for _, l := range other.Root.AllLeaves() {
		shared[l.ID] = true
	}
	var leaves []layout.Leaf
	for _, l := range v.Root.AllLeaves() {
		if !shared[l.ID] {
			leaves = append(leaves, l)
		}
	}
	var rows []Row
	err := v.readLeaves(ctx, store, leaves, func(l *openLeaf) error {
		rows = append(rows, l.rows...)
		return nil
	})
	return rows, err
}

// IDs returns the set of the rows' IDs.
func IDs(rows []Row) map[RowID]bool {
	ids := make(map[RowID]bool, len(rows))
	for _, r := range rows {
		ids[r.ID] = true
	}
	return ids
}

// Without returns the rows whose IDs are not in the set.
func Without(rows []Row, ids map[RowID]bool) []Row {
	if len(ids) == 0 {
		return rows
	}
	var kept []Row
	for _, r := range rows {
		if !ids[r.ID] {
			kept = append(kept, r)
		}
	}
	return kept
}
