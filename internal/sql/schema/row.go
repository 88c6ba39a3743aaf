package proxy

import (
	"encoding/binary"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A stored row is each column's value in PostgreSQL's binary format, which no
// setting affects, after a uvarint: 0 for NULL, or else the length plus 1.

var errBadRow = fmt.Errorf("%w: a row does not fit its table's columns", slrq.ErrCorrupt)

func appendRow(dst []byte, values [][]byte) []byte {
	for _, value := range values {
		if value == nil {
			dst = append(dst, 0)
		} else {
			dst = append(binary.AppendUvarint(dst, uint64(len(value))+1), value...)
		}
	}
	return dst
}

// decodeRow sets the Data of one field for each column. One that is not needed
// becomes NULL, so that the engine never sees it.
func decodeRow(fields []sqltype.Value, needs []bool, row []byte) error {
	for i := range fields {
		size, n := binary.Uvarint(row)
		if n <= 0 || size > uint64(len(row)-n)+1 {
			return errBadRow
		}
		fields[i].Data, row = nil, row[n:]
		if size > 0 {
			if needs[i] {
				fields[i].Data = row[:size-1]
			}
			row = row[size-1:]
		}
	}
	if len(row) > 0 {
		return errBadRow
	}
	return nil
}

// A batch gathers one table's rows into a parameter.
type batch struct {
	*sqltype.RowArray
	needs  []bool
	fields []sqltype.Value
}

func newBatch(x *search) *batch {
	b := &batch{RowArray: sqltype.NewRowArray(x.table.RowType), needs: x.needs}
	for _, c := range x.table.meta.Columns {
		b.fields = append(b.fields, sqltype.Value{Type: c.TypeOID})
	}
	return b
}

func (b *batch) add(row slrq.Row) error {
	if err := decodeRow(b.fields, b.needs, row.Data); err != nil {
		return err
	}
	b.Append(b.fields)
	return nil
}

func (b *batch) size() int { return len(b.Bytes()) }
