// Package rtree holds two baselines on pgslrq's own primitives: the paper's
// SRQ_b, an encrypted R-tree that shows the DSP its access path and result, and
// the point filter with no index at all.
//
// Both clouds run in one process over a pipe, and a query ends with the
// numbers of the matching points: no row is fetched. Points have two dimensions.
package rtree

import (
	"cmp"
	"math"
	"math/big"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

const (
	dims = 2
	// A slot is a code between a low guard bit and a sign bit. The slots of a
	// plaintext lie under one mask that is maskMargin bits longer.
	slotBits   = index.CodeBits + 2
	maskMargin = 64
)

// A node is one ciphertext: its children's MBRs, or in a leaf its points.
type node struct {
	mbr      index.Box // the owner's, for building
	sealed   paillier.Ciphertext
	children []*node
	ref      uint32 // of a point, which is a node with no children
}

// A Tree is an R-tree packed by sort-tile-recursive, with a ciphertext to a node.
type Tree struct {
	key    *secret.Key
	slots  int
	root   *node
	leaves []*node
	links  links
}

// Build encrypts a tree of at least one entry, and runs the base OTs.
func Build(key *secret.Key, entries []index.Entry) (*Tree, error) {
	t := &Tree{key: key, slots: (key.Public().PlaintextBits() - 1 - maskMargin) / slotBits}
	level := make([]*node, len(entries))
	for i, e := range entries {
		level[i] = &node{mbr: index.Box{Lo: e.Point, Hi: e.Point}, ref: e.Ref}
	}
	t.leaves = t.parents(level, dims)
	for level = t.leaves; len(level) > 1; {
		level = t.parents(level, 2*dims)
	}
	t.root = level[0]
	return t, t.links.open()
}

// parents tiles a level whose nodes take width slots each.
func (t *Tree) parents(level []*node, width int) []*node {
	along := func(axis int) func(a, b *node) int {
		return func(a, b *node) int { return cmp.Compare(a.mbr.Lo[axis]+a.mbr.Hi[axis], b.mbr.Lo[axis]+b.mbr.Hi[axis]) }
	}
	fanout := t.slots / width
	slices.SortFunc(level, along(0))
	var parents []*node
	var plaintexts []paillier.Plaintext
	for slab := range slices.Chunk(level, fanout*int(math.Ceil(math.Sqrt(float64(len(level))/float64(fanout))))) {
		slices.SortFunc(slab, along(1))
		for children := range slices.Chunk(slab, fanout) {
			parent := &node{mbr: children[0].mbr, children: children}
			var codes []index.Code
			for _, child := range children {
				parent.mbr = parent.mbr.Union(child.mbr)
				codes = append(codes, corners(child.mbr)[:width]...)
			}
			parents, plaintexts = append(parents, parent), append(plaintexts, t.pack(codes, 1))
		}
	}
	for i, c := range t.key.Public().Encrypt(plaintexts) {
		parents[i].sealed = c
	}
	return parents
}

func corners(b index.Box) []index.Code { return slices.Concat(b.Lo[:dims], b.Hi[:dims]) }

// pack puts a code in every stride-th slot.
func (t *Tree) pack(codes []index.Code, stride int) paillier.Plaintext {
	x := new(big.Int)
	for _, code := range slices.Backward(codes) {
		x.Lsh(x, uint(stride*slotBits)).Add(x, big.NewInt(2*int64(code)))
	}
	return paillier.Plaintext(mont.FromInt(x, t.key.Public().Bits()/64))
}
