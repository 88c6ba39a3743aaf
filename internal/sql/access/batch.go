package access

import (
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
)

// maxBatchBytes is the size at which a batch takes no more rows.
const maxBatchBytes = 192 << 10

// A rowEncoder writes the columns that a read has asked for.
type rowEncoder struct {
	columns  *layout.Projection
	identity bool
}

func newRowEncoder(req *readRequest) *rowEncoder {
	return &rowEncoder{columns: req.columns, identity: req.has(flagIdentity)}
}

// encode writes a row. With identity, it starts with the TID, xmin, cmin and the
// transaction to wait for. The values follow. A read that wants neither gets no bytes.
func (e *rowEncoder) encode(out *channel.Encoder, row mvcc.Row) error {
	if e.identity {
		out.Uint64(uint64(row.TID))
		out.Uint32(mvcc.Xmin(row.ID))
		out.Uint32(row.Cmin)
		out.Uint32(row.WaitFor)
	}
	return e.columns.Append(out, row.Data)
}

// batchHeaderSize is that of a batch's number of rows, and of the flag that marks the last batch.
const batchHeaderSize = 8 + 1

// appendBatch writes a batch of up to maxRows of a cursor's rows.
func (e *rowEncoder) appendBatch(out *channel.Encoder, cursor *mvcc.Cursor, maxRows int64) (last bool, _ error) {
	start := len(*out)
	*out = append(*out, make([]byte, batchHeaderSize)...)
	var rows int64
	for !last && rows < maxRows && len(*out)-start < maxBatchBytes {
		row, ok, err := cursor.Next()
		if err != nil {
			return false, err
		}
		if !ok {
			last = true
			rows += cursor.Count
			continue
		}
		if err := e.encode(out, row); err != nil {
			return false, err
		}
		rows++
	}
	binary.BigEndian.PutUint64((*out)[start:], uint64(rows))
	if last {
		(*out)[start+8] = 1
	}
	return last, nil
}
