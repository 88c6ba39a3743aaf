package layout

import (
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// A Shape joins what an engine's catalog says of a table with how its rows are stored.
// It never changes. DDL gives the table a new shape.
type Shape struct {
	Name      string
	Oblivious bool
	// Lineage is as in [Storage].
	Lineage string
	// Registered is the table's definition as of the last commit, and Local is what the
	// engine's catalog said then. Both are nil if the transaction has made or rewritten the table.
	Registered *Definition
	Local      *schema.Table
	// Columns are by attribute number, from 1.
	Columns []Column
	Slots   int
	Indexes []*Index

	missing [][]byte // by slot
	// inOrder says that each column's slot is its attribute number minus 1.
	inOrder bool
	// keyIDs identifies each of Registered.Keys.
	keyIDs []KeyID
}

// A Column is a column of the engine's table.
type Column struct {
	Slot int // -1 if the column has been dropped
	Type uint32
	// Legacy is as in [StoredColumn], and Referenced as in [ColumnDescription].
	Legacy, Referenced bool

	// lastSlot is one more than the slot that the column has or had. It is 0 for a column
	// that was dropped before this transaction.
	lastSlot int
}

// NewShape returns the shape of a table. A table with no registered definition gets a new lineage.
func NewShape(d *Description) (*Shape, error) {
	s := &Shape{Name: d.Name, Oblivious: d.Oblivious, Lineage: rand.Text(), inOrder: true}
	known, firstNew := map[int]StoredColumn{}, 1
	if len(d.Meta) > 0 {
		if err := s.register(d); err != nil {
			return nil, fmt.Errorf("table %s: %w", d.Name, err)
		}
		for i, c := range s.Local.Columns {
			known[c.Local.Number] = s.Registered.Columns[i]
		}
		firstNew = s.Local.Local.Natts + 1
	}
	s.missing = make([][]byte, s.Slots)
	for i, c := range d.Columns {
		attnum := i + 1
		place, ok := known[attnum]
		if attnum >= firstNew {
			// A new column that was dropped again keeps its slot, which rows may have filled.
			place, ok = StoredColumn{Slot: s.Slots, Missing: c.Missing}, true
			s.Slots++
			s.missing = append(s.missing, nil)
		}
		if !ok && !c.Dropped {
			return nil, fmt.Errorf("table %s has a column that its registered definition lacks", d.Name)
		}
		column := Column{Slot: -1}
		if ok {
			s.missing[place.Slot] = place.Missing
			column = Column{Slot: -1, Legacy: place.Legacy, lastSlot: place.Slot + 1}
		}
		if !c.Dropped {
			column.Slot, column.Type, column.Referenced = place.Slot, c.Type, c.Referenced
		}
		s.inOrder = s.inOrder && ok && place.Slot == i
		s.Columns = append(s.Columns, column)
	}
	s.inOrder = s.inOrder && s.Slots == len(s.Columns)
	for _, index := range d.Indexes {
		s.Indexes = append(s.Indexes, s.newIndex(index))
	}
	return s, nil
}

// register parses the table's registered definitions.
func (s *Shape) register(d *Description) (err error) {
	if s.Registered, err = Parse(d.Meta); err != nil {
		return err
	}
	if s.Local, err = schema.ParseLocal(d.Local); err != nil {
		return err
	}
	if len(s.Local.Columns) != len(s.Registered.Columns) {
		return schema.ErrForeign
	}
	s.Lineage, s.Slots = s.Registered.Lineage, s.Registered.Slots
	s.keyIDs = s.identify(s.Registered.Keys)
	return nil
}

// KeyIDs identifies the keys of one of the table's committed definitions.
func (s *Shape) KeyIDs(d *Definition) []KeyID {
	if d == s.Registered {
		return s.keyIDs
	}
	return s.identify(d.Keys)
}

func (s *Shape) identify(keys []Key) []KeyID {
	ids := make([]KeyID, len(keys))
	for i, k := range keys {
		var oid uint32
		if at := slices.IndexFunc(s.Local.Indexes, func(x schema.Index) bool { return x.Name == k.Index }); at >= 0 {
			oid = s.Local.Indexes[at].Local.OID
		}
		ids[i] = k.id(oid)
	}
	return ids
}

// Column returns the live column with an attribute number.
func (s *Shape) Column(attnum int) (_ Column, ok bool) {
	if attnum < 1 || attnum > len(s.Columns) || s.Columns[attnum-1].Slot < 0 {
		return Column{Slot: -1}, false
	}
	return s.Columns[attnum-1], true
}

// SlotOf returns the slot of a column, or -1. Unlike the attribute number, the slot is
// the same in every engine.
func (s *Shape) SlotOf(attnum int) int {
	column, _ := s.Column(attnum)
	return column.Slot
}

// Index returns the index with an OID, or nil.
func (s *Shape) Index(oid uint32) *Index {
	for _, index := range s.Indexes {
		if index.OID == oid {
			return index
		}
	}
	return nil
}

// IndexedColumns returns, for each stored tree, the attribute numbers of the columns
// by which the tree narrows a read.
func (s *Shape) IndexedColumns() (trees [][]int) {
	if s.Registered == nil {
		return nil
	}
	for _, tree := range s.Registered.Trees {
		var attnums []int
		for _, place := range tree.Columns {
			key := s.Registered.Keys[place]
			at := slices.IndexFunc(s.Columns, func(c Column) bool { return key.Kind == FromColumn && ColumnKey(c).Parts[0] == key.Parts[0] })
			if at >= 0 {
				attnums = append(attnums, at+1)
			}
		}
		if len(attnums) > 0 {
			trees = append(trees, attnums)
		}
	}
	return trees
}

// StoredRow returns the stored form of a row that has a value for each attribute number.
// The result may be the row itself.
func (s *Shape) StoredRow(row []byte) ([]byte, error) {
	in := channel.NewDecoder(row)
	if s.inOrder {
		for range s.Columns {
			in.Value()
		}
		return row, in.Finish()
	}
	values := make([][]byte, s.Slots)
	for _, c := range s.Columns {
		value := in.Value()
		if c.Slot >= 0 {
			values[c.Slot] = value
		}
	}
	out := make(channel.Encoder, 0, len(row)+s.Slots)
	for _, value := range values {
		out.Value(value)
	}
	return out, in.Finish()
}
