package table

// New nodes and leaves are made in plaintext, a subtree at a time, and then encrypted,
// sealed and staged in the background while the next subtree is made.

import (
	"context"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

const (
	// batchBytes is the cells that are sealed as one piece of work: enough to fill the
	// kernel's lanes, and soon enough done to notice a cancel.
	batchBytes = 512 << 10
	batchNodes = 64
	// entryBytes is about the memory that a point takes while its subtree is made.
	entryBytes = 144
)

// An edit is a version in the making.
type edit struct {
	*Version
	w         *Writer
	allowance int64 // of memory, for the rows of one subtree
	memo      Memo  // may be nil

	// Of the subtree being made:
	fragments []fragment
	newNodes  map[*layout.Node]bool
	dirty     map[layout.ID]*index.Leaf // the leaves to encrypt, by the IDs that they have for now

	batch   batch
	workers *errgroup.Group
	cores   chan struct{}
}

// A batch is nodes and leaves that have their IDs, and are still in plaintext.
type batch struct {
	nodes   []layout.ID
	routers []index.Router

	leaves    []layout.Leaf
	plain     []*index.Leaf
	fragments [][]fragment // that each leaf's entries refer to
	buckets   int
}

// edit returns a draft of v with the tree that f makes.
func (w *Writer) edit(ctx context.Context, v Version, f func(context.Context, *edit) (*layout.Node, error)) (*Version, error) {
	v.ID = layout.ID{}
	e := &edit{
		Version: &v, w: w, newNodes: map[*layout.Node]bool{}, dirty: map[layout.ID]*index.Leaf{},
		cores: make(chan struct{}, runtime.GOMAXPROCS(0)+1), // one of them waits for the DSP
	}
	var giveBack func()
	e.allowance, giveBack = w.pool.Borrow()
	defer giveBack()
	e.workers, ctx = errgroup.WithContext(ctx)
	e.workers.SetLimit(1 + max(2, int(e.allowance/(2*batchBytes))))
	var root *layout.Node
	e.workers.Go(func() (err error) {
		switch root, err = f(ctx, e); {
		case err != nil:
			return err
		case root.Height > layout.MaxHeight:
			return ErrTooLarge
		}
		return e.seal(ctx, e.batch)
	})
	if err := e.workers.Wait(); err != nil {
		return nil, err
	}
	v.Root = root
	return &v, nil
}

// weigh returns about the memory that it takes to place rows.
func (v *Version) weigh(rows rowset.Rows) int64 {
	return rows.Bytes + max(rows.Count, rows.Bytes/int64(v.CellSize-cellOverhead))*entryBytes
}

// appendEntries appends an entry for each fragment of a new row.
func (e *edit) appendEntries(entries []index.Entry, r Row, p index.Point) []index.Entry {
	for offset := 0; offset < len(r.Body); offset += e.CellSize - cellOverhead {
		entries = append(entries, index.Entry{Point: p, Ref: uint32(len(e.fragments))})
		e.fragments = append(e.fragments, fragment{r, int32(offset)})
	}
	return entries
}

// grow returns a subtree of new nodes and leaves for entries.
func (e *edit) grow(entries []index.Entry, share index.Share) *layout.Node {
	var ids []layout.ID
	var groups [][]index.Entry
	var nodeFor func(p *index.Partition) *layout.Node
	nodeFor = func(p *index.Partition) *layout.Node {
		n := &layout.Node{ID: layout.NewID(), Router: p.Router}
		for _, c := range p.Children {
			n.Children = append(n.Children, nodeFor(c))
		}
		for _, group := range p.Leaves {
			leaf := layout.Leaf{ID: layout.NewID(), Points: len(group)}
			n.Leaves, ids, groups = append(n.Leaves, leaf), append(ids, leaf.ID), append(groups, group)
		}
		e.newNodes[n] = true
		return n.Tally()
	}
	top := nodeFor(index.Split(entries, e.Params(), share))
	leaves := make([]*index.Leaf, len(groups))
	mont.Parallel(len(groups), func(i int) { leaves[i] = index.NewLeaf(groups[i], e.Params()) })
	for i, id := range ids {
		e.dirty[id] = leaves[i]
	}
	return top
}

// store hands on all that is new in a subtree, which no version shares yet.
func (e *edit) store(ctx context.Context, top *layout.Node) error {
	defer func() { e.fragments = nil; clear(e.newNodes) }()
	for n := range top.Nodes() {
		if e.newNodes[n] {
			e.addNode(ctx, n)
		}
		for i, l := range n.Leaves {
			plain := e.dirty[l.ID]
			if plain == nil {
				continue
			}
			delete(e.dirty, l.ID)
			n.Leaves[i] = layout.Leaf{ID: layout.NewID(), Buckets: plain.Padded(), Points: plain.Len()}
			if plain.Padded() > 1<<index.BucketBits {
				return ErrTooLarge
			}
			if e.memo != nil {
				e.memo[l.ID] = n.Leaves[i]
			}
			b := &e.batch
			b.leaves, b.plain, b.fragments = append(b.leaves, n.Leaves[i]), append(b.plain, plain), append(b.fragments, e.fragments)
			if b.buckets += plain.Padded(); b.buckets*(e.CellsSize()+e.IndexSize()) >= batchBytes {
				e.dispatch(ctx)
			}
		}
	}
	tally(top)
	return ctx.Err()
}

// tally recounts a tree from its leaves.
func tally(n *layout.Node) {
	for _, c := range n.Children {
		tally(c)
	}
	n.Tally()
}

func (e *edit) addNode(ctx context.Context, n *layout.Node) {
	b := &e.batch
	if b.nodes, b.routers = append(b.nodes, n.ID), append(b.routers, n.Router); len(b.nodes) >= batchNodes {
		e.dispatch(ctx)
	}
}

// dispatch starts work on the batch. It waits while too many are in memory.
func (e *edit) dispatch(ctx context.Context) {
	b := e.batch
	e.batch = batch{}
	e.workers.Go(func() error { return e.seal(ctx, b) })
}

func (e *edit) seal(ctx context.Context, b batch) error {
	e.cores <- struct{}{}
	defer func() { <-e.cores }()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	for i, l := range b.plain {
		if err := e.checkRows(l, b.fragments[i]); err != nil {
			return err
		}
	}
	return e.w.Put(ctx, append(e.sealNodes(b), e.sealLeaves(b)...)...)
}

func (v *Version) sealNodes(b batch) (parts []layout.Part) {
	if len(b.nodes) == 0 {
		return nil
	}
	for i, biases := range v.EncryptRouters(b.routers) {
		id := b.nodes[i]
		parts = append(parts,
			layout.Part{Ref: layout.Ref{ID: id}, Data: layout.Wrap(biases)},
			layout.Part{Ref: layout.Ref{ID: id, Part: 1}, Data: layout.Wrap(v.sealer(seal.ForNode, id).Seal(nil, 0, nil, biases))})
	}
	return parts
}

func (v *Version) sealLeaves(b batch) (parts []layout.Part) {
	if len(b.leaves) == 0 {
		return nil
	}
	for i, encrypted := range v.EncryptLeaves(b.plain) {
		parts = append(parts, v.sealLeaf(b.leaves[i], b.plain[i], encrypted, b.fragments[i])...)
	}
	return parts
}
