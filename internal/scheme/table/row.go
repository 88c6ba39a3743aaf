package table

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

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
