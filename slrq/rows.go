package slrq

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// MaxBoxes is the most boxes in a trapdoor. A query may have more: they are merged
// for the clouds, and the rows that this adds are dropped here.
const MaxBoxes = protocol.MaxBoxes

// Query returns exactly the rows whose keys lie in at least one of the boxes, each
// once and in no order. It runs SLRQ with both clouds, unless no box holds anything.
// ctx governs the whole life of the Rows.
func (tx *Tx) Query(ctx context.Context, name string, boxes ...Box) (*Rows, error) {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	var kept []Box
	for _, b := range boxes {
		if len(b) != v.now.RangeColumns {
			return nil, fmt.Errorf("%w: a box has %d ranges, and its table %d range columns", ErrInvalid, len(b), v.now.RangeColumns)
		}
		if !slices.ContainsFunc(b, Range.empty) {
			kept = append(kept, slices.Clone(b))
		}
	}
	r := tx.newRows(ctx, v, kept)
	if !v.replaces() && len(kept) > 0 {
		err = r.search(v.stored.Plan(toCodes(v.stored, kept)))
	}
	return r.started(err)
}

// Scan returns all rows, by streaming the sealed table from the DSP. That shows
// the clouds nothing of what is sought.
func (tx *Tx) Scan(ctx context.Context, name string) (*Rows, error) {
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	r := tx.newRows(ctx, v, []Box{make(Box, v.now.RangeColumns)})
	if r.stats.Scan = true; !v.replaces() {
		err = r.start(r.scan)
	}
	return r.started(err)
}

// toCodes takes boxes to rank space. The maps are monotone, so no row is lost.
func toCodes(v *table.Version, boxes []Box) []index.Box {
	out := make([]index.Box, len(boxes))
	for i, b := range boxes {
		out[i] = index.Everything(v.Dims)
		for a, r := range b {
			if out[i].Lo[a] = v.Code(a, r.min.enc); r.capped {
				out[i].Hi[a] = v.Code(a, r.max.enc)
			}
		}
	}
	return out
}

// Rows is a query's result, as a stream: the clouds work only a little ahead of
// the reader. It keeps the snapshot and the writes that its transaction had when
// it was made, even after that has ended. It is not safe for concurrent use.
type Rows struct {
	client  *Client
	ctx     context.Context
	cancel  context.CancelFunc
	cleanup []func()

	stored  *table.Version
	dims    int
	boxes   []Box
	deleted map[table.RowID]bool
	own     []table.Row // inserted by the transaction, and not yet returned
	source  source      // nil after its end

	batch  []table.Row
	row    Row
	err    error
	closed bool
	stats  Stats
	ranges []protocol.Range
}

// A source returns the next batch of stored rows, which may be empty, or io.EOF.
type source func() ([]table.Row, error)

func (tx *Tx) newRows(ctx context.Context, v view, boxes []Box) *Rows {
	r := &Rows{client: tx.client, stored: v.stored, dims: v.now.RangeColumns, boxes: boxes, deleted: table.IDs(v.deletes), own: v.inserts}
	r.ctx, r.cancel = context.WithCancel(ctx)
	snap := tx.snap
	r.client.use(snap, 1)
	r.cleanup = append(r.cleanup, func() { r.client.use(snap, -1) })
	r.client.mu.Lock()
	defer r.client.mu.Unlock()
	if _, seen := tx.read[v.id]; !seen && !v.replaces() {
		tx.read[v.id] = v.stored.Generation
	}
	return r
}

func (r *Rows) started(err error) (*Rows, error) {
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Next moves to the next row. At the end, or on an error, it closes the Rows and
// returns false; check [Rows.Err] before trusting the result to be whole.
func (r *Rows) Next() bool {
	for !r.closed {
		switch {
		case len(r.own) > 0:
			stored := r.own[0]
			if r.own = r.own[1:]; r.accept(stored) {
				r.row.Data = bytes.Clone(r.row.Data) // the transaction still needs its own
				return true
			}
		case len(r.batch) > 0:
			stored := r.batch[0]
			if r.batch = r.batch[1:]; r.accept(stored) {
				return true
			}
		case r.source != nil:
			var err error
			if r.batch, err = r.source(); err != nil {
				if r.batch, r.source = nil, nil; !errors.Is(err, io.EOF) {
					r.err = r.client.whyGone(r.ctx, entryOf(r.stored), err)
				}
			}
		default:
			r.Close()
		}
	}
	return false
}

func (r *Rows) accept(stored table.Row) bool {
	if r.deleted[stored.ID] {
		return false
	}
	r.row = toRow(stored, r.dims)
	if !slices.ContainsFunc(r.boxes, func(b Box) bool { return b.Contains(r.row.Keys) }) {
		return false
	}
	r.stats.Rows++
	return true
}

// Row returns the row that Next moved to. The caller may keep it.
func (r *Rows) Row() Row { return r.row }

// Err returns the error that ended the rows early, if any.
func (r *Rows) Err() error { return r.err }

// Close stops both clouds' work. It may be called more than once.
func (r *Rows) Close() {
	if r.closed {
		return
	}
	r.closed, r.stats.Stopped = true, r.source != nil
	r.cancel()
	for _, f := range r.cleanup {
		f()
	}
	r.source, r.batch, r.own = nil, nil, nil
}
