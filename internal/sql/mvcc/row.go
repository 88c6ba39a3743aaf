package mvcc

import (
	"encoding/binary"
	"hash/maphash"

	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// A TID is a row version's ctid, as one number. It is valid until the transaction ends.
//
// Each row version has a number, which counts up within its table and is part of its
// stored id. That number is its TID in every transaction, so a client can use a ctid
// that it read earlier. A row of a released format has no number, and two engines can
// give out the same one. Such a row gets a spare TID, which follows from its id.
type TID uint64

const (
	numberBits = 40
	firstSpare = TID(1) << numberBits
	// NoTID is given to a row that another transaction is still inserting.
	NoTID = 2*firstSpare - 1
)

// newRowID returns an id of three parts: the xid of the inserter, masked so that it
// looks random; three random bytes; and the row's number.
func newRowID(number TID, xid uint32, random uint64) (id stored.RowID) {
	tail := random<<numberBits | uint64(number)
	binary.BigEndian.PutUint32(id[:], xid^uint32(mix(tail)))
	binary.BigEndian.PutUint64(id[4:], tail)
	return id
}

func numberOf(id stored.RowID) TID { return TID(binary.BigEndian.Uint64(id[4:])) % firstSpare }

// Xmin returns the value of a row's xmin column. For a row that this release has stored,
// that is the id of the transaction that inserted the row.
func Xmin(id stored.RowID) uint32 {
	return binary.BigEndian.Uint32(id[:]) ^ uint32(mix(binary.BigEndian.Uint64(id[4:])))
}

// spareTID returns the nth choice of TID for a row that cannot have its number.
func spareTID(id stored.RowID, n uint64) TID {
	hash := mix(binary.BigEndian.Uint64(id[:]) + mix(binary.BigEndian.Uint64(id[4:])+n))
	return firstSpare + TID(hash)%(firstSpare-1)
}

// mix spreads the bits of x over the result. Stored ids depend on it.
func mix(x uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15 // 2^64 divided by the golden ratio
	x = (x ^ x>>32) * odd
	x = (x ^ x>>29) * odd
	return x ^ x>>32
}

// A row is a row version that a transaction has inserted, or a stored one that it has pinned.
type row struct {
	id stored.RowID
	Stamp
	// order is, for an inserted row, its place among all inserts into any table. For a
	// pinned row it is the generation of the version in which the row was found.
	order int64
	// checked says that the row's unique keys need no check.
	checked bool
	data    []byte
}

const rowHeaderSize = 12 + 4 + 4 + 8 + 1

func (r *row) header() (h [rowHeaderSize]byte) {
	copy(h[:], r.id[:])
	binary.LittleEndian.PutUint32(h[12:], r.Xid)
	binary.LittleEndian.PutUint32(h[16:], r.Cid)
	binary.LittleEndian.PutUint64(h[20:], uint64(r.order))
	if r.checked {
		h[28] = 1
	}
	return h
}

// parseRow reads a record of a spill, which is authenticated.
func parseRow(record []byte) row {
	return row{
		id:      stored.RowID(record),
		Stamp:   Stamp{Xid: binary.LittleEndian.Uint32(record[12:]), Cid: binary.LittleEndian.Uint32(record[16:])},
		order:   int64(binary.LittleEndian.Uint64(record[20:])),
		checked: record[28] == 1,
		data:    record[rowHeaderSize:],
	}
}

// A hash is what a table's spill.Index is searched by. It has 128 bits under secret
// seeds, so things with equal hashes are taken to be equal. The library compares the
// real keys of a unique index again when it commits.
type hash [16]byte

var hashSeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

// with returns the hash of all that went into h, and then value.
func with[T comparable](h hash, value T) (next hash) {
	input := struct {
		hash
		value T
	}{h, value}
	binary.LittleEndian.PutUint64(next[:], maphash.Comparable(hashSeeds[0], input))
	binary.LittleEndian.PutUint64(next[8:], maphash.Comparable(hashSeeds[1], input))
	return next
}

// withKeys is like with. It reports false if a key is NULL, and so equal to no other.
func withKeys(h hash, keys []slrq.Key) (_ hash, ok bool) {
	for _, key := range keys {
		if key.IsNull() {
			return h, false
		}
		h = with(h, key)
	}
	return h, true
}

// One index serves all of a table's lookups. Each kind of lookup starts from its own hash.
var (
	pinnedByTID   = hash{1}
	marksByRow    = hash{2}
	suppliedByRow = hash{3}
	insertedByKey = hash{4}
	pinnedByKey   = hash{5}
)
