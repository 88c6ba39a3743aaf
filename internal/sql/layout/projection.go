package layout

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
)

// A Projection is a list of columns to read.
type Projection struct {
	shape  Shape
	slots  []int
	values [][]byte
}

// Project starts an empty list of columns.
func (s *Shape) Project() *Projection { return &Projection{shape: *s} }

// Add appends a column, and reports whether there is one with that attribute number.
//
// ALTER TABLE changes the catalog before it reads the rows to rewrite. So the column may
// have been dropped in this transaction, and the catalog may have forgotten the missing
// value of a column that was added in it. The caller gives that value.
func (p *Projection) Add(attnum int, missing []byte) bool {
	s := &p.shape
	if attnum < 1 || attnum > len(s.Columns) || s.Columns[attnum-1].lastSlot == 0 {
		return false
	}
	slot := s.Columns[attnum-1].lastSlot - 1
	if missing != nil && (s.Registered == nil || slot >= s.Registered.Slots) {
		s.missing = slices.Clone(s.missing)
		s.missing[slot] = slices.Clone(missing)
	}
	p.slots = append(p.slots, slot)
	if slot >= len(p.values) {
		p.values = make([][]byte, slot+1)
	}
	return true
}

// Empty reports whether the list has no column.
func (p *Projection) Empty() bool { return len(p.slots) == 0 }

// Append writes the listed values of a stored row. It is not safe for concurrent use.
func (p *Projection) Append(out *channel.Encoder, row []byte) error {
	if err := p.shape.Split(p.values, row); err != nil {
		return err
	}
	for _, slot := range p.slots {
		out.Value(p.values[slot])
	}
	return nil
}
