package parquetfile

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

const secondsPerDay = 24 * 60 * 60

var little = binary.LittleEndian

// A speller turns a value's bytes into its text.
type speller func([]byte) string

func newColumn(e format.SchemaElement, leaf int) Column {
	c := Column{Name: e.Name, leaf: leaf, element: e}
	if !e.Type.Valid || e.NumChildren.V != 0 || e.RepetitionType.V == format.Repeated {
		c.Problem = "is a list, a map or a struct"
	} else if c.Type, c.spell = sqlType(&e); c.spell == nil {
		c.Problem = "has a Parquet type that cannot be loaded"
	}
	return c
}

// meaning returns a column's logical type, which older files give as a
// converted type; that itself if no logical type stands for it; or nil.
func meaning(e *format.SchemaElement) any {
	if e.LogicalType.Value != nil {
		return e.LogicalType.Value
	} else if !e.ConvertedType.Valid {
		return nil
	}
	millis, micros := format.TimeUnit{Value: new(format.MilliSeconds)}, format.TimeUnit{Value: new(format.MicroSeconds)}
	switch e.ConvertedType.V {
	case deprecated.UTF8, deprecated.Enum:
		return new(format.StringType)
	case deprecated.Json:
		return new(format.JsonType)
	case deprecated.Decimal:
		return &format.DecimalType{Scale: e.Scale.V, Precision: e.Precision.V}
	case deprecated.Date:
		return new(format.DateType)
	case deprecated.TimeMillis:
		return &format.TimeType{Unit: millis}
	case deprecated.TimeMicros:
		return &format.TimeType{Unit: micros}
	case deprecated.TimestampMillis:
		return &format.TimestampType{IsAdjustedToUTC: true, Unit: millis}
	case deprecated.TimestampMicros:
		return &format.TimestampType{IsAdjustedToUTC: true, Unit: micros}
	case deprecated.Uint32:
		return &format.IntType{BitWidth: 32}
	case deprecated.Uint64:
		return &format.IntType{BitWidth: 64}
	case deprecated.Int8, deprecated.Int16, deprecated.Int32, deprecated.Int64, deprecated.Uint8, deprecated.Uint16, deprecated.Bson:
		return nil
	}
	return e.ConvertedType.V
}

// sqlType returns the PostgreSQL type that holds every value of a column, and
// their speller; or nil if the column's meaning is unknown, or does not fit
// how it is stored.
func sqlType(e *format.SchemaElement) (string, speller) {
	stored := e.Type.V
	whole := stored == format.Int32 || stored == format.Int64
	bytes := stored == format.ByteArray || stored == format.FixedLenByteArray
	fixed := func(size int32) bool { return stored == format.FixedLenByteArray && e.TypeLength.V == size }
	switch m := meaning(e).(type) {
	case nil, *format.BsonType, *format.GeometryType, *format.GeographyType:
		return storedType(stored)
	case *format.NullType:
		return "text", verbatim
	case *format.StringType, *format.EnumType:
		return "text", only(bytes, verbatim)
	case *format.JsonType:
		return "json", only(bytes, verbatim)
	case *format.UUIDType:
		return "uuid", only(fixed(16), func(b []byte) string {
			return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
		})
	case *format.Float16Type:
		return "real", only(fixed(2), func(b []byte) string { return strconv.FormatFloat(half(little.Uint16(b)), 'g', -1, 32) })
	case *format.IntType:
		switch {
		case m.IsSigned || m.BitWidth < 32:
			return storedType(stored)
		case stored == format.Int32:
			return "bigint", func(b []byte) string { return strconv.FormatUint(uint64(little.Uint32(b)), 10) }
		}
		return "numeric(20,0)", only(whole, func(b []byte) string { return strconv.FormatUint(little.Uint64(b), 10) })
	case *format.DecimalType:
		return fmt.Sprintf("numeric(%d,%d)", m.Precision, m.Scale),
			only((whole || bytes) && m.Scale >= 0 && m.Scale <= m.Precision && m.Precision <= 1000,
				func(b []byte) string { return decimal(b, whole, int(m.Scale)) })
	case *format.DateType:
		return "date", only(whole, moment(24*time.Hour, time.DateOnly))
	case *format.TimeType:
		unit := m.Unit.Value.Duration()
		return "time", only(whole, func(b []byte) string {
			if n := integer(b); n >= 0 && n <= int64(24*time.Hour/unit) {
				return value.SpellClock(time.Duration(n) * unit)
			}
			return fmt.Sprintf("%d times %s", integer(b), unit) // no time of day, and refused as such
		})
	case *format.TimestampType:
		if m.IsAdjustedToUTC {
			return "timestamptz", only(whole, moment(m.Unit.Value.Duration(), value.InstantLayout))
		}
		return "timestamp", only(whole, moment(m.Unit.Value.Duration(), value.TimestampLayout))
	case deprecated.ConvertedType:
		return "interval", only(m == deprecated.Interval && fixed(12), func(b []byte) string {
			return fmt.Sprintf("%d mons %d days %s", little.Uint32(b), little.Uint32(b[4:]),
				value.SpellClock(time.Duration(little.Uint32(b[8:]))*time.Millisecond))
		})
	}
	return "", nil
}

