package oblivious

// A record of the log is the count and the IDs of the rows that a commit deleted; then
// the size and the bytes of those that it inserted; then zeros, up to a power of two.

import (
	"cmp"
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// recordBlocks returns the padded size of the record of some changes.
func recordBlocks(ch table.Changes) int {
	bytes := 2*4 + ch.Deletes.Count*int64(idSize) + ch.Inserts.Count*int64(maxRowHeader) + ch.Inserts.Bytes
	return blocksFor(bytes, layout.RecordBlockSize, 1)
}

func marshalRecord(ctx context.Context, ch table.Changes) ([]byte, error) {
	var w codec.Writer
	var rows []byte
	w.Int(int(ch.Deletes.Count))
	err := cmp.Or(
		ch.Deletes.Each(ctx, func(r table.Row) error { w.Raw(r.ID[:]); return nil }),
		ch.Inserts.Each(ctx, func(r table.Row) error { rows = appendRow(rows, r); return nil }))
	w.Bytes(rows)
	return w, err
}

// An overlay is what some records of a log do, together.
type overlay struct {
	deleted  map[table.RowID]bool
	inserted []table.Row // in order, without those deleted later
}

func (o *overlay) add(record []byte) (err error) {
	r := codec.NewReader(record)
	for id := range slices.Chunk(r.Raw(r.Int()*idSize), idSize) {
		o.deleted[table.RowID(id)] = true
	}
	var p parser
	if o.inserted, err = p.parse(o.inserted, r.Bytes()); !r.OK() {
		return corrupt("malformed record of the log")
	}
	return cmp.Or(err, p.done())
}

// without removes the deleted rows from a batch.
func (o *overlay) without(rows []table.Row) []table.Row {
	if len(o.deleted) == 0 {
		return rows
	}
	return slices.DeleteFunc(rows, func(r table.Row) bool { return o.deleted[r.ID] })
}

// readLog reads records of t's log.
func (h *Host) readLog(ctx context.Context, t *table.Table, records []layout.Blocks) (*overlay, error) {
	o := &overlay{deleted: map[table.RowID]bool{}}
	contents, err := h.readAll(ctx, t, records)
	for i := 0; i < len(contents) && err == nil; i++ {
		err = o.add(contents[i])
	}
	o.inserted = o.without(o.inserted)
	return o, err
}
