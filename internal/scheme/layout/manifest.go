package layout

import (
	"fmt"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// Limits of the format.
const (
	MaxBucketSize = 256
	MaxCellSize   = 4096
	// CellUnit divides every cell size: a cell starts on a block of the keystream.
	CellUnit  = 16
	MaxHeight = 64
)

// Sizes are the same for all buckets of a version, so that no length shows one.
type Sizes struct {
	Dims       int // range columns
	BucketSize int // points in a bucket, each with a cell
	CellSize   int // bytes
}

// Valid reports whether the sizes are within the format's limits.
func (s Sizes) Valid() bool {
	return 1 <= s.Dims && s.Dims <= index.MaxDims &&
		2 <= s.BucketSize && s.BucketSize <= MaxBucketSize &&
		CellUnit <= s.CellSize && s.CellSize <= MaxCellSize && s.CellSize%CellUnit == 0
}

// A Manifest is the public half of a version's manifest.
type Manifest struct {
	Sizes
	PublicKey []byte
	// Dummy is an encrypted leaf predictor that pads a node's leaves to the fanout.
	Dummy []byte
	Root  *Node
}

// Marshal returns the public half. The sealed half follows it.
func (m *Manifest) Marshal() []byte {
	var w codec.Writer
	w.Byte(m.Dims)
	w.Int(m.BucketSize)
	w.Int(m.CellSize)
	w.Bytes(m.PublicKey)
	w.Bytes(m.Dummy)
	return m.Root.AppendShape(w)
}

// ParseManifest reads the public half, and returns the sealed one unread. The
// caller still has to check the key and the dummy predictor, and to call LoadTree.
func ParseManifest(payload []byte) (m *Manifest, sealed []byte, err error) {
	r := codec.NewReader(payload)
	m = &Manifest{Sizes: Sizes{Dims: r.Byte(), BucketSize: r.Int(), CellSize: r.Int()}}
	m.PublicKey, m.Dummy = r.Bytes(), r.Bytes()
	r.Require(m.Valid())
	m.Root = readNode(r, m.Dims, 1)
	if !r.OK() {
		return nil, nil, fmt.Errorf("%w: malformed manifest", ErrCorrupt)
	}
	return m, r.Rest(), nil
}

// AppendShape appends the public half of n's subtree, down to the pages below it.
// A page stands there as its ID, with neither children nor leaves.
func (n *Node) AppendShape(w codec.Writer) codec.Writer {
	w.Raw(n.ID[:])
	w.Byte(n.Axis)
	w.Byte(len(n.Children))
	w.Byte(len(n.Leaves))
	for _, l := range n.Leaves {
		w.Raw(l.ID[:])
		w.Int(l.Buckets)
	}
	for _, c := range n.Children {
		if c.Paged() {
			w.Raw(c.Page.ID[:])
			w.Raw([]byte{0, 0, 0})
		} else {
			w = c.AppendShape(w)
		}
	}
	return w
}

func readNode(r *codec.Reader, dims, level int) *Node {
	n := &Node{ID: r.ID()}
	n.Axis = r.Byte()
	children, leaves := r.Byte(), r.Byte()
	if children+leaves == 0 {
		r.Require(level > 1 && n.ID != ID{} && n.Axis == 0)
		return &Node{Page: Page{ID: n.ID}}
	}
	r.Require(level <= MaxHeight && n.Axis <= dims && children*leaves == 0 && children+leaves <= index.Fanout)
	for i := 0; i < leaves && r.OK(); i++ {
		l := Leaf{ID: r.ID(), Buckets: r.Int()}
		r.Require(0 < l.Buckets && l.Buckets <= 1<<index.BucketBits && l.Buckets%index.Block == 0)
		n.Leaves = append(n.Leaves, l)
	}
	for i := 0; i < children && r.OK(); i++ {
		n.Children = append(n.Children, readNode(r, dims, level+1))
	}
	return n.Tally()
}
