// Package codec reads and writes the fixed-width, big-endian fields of the stored
// formats. Widths are fixed so that a sealed record's length says nothing of the
// numbers in it.
package codec

import "encoding/binary"

// A Writer appends fields.
type Writer []byte

// Byte appends a value below 2^8.
func (w *Writer) Byte(v int) { *w = append(*w, byte(v)) }

// Bool appends a flag.
func (w *Writer) Bool(v bool) {
	if w.Byte(0); v {
		(*w)[len(*w)-1] = 1
	}
}

// Int appends a value below 2^31.
func (w *Writer) Int(v int) { *w = binary.BigEndian.AppendUint32(*w, uint32(v)) }

// Int64 appends any value.
func (w *Writer) Int64(v int64) { *w = binary.BigEndian.AppendUint64(*w, uint64(v)) }

// Raw appends bytes whose length the reader knows.
func (w *Writer) Raw(b []byte) { *w = append(*w, b...) }

// Bytes appends bytes after their length.
func (w *Writer) Bytes(b []byte) {
	w.Int(len(b))
	w.Raw(b)
}

// PadTo appends zeros up to a multiple of size.
func (w *Writer) PadTo(size int) { w.Raw(make([]byte, (size-len(*w)%size)%size)) }

// A Reader takes fields from the front of a record. Past the end, or after Fail,
// it returns zeros, and OK is false. Its slices point into the record.
type Reader struct {
	rest   []byte
	size   int
	failed bool
}

// NewReader returns a reader of record.
func NewReader(record []byte) *Reader { return &Reader{rest: record, size: len(record)} }

// OK reports whether every read so far has succeeded.
func (r *Reader) OK() bool { return !r.failed }

// Require fails the reader unless ok.
func (r *Reader) Require(ok bool) {
	if !ok {
		r.rest, r.failed = nil, true
	}
}

// Raw takes n bytes.
func (r *Reader) Raw(n int) []byte {
	if r.Require(0 <= n && n <= len(r.rest)); r.failed {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Rest takes all that is left.
func (r *Reader) Rest() []byte { return r.Raw(len(r.rest)) }

// Bytes takes what Writer.Bytes wrote.
func (r *Reader) Bytes() []byte { return r.Raw(r.Int()) }

// Byte takes what Writer.Byte wrote.
func (r *Reader) Byte() int { return int(r.uint(1)) }

// Bool takes what Writer.Bool wrote.
func (r *Reader) Bool() bool {
	v := r.Byte()
	r.Require(v <= 1)
	return v == 1
}

// SkipTo takes what Writer.PadTo wrote.
func (r *Reader) SkipTo(size int) { r.Raw((size - (r.size-len(r.rest))%size) % size) }

// Int takes what Writer.Int wrote.
func (r *Reader) Int() int {
	v := r.uint(4)
	r.Require(v < 1<<31)
	return int(v % (1 << 31))
}

// Int64 takes what Writer.Int64 wrote.
func (r *Reader) Int64() int64 { return int64(r.uint(8)) }

// ID takes 16 bytes.
func (r *Reader) ID() (id [16]byte) {
	copy(id[:], r.Raw(len(id)))
	return id
}

func (r *Reader) uint(size int) (v uint64) {
	for _, b := range r.Raw(size) {
		v = v<<8 | uint64(b)
	}
	return v
}
