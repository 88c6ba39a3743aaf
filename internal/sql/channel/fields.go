package channel

import (
	"encoding/binary"
	"math"
)

// An Encoder appends the fields of a message. Integers are big-endian.
type Encoder []byte

// Byte appends one byte.
func (e *Encoder) Byte(v byte) { *e = append(*e, v) }

// Bool appends a byte that is 0 or 1.
func (e *Encoder) Bool(v bool) {
	if v {
		e.Byte(1)
	} else {
		e.Byte(0)
	}
}

// Uint16 appends two bytes.
func (e *Encoder) Uint16(v uint16) { *e = binary.BigEndian.AppendUint16(*e, v) }

// Uint32 appends four bytes.
func (e *Encoder) Uint32(v uint32) { *e = binary.BigEndian.AppendUint32(*e, v) }

// Uint64 appends eight bytes.
func (e *Encoder) Uint64(v uint64) { *e = binary.BigEndian.AppendUint64(*e, v) }

// Float64 appends the eight bytes of a float.
func (e *Encoder) Float64(v float64) { e.Uint64(math.Float64bits(v)) }

// Bytes appends a 32-bit length and the bytes.
func (e *Encoder) Bytes(v []byte) {
	e.Uint32(uint32(len(v)))
	*e = append(*e, v...)
}

// String appends a string in the form of [Encoder.Bytes].
func (e *Encoder) String(v string) {
	e.Uint32(uint32(len(v)))
	*e = append(*e, v...)
}

// Value appends a column's value after a varint, which is 0 for NULL and otherwise the
// length plus 1. A nil value is NULL. Stored rows hold their values in the same form.
func (e *Encoder) Value(v []byte) {
	if v == nil {
		*e = append(*e, 0)
		return
	}
	*e = append(binary.AppendUvarint(*e, uint64(len(v))+1), v...)
}

// A Decoder takes the fields of a message. Once a field is missing, every later field
// reads as zero, so the caller may check [Decoder.Err] once. Results share the message's bytes.
type Decoder struct {
	rest      []byte
	malformed bool
}

// NewDecoder returns a decoder of a message's body.
func NewDecoder(body []byte) *Decoder { return &Decoder{rest: body} }

// take returns the next n bytes, or nil if there are fewer.
func (d *Decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.Fail()
		return nil
	}
	taken := d.rest[:n:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *Decoder) integer(size uint64) uint64 {
	var v uint64
	for _, b := range d.take(size) {
		v = v<<8 | uint64(b)
	}
	return v
}

// Byte takes one byte.
func (d *Decoder) Byte() byte { return byte(d.integer(1)) }

// Bool takes one byte.
func (d *Decoder) Bool() bool { return d.Byte() != 0 }

// Uint16 takes two bytes.
func (d *Decoder) Uint16() uint16 { return uint16(d.integer(2)) }

// Uint32 takes four bytes.
func (d *Decoder) Uint32() uint32 { return uint32(d.integer(4)) }

// Uint64 takes eight bytes.
func (d *Decoder) Uint64() uint64 { return d.integer(8) }

// Float64 takes the eight bytes of a float.
func (d *Decoder) Float64() float64 { return math.Float64frombits(d.Uint64()) }

// Count takes the 32-bit length of a list whose items have at least one byte each. So
// a count can never be larger than the rest of the message.
func (d *Decoder) Count() int {
	n := uint64(d.Uint32())
	if n > uint64(len(d.rest)) {
		d.Fail()
		return 0
	}
	return int(n)
}

// Bytes takes what [Encoder.Bytes] appends.
func (d *Decoder) Bytes() []byte { return d.take(uint64(d.Uint32())) }

// String takes what [Encoder.String] appends.
func (d *Decoder) String() string { return string(d.Bytes()) }

// Value takes what [Encoder.Value] appends.
func (d *Decoder) Value() []byte {
	size, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.Fail()
		return nil
	}
	d.rest = d.rest[n:]
	if size == 0 {
		return nil
	}
	return d.take(size - 1)
}

// Rest takes all that is left.
func (d *Decoder) Rest() []byte { return d.take(uint64(len(d.rest))) }

// More reports whether any bytes are left.
func (d *Decoder) More() bool { return len(d.rest) > 0 }

// Fail marks the message as malformed, for a field whose value makes no sense.
func (d *Decoder) Fail() {
	d.rest = nil
	d.malformed = true
}

// Err returns [ErrMalformed] if a field was missing.
func (d *Decoder) Err() error {
	if d.malformed {
		return ErrMalformed
	}
	return nil
}

// Finish is like [Decoder.Err], and also fails if bytes are left.
func (d *Decoder) Finish() error {
	if d.More() {
		d.Fail()
	}
	return d.Err()
}
