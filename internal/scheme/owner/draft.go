package owner

import (
	"context"
	"maps"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A draftKind says why a commit has to do with a table.
type draftKind int

const (
	forWrites     draftKind = iota // its Change, which makes a new generation
	forLocks                       // its Change, which only locks rows
	forCounters                    // raises alone
	forRebuild                     // new trees, with the same rows
	forStatistics                  // new statistics alone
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

	statistics     []byte
	statisticsSize int

	// built has, for each of Now's stored indexes, its tree if that was built whole from
	// builtFrom with the changes, or else nil. Built trees catch up when the base moves.
	// Updated trees cannot: they share objects with a base that has retired some.
	built     []*table.Version
	builtFrom *table.Table
	// staleKeys says that KeysOf disagrees with a stored key, so that no tree can be kept.
	staleKeys bool
	memos     []table.Memo // one for each tree
	updates   int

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
	if d.Dropped && d.CheckedDrop {
		return nil, d.follows(base)
	}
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
	case d.kind == forStatistics:
		var err error
		if next.Statistics, err = d.writer.PutStatistics(ctx, base, d.statistics, d.statisticsSize); err != nil {
			return nil, err
		}
	case d.kind == forWrites:
		if d.Replaces() {
			next.Statistics = nil
		}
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
		next.Trees, err = d.makeTrees(ctx, base)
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
		if d.reindexes() {
			d.blocks.Rekey = d.rekeyer(d.Was.Keys)
		}
	}
	return d.blocks
}
