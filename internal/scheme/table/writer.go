package table

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A Writer makes the versions of one commit. A small write stays in memory and
// goes with the commit; a large one is staged at the DSP as it is made. Nothing
// shows until the commit, and what is left out of it is reclaimed.
type Writer struct {
	store   Store
	pending []layout.Part
	size    int
	staged  map[layout.ID]bool
}

// NewWriter returns a writer to store.
func NewWriter(store Store) *Writer { return &Writer{store: store, staged: map[layout.ID]bool{}} }

// put takes all the parts of an object.
func (w *Writer) put(ctx context.Context, parts ...layout.Part) error {
	w.pending = append(w.pending, parts...)
	for _, p := range parts {
		w.size += len(p.Data)
	}
	if w.size < transferBytes {
		return nil
	}
	return w.flush(ctx)
}

func (w *Writer) holds(id layout.ID) bool {
	return slices.ContainsFunc(w.pending, func(p layout.Part) bool { return p.ID == id })
}

func (w *Writer) flush(ctx context.Context) error {
	for len(w.pending) > 0 {
		n := 0
		for size := 0; n < len(w.pending) && size < 2*transferBytes; n++ {
			size += len(w.pending[n].Data)
			w.staged[w.pending[n].ID] = true
		}
		if err := w.store.Stage(ctx, w.pending[:n]); err != nil {
			return err
		}
		w.pending = w.pending[n:]
	}
	w.pending, w.size = nil, 0
	return nil
}

// Finish gives a draft, which Build, Update or CatchUp made or which is an old
// version, a label and a manifest, and so makes it a new version.
func (w *Writer) Finish(ctx context.Context, draft *Version, label Label) (*Version, error) {
	v := *draft
	v.ID, v.Label = layout.NewID(), label
	data := v.marshal()
	v.size = len(data)
	return &v, w.put(ctx, layout.Part{Ref: layout.Ref{ID: v.ID}, Data: data})
}

// A Delta is what a commit does to the store's objects.
type Delta struct {
	Put           []layout.Part
	Adopt, Retire []layout.ID
}

// Replace adds to d the change from one version to another. Either may be nil.
func (w *Writer) Replace(d *Delta, from, to *Version) {
	added := map[layout.ID]bool{}
	for _, id := range to.Objects() {
		added[id] = true
	}
	for _, id := range from.Objects() {
		if !added[id] {
			d.Retire = append(d.Retire, id)
		}
		delete(added, id)
	}
	for id := range added {
		if w.staged[id] {
			d.Adopt = append(d.Adopt, id)
		}
	}
	for _, p := range w.pending {
		if added[p.ID] {
			d.Put = append(d.Put, p)
		}
	}
}

// An edit is a version in the making: a tree of its own, some of whose nodes and
// leaves are not stored yet.
type edit struct {
	*Version
	w         *Writer
	fragments []fragment
	newNodes  map[*layout.Node]bool
	// dirty has the leaves to encrypt, by the IDs that they have in the tree for now.
	dirty map[layout.ID]*index.Leaf
	memo  Memo
}

func (w *Writer) edit(v Version) *edit {
	return &edit{Version: &v, w: w, newNodes: map[*layout.Node]bool{}, dirty: map[layout.ID]*index.Leaf{}, memo: Memo{}}
}

// appendEntries appends an entry for each fragment of a new row.
func (e *edit) appendEntries(entries []index.Entry, r Row, p index.Point) []index.Entry {
	for offset := 0; offset < len(r.Body); offset += e.CellSize - cellOverhead {
		entries = append(entries, index.Entry{Point: p, Ref: uint32(len(e.fragments))})
		e.fragments = append(e.fragments, fragment{r, int32(offset)})
	}
	return entries
}

// grow turns a partition into new nodes and leaves.
func (e *edit) grow(p *index.Partition) *layout.Node {
	n := &layout.Node{ID: layout.NewID(), Router: p.Router}
	for _, c := range p.Children {
		n.Children = append(n.Children, e.grow(c))
	}
	for _, entries := range p.Leaves {
		leaf := layout.Leaf{ID: layout.NewID(), Points: len(entries)}
		n.Leaves, e.dirty[leaf.ID] = append(n.Leaves, leaf), index.NewLeaf(entries, e.Params())
	}
	e.newNodes[n] = true
	return n.Tally()
}

// store encrypts and seals all that is new, and returns the draft.
func (e *edit) store(ctx context.Context) (*Version, error) {
	const perBatch = 64 // enough to fill every core, and soon enough done to notice a cancel
	if tally(e.Root); e.Root.Height > layout.MaxHeight {
		return nil, ErrTooLarge
	}
	var nodes []*layout.Node
	var leaves []*layout.Leaf
	for n := range e.Root.Nodes() {
		if e.newNodes[n] {
			nodes = append(nodes, n)
		}
		for i, l := range n.Leaves {
			if e.dirty[l.ID] != nil {
				leaves = append(leaves, &n.Leaves[i])
			}
		}
	}
	for batch := range slices.Chunk(nodes, perBatch) {
		if err := e.storeNodes(ctx, batch); err != nil {
			return nil, err
		}
	}
	for batch := range slices.Chunk(leaves, perBatch) {
		if err := e.storeLeaves(ctx, batch); err != nil {
			return nil, err
		}
	}
	tally(e.Root)
	return e.Version, nil
}

func (e *edit) storeNodes(ctx context.Context, nodes []*layout.Node) error {
	routers := make([]index.Router, len(nodes))
	for i, n := range nodes {
		routers[i] = n.Router
	}
	for i, biases := range e.EncryptRouters(routers) {
		id := nodes[i].ID
		err := e.w.put(ctx,
			layout.Part{Ref: layout.Ref{ID: id}, Data: layout.Wrap(biases)},
			layout.Part{Ref: layout.Ref{ID: id, Part: 1}, Data: layout.Wrap(e.sealer(forNode, id).seal(nil, 0, nil, biases))})
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (e *edit) storeLeaves(ctx context.Context, leaves []*layout.Leaf) error {
	plain := make([]*index.Leaf, len(leaves))
	for i, l := range leaves {
		plain[i] = e.dirty[l.ID]
		delete(e.dirty, l.ID)
		stored := layout.Leaf{ID: layout.NewID(), Buckets: plain[i].Padded(), Points: plain[i].Len()}
		e.memo[l.ID], *l = stored, stored
		if l.Buckets > 1<<index.BucketBits {
			return ErrTooLarge
		}
	}
	for i, encrypted := range e.EncryptLeaves(plain) {
		if err := e.w.put(ctx, e.sealLeaf(*leaves[i], plain[i], encrypted, e.fragments)...); err != nil {
			return err
		}
	}
	return ctx.Err()
}
