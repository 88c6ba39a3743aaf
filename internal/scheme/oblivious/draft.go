package oblivious

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/scheme/writeset"
)

// overfull is how many times its capacity a log may reach while a rebuild is awaited.
// A write that would pass that rebuilds the table itself.
const overfull = 4

// A Draft is the next version of an oblivious table, for one commit.
type Draft struct {
	*Host
	Writer *table.Writer
	Key    *table.Key // to build under
	Table  layout.ID
	Schema table.Schema
	// Begin reports work on so many rows.
	Begin func(phase string, rows int64) (done func(rows int64), end func())

	Writes writeset.Set // a rebuild has none
	Proof  Proof
	// Rekey is set if Schema has other keys or indexes than the stored table. It gives a
	// stored row the keys of Schema.
	Rekey func(table.Row) (table.Row, error)

	// checked is the last version that the writes were held against. They are then in
	// record, or in built with the first records of its log.
	checked  *layout.Oblivious
	record   []layout.Blocks
	built    *layout.Build
	absorbed int
}

// Replace returns a table of just the inserted rows, and its key.
func (d *Draft) Replace(ctx context.Context) (_ *layout.Oblivious, _ *table.Key, err error) {
	if d.built == nil {
		d.built, err = d.build(ctx, d.Writes.Inserts())
	}
	return &layout.Oblivious{Rows: d.Writes.Inserts().Count, Build: d.built}, d.Key, err
}

// Follow returns base with the writes, and its key. Called again with a later version of
// one build, it reads only what the log has gained.
func (d *Draft) Follow(ctx context.Context, base *table.Table) (_ *layout.Oblivious, _ *table.Key, err error) {
	from, claim := base.Blocks, claimOf(d.Writes)
	size := int64(recordBlocks(d.Writes.Changes())) * layout.RecordBlockSize
	switch {
	case d.Rekey != nil:
		// The log's rows have the old keys, so a build cannot go on from its later records.
		if d.checked == nil || !d.checked.Build.Same(from.Build) || len(from.Log) != d.absorbed {
			err = d.Rebuild(ctx, base)
		}
	case d.checked != nil && d.checked.Build.Same(from.Build):
		err = d.recheck(ctx, base, len(d.checked.Log), claim)
	case d.Writes.Changes().Count() == 0 && d.built == nil:
		if d.Writes.Locks().Count > 0 {
			err = d.Check(ctx, base, claim)
		}
	case d.Writes.Changes().Count() == 0, size > from.Capacity(), from.LogBytes()+size > overfull*from.Capacity():
		err = d.Rebuild(ctx, base)
	default:
		if p := d.Proof; p.against != nil && p.against.Build.Same(from.Build) && p.bytes == d.Writes.Bytes() {
			err = d.recheck(ctx, base, len(p.against.Log), claim)
		} else {
			err = d.Check(ctx, base, claim)
		}
		if d.built = nil; err == nil {
			err = d.writeRecord(ctx, base)
		}
	}
	if err != nil {
		return nil, nil, err
	}
	d.checked = from
	next := &layout.Oblivious{Rows: from.Rows + d.Writes.Inserts().Count - d.Writes.Deletes().Count}
	if d.built == nil {
		next.Build, next.Log = from.Build, slices.Concat(from.Log, d.record)
		return next, base.Key, nil
	}
	next.Build = d.built
	next.Log, err = d.carry(ctx, base, from.Log[d.absorbed:])
	return next, d.Key, err
}

func (d *Draft) writeRecord(ctx context.Context, base *table.Table) error {
	indexes, err := d.Indexes(ctx, base)
	if err != nil {
		return err
	}
	for _, x := range searched(indexes) {
		keys := keySet{}
		if err := d.Writes.Inserts().Each(ctx, func(r table.Row) error { return keys.add(x, r) }); err != nil {
			return err
		}
	}
	contents, err := marshalRecord(ctx, d.Writes.Changes())
	if err != nil {
		return err
	}
	record, err := d.put(ctx, base.Key, recordBlocks(d.Writes.Changes()), contents)
	d.record = []layout.Blocks{record}
	return err
}

func (d *Draft) put(ctx context.Context, key *table.Key, blocks int, record []byte) (layout.Blocks, error) {
	out := newBlockWriter(d.Writer, key, d.Table, blocks, layout.RecordBlockSize)
	if err := out.write(ctx, record); err != nil {
		return out.Blocks, err
	}
	return out.Blocks, out.close(ctx)
}

// carry returns records of base's log for a new build, under its key.
func (d *Draft) carry(ctx context.Context, base *table.Table, records []layout.Blocks) ([]layout.Blocks, error) {
	if records = slices.Clone(records); base.Key == d.Key {
		return records, nil
	}
	contents, err := d.readAll(ctx, base, records)
	for i := 0; i < len(records) && err == nil; i++ {
		records[i], err = d.put(ctx, d.Key, records[i].Count, contents[i])
	}
	return records, err
}

// Rebuild builds base afresh, with its log and the writes, for Follow to go on from.
func (d *Draft) Rebuild(ctx context.Context, base *table.Table) error {
	arena := d.Pool.NewArena()
	defer arena.Release()
	locked, err := rowset.IDs{}.With(ctx, arena, d.Writes.Locks())
	if err != nil {
		return err
	}
	var kept, found rowset.Log
	report, end := d.Begin("reading", base.Rows())
	err = d.eachRow(ctx, base, func(r table.Row) error {
		report(1)
		is, err := locked.Has(r.ID)
		if is {
			err = found.Add(arena, table.Row{ID: r.ID})
		}
		if err != nil {
			return err
		}
		if gone, err := d.Writes.Deleted(r.ID); gone || err != nil {
			return err
		}
		if d.Rekey != nil {
			if r, err = d.Rekey(r); err != nil {
				return err
			}
		}
		return kept.Add(arena, r)
	})
	if end(); err != nil {
		return err
	}
	if kept.Len() != base.Rows()-d.Writes.Deletes().Count {
		return table.ErrRowGone
	}
	if err := allFound(ctx, arena, d.Writes.Locks(), found); err != nil {
		return err
	}
	d.built, err = d.build(ctx, kept.Rows().Then(d.Writes.Inserts()))
	d.checked, d.absorbed = base.Blocks, len(base.Blocks.Log)
	return err
}

// eachRow visits all of t's rows.
func (h *Host) eachRow(ctx context.Context, t *table.Table, visit func(table.Row) error) error {
	indexes, err := h.Indexes(ctx, t)
	if err != nil {
		return err
	}
	log, err := h.readLog(ctx, t, t.Blocks.Log)
	if err != nil {
		return err
	}
	each := func(rows []table.Row) (err error) {
		for i := 0; i < len(rows) && err == nil; i++ {
			err = visit(rows[i])
		}
		return err
	}
	if err := h.eachStored(ctx, t, indexes[0], nil, func(rows []table.Row) error { return each(log.without(rows)) }); err != nil {
		return err
	}
	return each(log.inserted)
}
