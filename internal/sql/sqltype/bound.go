package sqltype

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/slrq"
)

// A Cast converts a column before it is compared.
type Cast struct {
	To uint32
	// Rounds says that the cast has a precision, as numeric(8,2) and
	// timestamp(0) do. Its scale is not negative.
	Rounds bool
	// Truncates is set for date_trunc, which keeps the type: the longest that its unit lasts.
	Truncates time.Duration
	// Shifts is set for AT TIME ZONE: at least that zone's greatest distance from UTC.
	Shifts time.Duration
}

// An Operand is a range column's side of a comparison.
type Operand struct {
	Type  uint32
	Casts []Cast // innermost first
	// Field is "year" or "epoch" if that is extracted after the casts.
	Field string
	// Zone is at least the session's greatest distance from UTC.
	Zone time.Duration
}

// Limits are what a comparison with one bound says about a row's key.
type Limits struct {
	AtLeast slrq.Key // if operand >= bound, key >= AtLeast
	Above   slrq.Key // if operand > bound, key >= Above
	AtMost  slrq.Key // if operand <= bound, key <= AtMost
	Below   slrq.Key // if operand < bound, key <= Below
}

// For returns the ends of the keys for which operand op bound may hold. The zero Key
// is an open end.
func (l Limits) For(op string) (lo, hi slrq.Key) {
	switch op {
	case ">=":
		lo = l.AtLeast
	case ">":
		lo = l.Above
	case "<=":
		hi = l.AtMost
	case "<":
		hi = l.Below
	default:
		lo, hi = l.AtLeast, l.AtMost
	}
	return lo, hi
}

// KeepsNull reports whether the operand is NULL only where the column is. A cast
// from infinity to time, for one, is not.
func (o Operand) KeepsNull() bool {
	return o.Field == "" && !slices.ContainsFunc(o.Casts, func(c Cast) bool { return types[c.To].family != types[o.Type].family })
}

func between(lo, hi slrq.Key) Limits { return Limits{AtLeast: lo, Above: lo, AtMost: hi, Below: hi} }

// Limits converts a bound that is not NULL, rounding outward. It reports false
// if the comparison says nothing that is sure about the key.
func (o Operand) Limits(bound Value) (Limits, bool) {
	if o.Field != "" {
		return o.fieldLimits(bound)
	}
	key, err := Key(bound.Type, bound.Data)
	fam := types[o.Type].family
	leavesFamily := slices.ContainsFunc(o.Casts, func(c Cast) bool { return types[c.To].family != fam || c.Truncates > 0 && fam != instants })
	if err != nil || key.IsNull() || types[bound.Type].family != fam || leavesFamily {
		return Limits{}, false
	}
	switch {
	case fam == texts:
		return between(key, key), o.keepsText(bound.Type)
	case o.countsLike(bound.Type):
		v := integer(bound.Data)
		return Limits{AtLeast: key, Above: slrq.Int(add(v, 1)), AtMost: key, Below: slrq.Int(add(v, -1))}, true
	case fam == numbers:
		f, _ := nearestFloat(bound) // Key has checked it
		return o.numberLimits(f), true
	case fam == instants:
		return o.instantLimits(bound), true
	}
	return between(key, key), len(o.Casts) == 0
}

// fieldLimits turns a year, or seconds since 1970, into instants.
func (o Operand) fieldLimits(bound Value) (Limits, bool) {
	if _, err := Key(bound.Type, bound.Data); err != nil || types[bound.Type].family != numbers || types[o.Type].family != instants {
		return Limits{}, false
	}
	f, _ := nearestFloat(bound) // Key has checked it
	field, boundType := o.Field, uint32(pgtype.TimestampOID)
	o.Field = ""
	at := func(micros int64) Limits {
		limits, _ := o.Limits(Value{boundType, binary.BigEndian.AppendUint64(nil, uint64(micros))})
		return limits
	}
	if _, ok := o.Limits(Value{boundType, make([]byte, 8)}); !ok {
		return Limits{}, false
	}
	if field == "epoch" {
		if o.after(len(o.Casts)) == pgtype.TimestamptzOID {
			boundType = pgtype.TimestamptzOID
		}
		return between(at((int64(f)-epoch-2)*second).AtLeast, at((int64(f)-epoch+2)*second).AtMost), math.Abs(f) < 1e12
	}
	// A bound that only rounds to a whole number may lie on either side of it.
	start := func(year float64) int64 {
		return (time.Date(int(year), 1, 1, 0, 0, 0, 0, time.UTC).Unix() - epoch) * second
	}
	return between(at(start(math.Floor(f))).AtLeast, at(start(math.Floor(f)+1)).AtMost), f >= 1 && f < 100_000
}

// after returns the operand's type after its first n casts.
func (o Operand) after(n int) uint32 {
	if n == 0 {
		return o.Type
	}
	return o.Casts[n-1].To
}

