package slrq

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// MaxRowSize is the most bytes of a row's keys and data together.
const MaxRowSize = 16 << 20

// A Row is a key for each range column, and data that only the caller understands.
// Equal rows are still separate rows.
type Row struct {
	Keys []Key
	Data []byte

	id table.RowID // set when a query returns the row
}

// AppendRef appends the row's identity and keys, in plaintext, to dst. [RowAt] makes
// of them a Row that [Tx.Delete] and [Tx.Lock] accept.
func (r Row) AppendRef(dst []byte) []byte {
	dst = append(dst, r.id[:]...)
	for _, k := range r.Keys {
		dst = table.AppendKey(dst, k.enc)
	}
	return dst
}

// RowAt returns the row, without its Data, whose reference [Row.AppendRef] made.
func RowAt(ref []byte) (Row, error) {
	var r Row
	ok := copy(r.id[:], ref) == len(r.id)
	for rest := ref[min(len(ref), len(r.id)):]; ok && len(rest) > 0; {
		size, n := binary.Uvarint(rest)
		if ok = n > 0 && size <= uint64(len(rest)-n) && (size == 0 || rest[n] == valueTag[0]); ok {
			r.Keys, rest = append(r.Keys, Key{string(rest[n:][:size])}), rest[n+int(size):]
		}
	}
	if !ok {
		return Row{}, fmt.Errorf("%w: not a row's reference", ErrInvalid)
	}
	return r, nil
}

func toRow(stored table.Row, d int) Row {
	fields, _ := stored.Fields(d) // checked when it was made or read
	r := Row{Keys: make([]Key, d), Data: fields.Data, id: stored.ID}
	for a := range r.Keys {
		r.Keys[a] = Key{string(fields.Keys[a])}
	}
	return r
}

func toStored(id table.RowID, keys []Key, data []byte, d int) (table.Row, error) {
	if len(keys) != d {
		return table.Row{}, fmt.Errorf("%w: a row has %d keys, and its table %d range columns", ErrInvalid, len(keys), d)
	}
	size := len(data)
	for _, k := range keys {
		size += max(len(k.enc)-len(valueTag), 0)
	}
	if size > MaxRowSize {
		return table.Row{}, fmt.Errorf("%w: a row may have %d bytes", ErrLimit, MaxRowSize)
	}
	body := make([]byte, 0, size+2*d)
	for _, k := range keys {
		body = table.AppendKey(body, k.enc)
	}
	return table.Row{ID: id, Body: append(body, data...)}, nil
}

// memoryOf is about what rows take in a transaction.
func memoryOf(rows []table.Row) int64 {
	const perRow = 48
	var total int64
	for _, r := range rows {
		total += perRow + int64(len(r.Body))
	}
	return total
}

// Insert adds copies of rows to a table: all of them, or none.
func (tx *Tx) Insert(ctx context.Context, name string, rows ...Row) error {
	return tx.write(ctx, name, rows, func(ch *change, r Row) (table.Row, error) {
		stored, err := toStored(table.NewRowID(), r.Keys, r.Data, ch.now.RangeColumns)
		ch.inserts = append(ch.inserts, stored)
		return stored, err
	})
}

// Delete removes rows that a query of this table returned. It needs their Keys
// unchanged, but not their Data. To update a row, delete it and insert another.
// If some other transaction deletes one first, Commit fails with [ErrConflict].
func (tx *Tx) Delete(ctx context.Context, name string, rows ...Row) error {
	return tx.write(ctx, name, rows, func(ch *change, r Row) (table.Row, error) {
		if r.id == (table.RowID{}) {
			return table.Row{}, fmt.Errorf("%w: only a row that a query returned can be deleted", ErrInvalid)
		}
		stored, err := toStored(r.id, r.Keys, nil, ch.now.RangeColumns)
		ch.deletes = append(ch.deletes, stored)
		return stored, err
	})
}

func (tx *Tx) write(ctx context.Context, name string, rows []Row, add func(*change, Row) (table.Row, error)) error {
	v, err := tx.lookup(ctx, name)
	if err != nil || len(rows) == 0 {
		return err
	}
	bytes := tx.bytes
	for _, r := range rows {
		stored, err := add(&v.change, r)
		if err != nil {
			return err
		}
		if bytes += memoryOf([]table.Row{stored}); bytes > tx.client.maxTxBytes {
			return fmt.Errorf("%w: a transaction may hold %d bytes of uncommitted rows; write in several", ErrLimit, tx.client.maxTxBytes)
		}
	}
	tx.bytes = bytes
	tx.record(v.change)
	return nil
}

// net returns the change's rows without those that it both inserts and deletes.
func (ch *change) net() (inserts, deletes []table.Row) {
	if len(ch.deletes) == 0 {
		return ch.inserts, nil
	}
	return table.Without(ch.inserts, table.IDs(ch.deletes)), table.Without(ch.deletes, table.IDs(ch.inserts))
}
