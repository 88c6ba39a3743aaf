package table

import (
	"context"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// A Version is a table at one commit, without its leaves. It does not change.
type Version struct {
	protocol.Shape
	ID, Table layout.ID
	Root      *layout.Node
	LeafSize  int
	Rows      int64
	Label

	// The drift since the last build: its rows and height, and rows written since.
	builtRows   int64
	builtHeight int
	changed     int64

	owner *Key
	dummy []byte
	ranks *ranks
	size  int // of the stored manifest
}

// A Label is what a version carries for its user.
type Label struct {
	Meta []byte
	// Generation counts the commits that changed the table. A rebuild does not.
	Generation int64
}

// Params returns the sizes that shape v's index.
func (v *Version) Params() index.Params {
	return index.Params{Dims: v.Dims, BucketSize: v.BucketSize, LeafSize: v.LeafSize}
}

func (v *Version) sealer(p purpose, object layout.ID) sealer {
	return v.owner.sealer(p, v.Table, object)
}

// Objects returns the IDs of all that v consists of. A nil version has none.
func (v *Version) Objects() []layout.ID {
	if v == nil {
		return nil
	}
	ids := []layout.ID{v.ID, v.ranks.id}
	for n := range v.Root.Nodes() {
		ids = append(ids, n.ID)
		for _, l := range n.Leaves {
			ids = append(ids, l.ID)
		}
	}
	return ids
}

// Size returns v's bytes at the DSP, and how many of those are not real rows' cells.
func (v *Version) Size() (total, overhead int64) {
	total = int64(v.size+v.ranks.size) + int64(v.Root.Buckets)*int64(1+v.IndexSize()+v.CellsSize())
	for n := range v.Root.Nodes() {
		total += int64(2 + v.Key.CiphertextSize() + tagSize)
		for _, l := range n.Leaves {
			total += int64(1 + v.ModelSize() + v.headerSize(l.Buckets))
		}
	}
	return total, total - int64(v.Root.Points)*int64(v.CellSize)
}

// marshal returns the stored manifest. The seal covers the public half too.
func (v *Version) marshal() []byte {
	public := (&layout.Manifest{Sizes: v.Sizes, PublicKey: v.Key.Marshal(), Dummy: v.dummy, Root: v.Root}).Marshal()
	var w codec.Writer
	w.Bytes(v.Meta)
	w.PadTo(textPadding)
	w.Raw(v.ranks.id[:])
	w.Int(v.LeafSize)
	w.Int(v.builtHeight)
	for _, n := range []int64{v.Generation, v.Rows, v.builtRows, v.changed} {
		w.Int64(n)
	}
	for n := range v.Root.Nodes() {
		for _, cut := range n.Cuts {
			w.Int(int(cut))
		}
		for _, l := range n.Leaves {
			w.Int(l.Points)
		}
	}
	return layout.Wrap(public, v.sealer(forManifest, v.ID).seal(nil, 0, w, public))
}

// Open reads the version that a catalog entry names. If known, which may be nil,
// is a version of the same build, its rank maps are not read again.
func Open(ctx context.Context, store Store, ring Keyring, e Entry, known *Version) (*Version, error) {
	payloads, err := store.Get(ctx, []layout.Ref{{ID: e.Version}})
	if err != nil {
		return nil, err
	}
	m, sealed, err := layout.ParseManifest(payloads[0])
	if err != nil {
		return nil, err
	}
	public, err := paillier.ParsePublicKey(m.PublicKey)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", layout.ErrCorrupt, err)
	}
	owner, err := ring.Find(public.ID())
	if err != nil {
		return nil, err
	}
	v := &Version{
		Shape: protocol.Shape{Sizes: m.Sizes, Key: owner.Public},
		ID:    e.Version, Table: e.ID, Root: m.Root, owner: owner, dummy: m.Dummy, size: 1 + len(payloads[0]),
	}
	plaintext, err := v.sealer(forManifest, v.ID).open(0, sealed, payloads[0][:len(payloads[0])-len(sealed)])
	if err != nil {
		return nil, err
	}
	if err := v.parseSealed(plaintext); err != nil {
		return nil, err
	}
	if known != nil && known.ranks.id == v.ranks.id {
		v.ranks = known.ranks
		return v, nil
	}
	return v, v.loadRanks(ctx, store)
}

func (v *Version) parseSealed(plaintext []byte) error {
	r := codec.NewReader(plaintext)
	v.Meta = r.Bytes()
	r.Raw((textPadding - (4+len(v.Meta))%textPadding) % textPadding)
	v.ranks = &ranks{id: r.ID()}
	v.LeafSize, v.builtHeight = r.Int(), r.Int()
	v.Generation, v.Rows, v.builtRows, v.changed = r.Int64(), r.Int64(), r.Int64(), r.Int64()
	r.Require(v.LeafSize >= v.BucketSize)
	for n := range v.Root.Nodes() {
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
	tally(v.Root)
	return nil
}

// tally recounts a tree from its leaves.
func tally(n *layout.Node) {
	for _, c := range n.Children {
		tally(c)
	}
	n.Tally()
}