// keepsText reports whether the comparison sees the very string that the key
// was made from. A cast to char(n) drops spaces, and one with a length cuts.
func (o Operand) keepsText(bound uint32) bool {
	if slices.ContainsFunc(o.Casts, func(c Cast) bool { return c.Rounds || c.To == pgtype.BPCharOID }) {
		return false
	}
	return (o.after(len(o.Casts)) == pgtype.BPCharOID) == (bound == pgtype.BPCharOID)
}

func isInteger(oid uint32) bool {
	return oid == pgtype.Int2OID || oid == pgtype.Int4OID || oid == pgtype.Int8OID
}

// countsLike reports whether operand and bound are whole numbers of one unit.
func (o Operand) countsLike(bound uint32) bool {
	if isInteger(o.Type) {
		return isInteger(bound) && !slices.ContainsFunc(o.Casts, func(c Cast) bool { return !isInteger(c.To) })
	}
	fam := types[bound].family
	return len(o.Casts) == 0 && o.Type == bound && fam != numbers && fam != uuids
}

// numberLimits undoes the casts one by one. Throughout, lo and hi bound the
// float64 nearest to the value.
func (o Operand) numberLimits(bound float64) Limits {
	lo, hi := bound, bound
	widen := func(absolute, relative float64) {
		lo = math.Nextafter(lo-absolute-relative*min(math.Abs(lo), math.MaxFloat64), math.Inf(-1))
		hi = math.Nextafter(hi+absolute+relative*min(math.Abs(hi), math.MaxFloat64), math.Inf(1))
	}
	for i, c := range slices.Backward(o.Casts) {
		from := o.after(i)
		if !isInteger(from) && (isInteger(c.To) || c.Rounds) {
			widen(1, 0)
		}
		switch {
		case c.To == pgtype.Float4OID, c.To == pgtype.NumericOID && from == pgtype.Float4OID:
			widen(math.SmallestNonzeroFloat32, 1e-5) // a real turns into 6 decimal digits
		case c.To == pgtype.NumericOID && from == pgtype.Float8OID:
			widen(math.SmallestNonzeroFloat64, 1e-14) // a double into 15
		}
	}
	if !isInteger(o.Type) {
		return between(slrq.Float(lo), slrq.Float(hi))
	}
	if math.Abs(bound) >= 1<<53 {
		widen(0, 0) // here several integers share a float64
	}
	return between(slrq.Int(saturate(math.Ceil(lo))), slrq.Int(saturate(math.Floor(hi))))
}

// saturate converts a whole float64, taking NaN as the greatest.
func saturate(f float64) int64 {
	switch {
	case f <= math.MinInt64:
		return math.MinInt64
	case f < math.MaxInt64:
		return int64(f)
	}
	return math.MaxInt64
}

const (
	second = int64(time.Second / time.Microsecond)
	day    = 24 * 60 * 60 * second
)

// instantLimits undoes the casts one by one, in microseconds. The least and
// greatest int64 are the infinities.
func (o Operand) instantLimits(bound Value) Limits {
	lo := integer(bound.Data)
	if bound.Type == pgtype.DateOID {
		lo = micros(lo)
	}
	hi := lo
	widen := func(by int64) { lo, hi = add(lo, -by), add(hi, by) }
	crossZone := func(a, b uint32) {
		if (a == pgtype.TimestamptzOID) != (b == pgtype.TimestamptzOID) {
			widen(o.Zone.Microseconds())
		}
	}
	crossZone(bound.Type, o.after(len(o.Casts)))
	for i, c := range slices.Backward(o.Casts) {
		if c.To == pgtype.DateOID {
			hi = add(hi, day-1)
		}
		if c.Rounds {
			widen(second)
		}
		if hi = add(hi, c.Truncates.Microseconds()); c.Truncates > 0 && c.To == pgtype.TimestamptzOID {
			widen(2 * o.Zone.Microseconds()) // the clocks may have changed within the unit
		}
		if c.Shifts > 0 {
			widen(c.Shifts.Microseconds())
		} else {
			crossZone(c.To, o.after(i))
		}
	}
	if o.Type == pgtype.DateOID {
		// Dates go on where timestamps end, so an infinite lower limit stays
		// at that end.
		lo, hi = days(min(lo, math.MaxInt64-1)), days(hi)
	}
	return between(slrq.Int(lo), slrq.Int(hi))
}

func micros(days int64) int64 {
	switch {
	case days > math.MaxInt64/day:
		return math.MaxInt64
	case days < math.MinInt64/day:
		return math.MinInt64
	}
	return days * day
}

// days rounds down, and keeps the infinities.
func days(micros int64) int64 {
	switch {
	case micros == math.MaxInt64:
		return math.MaxInt32
	case micros == math.MinInt64:
		return math.MinInt32
	case micros%day < 0:
		return micros/day - 1
	}
	return micros / day
}

// add saturates.
func add(a, b int64) int64 {
	switch sum := a + b; {
	case b > 0 && sum < a:
		return math.MaxInt64
	case b < 0 && sum > a:
		return math.MinInt64
	default:
		return sum
	}
}
