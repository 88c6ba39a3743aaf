package sqltype

import (
	"bytes"
	"math"
	"math/big"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"
)

// OIDs that pgtype does not name.
const (
	anyEnumOID  = 3500
	moneyOID    = 790
	lsnOID      = 3220
	tsvectorOID = 3614
)

// bytewise lists the types, besides the indexable ones, whose equal values have equal bytes.
var bytewise = []uint32{
	pgtype.ByteaOID, pgtype.QCharOID, pgtype.NameOID, pgtype.OIDOID, pgtype.InetOID, pgtype.CIDROID, pgtype.MacaddrOID,
	pgtype.Macaddr8OID, pgtype.BitOID, pgtype.VarbitOID, pgtype.TimetzOID, moneyOID, lsnOID, anyEnumOID,
}

// Equatable reports whether [Canonical] takes a type.
func Equatable(oid uint32) bool {
	return Indexable(oid) || oid == pgtype.IntervalOID || slices.Contains(bytewise, oid)
}

// Injective reports whether only equal values of an indexable type have equal keys.
func Injective(oid uint32) bool { return types[oid].size != 0 }

// Canonical returns bytes that are the same for two values exactly if PostgreSQL
// calls them equal, under a deterministic collation. NULL stays nil.
func Canonical(oid uint32, data []byte) ([]byte, error) {
	if data == nil {
		return nil, nil
	}
	switch oid {
	case pgtype.BPCharOID:
		return data[:len(bytes.TrimRight(data, " "))], nil
	case pgtype.NumericOID: // the digits have no zeros at their ends, so only the scale differs
		if len(data) < 8 {
			return nil, ErrMalformed
		}
		return slices.Concat(data[:6], data[8:]), nil
	case pgtype.Float4OID, pgtype.Float8OID:
		if len(data) != types[oid].size {
			return nil, ErrMalformed
		}
		f, _ := nearestFloat(Value{oid, data})
		if f == 0 { // and so −0
			f = 0
		}
		return strconv.AppendFloat(nil, f, 'b', -1, 64), nil
	case pgtype.IntervalOID: // a month is 30 days
		if len(data) != 16 {
			return nil, ErrMalformed
		}
		span := big.NewInt(30*integer(data[12:]) + integer(data[8:12]))
		return span.Add(span.Mul(span, big.NewInt(day)), big.NewInt(integer(data[:8]))).Append(nil, 16), nil
	}
	return data, nil
}

// sturdy lists the types, besides the equatable ones, whose binary form carries every value.
var sturdy = []uint32{
	pgtype.JSONOID, pgtype.JSONBOID, pgtype.PointOID, pgtype.LsegOID, pgtype.BoxOID, tsvectorOID,
	pgtype.Int4rangeOID, pgtype.Int8rangeOID, pgtype.NumrangeOID, pgtype.DaterangeOID, pgtype.TsrangeOID, pgtype.TstzrangeOID,
}

// Fragile reports whether a type, or an array of the element, is not known to read
// back from its binary form as it was. [Readable] decides for a timestamp.
func Fragile(oid, element uint32, typmod int32) bool {
	if element != 0 {
		return Fragile(element, 0, -1) || isTimestamp(element) && typmod >= 0
	}
	return !Equatable(oid) && !slices.Contains(sturdy, oid)
}

func isTimestamp(oid uint32) bool { return oid == pgtype.TimestampOID || oid == pgtype.TimestamptzOID }

// endOfTime is the first timestamp that PostgreSQL does not take. Rounding can make it.
const endOfTime = 9223371331200000000

// Readable reports whether a value of a type that is not fragile can be read back.
func Readable(oid uint32, data []byte) bool {
	return !isTimestamp(oid) || len(data) != 8 || integer(data) < endOfTime || integer(data) == math.MaxInt64
}

// MayHoldText reports whether the engine converts a part of the binary form from the
// client's encoding.
func MayHoldText(oid uint32) bool {
	return IsText(oid) || oid == pgtype.NameOID || oid == anyEnumOID || !Equatable(oid)
}

// Groupable reports whether a type is known to be fit for GROUP BY.
func Groupable(oid uint32) bool { return Equatable(oid) || oid == pgtype.JSONBOID }

// ByteaArray returns a parameter with the given elements, of which nil is NULL.
func ByteaArray(elements [][]byte) Value {
	a := NewRowArray(pgtype.ByteaOID)
	for _, element := range elements {
		if a.rows++; element == nil {
			a.word(^uint32(0))
		} else {
			a.word(uint32(len(element)))
			a.data = append(a.data, element...)
		}
	}
	return Value{pgtype.ByteaArrayOID, a.Bytes()}
}

// Integer reads a value of an integer type that is not NULL.
func Integer(oid uint32, data []byte) (_ int64, ok bool) {
	if !isInteger(oid) || len(data) != types[oid].size {
		return 0, false
	}
	return integer(data), true
}
