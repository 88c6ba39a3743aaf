package table

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// A RowID names a row for as long as it lives, through rebuilds too. It is never
// zero, and its first four bytes look random.
type RowID [12]byte

// A Row is a stored row. Its body is each key after its length, then the caller's
// data. An empty key is NULL. In a table without keys a row has one NULL all the same,
// so that no body is empty.
type Row struct {
	ID   RowID
	Body []byte
}

// MaxBodySize bounds a row's body: 16 MiB, and the keys' lengths.
const MaxBodySize = 16<<20 + 8*MaxKeys

// NewRowID returns an ID that was never used.
func NewRowID() (id RowID) {
	rand.Read(id[:])
	id[len(id)-1] |= 1
	return id
}

// AppendKey appends a key to a body.
func AppendKey(body []byte, key string) []byte {
	return append(binary.AppendUvarint(body, uint64(len(key))), key...)
}

// cutKey takes a key from the front of a body.
func cutKey(body []byte) (key, rest []byte, ok bool) {
	size, n := binary.Uvarint(body)
	if n <= 0 || size > uint64(len(body)-n) {
		return nil, nil, false
	}
	return body[n:][:size:size], body[n+int(size):], true
}

// Key returns one of the row's keys.
func (r Row) Key(i int) (key []byte) {
	for rest := r.Body; i >= 0; i-- {
		key, rest, _ = cutKey(rest) // checked when the row was made or read
	}
	return key
}

// Data returns what follows so many keys. It reports false if the body lacks them.
func (r Row) Data(keys int) (data []byte, ok bool) {
	data, ok = r.Body, true
	for i := 0; i < max(keys, 1) && ok; i++ {
		_, data, ok = cutKey(data)
	}
	return data, ok
}

// Split is Data that also fills in the keys.
func (r Row) Split(keys [][]byte) (data []byte, ok bool) {
	if len(keys) == 0 {
		return r.Data(0)
	}
	data, ok = r.Body, true
	for i := 0; i < len(keys) && ok; i++ {
		keys[i], data, ok = cutKey(data)
	}
	return data, ok
}

// compared yields the keys that count for Unique.
func (x Index) compared(yield func(column int) bool) {
	for _, columns := range [...][]int{x.Columns, x.Also} {
		for _, column := range columns {
			if !yield(column) {
				return
			}
		}
	}
}

// Digest returns a salted hash of a row's keys in the index's columns. It reports
// false if the row may have equals there: the index is not unique, or a key is NULL.
func (x Index) Digest(salt [16]byte, r Row) (sum [sha256.Size]byte, unique bool) {
	if !x.Unique {
		return sum, false
	}
	text := append(make([]byte, 0, 128), salt[:]...)
	for column := range x.compared {
		key := r.Key(column)
		if len(key) == 0 {
			return sum, false
		}
		text = append(binary.AppendUvarint(text, uint64(len(key))), key...)
	}
	return sha256.Sum256(text), true
}

// clash reports whether the index forbids having both rows.
func (x Index) clash(r, other Row) bool {
	for column := range x.compared {
		if key := r.Key(column); len(key) == 0 || !bytes.Equal(key, other.Key(column)) {
			return false
		}
	}
	return x.Unique
}

// Code returns a key's code on an axis.
func (v *Version) Code(axis int, key string) index.Code {
	if key == "" {
		return index.Null
	}
	return v.ranks.coders[axis].Code(key)
}

// axisKey returns a row's key on an axis. With no index, the one axis is all NULL.
func (v *Version) axisKey(r Row, axis int) []byte {
	if len(v.Index.Columns) == 0 {
		return nil
	}
	key := r.Key(v.Index.Columns[axis])
	return key[:min(len(key), index.MaxKnotSize)]
}

// Point returns where a row lies in this version. Its ID breaks ties; but in a unique
// index its whole key does, so that two rows with one key meet in one leaf.
func (v *Version) Point(r Row) (p index.Point) {
	for a := range v.Dims {
		p[a] = v.Code(a, string(v.axisKey(r, a)))
	}
	tie := binary.BigEndian.Uint32(r.ID[:])
	if v.Index.Unique {
		if sum, unique := v.Index.Digest(v.ranks.salt, r); unique {
			tie = binary.BigEndian.Uint32(sum[:])
		}
	}
	p[v.Dims] = index.Code(tie >> (32 - index.CodeBits))
	return p
}
