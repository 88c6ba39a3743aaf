package sqltype

import (
	"bytes"
	"math/big"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"
)

// OIDs that pgtype does not name.
const (
	anyEnumOID = 3500
	moneyOID   = 790
	lsnOID     = 3220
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

// Integer reads a value of an integer type that is not NULL.
func Integer(oid uint32, data []byte) (_ int64, ok bool) {
	if !isInteger(oid) || len(data) != types[oid].size {
		return 0, false
	}
	return integer(data), true
}
