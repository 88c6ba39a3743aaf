package owner

// How a draft gets the trees of a table that is not oblivious. Each tree is either the
// base's, updated with the changes, or built whole and then caught up with later commits.

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A write of more than maxRedone changes takes long to route again. If it has lost the
// swap maxLosses times, it builds the table anew, and then has only to catch up.
const (
	maxRedone = 1 << 14
	maxLosses = 8
)

// makeTrees returns a tree for each of Now's stored indexes, with base's rows and the changes.
func (d *draft) makeTrees(ctx context.Context, base *table.Table) ([]*table.Version, error) {
	if d.Replaces() {
		err := d.build(ctx, d.missing(base, true), d.Now.Keys, d.Writes.Inserts())
		return d.built, err
	}
	if err := d.catchUp(ctx, base); err != nil {
		return nil, err
	}
	if err := d.buildMissing(ctx, base, d.worthRebuilding(base)); err != nil {
		return nil, err
	}
	trees := slices.Clone(d.built)
	var places []int
	for i := range trees {
		if trees[i] == nil {
			trees[i], places = d.inherited(base, i), append(places, i)
		}
	}
	for len(d.memos) < len(trees) {
		d.memos = append(d.memos, table.Memo{})
	}
	d.updates++
	return trees, d.update(ctx, trees, places, d.Now.Keys, d.Writes.Changes(), d.memos)
}

// buildAhead builds, from a snapshot, the trees that the change adds.
func (d *draft) buildAhead(ctx context.Context, snap *Snapshot) error {
	base, err := snap.Table(ctx, d.ID)
	if err != nil {
		return err
	}
	if err := d.follows(base); err != nil {
		return err
	}
	return d.owner.explain(ctx, &d.Change, base, d.buildMissing(ctx, base, d.worthRebuilding(base)))
}

// worthRebuilding reports whether all trees should be built, and none of base's kept.
func (d *draft) worthRebuilding(base *table.Table) bool {
	count := d.Writes.Changes().Count()
	switch {
	case d.staleKeys:
		return true
	case d.reindexes() && base.Key != d.owner.Ring[0]: // a table's trees are under one key
		return true
	}
	return count > 0 && base.WorthRebuilding(count) || count > maxRedone && d.updates >= maxLosses
}

// inherited returns base's tree for the index at a place in Now, or nil if that is new.
func (d *draft) inherited(base *table.Table, place int) *table.Version {
	if !d.Reshaped {
		return base.Trees[place]
	}
	indexes := d.Now.Stored()
	if slices.ContainsFunc(indexes[:place], indexes[place].Equal) { // two indexes cannot share a tree
		return nil
	}
	return base.TreeOf(indexes[place])
}

// missing returns the places of the trees that are still to be built: those that base
// lacks, or all.
func (d *draft) missing(base *table.Table, all bool) (places []int) {
	if d.built == nil {
		d.built = make([]*table.Version, len(d.Now.Stored()))
	}
	for i, v := range d.built {
		if v == nil && (all || d.inherited(base, i) == nil) {
			places = append(places, i)
		}
	}
	return places
}

// buildMissing builds the missing trees from base's rows and the changes, under the
// current key. Trees that were built earlier must have caught up with base.
func (d *draft) buildMissing(ctx context.Context, base *table.Table, all bool) error {
	if len(d.missing(base, all)) == 0 {
		return nil
	}
	arena := d.owner.Pool.NewArena()
	defer arena.Release()
	task := d.owner.begin(d.Now.Name, "reading", base.Rows())
	source := base.Widest()
	rekey := d.rekeyer(source.Keys)
	var kept rowset.Log
	err := source.EachRow(ctx, d.owner.DSP, source.Root.AllLeaves(), func(r table.Row) error {
		task.add(1)
		gone, err := d.Writes.Deleted(r.ID)
		if gone || err != nil {
			return err
		}
		if r, err = rekey(r); err != nil {
			return err
		}
		return kept.Add(arena, r)
	})
	task.end()
	switch {
	case err != nil:
		return err
	case kept.Len() != base.Rows()-d.Writes.Deletes().Count:
		return table.ErrRowGone
	}
	d.builtFrom = base
	keys := d.keysAfter(source.Keys)
	rows := kept.Rows().Then(d.Writes.Inserts().Narrow(d.Now.Keys, keys))
	return d.build(ctx, d.missing(base, all || d.staleKeys), keys, rows)
}

