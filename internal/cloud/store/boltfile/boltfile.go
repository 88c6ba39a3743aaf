// Package boltfile reads a bbolt file without trusting it.
//
// bbolt follows whatever its map holds, so a damaged page makes it panic, recurse
// without end, or free pages that are in use. This package checks each page as
// it reads it, and reports one that is wrong as a [Damage]. It reads with pread,
// so the file's size shows in neither the address space nor the resident set.
package boltfile

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"slices"
	"sync"
)

const (
	magic         = 0xED0CDAED
	formatVersion = 2
	noFreeList    = math.MaxUint64

	minPageSize = 4 << 10
	maxPageSize = 64 << 10

	// cachedNodes bounds the parsed pages that a snapshot keeps.
	cachedNodes = 1024
)

// order is the file's byte order, which is that of the machine that wrote it.
var order = binary.NativeEndian

// ErrNoHeader is returned for a file that neither of bbolt's two headers opens.
var ErrNoHeader = errors.New("the file has no header")

// A Damage is a page that cannot be read.
type Damage struct {
	Page   uint64
	Reason string
	// Strays counts, for a branch, the entries below it that were found without it.
	Strays int
}

func (d *Damage) Error() string { return fmt.Sprintf("page %d %s", d.Page, d.Reason) }

// A Header describes the file as one write left it.
type Header struct {
	PageSize int
	Pages    uint64 // in use or free
	Root     uint64 // the page that names the buckets
	FreeList uint64
	Write    uint64 // bbolt's transaction id
}

// Headers returns those of the file's two headers that are whole, the newer first.
func Headers(file io.ReaderAt) ([]Header, error) {
	var headers []Header
	if h, ok := readHeader(file, 0); ok {
		headers = append(headers, h)
	}
	for size := minPageSize; size <= maxPageSize; size *= 2 {
		if h, ok := readHeader(file, size); ok && h.PageSize == size {
			headers = append(headers, h)
			break
		}
	}
	if len(headers) == 0 {
		return nil, ErrNoHeader
	}
	slices.SortFunc(headers, func(a, b Header) int { return cmp.Compare(b.Write, a.Write) })
	return headers, nil
}

func readHeader(file io.ReaderAt, at int) (Header, bool) {
	b := make([]byte, 64)
	if _, err := file.ReadAt(b, int64(at+pageHeaderSize)); err != nil {
		return Header{}, false
	}
	sum := fnv.New64a()
	sum.Write(b[:56])
	h := Header{
		PageSize: int(order.Uint32(b[8:])), Root: order.Uint64(b[16:]),
		FreeList: order.Uint64(b[32:]), Pages: order.Uint64(b[40:]), Write: order.Uint64(b[48:]),
	}
	return h, order.Uint32(b) == magic && order.Uint32(b[4:]) == formatVersion && order.Uint64(b[56:]) == sum.Sum64() &&
		minPageSize <= h.PageSize && h.PageSize <= maxPageSize && h.Pages < 1<<36
}

// A Snapshot is the file under one header. It is safe for concurrent use. If the
// file is being written, the caller keeps a bbolt transaction open on that header.
type Snapshot struct {
	Header
	file io.ReaderAt

	mu     sync.Mutex
	nodes  map[uint64]*node
	strays func() []Entry
}

// New returns the snapshot that h describes.
func New(file io.ReaderAt, h Header) *Snapshot {
	s := &Snapshot{Header: h, file: file, nodes: map[uint64]*node{}}
	s.strays = sync.OnceValue(s.findStrays)
	return s
}

// Buckets returns the file's top-level buckets by name.
func (s *Snapshot) Buckets() (map[string]Tree, error) {
	buckets := map[string]Tree{}
	for e, err := range (Tree{s: s, root: s.Root}).Range(nil, nil) {
		if err != nil {
			return nil, err
		}
		if e.flags != bucketFlag || e.Size < bucketHeaderSize || e.Size > s.PageSize {
			return nil, &Damage{Page: s.Root, Reason: "names something that is not a bucket"}
		}
		value, err := e.Value()
		if err != nil {
			return nil, err
		}
		t := Tree{s: s, root: order.Uint64(value)}
		if t.root == 0 { // a small bucket's one leaf lies in its value
			leaf := span{s: s, page: s.Root, size: int64(e.Size - bucketHeaderSize), head: value[bucketHeaderSize:]}
			if t.inline, err = leaf.parse(); err != nil {
				return nil, err
			}
			if !t.inline.leaf || t.inline.end != leaf.size {
				return nil, leaf.damage("holds a malformed bucket")
			}
		}
		buckets[string(e.Key)] = t
	}
	return buckets, nil
}
