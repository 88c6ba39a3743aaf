package boltfile

import (
	"bytes"
	"errors"
	"io"
	"slices"
)

// A page is a header (its number, kind, count of elements, and count of further
// pages), the elements, and then each element's key and value, with no gaps.
const (
	pageHeaderSize   = 16
	elementSize      = 16
	bucketHeaderSize = 16
	maxKeySize       = 32 << 10

	branchKind   = 0x01
	leafKind     = 0x02
	freeListKind = 0x10
	bucketFlag   = 0x01

	// readWhole is the size up to which a node is read at once. Of a larger one,
	// only the keys and the values that are asked for are read.
	readWhole = 64 << 10
)

// A span is the run of pages that holds one node.
type span struct {
	s    *Snapshot
	page uint64
	size int64
	head []byte // its first bytes
}

func (p *span) damage(reason string) error { return &Damage{Page: p.page, Reason: reason} }

func (p *span) kind() uint16  { return order.Uint16(p.head[8:]) }
func (p *span) count() int64  { return int64(order.Uint16(p.head[10:])) }
func (p *span) pages() uint64 { return uint64(order.Uint32(p.head[12:])) + 1 }

// bytes returns n bytes of the span, which may alias head.
func (p *span) bytes(at, n int64) ([]byte, error) {
	if at+n > p.size {
		return nil, p.damage("points past its end")
	}
	if at+n <= int64(len(p.head)) {
		return p.head[at : at+n : at+n], nil
	}
	b := make([]byte, n)
	return b, p.readAt(b, at)
}

func (p *span) readAt(b []byte, at int64) error {
	if _, err := p.s.file.ReadAt(b, int64(p.page)*int64(p.s.PageSize)+at); errors.Is(err, io.EOF) {
		return p.damage("is missing: the file is cut short")
	} else if err != nil {
		return p.damage("cannot be read: " + err.Error())
	}
	return nil
}

// span reads the first page of a span into buffer, if it has the room.
func (s *Snapshot) span(page uint64, buffer []byte) (*span, error) {
	p := &span{s: s, page: page, size: int64(s.PageSize)}
	if page < 2 || page >= s.Pages {
		return nil, p.damage("is named, but is not in the file")
	}
	p.head = slices.Grow(buffer[:0], s.PageSize)[:s.PageSize]
	if err := p.readAt(p.head, 0); err != nil {
		return nil, err
	}
	if order.Uint64(p.head) != page || p.pages() > s.Pages-page {
		return nil, p.damage("has a wrong header")
	}
	p.size *= int64(p.pages())
	return p, nil
}

// An Entry is a key and the place of its value.
type Entry struct {
	Key  []byte // not to be changed
	Size int    // of the value
	// Stray says that no whole path leads to the entry, so it may be an outdated one.
	Stray bool

	in    *span
	at    int64
	flags uint32
	child uint64 // in a branch
}

// Peek returns the entry's value, which is not to be changed.
func (e Entry) Peek() ([]byte, error) { return e.in.bytes(e.at, int64(e.Size)) }

// Value returns the entry's value, which the caller owns.
func (e Entry) Value() ([]byte, error) {
	b, err := e.Peek()
	if e.at+int64(e.Size) <= int64(len(e.in.head)) {
		b = bytes.Clone(b)
	}
	return b, err
}

type node struct {
	*span
	leaf    bool
	entries []Entry
	end     int64
}

func (p *span) parse() (*node, error) {
	if len(p.head) < pageHeaderSize || p.kind() != leafKind && (p.kind() != branchKind || p.count() == 0) {
		return nil, p.damage("is not part of a tree")
	}
	elements, err := p.bytes(pageHeaderSize, p.count()*elementSize)
	if err != nil {
		return nil, err
	}
	n := &node{span: p, leaf: p.kind() == leafKind, entries: make([]Entry, p.count()), end: pageHeaderSize + p.count()*elementSize}
	for i := range n.entries {
		e, b := &n.entries[i], elements[i*elementSize:]
		if n.leaf {
			e.flags, e.Size, b = order.Uint32(b), int(order.Uint32(b[12:])), b[4:]
		} else {
			e.child = order.Uint64(b[8:])
		}
		keyAt, keySize := int64(pageHeaderSize+i*elementSize)+int64(order.Uint32(b)), int64(order.Uint32(b[4:]))
		if keyAt != n.end || keySize == 0 || keySize > maxKeySize || e.flags > bucketFlag || e.Size < 0 {
			return nil, p.damage("has a malformed entry")
		}
		if e.Key, err = p.bytes(keyAt, keySize); err != nil {
			return nil, err
		}
		if i > 0 && bytes.Compare(n.entries[i-1].Key, e.Key) >= 0 {
			return nil, p.damage("has keys out of order")
		}
		e.in, e.at = p, keyAt+keySize
		n.end = e.at + int64(e.Size)
	}
	if n.end > p.size || n.end <= p.size-int64(p.s.PageSize) {
		return nil, p.damage("has a wrong length")
	}
	return n, nil
}

// node reads a node. One that is a leaf of several pages may lie in buffer.
func (s *Snapshot) node(page uint64, buffer []byte) (*node, error) {
	s.mu.Lock()
	n := s.nodes[page]
	s.mu.Unlock()
	if n != nil {
		return n, nil
	}
	p, err := s.span(page, buffer)
	if err != nil {
		return nil, err
	}
	if buffer != nil && (p.pages() == 1 || p.kind() != leafKind) {
		p.head = bytes.Clone(p.head)
	}
	if p.pages() > 1 && p.size <= readWhole {
		// If this fails, some of the values may still be read singly.
		if whole := slices.Grow(p.head, int(p.size)-s.PageSize)[:p.size]; p.readAt(whole[s.PageSize:], int64(s.PageSize)) == nil {
			p.head = whole
		}
	}
	if n, err = p.parse(); err != nil || p.pages() > 1 {
		return n, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.nodes) >= cachedNodes {
		clear(s.nodes)
	}
	s.nodes[page] = n
	return n, nil
}
