package source

import (
	"encoding/binary"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A parquetReader turns a value that is not null into a cell.
type parquetReader func(parquet.Value) Cell

func native(spell func(parquet.Value) string) parquetReader {
	return func(v parquet.Value) Cell { return Cell{spell(v), Native} }
}

func bytesAs(kind Kind) parquetReader {
	return func(v parquet.Value) Cell { return Cell{string(v.ByteArray()), kind} }
}

// parquetColumn returns the PostgreSQL type that holds every value of t, and a
// reader for them; or a nil reader.
func parquetColumn(t parquet.Type) (string, parquetReader) {
	logical := t.LogicalType()
	if logical == nil || logical.Value == nil {
		if t.ConvertedType() != nil {
			return "", nil
		}
		return physicalColumn(t.Kind())
	}
	switch l := logical.Value.(type) {
	case *format.StringType, *format.EnumType, *format.NullType:
		return "text", bytesAs(Exact)
	case *format.JsonType:
		return "json", bytesAs(Exact)
	case *format.UUIDType:
		return "uuid", native(func(v parquet.Value) string {
			b := v.ByteArray()
			return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
		})
	case *format.IntType:
		switch {
		case l.IsSigned || l.BitWidth < 32:
			return physicalColumn(t.Kind())
		case l.BitWidth == 32:
			return "bigint", native(func(v parquet.Value) string { return strconv.FormatUint(uint64(v.Uint32()), 10) })
		}
		return "numeric(20,0)", native(func(v parquet.Value) string { return strconv.FormatUint(v.Uint64(), 10) })
	case *format.DecimalType:
		if l.Scale < 0 || l.Scale > l.Precision || l.Precision > 1000 {
			return "", nil
		}
		return fmt.Sprintf("numeric(%d,%d)", l.Precision, l.Scale),
			native(func(v parquet.Value) string { return decimal(v, int(l.Scale)) })
	case *format.DateType:
		return "date", native(func(v parquet.Value) string {
			return time.Unix(0, 0).UTC().AddDate(0, 0, int(v.Int32())).Format(time.DateOnly)
		})
	case *format.TimeType:
		return "time", native(func(v parquet.Value) string {
			t := sinceEpoch(v, l.Unit)
			if t.Unix() < 0 || t.Unix() >= secondsPerDay {
				return v.String() // no time of day, and refused as such
			}
			return t.Format(value.ClockLayout)
		})
	case *format.TimestampType:
		name, layout := "timestamp", value.TimestampLayout
		if l.IsAdjustedToUTC {
			name, layout = "timestamptz", value.InstantLayout
		}
		return name, native(func(v parquet.Value) string { return sinceEpoch(v, l.Unit).Format(layout) })
	}
	return "", nil
}

const secondsPerDay = 24 * 60 * 60

func physicalColumn(kind parquet.Kind) (string, parquetReader) {
	whole := native(func(v parquet.Value) string { return strconv.FormatInt(integer(v), 10) })
	switch kind {
	case parquet.Boolean:
		return "boolean", native(func(v parquet.Value) string { return strconv.FormatBool(v.Boolean()) })
	case parquet.Int32:
		return "integer", whole
	case parquet.Int64:
		return "bigint", whole
	case parquet.Float:
		return "real", native(func(v parquet.Value) string { return strconv.FormatFloat(float64(v.Float()), 'g', -1, 32) })
	case parquet.Double:
		return "double precision", native(func(v parquet.Value) string { return strconv.FormatFloat(v.Double(), 'g', -1, 64) })
	case parquet.Int96: // Spark's and Impala's timestamps: nanoseconds, then a Julian day
		return "timestamp", native(func(v parquet.Value) string {
			const julianEpoch = 2440588
			b := v.Bytes()
			days := int64(binary.LittleEndian.Uint32(b[8:])) - julianEpoch
			return time.Unix(days*secondsPerDay, int64(binary.LittleEndian.Uint64(b))).UTC().Format(value.TimestampLayout)
		})
	}
	return "bytea", bytesAs(Binary)
}

func integer(v parquet.Value) int64 {
	if v.Kind() == parquet.Int32 {
		return int64(v.Int32())
	}
	return v.Int64()
}

func sinceEpoch(v parquet.Value, unit format.TimeUnit) time.Time {
	perSecond := int64(time.Second / unit.Value.Duration())
	n := integer(v)
	return time.Unix(n/perSecond, n%perSecond*int64(unit.Value.Duration())).UTC()
}

// decimal spells an integer, or big-endian two's complement bytes, over 10^scale.
func decimal(v parquet.Value, scale int) string {
	n := new(big.Int)
	if kind := v.Kind(); kind == parquet.Int32 || kind == parquet.Int64 {
		n.SetInt64(integer(v))
	} else if b := v.ByteArray(); n.SetBytes(b).Bit(max(8*len(b)-1, 0)) == 1 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
	}
	sign := ""
	if n.Sign() < 0 {
		sign = "-"
	}
	digits := n.Abs(n).String()
	if scale == 0 {
		return sign + digits
	}
	digits = strings.Repeat("0", max(scale+1-len(digits), 0)) + digits
	return sign + digits[:len(digits)-scale] + "." + digits[len(digits)-scale:]
}
