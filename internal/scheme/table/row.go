package table

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// A RowID names a row for as long as it lives, through rebuilds too. It is random,
// and never zero.
type RowID [12]byte

// A Row is a stored row. Its body is each range column's key after its length,
// then the caller's data. An empty key is NULL.
type Row struct {
	ID   RowID
	Body []byte
}

// MaxBodySize bounds a row's body: 16 MiB, and the keys' lengths.
const MaxBodySize = 16<<20 + 64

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

// Fields are the parts of a body.
type Fields struct {
	Keys [index.MaxDims][]byte
	Data []byte
}

// Fields takes apart a body with d keys. It reports false if it is not one.
func (r Row) Fields(d int) (f Fields, ok bool) {
	f.Data = r.Body
	for a := range d {
		size, n := binary.Uvarint(f.Data)
		if n <= 0 || size > uint64(len(f.Data)-n) {
			return Fields{}, false
		}
		f.Keys[a], f.Data = f.Data[n:][:size], f.Data[n+int(size):]
	}
	return f, true
}

// Code returns a key's code on an axis.
func (v *Version) Code(axis int, key string) index.Code {
	if key == "" {
		return index.Null
	}
	return v.ranks.maps[axis].Code(key)
}

// Point returns where a row lies in this version. Its ID breaks ties.
func (v *Version) Point(r Row) (p index.Point) {
	f, _ := r.Fields(v.Dims) // checked when the row was made or read
	for a, key := range f.Keys[:v.Dims] {
		p[a] = v.Code(a, string(key))
	}
	p[v.Dims] = index.Code(binary.BigEndian.Uint32(r.ID[:])) >> (32 - index.CodeBits)
	return p
}
