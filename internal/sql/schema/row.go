package schema

import (
	"encoding/binary"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A stored row is each column's value in PostgreSQL's binary format, which no
// setting affects, after a uvarint: 0 for NULL, or else the length plus 1.

var errBadRow = fmt.Errorf("%w: a row does not fit its table's columns", slrq.ErrCorrupt)

// AppendRow appends the stored form of a row. A nil value is NULL.
func AppendRow(dst []byte, values [][]byte) []byte {
	for _, value := range values {
		if value == nil {
			dst = append(dst, 0)
		} else {
			dst = append(binary.AppendUvarint(dst, uint64(len(value))+1), value...)
		}
	}
	return dst
}

// DecodeRow sets one value for each column. One that is not needed becomes NULL, so
// that the engine never sees it. With needs nil, all are.
func DecodeRow(values [][]byte, needs []bool, row []byte) error {
	for i := range values {
		size, n := binary.Uvarint(row)
		if n <= 0 || size > uint64(len(row)-n)+1 {
			return errBadRow
		}
		values[i], row = nil, row[n:]
		if size > 0 {
			if needs == nil || needs[i] {
				values[i] = row[:size-1]
			}
			row = row[size-1:]
		}
	}
	if len(row) > 0 {
		return errBadRow
	}
	return nil
}

// A Batch gathers a table's rows into a parameter.
type Batch struct {
	*sqltype.RowArray
	arrayType uint32
	values    [][]byte
	fields    []sqltype.Value
}

// NewBatch returns an empty array of a row type that has the table's columns.
func NewBatch(t *Table, rowType, arrayType uint32) *Batch {
	b := &Batch{RowArray: sqltype.NewRowArray(rowType), arrayType: arrayType, values: make([][]byte, len(t.Columns))}
	for _, c := range t.Columns {
		b.fields = append(b.fields, sqltype.Value{Type: c.Local.OID})
	}
	return b
}

// Pad adds fields of the given types, which are always NULL.
func (b *Batch) Pad(types ...uint32) {
	for _, oid := range types {
		b.fields = append(b.fields, sqltype.Value{Type: oid})
	}
}

// Add takes a stored row.
func (b *Batch) Add(row []byte, needs []bool) error {
	if err := DecodeRow(b.values, needs, row); err != nil {
		return err
	}
	for i, value := range b.values {
		b.fields[i].Data = value
	}
	b.Append(b.fields)
	return nil
}

// Size is in bytes.
func (b *Batch) Size() int { return len(b.Bytes()) }

// Value returns the parameter, which is valid until the batch next changes.
func (b *Batch) Value() sqltype.Value { return sqltype.Value{Type: b.arrayType, Data: b.Bytes()} }
