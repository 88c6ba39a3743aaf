package feed

import (
	"encoding/binary"
	"math"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// flushSize is that of a pipe.
const flushSize = 64 << 10

// An Encoder lays out stored rows in COPY's binary format, after its header, as a guard or a feed has them:
// the table's columns, for a feed the row's reference, and then the canary.
type Encoder struct {
	buffer []byte
	values [][]byte
	needs  []bool
	texts  []int // the needed columns that the engine may convert from the client's encoding
	refs   bool
	begun  bool
}

// NewEncoder leaves NULL the columns that are not needed. With needs nil, all are.
func NewEncoder(t *schema.Table, needs []bool, narrowed bool) *Encoder {
	e := &Encoder{values: make([][]byte, len(t.Columns)), needs: needs, refs: narrowed}
	for i, c := range t.Columns {
		if (needs == nil || needs[i]) && sqltype.MayHoldText(c.TypeOID) {
			e.texts = append(e.texts, i)
		}
	}
	return e
}

// The values of a row's canary; see slrq.canary.
var (
	firstCanary = canary("", "é")
	plainCanary = canary("")
	textCanary  = canary("é")
)

func canary(elements ...string) []byte {
	var array []byte
	for _, word := range []uint32{1, 0, math.MaxInt32, uint32(len(elements)), 1} { // the engine ignores a user's type's OID
		array = binary.BigEndian.AppendUint32(array, word)
	}
	for _, element := range elements {
		array = appendField(array, append([]byte{}, element...))
	}
	return array
}

func appendField(dst, value []byte) []byte {
	if value == nil {
		return append(dst, 0xff, 0xff, 0xff, 0xff)
	}
	return append(binary.BigEndian.AppendUint32(dst, uint32(len(value))), value...)
}

// Row adds one. ref may be nil.
func (e *Encoder) Row(stored, ref []byte) error {
	if err := schema.DecodeRow(e.values, e.needs, stored); err != nil {
		return err
	}
	fields := len(e.values) + 1
	if e.refs {
		fields++
	}
	b := binary.BigEndian.AppendUint16(e.buffer, uint16(fields))
	for _, value := range e.values {
		b = appendField(b, value)
	}
	if e.refs {
		b = appendField(b, ref)
	}
	ascii := true
	for _, i := range e.texts {
		ascii = ascii && link.IsASCII(e.values[i])
	}
	switch {
	case e.begun && ascii:
		b = appendField(b, nil)
	case e.begun:
		b = appendField(b, textCanary)
	case ascii:
		b = appendField(b, plainCanary)
	default:
		b = appendField(b, firstCanary)
	}
	e.buffer, e.begun = b, true
	return nil
}

// Full reports whether there is enough for a write.
func (e *Encoder) Full() bool { return len(e.buffer) >= flushSize }

// Take returns what has been added, which is valid until the next row. With last, it
// ends the rows.
func (e *Encoder) Take(last bool) []byte {
	taken := e.buffer
	if e.buffer = e.buffer[:0]; last {
		return append(taken, 0xff, 0xff)
	}
	return taken
}
