package retrieve

// The rows that a Lookups keeps, in plaintext, by leaf. In a piece each row is its ID, the
// length of its body in four bytes, and its body.

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"sort"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

const (
	pieceHeader = len(table.RowID{}) + 4
	// maxPieceBytes is about the most that is gathered for one piece.
	maxPieceBytes = 1 << 20
	// sortAfter is how often a piece is searched row by row before sorting it pays.
	sortAfter = 8
)

// A piece is rows of one leaf. Nearly every leaf has just one piece.
type piece struct {
	block    spill.Block
	searches int
	order    []uint32 // the rows' offsets, sorted by one key; nil until that pays
	sortedBy int
}

// rowAt returns the row at an offset of a piece, and the offset of the next.
func rowAt(data []byte, offset int) (table.Row, int) {
	start := offset + pieceHeader
	end := start + int(binary.LittleEndian.Uint32(data[start-4:]))
	return table.Row{ID: table.RowID(data[offset:]), Body: data[start:end:end]}, end
}

// search appends the piece's rows that pass the sieve.
func (p *piece) search(rows []table.Row, sieve *Sieve) ([]table.Row, error) {
	data, err := p.block.Bytes()
	if err != nil {
		return nil, err
	}
	if key, bounds, single := sieve.narrowest(); single && p.sorted(data, key) {
		keyAt := func(i int) []byte {
			row, _ := rowAt(data, int(p.order[i]))
			return row.Key(key)
		}
		i := sort.Search(len(p.order), func(i int) bool { return string(keyAt(i)) >= bounds.Min })
		for ; i < len(p.order) && err == nil && bounds.holds(keyAt(i)); i++ {
			row, _ := rowAt(data, int(p.order[i]))
			rows, err = sieve.appendIfIn(rows, row)
		}
		return rows, err
	}
	for offset := 0; offset < len(data) && err == nil; {
		var row table.Row
		row, offset = rowAt(data, offset)
		rows, err = sieve.appendIfIn(rows, row)
	}
	return rows, err
}

// sorted counts a search by a key, and reports whether p.order is by that key. It sorts
// a piece that is in memory and has been searched often enough.
func (p *piece) sorted(data []byte, key int) bool {
	p.searches++
	if p.order != nil || p.searches <= sortAfter || !p.block.InMemory() {
		return p.order != nil && p.sortedBy == key
	}
	type entry struct {
		key    []byte
		offset int
	}
	var entries []entry
	for offset := 0; offset < len(data); {
		row, next := rowAt(data, offset)
		entries = append(entries, entry{row.Key(key), offset})
		offset = next
	}
	slices.SortFunc(entries, func(a, b entry) int { return bytes.Compare(a.key, b.key) })
	p.order, p.sortedBy = make([]uint32, len(entries)), key
	for i, e := range entries {
		p.order[i] = uint32(e.offset)
	}
	return true
}

// A cachedIndex is the leaves of an index that have been downloaded.
type cachedIndex struct {
	leaves  map[int][]*piece // by each leaf's first bucket
	buckets int              // in those leaves
	whole   bool
}

// source returns the rows of some cached leaves that pass the sieve.
func (c *cachedIndex) source(leaves []leafAt, sieve *Sieve) Source {
	var pieces []*piece
	var rows []table.Row
	return func() (_ []table.Row, err error) {
		for len(pieces) == 0 {
			if len(leaves) == 0 {
				return nil, io.EOF
			}
			pieces, leaves = c.leaves[leaves[0].first], leaves[1:]
		}
		rows, err = pieces[0].search(rows[:0], sieve)
		pieces = pieces[1:]
		return rows, err
	}
}

// A gatherer makes pieces of rows that come grouped by leaf. They join the cache only
// once the download is complete, so that a failure leaves no leaf half there.
type gatherer struct {
	arena  *spill.Arena
	leaves map[int][]*piece
	first  int // of the leaf whose rows are in data
	data   []byte
}

func (g *gatherer) add(first int, r table.Row) error {
	if first != g.first || len(g.data) >= maxPieceBytes {
		if err := g.flush(); err != nil {
			return err
		}
	}
	g.first = first
	g.data = append(g.data, r.ID[:]...)
	g.data = binary.LittleEndian.AppendUint32(g.data, uint32(len(r.Body)))
	g.data = append(g.data, r.Body...)
	return nil
}

func (g *gatherer) flush() error {
	if len(g.data) == 0 {
		return nil
	}
	block, err := g.arena.NewBlock(g.data)
	g.leaves[g.first] = append(g.leaves[g.first], &piece{block: block})
	g.data = g.data[:0]
	return err
}
