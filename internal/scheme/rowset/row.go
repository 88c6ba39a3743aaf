// Package rowset is stored rows in plaintext, and collections of them that need not fit
// in memory.
package rowset

import (
	"crypto/rand"
	"encoding/binary"
	"slices"
)

// MaxKeys is the most keys in a row.
const MaxKeys = 255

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

// AppendKeys appends all of a row's keys to an empty body.
func AppendKeys(body []byte, keys [][]byte) []byte {
	if len(keys) == 0 {
		return AppendKey(body, "")
	}
	for _, key := range keys {
		body = append(binary.AppendUvarint(body, uint64(len(key))), key...)
	}
	return body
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

// Narrow returns a row that has the given number of keys with only the first few of them.
func (r Row) Narrow(keys, first int) Row {
	if first == keys {
		return r
	}
	data, _ := r.Data(keys) // checked when the row was made or read
	prefix := []byte{0}
	if first > 0 {
		rest, _ := r.Data(first)
		prefix = r.Body[:len(r.Body)-len(rest)]
	}
	return Row{r.ID, slices.Concat(prefix, data)}
}
