package boltfile

import (
	"bytes"
	"errors"
	"iter"
	"slices"
)

// maxDepth is more than any tree has. It ends a cycle of pages.
const maxDepth = 32

// A Tree is a bucket. The zero Tree is empty.
type Tree struct {
	s      *Snapshot
	root   uint64
	inline *node
	owns   func(Entry) bool
	buffer []byte
}

// A Buffer holds one leaf.
type Buffer [readWhole]byte

// Through returns a tree that reads its leaves into b, and so makes little
// garbage. An entry is then valid only until the next is asked for.
func (t Tree) Through(b *Buffer) Tree {
	t.buffer = b[:]
	return t
}

// A link is a page with the keys that its parent gives it: from lo, and below hi
// unless that is nil.
type link struct {
	page   uint64
	lo, hi []byte
	depth  int
}

func (l link) child(n *node, i int) link {
	c := link{n.entries[i].child, n.entries[i].Key, l.hi, l.depth + 1}
	if i+1 < len(n.entries) {
		c.hi = n.entries[i+1].Key
	}
	return c
}

func below(key, hi []byte) bool { return hi == nil || bytes.Compare(key, hi) < 0 }

func search(entries []Entry, key []byte) (int, bool) {
	return slices.BinarySearchFunc(entries, key, func(e Entry, key []byte) int { return bytes.Compare(e.Key, key) })
}

// start returns the first of n's entries under which key, or a later one, may lie.
func (n *node) start(key []byte) int {
	i, exact := search(n.entries, key)
	if !n.leaf && !exact {
		return max(i-1, 0)
	}
	return i
}

func (t Tree) follow(l link) (*node, error) {
	if t.inline != nil {
		return t.inline, nil
	}
	n, err := t.s.node(l.page, t.buffer)
	if err != nil {
		return nil, err
	}
	if last := len(n.entries) - 1; l.depth > maxDepth || last < 0 && l.depth > 0 ||
		last >= 0 && (bytes.Compare(n.entries[0].Key, l.lo) < 0 || !below(n.entries[last].Key, l.hi)) {
		return nil, n.damage("does not belong where it is named")
	}
	return n, nil
}

// Range yields the entries from one key to just before another, which is nil for
// the end. For a page that cannot be read it yields a [*Damage], and goes on.
func (t Tree) Range(from, to []byte) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if t.s != nil {
			t.visit(link{page: t.root}, from, to, yield)
		}
	}
}

func (t Tree) visit(l link, from, to []byte, yield func(Entry, error) bool) bool {
	n, err := t.follow(l)
	if damage, ok := errors.AsType[*Damage](err); ok {
		n = &node{leaf: true, entries: t.straysOf(l)}
		if len(n.entries) > 0 && t.leafDepth(link{page: t.root}) != l.depth {
			damage.Strays = len(n.entries)
		}
		if !yield(Entry{}, damage) {
			return false
		}
	}
	for i := n.start(from); i < len(n.entries) && below(n.entries[i].Key, to); i++ {
		switch e := n.entries[i]; {
		case !n.leaf:
			if !t.visit(l.child(n, i), from, to, yield) {
				return false
			}
		case e.Stray && !t.owns(e):
		case !yield(e, nil):
			return false
		}
	}
	return true
}

// Empty reports whether the tree is known to have no entry.
func (t Tree) Empty() bool { return t.s == nil || t.inline != nil && len(t.inline.entries) == 0 }

// leafDepth returns the one depth of all leaves, or -1 if none below l can be read.
func (t Tree) leafDepth(l link) int {
	n, err := t.follow(l)
	if err != nil {
		return -1
	}
	if n.leaf {
		return l.depth
	}
	for i := range n.entries {
		if depth := t.leafDepth(l.child(n, i)); depth >= 0 {
			return depth
		}
	}
	return -1
}

// Prefix is Range over the keys that start with prefix.
func (t Tree) Prefix(prefix []byte) iter.Seq2[Entry, error] {
	for i, b := range slices.Backward(prefix) {
		if b != 0xff {
			return t.Range(prefix, append(prefix[:i:i], b+1))
		}
	}
	return t.Range(prefix, nil)
}

// Get returns key's value, which the caller owns, or nil if there is none.
func (t Tree) Get(key []byte) (value []byte, err error) {
	for e, damage := range t.Range(key, append(slices.Clip(key), 0)) {
		if err = damage; err == nil {
			return e.Value()
		}
	}
	return nil, err
}

// A Checker checks the pages that bbolt is about to read, each leaf once.
type Checker struct {
	tree   Tree
	leaves map[uint64]bool
}

// Checker returns a new Checker of t.
func (t Tree) Checker() Checker { return Checker{t, map[uint64]bool{}} }

// Check checks the pages that bbolt reads to find or put key, and if it is to be
// deleted, the neighbours with which bbolt may merge them.
func (c Checker) Check(key []byte, deleting bool) error {
	if c.tree.s == nil {
		return nil
	}
	for l := (link{page: c.tree.root}); ; {
		n, err := c.branch(l)
		if n == nil {
			return err
		}
		i := n.start(key)
		for _, beside := range []int{i - 1, i + 1} {
			if deleting && 0 <= beside && beside < len(n.entries) {
				if _, err := c.branch(l.child(n, beside)); err != nil {
					return err
				}
			}
		}
		l = l.child(n, i)
	}
}

// branch checks a page, and returns it if it is a branch.
func (c Checker) branch(l link) (*node, error) {
	if c.leaves[l.page] {
		return nil, nil
	}
	n, err := c.tree.follow(l)
	if err == nil && n.leaf {
		c.leaves[l.page] = true
		return nil, nil
	}
	return n, err
}
