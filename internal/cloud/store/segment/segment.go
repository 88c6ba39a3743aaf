// Package segment packs many parts into one object of a bucket, and reads them
// back by range, through a cache.
//
// A segment never changes. It is its parts' bytes, end to end; then for each a
// name of 20 bytes and a size of 4; then their count, the format's version, and a
// CRC-32C of all after the parts. Numbers are big-endian.
package segment

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
)

const (
	version     = 1
	entrySize   = len(Name{}) + 4
	trailerSize = 4 + 1 + crc32.Size
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	// ErrMalformed is returned for a segment whose list of parts is damaged.
	ErrMalformed = errors.New("its list of parts is malformed")
)

// An ID names a segment: its serial number, a salt, and its size. IDs, and their
// texts, sort by the number. The salt keeps a store that was set back from
// writing over a segment.
type ID [16]byte

// NewID puts an ID together.
func NewID(number uint64, salt uint32, size int) ID {
	return ID(be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, number), salt), uint32(size)))
}

// Number returns the serial number.
func (id ID) Number() uint64 { return be.Uint64(id[:]) }

// Size returns the segment's length in bytes.
func (id ID) Size() int { return int(be.Uint32(id[12:])) }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// ParseID undoes String.
func ParseID(text string) (id ID, ok bool) {
	b, _ := hex.DecodeString(text) // what is not hexadecimal does not compare equal
	copy(id[:], b)
	return id, id.String() == text
}

// A Place is where a part's bytes lie. The zero Place is nowhere.
type Place struct {
	Segment      ID
	Offset, Size int
}

// PlaceSize is the length of a Place's encoding.
const PlaceSize = len(ID{}) + 8

// Bytes encodes p.
func (p Place) Bytes() []byte {
	return be.AppendUint32(be.AppendUint32(p.Segment[:], uint32(p.Offset)), uint32(p.Size))
}

// ParsePlace undoes Bytes.
func ParsePlace(b []byte) (p Place, ok bool) {
	if len(b) != PlaceSize {
		return Place{}, false
	}
	p = Place{ID(b), int(be.Uint32(b[16:])), int(be.Uint32(b[20:]))}
	return p, p.Size > 0 && p.Offset >= 0 && p.Size <= p.Segment.Size()-p.Offset
}

// Share returns how many of the segment's bytes are there for this part.
func (p Place) Share() int { return p.Size + entrySize }

// A Name is the caller's for a part.
type Name [20]byte

// An Entry is a part of a segment.
type Entry struct {
	Name         Name
	Offset, Size int
}

// In returns the entry's place in the segment with the given ID.
func (e Entry) In(id ID) Place { return Place{id, e.Offset, e.Size} }

// A Builder makes a segment.
type Builder struct {
	Entries []Entry
	data    []byte
}

// NewBuilder returns a Builder with room for the given parts and bytes.
func NewBuilder(parts, size int) *Builder {
	return &Builder{data: make([]byte, 0, size+parts*entrySize+trailerSize)}
}

// Add appends a part, which is given in pieces.
func (b *Builder) Add(name Name, pieces ...[]byte) {
	offset := len(b.data)
	for _, piece := range pieces {
		b.data = append(b.data, piece...)
	}
	b.Entries = append(b.Entries, Entry{name, offset, len(b.data) - offset})
}

// Finish returns the segment.
func (b *Builder) Finish() []byte {
	data := b.data
	for _, e := range b.Entries {
		data = be.AppendUint32(append(data, e.Name[:]...), uint32(e.Size))
	}
	data = append(be.AppendUint32(data, uint32(len(b.Entries))), version)
	return be.AppendUint32(data, crc32.Checksum(data[len(b.data):], castagnoli))
}

// Entries lists the parts of a whole segment.
func Entries(data []byte) ([]Entry, error) {
	if len(data) < trailerSize {
		return nil, ErrMalformed
	}
	end := len(data) - trailerSize
	count := int64(be.Uint32(data[end:]))
	if count > int64(end/entrySize) {
		return nil, ErrMalformed
	}
	start, sum := end-int(count)*entrySize, len(data)-crc32.Size
	if crc32.Checksum(data[start:sum], castagnoli) != be.Uint32(data[sum:]) {
		return nil, ErrMalformed
	}
	if v := data[end+4]; v != version {
		return nil, fmt.Errorf("it has format version %d, and this pgslrq reads version %d", v, version)
	}
	entries, offset := make([]Entry, count), 0
	for i := range entries {
		b := data[start+i*entrySize:]
		entries[i] = Entry{Name(b), offset, int(be.Uint32(b[len(Name{}):]))}
		if size := entries[i].Size; size < 0 || size > start-offset {
			return nil, ErrMalformed
		}
		offset += entries[i].Size
	}
	if offset != start {
		return nil, ErrMalformed
	}
	return entries, nil
}
