package table

// Each point has one cell, sealed to its table, leaf and slot. A cell holds
//
//	row ID (zero in a dummy) | the body's length | this fragment's offset | fragment | zeros
//
// A row that does not fit in one is cut into fragments. Each is a point with the
// row's codes and tie-breaker, so all lie in one leaf and match the same boxes.

import (
	"encoding/binary"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

const (
	cellHeader   = len(RowID{}) + 4 + 4
	cellOverhead = cellHeader + tagSize
	minCellSize  = 64
	// pointCost is what one more point costs in the index and in a query, in bytes of cell.
	pointCost = 128
	// maxSealers bounds the leaf keys that a Reader keeps.
	maxSealers = 4096
)

// A fragment is the part of a row, from offset on, that fits in a cell.
type fragment struct {
	Row
	offset int32
}

// cellSizeFor returns the cell size that stores bodies of such lengths most cheaply.
// The longest twentieth have no say, so that a rare long row does not widen the table.
func cellSizeFor(lengths []int) int {
	slices.Sort(lengths)
	lengths = lengths[:len(lengths)-len(lengths)/20]
	best, least := 0, 0
	for size := minCellSize; size <= layout.MaxCellSize; size += layout.CellUnit {
		cells, room := 0, size-cellOverhead
		for _, n := range lengths {
			cells += (n + room - 1) / room
		}
		if cost := cells * (size + pointCost); best == 0 || cost < least {
			best, least = size, cost
		}
		if cells == len(lengths) {
			break
		}
	}
	return best
}

// Points returns the number of points that a row takes in v.
func (v *Version) Points(r Row) int {
	room := v.CellSize - cellOverhead
	return (len(r.Body) + room - 1) / room
}

// putCell writes a cell's plaintext. The zero fragment makes a dummy.
func putCell(cell []byte, f fragment) {
	clear(cell)
	n := copy(cell, f.ID[:])
	binary.BigEndian.PutUint32(cell[n:], uint32(len(f.Body)))
	binary.BigEndian.PutUint32(cell[n+4:], uint32(f.offset))
	copy(cell[cellHeader:], f.Body[f.offset:])
}

// Unseal unseals, in place, the cells of a run of buckets, which are numbered in
// leaf order. It may run beside other calls.
func (v *Version) Unseal(first int, cells []byte) error {
	for len(cells) > 0 {
		leaf, at := v.Root.Locate(first)
		n := min(leaf.Buckets-at, len(cells)/v.CellsSize())
		if err := v.sealer(seal.ForCells, leaf.ID).OpenCells(at*v.BucketSize, cells[:n*v.CellsSize()], v.CellSize); err != nil {
			return err
		}
		first, cells = first+n, cells[n*v.CellsSize():]
	}
	return nil
}

// A Reader takes a version's cells, in any order, and joins fragments into rows.
type Reader struct {
	v       *Version
	sealers map[layout.ID]seal.Sealer
	partial map[RowID]*partialRow
	place   int
}

type partialRow struct {
	body    []byte
	came    []bool // by fragment
	missing int
	last    int // the greatest place of a fragment
}

// NewReader returns a reader of v's cells.
func (v *Version) NewReader() *Reader {
	return &Reader{v: v, sealers: map[layout.ID]seal.Sealer{}, partial: map[RowID]*partialRow{}}
}

// Cell unseals, in place, the cell in a slot of a bucket that is numbered in leaf
// order. It appends to rows the row that the cell completes, if any.
func (r *Reader) Cell(rows []Row, bucket, slot int, cell []byte) ([]Row, error) {
	leaf, at := r.v.Root.Locate(bucket)
	r.place = bucket*r.v.BucketSize + slot
	_, rows, err := r.read(rows, r.sealer(leaf), at*r.v.BucketSize+slot, cell)
	return rows, err
}

// Place returns, of the row that Cell has just completed, the number of its last
// cell among all of the version's.
func (r *Reader) Place() int { return r.place }

// Rows appends to rows those that unsealed cells complete. They point into the cells.
func (r *Reader) Rows(rows []Row, cells []byte) (_ []Row, err error) {
	size := r.v.CellSize
	for ; len(cells) >= size && err == nil; cells = cells[size:] {
		// Nearly every row has one cell, and so starts at offset 0.
		length := int(binary.BigEndian.Uint32(cells[len(RowID{}):]))
		if length == 0 || length > size-cellOverhead {
			_, rows, err = r.join(rows, cells[:size-tagSize])
		} else {
			rows = append(rows, Row{ID: RowID(cells), Body: cells[cellHeader : cellHeader+length : cellHeader+length]})
		}
	}
	return rows, err
}

// Done fails if a row still lacks a fragment.
func (r *Reader) Done() error {
	if len(r.partial) > 0 {
		return corrupt("a row lacks a fragment")
	}
	return nil
}

func (r *Reader) sealer(leaf layout.Leaf) seal.Sealer {
	s, ok := r.sealers[leaf.ID]
	if !ok {
		if len(r.sealers) >= maxSealers {
			clear(r.sealers)
		}
		s = r.v.sealer(seal.ForCells, leaf.ID)
		r.sealers[leaf.ID] = s
	}
	return s
}

func (r *Reader) read(rows []Row, s seal.Sealer, slot int, cell []byte) (fragment, []Row, error) {
	if err := s.OpenCells(slot, cell, len(cell)); err != nil {
		return fragment{}, rows, err
	}
	return r.join(rows, cell[:len(cell)-tagSize])
}

// join takes a cell's plaintext. It returns the cell's fragment, whose body is
// whole once its row has been appended to rows.
func (r *Reader) join(rows []Row, cell []byte) (fragment, []Row, error) {
	f := fragment{Row: Row{ID: RowID(cell)}}
	if f.ID == (RowID{}) {
		return f, rows, nil
	}
	length, offset := binary.BigEndian.Uint32(cell[len(f.ID):]), binary.BigEndian.Uint32(cell[len(f.ID)+4:])
	if length > rowset.MaxBodySize || offset >= length {
		return f, rows, corrupt("malformed cell")
	}
	data := cell[cellHeader:][:min(len(cell)-cellHeader, int(length-offset))]
	f.Body, f.offset = slices.Clip(data), int32(offset)
	if len(data) < int(length) {
		p, room := r.partial[f.ID], len(cell)-cellHeader
		if p == nil {
			n := (int(length) + room - 1) / room
			p = &partialRow{body: make([]byte, length), came: make([]bool, n), missing: n}
			r.partial[f.ID] = p
		}
		if len(p.body) != int(length) || p.came[int(offset)/room] {
			return f, rows, corrupt("a row's fragments disagree")
		}
		f.Body, p.came[int(offset)/room] = p.body, true
		copy(p.body[offset:], data)
		p.last = max(p.last, r.place)
		r.place = p.last
		if p.missing--; p.missing > 0 {
			return f, rows, nil
		}
		delete(r.partial, f.ID)
	}
	if _, ok := f.Data(r.v.Keys); !ok {
		return f, rows, corrupt("malformed row")
	}
	return f, append(rows, f.Row), nil
}
