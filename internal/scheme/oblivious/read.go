package oblivious

import (
	"cmp"
	"context"
	"errors"
	"hash"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// batchRows is about how many rows are given out at a time.
const batchRows = 2048

// A Run is the bytes of some whole leaves, by their offsets among an index's rows.
type Run = protocol.Range

// blocksOf returns the blocks that rising runs touch, or the first most of them.
func (x *Index) blocksOf(runs []Run, most int) (blocks []int) {
	payload, next := payloadOf(x.stored.Rows.Size), 0
	for _, r := range runs {
		for next = max(next, r.From/payload); r.Len() > 0 && next*payload < r.To && len(blocks) < most; next++ {
			blocks = append(blocks, next)
		}
	}
	return blocks
}

// Class returns the size class that retrieves rising runs, or pir.Scan.
func (x *Index) Class(runs []Run) pir.Class {
	return pir.Choose(x.Shape(), x.blocksOf(runs, pir.Classes.Slots()+1))
}

// A Result is the rows of some leaves that the log has not deleted, and then all that
// it has inserted. It needs the clouds no more. Its user must call Close.
type Result struct {
	// NoRoom says that a cloud could not hold the blocks, and so they were scanned.
	NoRoom bool

	class   pir.Class
	log     *overlay
	runs    []Run
	payload int
	block   func(number int) ([]byte, error) // for numbers that do not fall
	arena   *spill.Arena
	parser  parser
	batch   []table.Row
	ended   bool
}

// Read gets rising runs of an index, in their Class or by pir.Scan, and the log.
func (h *Host) Read(ctx context.Context, t *table.Table, x *Index, runs []Run, class pir.Class) (*Result, error) {
	r := h.newResult(x, runs, class)
	// Neither is cut short by a failure of the other.
	var group errgroup.Group
	group.Go(func() (err error) {
		r.log, err = h.readLog(ctx, t, t.Blocks.Log)
		return err
	})
	if err := cmp.Or(h.obtain(ctx, t, x, r), group.Wait()); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (h *Host) newResult(x *Index, runs []Run, class pir.Class) *Result {
	return &Result{class: class, runs: slices.Clone(runs), payload: payloadOf(x.stored.Rows.Size), arena: h.Pool.NewArena()}
}

// obtain gets and verifies r's blocks.
func (h *Host) obtain(ctx context.Context, t *table.Table, x *Index, r *Result) error {
	if r.class != pir.Scan {
		err := h.retrieve(ctx, t, x, r)
		if r.NoRoom = errors.Is(err, pir.ErrNoRoom); !r.NoRoom {
			return err
		}
	}
	return h.scan(ctx, t, x, r)
}

func (h *Host) retrieve(ctx context.Context, t *table.Table, x *Index, r *Result) error {
	stored := x.stored.Rows
	q := pir.NewQuery(x.Shape(), r.class, x.blocksOf(r.runs, r.class.Slots()))
	answer, err := h.Clouds.Retrieve(ctx, stored.ID, pir.Name{Shape: x.Shape(), Digest: x.stored.Digest, Series: x.series}, q)
	if err != nil {
		return err
	}
	sealer, blocks := t.Key.BlockSealer(t.ID, stored.ID), make(map[int][]byte, len(q.Slots))
	for slot, number := range q.Slots { // the padding too
		blocks[number] = answer[slot*stored.Size:][:stored.Size]
		if sealer.Open(number, blocks[number], stored.Size) != nil {
			return corrupt("the seal on a retrieved block is broken: the DSP or the DAP answered wrongly")
		}
	}
	r.block = func(number int) ([]byte, error) { return blocks[number], nil }
	return nil
}

// scan downloads all blocks. It keeps them all, for the pace would show which were
// dropped.
func (h *Host) scan(ctx context.Context, t *table.Table, x *Index, r *Result) error {
	var kept spill.Log
	var starts []spill.Mark
	err := h.eachPart(ctx, t, []layout.Blocks{x.stored.Rows}, nil, func(_ int, blocks []byte) error {
		starts = append(starts, kept.End())
		return kept.Append(r.arena, blocks)
	})
	size := x.stored.Rows.Size
	perPart, first := layout.PartBytes/size, 0
	var parts [][]byte // from the first on
	r.block = func(number int) (_ []byte, err error) {
		if number/perPart >= first+len(parts) {
			first, parts = number/perPart, nil
			for reader := kept.Read(starts[first]); len(parts) == 0; {
				if parts, err = reader.Next(); err != nil {
					return nil, err
				}
			}
		}
		return parts[number/perPart-first][number%perPart*size:][:size], nil
	}
	return err
}

// Next returns the next batch of rows, which may be empty, or io.EOF. A batch lasts
// until the next call, and its bodies may be kept.
func (r *Result) Next() ([]table.Row, error) {
	if len(r.runs) == 0 {
		if r.ended {
			return nil, io.EOF
		}
		r.ended = true
		return r.log.inserted, nil
	}
	r.batch = r.batch[:0]
	for read := 0; len(r.runs) > 0 && len(r.batch) < batchRows && read < layout.PartBytes; read += r.payload {
		run := &r.runs[0]
		if run.Len() > 0 {
			block, err := r.block(run.From / r.payload)
			if err != nil {
				return nil, err
			}
			piece := block[run.From%r.payload : r.payload]
			piece = piece[:min(len(piece), run.Len())]
			if r.batch, err = r.parser.parse(r.batch, piece); err != nil {
				return nil, err
			}
			run.From += len(piece)
		}
		if run.Len() == 0 {
			if r.runs = r.runs[1:]; r.parser.done() != nil {
				return nil, errRow
			}
		}
	}
	return r.log.without(r.batch), nil
}

// EachByLeaf takes the place of Next for a result that has all of an index. It visits each
// row with the offset of its leaf: the stored rows in order, and then the log's.
func (r *Result) EachByLeaf(x *Index, visit func(leaf int, row table.Row) error) error {
	log := r.log
	r.log = &overlay{} // the deleted rows count for the offsets
	offset, first, end := 0, 0, 0
	for len(r.runs) > 0 {
		rows, err := r.Next()
		if err != nil {
			return err
		}
		for _, row := range rows {
			if offset >= end {
				leaf, at := x.Root.Locate(offset)
				first, end = offset-at, offset-at+leaf.Buckets
			}
			offset += sizeOf(row)
			if log.deleted[row.ID] {
				continue
			}
			if err := visit(first, row); err != nil {
				return err
			}
		}
	}
	for _, row := range log.inserted {
		_, first := x.Root.Route(x.Point(row))
		if err := visit(first, row); err != nil {
			return err
		}
	}
	return nil
}

// Close frees what the result holds.
func (r *Result) Close() { r.arena.Release() }

// eachStored visits all rows of an index as they come, for work that seeks none.
func (h *Host) eachStored(ctx context.Context, t *table.Table, x *Index, digest hash.Hash, visit func([]table.Row) error) error {
	var p parser
	var rows []table.Row
	size, left := x.stored.Rows.Size, x.Root.Buckets
	err := h.eachPart(ctx, t, []layout.Blocks{x.stored.Rows}, digest, func(_ int, blocks []byte) (err error) {
		for rows = rows[:0]; len(blocks) > 0 && err == nil; blocks = blocks[size:] {
			n := min(left, payloadOf(size))
			rows, err = p.parse(rows, blocks[:n])
			left -= n
		}
		if err != nil {
			return err
		}
		return visit(rows)
	})
	return cmp.Or(err, p.done())
}
