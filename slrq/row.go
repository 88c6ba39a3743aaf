package slrq

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// MaxRowSize is the most bytes of a row's keys and data together.
const MaxRowSize = 16 << 20

// A Row is its table's number of keys, and data that only the caller understands.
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
		dst = rowset.AppendKey(dst, k.enc)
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

// toRow converts a row that was stored with the first so many of its table's keys. The
// other keys are left NULL.
func toRow(stored table.Row, storedKeys, keys int) Row {
	var room [MaxKeys][]byte
	split := slices.Grow(room[:0], storedKeys)[:storedKeys]
	data, _ := stored.Split(split) // checked when it was made or read
	r := Row{Keys: make([]Key, keys), Data: data, id: stored.ID}
	for i, key := range split {
		r.Keys[i] = Key{string(key)}
	}
	return r
}

// appendBody appends the stored form of a row, whose table has so many keys.
func appendBody(body []byte, keys []Key, data []byte, want int) ([]byte, error) {
	if len(keys) != want {
		return nil, fmt.Errorf("%w: a row has %d keys, and its table %d range columns", ErrInvalid, len(keys), want)
	}
	size := len(data)
	for _, k := range keys {
		size += max(len(k.enc)-len(valueTag), 0)
	}
	if size > MaxRowSize {
		return nil, fmt.Errorf("%w: a row may have %d bytes", ErrLimit, MaxRowSize)
	}
	if len(keys) == 0 {
		body = rowset.AppendKey(body, "")
	}
	for _, k := range keys {
		body = rowset.AppendKey(body, k.enc)
	}
	return append(body, data...), nil
}

// Insert adds copies of rows to a table: all of them, or none. Unique keys are checked
// by [Tx.CheckUnique] and by the commit.
func (tx *Tx) Insert(ctx context.Context, name string, rows ...Row) error {
	return tx.write(ctx, name, func(v *view) (err error) {
		var body []byte
		for i := 0; i < len(rows) && err == nil; i++ {
			if body, err = appendBody(body[:0], rows[i].Keys, rows[i].Data, v.Now.Keys); err == nil {
				err = v.Writes.Insert(tx.arena, body)
			}
		}
		return err
	})
}

// Delete removes rows that a query of this table returned. It needs their Keys
// unchanged, but not their Data. To update a row, delete it and insert another.
// If some other transaction deletes one first, Commit fails with [ErrConflict].
func (tx *Tx) Delete(ctx context.Context, name string, rows ...Row) error {
	return tx.refer(ctx, name, rows, func(v *view, refs []table.Row) error { return v.Writes.Delete(ctx, tx.arena, refs) })
}

// Lock makes Commit fail with [ErrConflict] if some other transaction has deleted one
// of these rows, even if this one writes nothing. It takes rows as [Tx.Delete] does.
func (tx *Tx) Lock(ctx context.Context, name string, rows ...Row) error {
	return tx.refer(ctx, name, rows, func(v *view, refs []table.Row) error {
		if v.stored == nil {
			return nil
		}
		return v.Writes.Lock(tx.arena, refs)
	})
}

// refer applies f to the IDs and keys of rows that a query returned.
func (tx *Tx) refer(ctx context.Context, name string, rows []Row, f func(*view, []table.Row) error) error {
	return tx.write(ctx, name, func(v *view) (err error) {
		refs := make([]table.Row, len(rows))
		for i, r := range rows {
			if refs[i].ID = r.id; r.id == (table.RowID{}) {
				return fmt.Errorf("%w: only a row that a query returned can be deleted or locked", ErrInvalid)
			}
			if refs[i].Body, err = appendBody(nil, r.Keys, nil, v.Now.Keys); err != nil {
				return err
			}
		}
		return f(v, refs)
	})
}

// write is change, within the bound on a transaction's size.
func (tx *Tx) write(ctx context.Context, name string, f func(*view) error) error {
	return tx.change(ctx, name, func(v *view) error {
		bytes := -v.Writes.Bytes()
		if err := f(v); err != nil || tx.client.maxTxBytes == 0 {
			return err
		}
		for _, ch := range tx.changes {
			bytes += ch.Writes.Bytes()
		}
		if bytes+v.Writes.Bytes() > tx.client.maxTxBytes {
			return fmt.Errorf("%w: a transaction may hold %d bytes of uncommitted rows; write in several", ErrLimit, tx.client.maxTxBytes)
		}
		return nil
	})
}

// CheckUnique fails with a [*DuplicateError] if a row that has been inserted into a
// table since its last check has a unique key of another row that the transaction
// sees. Commit checks all of them again, against the newest rows.
func (tx *Tx) CheckUnique(ctx context.Context, name string) error {
	return tx.change(ctx, name, func(v *view) error { return tx.client.owner.CheckUnique(ctx, tx.arena, &v.Change, v.stored) })
}
