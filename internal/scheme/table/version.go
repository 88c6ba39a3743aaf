package table

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

// A Version is one of a table's indexes at one commit, without its leaves. It does
// not change.
type Version struct {
	protocol.Shape
	// ID names its manifest. A draft has none yet.
	ID, Table layout.ID
	Index     Index
	Keys      int // in a row: the first so many of the table's
	Root      *layout.Node
	LeafSize  int
	Rows      int64

	// The drift since the last build: its rows and height, and rows written since.
	builtRows   int64
	builtHeight int
	changed     int64

	owner *Key
	dummy []byte
	ranks *ranks
	size  int // of the stored manifest
}

// Params returns the sizes that shape v.
func (v *Version) Params() index.Params {
	return index.Params{Dims: v.Dims, BucketSize: v.BucketSize, LeafSize: v.LeafSize}
}

func (v *Version) sealer(p seal.Purpose, object layout.ID) seal.Sealer {
	return v.owner.Sealer(p, v.Table, object)
}

// Size returns v's bytes at the DSP.
func (v *Version) Size() int64 {
	perNode, perLeaf := 2+v.Key.CiphertextSize()+tagSize, 1+v.ModelSize()+v.headerSize(0)
	perBucket := 1 + v.IndexSize() + v.CellsSize() + v.headerSize(1) - v.headerSize(0)
	return int64(v.size+v.ranks.size+v.Root.PageBytes) +
		int64(v.Root.NodeCount)*int64(perNode) + int64(v.Root.LeafCount)*int64(perLeaf) + int64(v.Root.Buckets)*int64(perBucket)
}

// finish returns a draft as a version, with its new pages and its manifest.
func (v Version) finish() (*Version, []layout.Part) {
	var parts []layout.Part
	v.ID, v.Root = layout.NewID(), v.paginate(v.Root, &parts)
	data := v.marshal()
	v.size = len(data)
	return &v, append(parts, layout.Part{Ref: layout.Ref{ID: v.ID}, Data: data})
}

// paginate returns n with a page for each subtree below it that should have one.
func (v *Version) paginate(n *layout.Node, parts *[]layout.Part) *layout.Node {
	if n.Height <= layout.PageLevels {
		return n
	}
	n = copyOf(n) // versions may share it
	for i, c := range n.Children {
		if c.Paged() {
			continue
		}
		if c = v.paginate(c, parts); c.Height%layout.PageLevels == 0 {
			id, public := layout.NewID(), c.AppendShape(nil)
			data := layout.Wrap(public, v.sealer(seal.ForPage, id).Seal(nil, 0, appendSecrets(nil, c), public))
			*parts = append(*parts, layout.Part{Ref: layout.Ref{ID: id}, Data: data})
			c = copyOf(c)
			c.Page = layout.Page{ID: id, Size: len(data)}
			c.Tally()
		}
		n.Children[i] = c
	}
	return n.Tally()
}

// copyOf returns a copy of n that may be changed, and so is not a stored page.
func copyOf(n *layout.Node) *layout.Node {
	c := *n
	c.Leaves, c.Children, c.Page = slices.Clone(n.Leaves), slices.Clone(n.Children), layout.Page{}
	return &c
}

// appendSecrets appends the sealed half of the nodes that are stored with top.
func appendSecrets(w codec.Writer, top *layout.Node) codec.Writer {
	for n := range top.Inline() {
		for _, cut := range n.Cuts {
			w.Int(int(cut))
		}
		for _, l := range n.Leaves {
			w.Int(l.Points)
		}
	}
	return w
}

func readSecrets(r *codec.Reader, top *layout.Node) error {
	for n := range top.Inline() {
		for i := range n.Cuts {
			n.Cuts[i] = index.Code(r.Int())
			r.Require((i+1 < n.Width()) == (n.Cuts[i] < index.NoCut) && (i == 0 || n.Cuts[i] >= n.Cuts[i-1]))
		}
		for i := range n.Leaves {
			n.Leaves[i].Points = r.Int()
		}
	}
	if !r.OK() {
		return corrupt("malformed manifest")
	}
	return nil
}

// marshal returns the stored manifest. The seal covers the public half too. In format 1
// it held the table's label, whose place is now left empty.
func (v *Version) marshal() []byte {
	public := (&layout.Manifest{Sizes: v.Sizes, PublicKey: v.Key.Marshal(), Dummy: v.dummy, Root: v.Root}).Marshal()
	w := make(codec.Writer, TextPadding)
	w.Raw(v.ranks.id[:])
	w.Int(v.LeafSize)
	w.Int(v.builtHeight)
	for _, n := range []int64{0, v.Rows, v.builtRows, v.changed} {
		w.Int64(n)
	}
	return layout.Wrap(public, v.sealer(seal.ForManifest, v.ID).Seal(nil, 0, appendSecrets(w, v.Root), public))
}

// openVersion reads a manifest. Of known, which may be nil, it takes over the pages
// and the rank maps that the two share.
func openVersion(ctx context.Context, store Source, ring seal.Keyring, table, id layout.ID, known *Version) (_ *Version, label Label, _ error) {
	payloads, err := store.Get(ctx, []layout.Ref{{ID: id}})
	if err != nil {
		return nil, label, err
	}
	m, sealed, err := layout.ParseManifest(payloads[0])
	if err != nil {
		return nil, label, err
	}
	owner, err := holderOf(ring, m.PublicKey)
	if err != nil {
		return nil, label, err
	}
	v := &Version{
		Shape: protocol.Shape{Sizes: m.Sizes, Key: owner.Public},
		ID:    id, Table: table, Root: m.Root, owner: owner, dummy: m.Dummy, size: 1 + len(payloads[0]),
	}
	plaintext, err := v.sealer(seal.ForManifest, v.ID).Open(0, sealed, payloads[0][:len(payloads[0])-len(sealed)])
	if err != nil {
		return nil, label, err
	}
	label, ranksID, err := v.parseSealed(plaintext)
	if err != nil {
		return nil, label, err
	}
	pages := layout.Pages{}
	if known != nil && known.ranks.id == ranksID {
		v.ranks = known.ranks
		pages.Add(known.Root)
	} else {
		v.ranks = v.newRanks(ranksID)
		if err := v.loadRanks(ctx, store); err != nil {
			return nil, label, err
		}
	}
	return v, label, m.LoadTree(ctx, store.Get, pages, func(top *layout.Node, public, sealed []byte) error {
		plaintext, err := v.sealer(seal.ForPage, top.Page.ID).Open(0, sealed, public)
		if err != nil {
			return err
		}
		return readSecrets(codec.NewReader(plaintext), top)
	})
}

// holderOf returns the key whose public half a manifest has.
func holderOf(ring seal.Keyring, public []byte) (*Key, error) {
	for _, k := range ring {
		if slices.Equal(k.Public.Marshal(), public) {
			return k, nil
		}
	}
	other, err := paillier.ParsePublicKey(public)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", layout.ErrCorrupt, err)
	}
	return ring.Find(other.ID())
}

func (v *Version) parseSealed(plaintext []byte) (label Label, ranks layout.ID, _ error) {
	r := codec.NewReader(plaintext)
	label.Meta = r.Bytes()
	r.SkipTo(TextPadding)
	ranks, v.LeafSize, v.builtHeight = r.ID(), r.Int(), r.Int()
	label.Generation, v.Rows, v.builtRows, v.changed = r.Int64(), r.Int64(), r.Int64(), r.Int64()
	r.Require(v.LeafSize >= v.BucketSize)
	return label, ranks, readSecrets(r, v.Root)
}
