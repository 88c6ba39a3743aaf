// Package layout says how an encrypted table's rows are stored: where each column's
// value is in a row, which keys a row has, and which SLS-indexes are built over them.
// It does no I/O.
//
// A stored row is a list of values, each in its slot. A column keeps its slot until
// the table is rewritten, so adding or dropping a column changes no stored row. A row
// may end early, and a slot that it lacks reads as the column's missing value.
package layout

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

// Storage is the part of a table's sealed definition that stored rows depend on.
type Storage struct {
	// Lineage is random, and changes whenever the table is rewritten. Within one
	// lineage, slots and keys are only ever added at the end.
	Lineage string `json:"lineage"`
	Slots   int    `json:"slots"`
	// Columns are in the order of the definition's columns.
	Columns []StoredColumn `json:"columns"`
	Keys    []Key          `json:"keys,omitempty"`
	Trees   []Tree         `json:"trees,omitempty"`
	// LastTree is the highest number that a tree has had as its name.
	LastTree int `json:"last_tree,omitempty"`
}

// A StoredColumn says where and how a column's values are stored.
type StoredColumn struct {
	Slot int `json:"slot"`
	// Legacy says that the values are in PostgreSQL's binary format whatever their
	// type, as formats 1 and 2 stored them.
	Legacy bool `json:"legacy,omitempty"`
	// Missing is the value in rows that were stored before the column was added.
	Missing []byte `json:"missing"`
}

// A Tree is an SLS-index. It holds its own copy of the rows.
type Tree struct {
	Name string `json:"name"`
	// Columns and Also are places in Storage.Keys, as in [slrq.Index].
	Columns []int `json:"columns"`
	Also    []int `json:"also,omitempty"`
	Unique  bool  `json:"unique,omitempty"`
}

// A Definition is a table's sealed definition, parsed.
type Definition struct {
	Meta  string
	Table *schema.Table
	Storage
}

// Parse reads a sealed definition of any version.
func Parse(meta []byte) (*Definition, error) {
	table, err := schema.Parse(meta)
	if err != nil {
		return nil, err
	}
	d := &Definition{Meta: string(meta), Table: table}
	if len(table.Storage) == 0 {
		d.Storage = releasedStorage(table)
		return d, nil
	}
	if json.Unmarshal(table.Storage, &d.Storage) != nil || !d.valid(len(table.Columns)) {
		return nil, schema.ErrForeign
	}
	return d, nil
}

// maxSlots is twice PostgreSQL's limit on columns, since an engine that has rebuilt a
// table from its definition no longer counts the dropped ones.
const maxSlots = 3200

// valid reports whether every place in s is in range.
func (s *Storage) valid(columns int) bool {
	if len(s.Columns) != columns || s.Slots < 0 || s.Slots > maxSlots {
		return false
	}
	for _, c := range s.Columns {
		if c.Slot < 0 || c.Slot >= s.Slots {
			return false
		}
	}
	for _, k := range s.Keys {
		if !k.valid(s.Slots) {
			return false
		}
	}
	for _, tree := range s.Trees {
		for _, place := range slices.Concat(tree.Columns, tree.Also) {
			if place < 0 || place >= len(s.Keys) {
				return false
			}
		}
	}
	return true
}

// KeyOf returns the place of the key by which a column can be searched, or -1.
func (s *Storage) KeyOf(column Column) int {
	want := ColumnKey(column)
	return slices.IndexFunc(s.Keys, func(k Key) bool { return k.Kind == FromColumn && k.Parts[0] == want.Parts[0] })
}

// Spec describes the table to the library.
func (d *Definition) Spec() *slrq.TableSpec {
	spec := &slrq.TableSpec{
		Name: d.Table.StoredName(), Meta: []byte(d.Meta), RangeColumns: len(d.Keys), Indexes: []slrq.Index{},
		Oblivious: d.Table.Oblivious, BucketSize: d.Table.BucketSize, LeafSize: d.Table.LeafSize,
	}
	for _, tree := range d.Trees {
		spec.Indexes = append(spec.Indexes, slrq.Index{Name: tree.Name, Columns: tree.Columns, Also: tree.Also, Unique: tree.Unique})
	}
	return spec
}

var errBadRow = fmt.Errorf("%w: a row does not fit its table's columns", slrq.ErrCorrupt)

// Split sets the first slots of a stored row, as many as values has room for. A nil
// value is NULL. The values share the row's bytes.
func (s *Shape) Split(values [][]byte, row []byte) error {
	for slot := range values {
		switch {
		case len(row) == 0:
			values[slot] = s.missingValue(slot)
		case row[0] == 0:
			values[slot], row = nil, row[1:]
		case row[0] < 0x80 && int(row[0]) <= len(row):
			// This is the common case of a short value, without the decoder's overhead.
			end := int(row[0])
			values[slot], row = row[1:end], row[end:]
		default:
			in := channel.NewDecoder(row)
			values[slot] = in.Value()
			row = in.Rest()
			if in.Err() != nil {
				return errBadRow
			}
		}
	}
	return nil
}

func (s *Shape) missingValue(slot int) []byte {
	if slot < len(s.missing) {
		return s.missing[slot]
	}
	return nil
}
