package access

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
)

// reserve has a count and the top transaction's id. The reply is the first of so many
// TIDs, which the backend may give to new rows.
func (s *session) reserve(ctx context.Context, t *table, in *channel.Decoder, out *channel.Encoder) error {
	count, xid := in.Uint32(), in.Uint32()
	if err := in.Finish(); err != nil {
		return err
	}
	s.touch(t)
	if err := t.checkWritable(); err != nil {
		return err
	}
	first, err := t.Reserve(ctx, count, xid)
	out.Uint64(uint64(first))
	return err
}

// insert has a stamp and a new row.
func (s *session) insert(t *table, in *channel.Decoder) error {
	stamp := decodeStamp(in)
	row, err := decodeNewRow(in, t.Shape())
	if err != nil {
		return err
	}
	s.touch(t)
	return t.Insert(stamp, row)
}

func decodeStamp(in *channel.Decoder) mvcc.Stamp {
	return mvcc.Stamp{Xid: in.Uint32(), Cid: in.Uint32()}
}

// decodeNewRow takes the rest of a request: a TID, a value for each attribute number,
// and the row's engine keys.
func decodeNewRow(in *channel.Decoder, shape *layout.Shape) (row mvcc.NewRow, err error) {
	row.TID = mvcc.TID(in.Uint64())
	if row.Data, err = shape.StoredRow(in.Bytes()); err != nil {
		return row, err
	}
	row.EngineKeys, err = decodeEngineKeys(in, shape)
	return row, err
}

// The backend says one of these for each index whose key it computes.
const (
	keyNotSent   = iota // the request is about another index
	keyExcluded         // the row does not satisfy the index's predicate
	keyPartsSent        // the key's parts follow
)

// decodeEngineKeys takes the rest of a request, and returns a digest for each index, in
// the form of [mvcc.NewRow].
func decodeEngineKeys(in *channel.Decoder, shape *layout.Shape) (digests [][]byte, _ error) {
	for i, index := range shape.Indexes {
		place := index.EngineKey()
		if place < 0 {
			continue
		}
		if digests == nil {
			digests = make([][]byte, len(shape.Indexes))
		}
		switch in.Byte() {
		case keyNotSent:
		case keyExcluded:
			digests[i] = []byte{}
		case keyPartsSent:
			digest, err := index.Keys[place].Digest(decodeParts(in, index))
			if err != nil {
				return nil, err
			}
			digests[i] = append([]byte{}, digest...)
		default:
			in.Fail()
		}
	}
	return digests, in.Finish()
}

// supplyKeys has the TID of an existing row, and the row's engine keys.
func supplyKeys(t *table, in *channel.Decoder) error {
	tid := mvcc.TID(in.Uint64())
	digests, err := decodeEngineKeys(in, t.Shape())
	if err != nil {
		return err
	}
	return t.SupplyKeys(tid, digests)
}

// mark locks, deletes or updates a row. It has the row's TID, a stamp, the top
// transaction's id, the action, the lock mode, an optional snapshot to crosscheck, and
// for an update the new row. The reply has the fields of [mvcc.MarkResult].
func (s *session) mark(t *table, in *channel.Decoder, out *channel.Encoder) (err error) {
	req := mvcc.MarkRequest{
		TID: mvcc.TID(in.Uint64()), Stamp: decodeStamp(in), TopXid: in.Uint32(),
		Action: mvcc.Action(in.Byte()), Mode: mvcc.LockMode(in.Byte()),
	}
	if in.Bool() {
		req.Crosscheck = decodeSnapshot(in)
	}
	if req.Action == mvcc.Update {
		if req.Next, err = decodeNewRow(in, t.Shape()); err != nil {
			return err
		}
	}
	if in.Finish() != nil || req.Action > mvcc.Kill || req.Mode > mvcc.Exclusive {
		return channel.ErrMalformed
	}
	s.touch(t)
	if req.Action != mvcc.Lock {
		if err := t.checkWritable(); err != nil {
			return err
		}
	}
	result, err := t.Mark(req)
	out.Byte(byte(result.Outcome))
	out.Uint32(result.Xid)
	out.Uint32(result.Cid)
	out.Uint64(uint64(result.Next))
	out.Byte(byte(result.Mode))
	out.Bool(result.WasLocked)
	return err
}

// checkKeys has a command id, and checks the unique keys of the rows that this command
// and later ones have inserted.
//
// The reply has the OID of a violated index or 0, the row's TID, and the transaction to
// wait for or 0. Then it says whether an earlier command has unchecked rows, and which.
func (s *session) checkKeys(ctx context.Context, t *table, in *channel.Decoder, out *channel.Encoder) error {
	cid := in.Uint32()
	if err := in.Finish(); err != nil {
		return err
	}
	violation, err := t.CheckKeys(ctx, cid)
	if violation == nil {
		violation = new(mvcc.Violation)
	}
	out.Uint32(violation.Index)
	out.Uint64(uint64(violation.TID))
	out.Uint32(violation.WaitFor)
	last, unchecked := t.LastUnchecked()
	out.Bool(unchecked)
	out.Uint32(last)
	return err
}
