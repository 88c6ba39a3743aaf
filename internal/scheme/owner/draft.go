package owner

import (
	"context"
	"maps"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A write of more than maxRedone changes takes long to route again. If it has lost the
// swap maxLosses times, it builds the table anew, and then has only to catch up.
const (
	maxRedone = 1 << 14
	maxLosses = 8
)

// A draftKind says why a commit has to do with a table.
type draftKind int

const (
	forWrites   draftKind = iota // its Change, which makes a new generation
	forLocks                     // its Change, which only locks rows
	forCounters                  // raises alone
	forRebuild                   // new trees, with the same rows
)

// A draft is a table's next version.
type draft struct {
	Change
	owner  *Owner
	writer *table.Writer
	kind   draftKind
	raises map[string]int64

	// base is nil for a new table, and next for a dropped one. They are equal if there
	// is nothing to write.
	base, next     *table.Table
	added, retired []layout.ID
	finished       bool // next follows base

	trees []*table.Version // base's with the changes
	// kept says that trees were built whole, and catch up when the base moves. Updated
	// ones cannot: they share objects with a base that has retired some.
	kept    bool
	memo    table.Memo
	updates int

	blocks *oblivious.Draft // in place of the trees
}

// follow makes d.next follow the table's version in a snapshot, doing again only what
// a moved base has spoilt.
func (d *draft) follow(ctx context.Context, snap *Snapshot) (err error) {
	var base *table.Table
	if !d.Created && (d.kind != forCounters || snap.Find(d.ID) >= 0) {
		if base, err = snap.Table(ctx, d.ID); err != nil {
			return err
		}
	}
	if d.finished && (base == nil && d.base == nil || base != nil && base.Version == d.base.Version) {
		return nil
	}
	next, err := d.advance(ctx, base)
	if err != nil {
		return d.owner.explain(ctx, &d.Change, base, err)
	}
	d.base, d.next, d.finished = base, next, true
	if next != base {
		d.added, d.retired = table.Diff(base, next)
	}
	return nil
}

// advance returns the version to put in base's place.
func (d *draft) advance(ctx context.Context, base *table.Table) (*table.Table, error) {
	if d.Dropped || base == nil && !d.Created {
		return nil, nil
	}
	next := table.Table{ID: d.ID}
	if base != nil {
		next = *base
	}
	raised := d.raise(&next)
	if base != nil && (d.kind == forWrites || d.kind == forLocks) {
		if err := d.follows(base); err != nil {
			return nil, err
		}
		locks := d.Writes.Locks()
		if base.Oblivious && d.kind == forWrites && !d.Replaces() {
			locks = rowset.Rows{} // they are found together with the write's own rows
		}
		if err := d.owner.holds(ctx, base, locks); err != nil {
			return nil, err
		}
	}
	switch {
	case d.kind == forRebuild && d.overtaken(base), !raised && (d.kind == forLocks || d.kind == forCounters):
		return base, nil
	case d.kind == forWrites:
		if next.Meta, next.Schema = d.Now.Meta, d.Now.Schema; base != nil {
			next.Generation++
		}
		if d.Reshaped {
			next.Reshapes++
		}
		fallthrough
	case d.kind == forRebuild:
		if err := d.makeRows(ctx, base, &next); err != nil {
			return nil, err
		}
	}
	return d.writer.Finish(ctx, next)
}

// raise raises t's counters, and reports whether any has changed.
func (d *draft) raise(t *table.Table) (raised bool) {
	counters := map[string]int64{}
	maps.Copy(counters, t.Counters)
	for name, value := range d.raises {
		if old, ok := counters[name]; !ok || value > old {
			counters[name], raised = value, true
		}
	}
	t.Counters = counters
	return raised
}

// overtaken reports whether the table has been built anew since a rebuild began, and
// so from newer rows.
func (d *draft) overtaken(base *table.Table) bool {
	return base.Reshapes != d.Reshapes || !base.SameBuild(d.base) && base.Key == d.owner.Ring[0]
}

// makeRows gives next base's rows with the changes, in the form of its kind.
func (d *draft) makeRows(ctx context.Context, base, next *table.Table) (err error) {
	switch next.Trees, next.Blocks = nil, nil; {
	case !next.Oblivious:
		err = d.makeTrees(ctx, base)
		next.Trees = d.trees
	case d.Replaces():
		next.Blocks, next.Key, err = d.oblivious().Replace(ctx)
	default:
		next.Blocks, next.Key, err = d.oblivious().Follow(ctx, base)
	}
	return err
}

func (d *draft) oblivious() *oblivious.Draft {
	if d.blocks == nil {
		d.blocks = &oblivious.Draft{
			Host: d.owner.Oblivious, Writer: d.writer, Key: d.owner.Ring[0], Table: d.ID, Schema: d.Now.Schema,
			Writes: d.Writes, Proof: d.proof,
			Begin: func(phase string, rows int64) (func(int64), func()) {
				task := d.owner.begin(d.Now.Name, phase, rows)
				return task.add, task.end
			},
		}
	}
	return d.blocks
}

// makeTrees sets d.trees to base's with the changes.
func (d *draft) makeTrees(ctx context.Context, base *table.Table) (err error) {
	changes := d.Writes.Changes()
	switch {
	case d.kept && (d.Replaces() || base.Trees[0].ID == d.base.Trees[0].ID):
	case d.kept:
		d.trees, err = d.catchUp(ctx, d.base, base)
	case d.Replaces():
		d.kept = true
		d.trees, err = d.build(ctx, d.Now.Schema, changes.Inserts)
	case changes.Count() == 0:
		d.trees = base.Trees
	case base.WorthRebuilding(changes.Count()), changes.Count() > maxRedone && d.updates >= maxLosses:
		d.kept = true
		d.trees, err = d.rebuild(ctx, base)
	default:
		if d.updates++; d.memo == nil {
			d.memo = table.Memo{}
		}
		d.trees, err = d.update(ctx, base.Trees, changes, d.memo)
	}
	return err
}

// build returns each of a schema's indexes, with these rows.
func (d *draft) build(ctx context.Context, s table.Schema, rows rowset.Rows) (trees []*table.Version, _ error) {
	task := d.owner.begin(d.Now.Name, "building", rows.Count*int64(len(s.Stored())))
	defer task.end()
	d.writer.Report = task.add
	for _, x := range s.Stored() {
		v, err := d.writer.Build(ctx, d.owner.Ring[0], d.ID, s, x, rows)
		if err != nil {
			return nil, err
		}
		trees = append(trees, v)
	}
	return trees, nil
}

func (d *draft) update(ctx context.Context, before []*table.Version, changes table.Changes, memo table.Memo) (trees []*table.Version, _ error) {
	task := d.owner.begin(d.Now.Name, "writing", changes.Count()*int64(len(before)))
	defer task.end()
	d.writer.Report = task.add
	for _, v := range before {
		v, err := d.writer.Update(ctx, v, changes, memo)
		if err != nil {
			return nil, err
		}
		trees = append(trees, v)
	}
	return trees, nil
}

// rebuild returns t's indexes, with the changes, built afresh under the current key.
func (d *draft) rebuild(ctx context.Context, t *table.Table) ([]*table.Version, error) {
	arena := d.owner.Pool.NewArena()
	defer arena.Release()
	task := d.owner.begin(d.Now.Name, "reading", t.Rows())
	var kept rowset.Log
	v := t.Trees[0]
	err := v.EachRow(ctx, d.owner.DSP, v.Root.AllLeaves(), func(r table.Row) error {
		task.add(1)
		if gone, err := d.Writes.Deleted(r.ID); gone || err != nil {
			return err
		}
		return kept.Add(arena, r)
	})
	task.end()
	switch {
	case err != nil:
		return nil, err
	case kept.Len() != t.Rows()-d.Writes.Deletes().Count:
		return nil, table.ErrRowGone
	}
	return d.build(ctx, t.Schema, kept.Rows().Then(d.Writes.Inserts()))
}

// catchUp returns d.trees, which were made from one version, with all that has been
// written between that and a later one. It reads only the leaves that differ.
func (d *draft) catchUp(ctx context.Context, from, to *table.Table) ([]*table.Version, error) {
	arena := d.owner.Pool.NewArena()
	defer arena.Release()
	var rows, only [2]rowset.Log // before, and after
	var ids [2]rowset.IDs
	versions := [2]*table.Version{from.Trees[0], to.Trees[0]}
	for i, v := range versions {
		err := v.EachRow(ctx, d.owner.DSP, v.LeavesNotIn(versions[1-i]), func(r table.Row) error { return rows[i].Add(arena, r) })
		if err == nil {
			ids[i], err = ids[i].With(ctx, arena, rows[i].Rows())
		}
		if err != nil {
			return nil, err
		}
	}
	for i := range versions {
		err := rows[i].Rows().Without(ids[1-i].Has).Each(ctx, func(r table.Row) error { return only[i].Add(arena, r) })
		if err != nil {
			return nil, err
		}
	}
	return d.update(ctx, d.trees, table.Changes{Deletes: only[0].Rows(), Inserts: only[1].Rows()}, nil)
}
