package slrq

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/scheme/writeset"
)

// Rows is a read's result, as a stream: the clouds work only a little ahead of
// the reader. It keeps the snapshot and the writes that its transaction had when
// it was made, even after that has ended. It is not safe for concurrent use.
type Rows struct {
	client  *Client
	ctx     context.Context
	cancel  context.CancelFunc
	cleanup []func()

	stored  *table.Table
	keys    int // of the table
	rowKeys int // of the rows in batch, which an index may store with fewer
	boxes   retrieve.Boxes
	plan    retrieve.Plan
	toEnd   bool // the clouds do not see an early stop
	sieve   *retrieve.Sieve
	writes  writeset.Set
	deletes bool            // of stored rows
	source  retrieve.Source // nil after its end
	own     retrieve.Source // of the transaction's inserts; nil after its end

	batch     []table.Row
	row       table.Row
	data      []byte
	keysOfRow int
	err       error
	closed    bool
	stopped   bool
	count     int
	cost      retrieve.Cost
}

// newRows returns the rows of a plan for t, which has so many keys. Closing them calls release.
func (c *Client) newRows(ctx context.Context, t *table.Table, keys int, boxes retrieve.Boxes, plan retrieve.Plan, release func()) *Rows {
	r := &Rows{client: c, stored: t, keys: keys, rowKeys: keys, boxes: boxes, plan: plan, cleanup: []func(){release}}
	if plan.Strategy != retrieve.None {
		r.rowKeys = plan.Index.Keys
	}
	r.sieve = retrieve.NewSieve(boxes, r.rowKeys)
	r.ctx, r.cancel = context.WithCancel(ctx)
	return r
}

// overlay lays a transaction's writes over the stored rows.
func (r *Rows) overlay(writes writeset.Set) {
	r.writes, r.deletes, r.own = writes, writes.Deletes().Count > 0, writes.Inserts().Open()
}

// start asks the clouds and returns r, or else closes r.
func (r *Rows) start(snap *owner.Snapshot, s Search) (*Rows, error) {
	if err := r.ask(snap, s); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// ask starts the clouds' work. The snapshot is held for as long as that goes on.
func (r *Rows) ask(snap *owner.Snapshot, s Search) (err error) {
	c, p := r.client, r.plan
	if p.Strategy == retrieve.None {
		return nil
	}
	if p.Index.Blocks != nil {
		result, err := r.plan.Privately(r.ctx, c.owner.Oblivious, r.stored, &r.cost)
		if err != nil {
			return c.owner.WhyGone(r.ctx, r.stored, err)
		}
		r.source, r.cleanup = result.Next, append(r.cleanup, result.Close)
		return nil
	}
	if p.Strategy != retrieve.ByIndex {
		snap.Retain()
		r.toEnd = s.Strategy == ByScan
		r.source = c.clouds.Fetch(r.ctx, p.Index.SLS, p.Runs, r.toEnd, &r.cost, snap.Release)
		return nil
	}
	select {
	case c.searches <- struct{}{}:
		r.cleanup = append(r.cleanup, func() { <-c.searches })
	case <-r.ctx.Done():
		return r.ctx.Err()
	}
	r.source, err = c.clouds.Search(r.ctx, p.Index.SLS, p.Codes, p.Small || s.Limit == 0, &r.cost)
	return err
}

// Next moves to the next row. At the end, or on an error, it closes the Rows and
// returns false; check [Rows.Err] before trusting the result to be whole.
func (r *Rows) Next() bool {
	for !r.closed {
		for i, row := range r.batch {
			data, in, err := r.sieve.Pass(row)
			if in && r.deletes {
				var gone bool
				gone, err = r.writes.Deleted(row.ID)
				in = !gone
			}
			if err != nil {
				r.fail(err)
				return false
			}
			if in {
				r.batch, r.row, r.data, r.keysOfRow = r.batch[i+1:], row, data, r.rowKeys
				r.count++
				return true
			}
		}
		r.refill()
	}
	return false
}

func (r *Rows) refill() {
	var err error
	switch {
	case r.source != nil:
		if r.batch, err = r.source(); errors.Is(err, io.EOF) {
			r.source = nil
		} else if err = cmp.Or(err, r.ctx.Err()); err != nil {
			r.fail(r.client.owner.WhyGone(r.ctx, r.stored, err))
		}
	case r.own != nil:
		if r.rowKeys != r.keys {
			r.rowKeys, r.sieve = r.keys, retrieve.NewSieve(r.boxes, r.keys)
		}
		if r.batch, err = r.own(); errors.Is(err, io.EOF) {
			r.own = nil
		} else if err = cmp.Or(err, r.ctx.Err()); err != nil {
			r.fail(err)
		}
	default:
		r.Close()
	}
}

func (r *Rows) fail(err error) {
	r.err, r.source = err, nil
	r.Close()
}

// Row returns the row that Next moved to. The caller may keep it.
func (r *Rows) Row() Row {
	if r.count == 0 {
		return Row{}
	}
	return toRow(table.Row{ID: r.row.ID, Body: bytes.Clone(r.row.Body)}, r.keysOfRow, r.keys)
}

// Data returns that row's Data without copying it. It is valid until Next, and
// must not be changed.
func (r *Rows) Data() []byte { return r.data }

// Err returns the error that ended the rows early, if any.
func (r *Rows) Err() error { return r.err }

// Close stops both clouds' work, but for a chosen [ByScan]. It may be called more
// than once.
func (r *Rows) Close() {
	if r.closed {
		return
	}
	r.closed, r.stopped = true, r.source != nil
	r.cancel()
	for _, f := range r.cleanup {
		f()
	}
	r.source, r.batch, r.own = nil, nil, nil
}
