package sqltype

import "encoding/binary"

// A reader takes the words and values of a record or an array. After an error
// it gives zeros.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) take(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.rest, r.bad = nil, true
		return make([]byte, 4)
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) word() uint32 { return binary.BigEndian.Uint32(r.take(4)) }

func (r *reader) value() []byte {
	if n := int32(r.word()); n != -1 {
		return r.take(int(n))
	}
	return nil
}

// Fields splits a value of a composite type. The results share its bytes.
func Fields(record []byte) ([]Value, error) {
	r := reader{rest: record}
	n := int(r.word())
	fields := make([]Value, 0, min(n, len(r.rest)/8))
	for len(r.rest) > 0 {
		fields = append(fields, Value{r.word(), r.value()})
	}
	if r.bad || len(fields) != n {
		return nil, ErrMalformed
	}
	return fields, nil
}

// Elements lists the elements of an array of any shape. They share its bytes.
func Elements(array []byte) ([]Value, error) {
	r := reader{rest: array}
	dimensions, _, oid := r.word(), r.word(), r.word()
	r.take(8 * int(dimensions))
	var elements []Value
	for len(r.rest) > 0 {
		elements = append(elements, Value{oid, r.value()})
	}
	if r.bad {
		return nil, ErrMalformed
	}
	return elements, nil
}

// A RowArray is an array of a composite type, built row by row.
type RowArray struct {
	data []byte
	rows int
}

// arrayHeader is the number of dimensions, a flag for NULLs, the element type,
// the length and the first index.
const arrayHeader = 20

// NewRowArray returns an empty array of the given composite type.
func NewRowArray(rowType uint32) *RowArray {
	a := &RowArray{}
	for _, word := range []uint32{1, 0, rowType, 0, 1} {
		a.word(word)
	}
	return a
}

func (a *RowArray) word(w uint32) { a.data = binary.BigEndian.AppendUint32(a.data, w) }

// Append adds a row. Each field's Type must be its column's.
func (a *RowArray) Append(fields []Value) {
	start := len(a.data)
	a.word(0)
	a.word(uint32(len(fields)))
	for _, f := range fields {
		a.word(f.Type)
		if f.Data == nil {
			a.word(^uint32(0))
		} else {
			a.word(uint32(len(f.Data)))
			a.data = append(a.data, f.Data...)
		}
	}
	binary.BigEndian.PutUint32(a.data[start:], uint32(len(a.data)-start-4))
	a.rows++
}

// Len returns the number of rows.
func (a *RowArray) Len() int { return a.rows }

// Bytes returns the array in binary format, valid until it next changes.
func (a *RowArray) Bytes() []byte {
	binary.BigEndian.PutUint32(a.data[12:], uint32(a.rows))
	return a.data
}

// Reset empties the array, and keeps its memory.
func (a *RowArray) Reset() { a.data, a.rows = a.data[:arrayHeader], 0 }
