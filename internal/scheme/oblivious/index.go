package oblivious

// A directory holds, for each axis, the rank map; then the tree's nodes, parents first,
// each with its axis and cuts and its leaves' sizes.

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// An Index is one of a table's indexes, without its rows. It does not change.
type Index struct {
	table.Index
	Maps []index.RankMap // by axis
	// Root counts bytes where an SLS-index counts buckets: a leaf's Buckets is the size
	// of its rows, and its first bucket their offset.
	Root *layout.Node

	stored layout.BlockIndex
	series [16]byte
	salt   [16]byte
}

func newIndex(key *table.Key, tableID layout.ID, number int, x table.Index, rows layout.Blocks) *Index {
	series := sha256.Sum256(append(tableID[:], byte(number)))
	return &Index{
		Index: x, Maps: make([]index.RankMap, max(1, min(len(x.Columns), index.MaxDims))),
		stored: layout.BlockIndex{Rows: rows}, series: [16]byte(series[:]), salt: key.Salt(tableID, rows.ID),
	}
}

// Shape returns the count and the size of the index's blocks.
func (x *Index) Shape() pir.Shape {
	return pir.Shape{Blocks: x.stored.Rows.Count, Size: x.stored.Rows.Size}
}

// axisKey returns a row's key on an axis. With no columns, the one axis is all NULL.
func (x *Index) axisKey(r table.Row, axis int) []byte {
	if len(x.Columns) == 0 {
		return nil
	}
	key := r.Key(x.Columns[axis])
	return key[:min(len(key), index.MaxKnotSize)]
}

// Point returns where a row lies. As in an SLS-index, its ID breaks ties, or in a unique
// index its whole key, so that two rows with one key meet in one leaf.
func (x *Index) Point(r table.Row) (p index.Point) {
	for a, m := range x.Maps {
		if p[a] = index.Null; len(x.axisKey(r, a)) > 0 {
			p[a] = m.Code(string(x.axisKey(r, a)))
		}
	}
	tie := binary.BigEndian.Uint32(r.ID[:])
	if sum, unique := x.Digest(x.salt, r); unique {
		tie = binary.BigEndian.Uint32(sum[:])
	}
	p[len(x.Maps)] = index.Code(tie >> (32 - index.CodeBits))
	return p
}

// Indexes returns a table's indexes. It reads all the directories, once for each build.
func (h *Host) Indexes(ctx context.Context, t *table.Table) ([]*Index, error) {
	if known, ok := t.Blocks.Build.Directories.Load().([]*Index); ok {
		return known, nil
	}
	indexes, err := h.readIndexes(ctx, t)
	if err == nil {
		t.Blocks.Build.Directories.Store(indexes)
	}
	return indexes, err
}

func (h *Host) readIndexes(ctx context.Context, t *table.Table) (indexes []*Index, _ error) {
	var objects []layout.Blocks
	for i, stored := range t.Blocks.Build.Indexes {
		x := newIndex(t.Key, t.ID, i, t.Stored()[i], stored.Rows)
		x.stored = stored
		indexes, objects = append(indexes, x), append(objects, stored.Directory)
	}
	directories, err := h.readAll(ctx, t, objects)
	for i := 0; i < len(indexes) && err == nil; i++ {
		err = indexes[i].parse(directories[i])
	}
	return indexes, err
}

func (x *Index) marshal() []byte {
	var w codec.Writer
	for _, m := range x.Maps {
		w.Int(len(m))
		for _, knot := range m {
			w.Byte(len(knot))
			w.Raw([]byte(knot))
		}
	}
	for n := range x.Root.Nodes() {
		w.Byte(n.Axis)
		w.Byte(len(n.Children))
		w.Byte(len(n.Leaves))
		for _, cut := range n.Cuts {
			w.Int(int(cut))
		}
		for _, l := range n.Leaves {
			w.Int64(int64(l.Buckets))
			w.Int(l.Points)
		}
	}
	return w
}

func (x *Index) parse(directory []byte) error {
	r := codec.NewReader(directory)
	for a := range x.Maps {
		knots := r.Int()
		r.Require(1 <= knots && knots <= index.MaxKnots)
		for i := 0; i < knots && r.OK(); i++ {
			knot := string(r.Raw(r.Byte()))
			r.Require(len(knot) <= index.MaxKnotSize && (i == 0 || knot > x.Maps[a][i-1]))
			x.Maps[a] = append(x.Maps[a], knot)
		}
	}
	if x.Root = x.readNode(r, 1); !r.OK() {
		return corrupt("malformed directory")
	}
	return nil
}

func (x *Index) readNode(r *codec.Reader, level int) *layout.Node {
	n := &layout.Node{Router: index.Router{Axis: r.Byte()}}
	children, leaves := r.Byte(), r.Byte()
	r.Require(level <= layout.MaxHeight && n.Axis <= len(x.Maps) && (children == 0) != (leaves == 0) && children+leaves <= index.Fanout)
	for i := range n.Cuts {
		n.Cuts[i] = index.Code(r.Int())
		r.Require((i+1 < children+leaves) == (n.Cuts[i] < index.NoCut))
	}
	r.Require(slices.IsSorted(n.Cuts[:]))
	room := x.stored.Rows.Count * payloadOf(x.stored.Rows.Size)
	for i := 0; i < leaves && r.OK(); i++ {
		l := layout.Leaf{Buckets: int(r.Int64()), Points: r.Int()}
		r.Require(0 <= l.Buckets && l.Buckets <= room)
		n.Leaves = append(n.Leaves, l)
	}
	for i := 0; i < children && r.OK(); i++ {
		n.Children = append(n.Children, x.readNode(r, level+1))
	}
	r.Require(n.Tally().Buckets <= room)
	return n
}
