package layout

import (
	"iter"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// A Leaf is a leaf's entry in the tree.
type Leaf struct {
	ID      ID
	Buckets int // with the dummy ones
	Points  int // without; sealed, and so zero at the DSP
}

// Head names the leaf's predictor and header.
func (l Leaf) Head() Ref { return Ref{ID: l.ID} }

// Bucket names one of the leaf's buckets.
func (l Leaf) Bucket(i int) Ref { return Ref{l.ID, uint32(i + 1)} }

// A Node is a head or intermediate predictor over either nodes or leaves. Once a
// version holds it, it does not change.
type Node struct {
	ID ID
	// The cuts are sealed, and so zero at the DSP.
	index.Router
	Children []*Node
	Leaves   []Leaf

	// Page is set if the subtree is stored as one.
	Page Page

	// Totals of the subtree, set by Tally.
	Height, Buckets, Points         int
	NodeCount, LeafCount, PageBytes int
}

// Tally sets n's totals from its children's, and returns n.
func (n *Node) Tally() *Node {
	n.Height, n.Buckets, n.Points = 1, 0, 0
	n.NodeCount, n.LeafCount, n.PageBytes = 1, len(n.Leaves), n.Page.Size
	for _, c := range n.Children {
		n.NodeCount += c.NodeCount
		n.LeafCount += c.LeafCount
		n.PageBytes += c.PageBytes
		n.Height = max(n.Height, c.Height+1)
		n.Buckets += c.Buckets
		n.Points += c.Points
	}
	for _, l := range n.Leaves {
		n.Buckets += l.Buckets
		n.Points += l.Points
	}
	return n
}

// Width returns the number of n's real children, of either kind.
func (n *Node) Width() int { return len(n.Children) + len(n.Leaves) }

// Before returns how many of n's buckets come before those of a child.
func (n *Node) Before(child int) int {
	total := 0
	for i := range child {
		if n.Leaves != nil {
			total += n.Leaves[i].Buckets
		} else {
			total += n.Children[i].Buckets
		}
	}
	return total
}

// Locate returns the leaf of the bucket with the given number in leaf order, and
// its number there. It must be below n.Buckets.
func (n *Node) Locate(bucket int) (Leaf, int) {
	child := n.Width() - 1
	for n.Before(child) > bucket {
		child--
	}
	bucket -= n.Before(child)
	if n.Leaves != nil {
		return n.Leaves[child], bucket
	}
	return n.Children[child].Locate(bucket)
}

// Route returns p's leaf and the number of its first bucket. It needs the cuts.
func (n *Node) Route(p index.Point) (Leaf, int) {
	child := n.Child(p)
	if n.Leaves != nil {
		return n.Leaves[child], n.Before(child)
	}
	leaf, first := n.Children[child].Route(p)
	return leaf, n.Before(child) + first
}

// Nodes yields n and the nodes below it, parents first.
func (n *Node) Nodes() iter.Seq[*Node] {
	return n.Except(func(*Node) bool { return false })
}

// Except is Nodes without the subtrees below n whose tops skip names.
func (n *Node) Except(skip func(*Node) bool) iter.Seq[*Node] {
	return func(yield func(*Node) bool) { n.walk(skip, yield) }
}

func (n *Node) walk(skip, yield func(*Node) bool) bool {
	if !yield(n) {
		return false
	}
	for _, c := range n.Children {
		if !skip(c) && !c.walk(skip, yield) {
			return false
		}
	}
	return true
}

// AllLeaves returns the leaves below n, in order.
func (n *Node) AllLeaves() []Leaf {
	var leaves []Leaf
	for node := range n.Nodes() {
		leaves = append(leaves, node.Leaves...)
	}
	return leaves
}