// build builds the trees at some places from rows that have so many keys.
func (d *draft) build(ctx context.Context, places []int, keys int, rows rowset.Rows) (err error) {
	task := d.owner.begin(d.Now.Name, "building", rows.Count*int64(len(places)))
	defer task.end()
	d.writer.Report = task.add
	schema := d.Now.Schema
	schema.Keys = keys
	for _, i := range places {
		d.built[i], err = d.writer.Build(ctx, d.owner.Ring[0], d.ID, schema, d.Now.Stored()[i], rows)
		if err != nil {
			return err
		}
	}
	return nil
}

// update applies changes, whose rows have so many keys, to the trees at some places.
func (d *draft) update(ctx context.Context, trees []*table.Version, places []int, keys int, changes table.Changes, memos []table.Memo) error {
	if changes.Count() == 0 || len(places) == 0 {
		return nil
	}
	task := d.owner.begin(d.Now.Name, "writing", changes.Count()*int64(len(places)))
	defer task.end()
	d.writer.Report = task.add
	return forEach(ctx, places, changes.Count() <= maxOverlapped, func(ctx context.Context, i int) (err error) {
		narrowed := table.Changes{Inserts: changes.Inserts.Narrow(keys, trees[i].Keys), Deletes: changes.Deletes}
		trees[i], err = d.writer.Update(ctx, trees[i], narrowed, memos[i])
		return err
	})
}

// catchUp gives the built trees all that has been written between the version that they
// were built from and base. It reads only the leaves that differ.
func (d *draft) catchUp(ctx context.Context, base *table.Table) error {
	if d.builtFrom == nil {
		return nil
	}
	versions := [2]*table.Version{d.builtFrom.Widest(), base.Widest()}
	d.builtFrom = base
	if versions[0].ID == versions[1].ID {
		return nil
	}
	arena := d.owner.Pool.NewArena()
	defer arena.Release()
	var rows, only [2]rowset.Log // before, and after
	var ids [2]rowset.IDs
	for i, v := range versions {
		err := v.EachRow(ctx, d.owner.DSP, v.LeavesNotIn(versions[1-i]), func(r table.Row) error { return rows[i].Add(arena, r) })
		if err == nil {
			ids[i], err = ids[i].With(ctx, arena, rows[i].Rows())
		}
		if err != nil {
			return err
		}
	}
	for i, v := range versions {
		rekey := d.rekeyer(v.Keys)
		err := rows[i].Rows().Without(ids[1-i].Has).Each(ctx, func(r table.Row) error {
			r, err := rekey(r)
			if err != nil {
				return err
			}
			return only[i].Add(arena, r)
		})
		if err != nil {
			return err
		}
	}
	var places []int
	for i, v := range d.built {
		if v != nil {
			places = append(places, i)
		}
	}
	changes := table.Changes{Deletes: only[0].Rows(), Inserts: only[1].Rows()}
	return d.update(ctx, d.built, places, d.keysAfter(versions[1].Keys), changes, make([]table.Memo, len(d.built)))
}

// keysAfter returns how many keys a rekeyer leaves in rows that were stored with so many.
func (d *draft) keysAfter(stored int) int {
	if d.reindexes() && d.KeysOf != nil {
		return d.Now.Keys
	}
	return stored
}

// rekeyer returns a function that gives the keys of Now to rows that were stored with so
// many. A row that it returns lasts until its next call.
//
// All of a table's trees must agree on the keys that they share. So a stored key that no
// index uses stays as it is, and a change to any other sets staleKeys.
func (d *draft) rekeyer(storedKeys int) func(table.Row) (table.Row, error) {
	if !d.reindexes() || d.KeysOf == nil {
		return func(r table.Row) (table.Row, error) { return r, nil }
	}
	used := make([]bool, storedKeys)
	for key := range used {
		used[key] = slices.ContainsFunc(d.Now.Indexes, func(x table.Index) bool { return x.Uses(key) })
	}
	stored, given := make([][]byte, storedKeys), make([][]byte, d.Now.Keys)
	var prefix, body []byte
	return func(r table.Row) (_ table.Row, err error) {
		data, _ := r.Split(stored) // checked when the row was read
		if prefix, err = d.KeysOf(prefix[:0], r.ID, stored, data); err != nil {
			return r, err
		}
		table.Row{Body: prefix}.Split(given)
		for i, key := range stored {
			if !used[i] {
				given[i] = key
			} else if !bytes.Equal(key, given[i]) {
				d.staleKeys = true
			}
		}
		body = append(rowset.AppendKeys(body[:0], given), data...)
		if len(body) > rowset.MaxBodySize {
			return r, fmt.Errorf("%w: a row with its new keys would have over %d bytes", ErrLimit, rowset.MaxBodySize)
		}
		return table.Row{ID: r.ID, Body: body}, nil
	}
}
