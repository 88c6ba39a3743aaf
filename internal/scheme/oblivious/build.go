package oblivious

import (
	"context"
	"math/rand/v2"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

const (
	// countBits is the precision of a count of blocks, which so has under 6.25% of padding.
	countBits = 5
	// entryBytes is about the memory that a row takes, beside its body, while it is placed.
	entryBytes = 144
	// samplesPerPart places the cuts between the parts of a build to about 1%.
	samplesPerPart = 8192
	minSamples     = 512
	// treeBytesPerBlock is about twice what a directory needs for the leaves of one block.
	treeBytesPerBlock = 48
)

// blockSizeFor weighs a query, which has a byte for each block, against an answer, and
// leaves room for a few rows in a block.
func blockSizeFor(bytes, rows int64) int {
	size := int64(layout.MinBlockSize)
	for size < pir.MaxBlockSize && (16*size*size < bytes || size*rows < 8*bytes) {
		size *= 2
	}
	return int(size)
}

// knotsFor keeps the rank maps to a small part of the blocks.
func knotsFor(rows layout.Blocks) int {
	knots := 16
	for knots < index.MaxKnots && int64(knots)*8192 < rows.Bytes() {
		knots *= 2
	}
	return knots
}

// build stores each of the schema's indexes, with these rows.
func (d *Draft) build(ctx context.Context, rows rowset.Rows) (*layout.Build, error) {
	var bytes int64
	if err := rows.Each(ctx, func(r table.Row) error { bytes += int64(sizeOf(r)); return nil }); err != nil {
		return nil, err
	}
	report, end := d.Begin("building", rows.Count*int64(len(d.Schema.Stored())))
	defer end()
	allowance, giveBack := d.Pool.Borrow()
	defer giveBack()

	size, built := blockSizeFor(bytes, rows.Count), &layout.Build{}
	var indexes []*Index
	for i, spec := range d.Schema.Stored() {
		out := newBlockWriter(d.Writer, d.Key, d.Table, blocksFor(bytes, size, countBits), size)
		b := &builder{Draft: d, x: newIndex(d.Key, d.Table, i, spec, out.Blocks), out: out, allowance: allowance, report: report}
		// A leaf is about a block.
		b.params = index.Params{Dims: len(b.x.Maps), LeafSize: max(4, int(int64(size)*rows.Count/max(bytes, 1)))}
		if err := b.run(ctx, rows); err != nil {
			return nil, err
		}
		indexes, built.Indexes = append(indexes, b.x), append(built.Indexes, b.x.stored)
	}
	built.Directories.Store(indexes)
	return built, nil
}

// A builder makes one index.
type builder struct {
	*Draft
	x         *Index
	params    index.Params
	out       *blockWriter
	allowance int64 // of memory, for the rows of one subtree
	report    func(rows int64)
	encoded   []byte
}

func (b *builder) run(ctx context.Context, rows rowset.Rows) (err error) {
	if err := b.fit(ctx, rows); err != nil {
		return err
	}
	if b.x.Root, err = b.subtree(ctx, rows, index.Share{}); err != nil {
		return err
	}
	if b.x.Root.Height > layout.MaxHeight {
		return table.ErrTooLarge
	}
	if err := b.out.close(ctx); err != nil {
		return err
	}
	b.out.digest.Sum(b.x.stored.Digest[:0])

	// The directory's size follows from that of the rows, and not from the columns or
	// their values. Only a very uneven tree can make it double.
	directory := b.x.marshal()
	room := index.MaxDims*(4+knotsFor(b.out.Blocks)*(1+index.MaxKnotSize)) + treeBytesPerBlock*b.out.Count
	for room < len(directory) {
		room *= 2
	}
	out := newBlockWriter(b.Writer, b.Key, b.Table, blocksFor(int64(room), b.out.Size, countBits), b.out.Size)
	b.x.stored.Directory = out.Blocks
	if err := out.write(ctx, directory); err != nil {
		return err
	}
	return out.close(ctx)
}

// sample visits about so many rows: one at random from each stretch, which rows that
// repeat a pattern cannot skew.
func sample(ctx context.Context, rows rowset.Rows, size int64, visit func(table.Row)) error {
	stretch := max(1, rows.Count/size)
	seen, next := int64(0), rand.N(stretch)
	return rows.Each(ctx, func(r table.Row) error {
		if seen == next {
			visit(r)
			next = (seen/stretch+1)*stretch + rand.N(stretch)
		}
		seen++
		return nil
	})
}

// fit gives the index its rank maps.
func (b *builder) fit(ctx context.Context, rows rowset.Rows) error {
	knots, values := knotsFor(b.out.Blocks), make([][]string, len(b.x.Maps))
	err := sample(ctx, rows, int64(32*knots), func(r table.Row) {
		for a := range values {
			if key := b.x.axisKey(r, a); len(key) > 0 {
				values[a] = append(values[a], string(key))
			}
		}
	})
	for a := range values {
		b.x.Maps[a] = index.NewRankMap(values[a], knots)
	}
	return err
}

// subtree writes rows in the order of a new subtree. If they do not fit in memory, its
// top is chosen from a sample, and each part below that is made in turn.
func (b *builder) subtree(ctx context.Context, rows rowset.Rows, share index.Share) (*layout.Node, error) {
	if weight := rows.Bytes + rows.Count*entryBytes; weight > b.allowance {
		var points []index.Entry
		size := max(2*minSamples, min(samplesPerPart*(1+weight/b.allowance), b.allowance/entryBytes))
		if err := sample(ctx, rows, size, func(r table.Row) { points = append(points, index.Entry{Point: b.x.Point(r)}) }); err != nil {
			return nil, err
		}
		most := max(1, int(int64(len(points))*b.allowance/weight))
		if outline := index.Sketch(points, int(rows.Count), most, b.params, share); outline.Children != nil {
			return b.inParts(ctx, rows, outline)
		}
	}
	held, entries := make([]table.Row, 0, rows.Count), make([]index.Entry, 0, rows.Count)
	err := rows.Each(ctx, func(r table.Row) error {
		held, entries = append(held, r), append(entries, index.Entry{Point: b.x.Point(r), Ref: uint32(len(held))})
		return nil
	})
	if err != nil {
		return nil, err
	}
	defer b.report(rows.Count)
	return b.write(ctx, index.Split(entries, b.params, share), held)
}

func (b *builder) inParts(ctx context.Context, rows rowset.Rows, outline *index.Outline) (*layout.Node, error) {
	arena := b.Pool.NewArena()
	defer arena.Release()
	parts := map[*index.Outline]*rowset.Log{}
	err := rows.Each(ctx, func(r table.Row) error {
		o := outline.Route(b.x.Point(r))
		if parts[o] == nil {
			parts[o] = &rowset.Log{}
		}
		return parts[o].Add(arena, r)
	})
	if err != nil {
		return nil, err
	}
	var fill func(*index.Outline) (*layout.Node, error)
	fill = func(o *index.Outline) (*layout.Node, error) {
		if o.Children == nil {
			rows := parts[o].Rows() // it has those of the sample, at least
			delete(parts, o)
			return b.subtree(ctx, rows, o.Share)
		}
		n := &layout.Node{Router: o.Router}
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

// write writes a partition of rows, leaf by leaf.
func (b *builder) write(ctx context.Context, p *index.Partition, rows []table.Row) (*layout.Node, error) {
	n := &layout.Node{Router: p.Router}
	for _, c := range p.Children {
		child, err := b.write(ctx, c, rows)
		if err != nil {
			return nil, err
		}
		n.Children = append(n.Children, child)
	}
	keys := keySet{}
	for _, entries := range p.Leaves {
		leaf := layout.Leaf{Points: len(entries)}
		for _, e := range entries {
			if err := keys.add(b.x, rows[e.Ref]); err != nil {
				return nil, err
			}
			b.encoded = appendRow(b.encoded[:0], rows[e.Ref])
			if err := b.out.write(ctx, b.encoded); err != nil {
				return nil, err
			}
			leaf.Buckets += len(b.encoded)
		}
		n.Leaves = append(n.Leaves, leaf)
	}
	return n.Tally(), ctx.Err()
}

// A keySet has the digests of some rows' keys in a unique index.
type keySet map[[32]byte]bool

// add fails with a *table.Duplicate if the set has the row's key.
func (s keySet) add(x *Index, r table.Row) error {
	sum, unique := x.Digest(x.salt, r)
	switch {
	case !unique:
	case s[sum]:
		return &table.Duplicate{Index: x.Name, Row: r}
	default:
		s[sum] = true
	}
	return nil
}
