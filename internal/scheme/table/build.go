package table

import (
	"context"
	"math/rand/v2"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
)

const (
	// samplesPerPart places the cuts between the parts of a build to about 1%.
	samplesPerPart = 8192
	// minSamples is the fewest points that a router is chosen from.
	minSamples = 512
)

// Build is the paper's BuildIndex: it returns a draft of one of a table's indexes,
// with these rows.
func (w *Writer) Build(ctx context.Context, key *Key, table layout.ID, s Schema, x Index, rows rowset.Rows) (*Version, error) {
	p := s.Params(key, x)
	v := Version{
		Shape: protocol.Shape{Sizes: layout.Sizes{Dims: p.Dims, BucketSize: p.BucketSize}, Key: key.Public},
		Table: table, Index: x, Keys: s.Keys, LeafSize: p.LeafSize, Rows: rows.Count, builtRows: rows.Count, owner: key,
	}
	ranks, err := v.fit(ctx, rows)
	if err == nil {
		err = w.Put(ctx, ranks)
	}
	if err != nil {
		return nil, err
	}
	v.dummy = v.EncryptDummy()
	draft, err := w.edit(ctx, v, func(ctx context.Context, e *edit) (*layout.Node, error) { return e.build(ctx, rows, index.Share{}) })
	if err == nil {
		draft.builtHeight = draft.Root.Height
	}
	return draft, err
}

// build stores a subtree of rows. If they do not fit in memory, its top is chosen from
// a sample, the rows are dealt out below that, and each part is built in turn.
func (e *edit) build(ctx context.Context, rows rowset.Rows, share index.Share) (*layout.Node, error) {
	if weight := e.weigh(rows); weight > e.allowance {
		size := max(2*minSamples, min(samplesPerPart*(1+weight/e.allowance), e.allowance/entryBytes))
		sample, total, err := e.sample(ctx, rows, size)
		if err != nil {
			return nil, err
		}
		most := max(minSamples, int(int64(len(sample))*e.allowance/weight))
		if outline := index.Sketch(sample, total, most, e.Params(), share); outline.Children != nil {
			return e.buildParts(ctx, rows, outline)
		}
	}
	entries := make([]index.Entry, 0, rows.Count)
	e.fragments = make([]fragment, 0, rows.Count)
	err := rows.Each(ctx, func(r Row) error {
		entries = e.appendEntries(entries, r, e.Point(r))
		return nil
	})
	if err != nil {
		return nil, err
	}
	defer e.w.Report(rows.Count)
	top := e.grow(entries, share)
	return top, e.store(ctx, top)
}

// sample returns about so many of the rows' points, and the number of them all. It
// takes one at random from each stretch, which rows that repeat a pattern cannot skew.
func (e *edit) sample(ctx context.Context, rows rowset.Rows, size int64) (sample []index.Entry, total int, err error) {
	room := e.CellSize - cellOverhead
	stretch := int(max(1, max(rows.Count, rows.Bytes/int64(room))/size))
	next := rand.N(stretch)
	err = rows.Each(ctx, func(r Row) error {
		for total += (len(r.Body) + room - 1) / room; next < total; next = len(sample)*stretch + rand.N(stretch) {
			sample = append(sample, index.Entry{Point: e.Point(r)})
		}
		return nil
	})
	return sample, total, err
}

func (e *edit) buildParts(ctx context.Context, rows rowset.Rows, outline *index.Outline) (*layout.Node, error) {
	arena := e.w.pool.NewArena()
	defer arena.Release()
	parts := map[*index.Outline]*rowset.Log{}
	err := rows.Each(ctx, func(r Row) error {
		o := outline.Route(e.Point(r))
		part := parts[o]
		if part == nil {
			part = &rowset.Log{}
			parts[o] = part
		}
		return part.Add(arena, r)
	})
	if err != nil {
		return nil, err
	}
	var fill func(o *index.Outline) (*layout.Node, error)
	fill = func(o *index.Outline) (*layout.Node, error) {
		if o.Children == nil {
			rows := parts[o].Rows() // it has those of the sample, at least
			delete(parts, o)
			return e.build(ctx, rows, o.Share)
		}
		n := &layout.Node{ID: layout.NewID(), Router: o.Router}
		e.addNode(ctx, n)
		for _, c := range o.Children {
			child, err := fill(c)
			if err != nil {
				return nil, err
			}
			n.Children = append(n.Children, child)
		}
		return n.Tally(), nil
	}
	return fill(outline)
}