func only(fits bool, s speller) speller {
	if !fits {
		return nil
	}
	return s
}

func storedType(stored format.Type) (string, speller) {
	whole := func(b []byte) string { return strconv.FormatInt(integer(b), 10) }
	switch stored {
	case format.Boolean:
		return "boolean", func(b []byte) string { return strconv.FormatBool(b[0] != 0) }
	case format.Int32:
		return "integer", whole
	case format.Int64:
		return "bigint", whole
	case format.Float:
		return "real", func(b []byte) string {
			return strconv.FormatFloat(float64(math.Float32frombits(little.Uint32(b))), 'g', -1, 32)
		}
	case format.Double:
		return "double precision", func(b []byte) string {
			return strconv.FormatFloat(math.Float64frombits(little.Uint64(b)), 'g', -1, 64)
		}
	case format.Int96: // Spark's and Impala's timestamps: nanoseconds, then a Julian day
		return "timestamp", func(b []byte) string {
			const julianEpoch = 2440588
			days := int64(little.Uint32(b[8:])) - julianEpoch
			return value.Spell(time.Unix(days*secondsPerDay, integer(b[:8])).UTC(), value.TimestampLayout)
		}
	}
	return "bytea", only(stored == format.ByteArray || stored == format.FixedLenByteArray, verbatim)
}

func verbatim(b []byte) string { return string(b) }

func integer(b []byte) int64 {
	if len(b) == 4 {
		return int64(int32(little.Uint32(b)))
	}
	return int64(little.Uint64(b))
}

// half reads IEEE 754's binary16.
func half(bits uint16) float64 {
	exponent, fraction := int(bits>>10&0x1f), float64(bits&0x3ff)
	x := math.Ldexp(1024+fraction, exponent-25)
	switch {
	case exponent == 0:
		x = math.Ldexp(fraction, -24)
	case exponent == 0x1f && fraction != 0:
		return math.NaN()
	case exponent == 0x1f:
		x = math.Inf(1)
	}
	return math.Copysign(x, float64(int16(bits)))
}

// moment spells a count of units since 1970. DuckDB writes infinity as the
// largest count.
func moment(unit time.Duration, layout string) speller {
	return func(b []byte) string {
		n, largest := integer(b), int64(1)<<(8*len(b)-1)-1
		switch {
		case n == largest:
			return "infinity"
		case n == -largest:
			return "-infinity"
		case unit > time.Second:
			return value.Spell(time.Unix(n*secondsPerDay, 0).UTC(), layout)
		}
		perSecond := int64(time.Second / unit)
		return value.Spell(time.Unix(n/perSecond, n%perSecond*int64(unit)).UTC(), layout)
	}
}

// decimal spells an integer, or big-endian two's complement bytes, over 10^scale.
func decimal(b []byte, whole bool, scale int) string {
	n := new(big.Int)
	if whole {
		n.SetInt64(integer(b))
	} else if n.SetBytes(b).Bit(max(8*len(b)-1, 0)) == 1 {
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
