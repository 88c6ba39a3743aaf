// Package sqltype turns PostgreSQL values, in their binary wire format, into
// the keys of the index, and comparisons with them into ranges of keys.
//
// The map from values to keys is monotone, gives equal keys to values that
// PostgreSQL calls equal, and need not be injective. Stored tables depend on
// it: a change needs a new [KeyVersion].
package sqltype

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/slrq"
)

// KeyVersion numbers the map from values to keys. It belongs in a table's
// stored schema.
const KeyVersion = 1

// maxTextKey is the length of the prefix that stands for a longer string.
const maxTextKey = 256

// ErrMalformed says that bytes are not the binary form of their type.
var ErrMalformed = errors.New("malformed binary value")

// A Value is a datum in binary format. Data is nil for NULL.
type Value struct {
	Type uint32
	Data []byte
}

// A family is a set of types that compare with each other.
type family int

const (
	unordered family = iota
	numbers
	instants
	times
	booleans
	uuids
	texts
)

// types gives each indexable type's family and size; 0 is a varying size.
var types = map[uint32]struct {
	family family
	size   int
}{
	pgtype.Int2OID:        {numbers, 2},
	pgtype.Int4OID:        {numbers, 4},
	pgtype.Int8OID:        {numbers, 8},
	pgtype.NumericOID:     {numbers, 0},
	pgtype.Float4OID:      {numbers, 4},
	pgtype.Float8OID:      {numbers, 8},
	pgtype.DateOID:        {instants, 4},
	pgtype.TimestampOID:   {instants, 8},
	pgtype.TimestamptzOID: {instants, 8},
	pgtype.TimeOID:        {times, 8},
	pgtype.BoolOID:        {booleans, 1},
	pgtype.UUIDOID:        {uuids, 16},
	pgtype.TextOID:        {texts, 0},
	pgtype.VarcharOID:     {texts, 0},
	pgtype.BPCharOID:      {texts, 0},
}

// Indexable reports whether a type can be a range column's.
func Indexable(oid uint32) bool { return types[oid].family != unordered }

// IsText reports whether a type's order depends on a collation.
func IsText(oid uint32) bool { return types[oid].family == texts }

// IsInstant reports whether a type is date, timestamp or timestamptz.
func IsInstant(oid uint32) bool { return types[oid].family == instants }

// Key returns the key of a value of an indexable type; nil data is NULL. Text
// must be in UTF-8.
func Key(oid uint32, data []byte) (slrq.Key, error) {
	if !Indexable(oid) {
		return slrq.Key{}, fmt.Errorf("type %d cannot be a range column's", oid)
	}
	if data == nil {
		return slrq.Key{}, nil
	}
	if size := types[oid].size; size != 0 && size != len(data) {
		return slrq.Key{}, ErrMalformed
	}
	switch oid {
	case pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID:
		f, err := nearestFloat(Value{oid, data})
		return slrq.Float(f), err
	case pgtype.BPCharOID:
		data = bytes.TrimRight(data, " ")
		fallthrough
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.UUIDOID:
		return slrq.Text(string(data[:min(len(data), maxTextKey)])), nil
	}
	return slrq.Int(integer(data)), nil
}

// integer reads a big-endian signed integer of 1 to 8 bytes.
func integer(data []byte) int64 {
	v := int64(int8(data[0]))
	for _, b := range data[1:] {
		v = v<<8 | int64(b)
	}
	return v
}

// nearestFloat rounds a number of any type, and of the right size, to a float64.
func nearestFloat(v Value) (float64, error) {
	switch v.Type {
	case pgtype.NumericOID:
		return numericFloat(v.Data)
	case pgtype.Float4OID:
		return float64(math.Float32frombits(binary.BigEndian.Uint32(v.Data))), nil
	case pgtype.Float8OID:
		return math.Float64frombits(binary.BigEndian.Uint64(v.Data)), nil
	}
	return float64(integer(v.Data)), nil
}

// numericFloat reads a numeric: a count of base-10000 digits, the first one's
// weight, a sign, a scale, and the digits. It rounds correctly, as the cast to
// double precision does, which keeps the order.
func numericFloat(data []byte) (float64, error) {
	if len(data) < 8 || len(data) != 8+2*int(binary.BigEndian.Uint16(data)) {
		return 0, ErrMalformed
	}
	text := make([]byte, 0, 64)
	switch binary.BigEndian.Uint16(data[4:]) {
	case 0x0000:
	case 0x4000:
		text = append(text, '-')
	case 0xC000:
		return math.NaN(), nil
	case 0xD000:
		return math.Inf(1), nil
	case 0xF000:
		return math.Inf(-1), nil
	default:
		return 0, ErrMalformed
	}
	text = append(text, "0."...)
	for digits := data[8:]; len(digits) > 0; digits = digits[2:] {
		d := binary.BigEndian.Uint16(digits)
		if d > 9999 {
			return 0, ErrMalformed
		}
		text = append(text, '0'+byte(d/1000), '0'+byte(d/100%10), '0'+byte(d/10%10), '0'+byte(d%10))
	}
	text = strconv.AppendInt(append(text, 'e'), 4*(integer(data[2:4])+1), 10)
	f, _ := strconv.ParseFloat(string(text), 64) // out of range, it saturates at an infinity
	return f, nil
}
