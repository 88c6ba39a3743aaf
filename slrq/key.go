package slrq

import (
	"encoding/binary"
	"math"
	"strings"
	"time"
)

// A Key is a row's value in one range column. Keys are ordered by their bytes,
// so a column must take all its keys from one constructor. The zero Key is NULL.
type Key struct {
	// enc is empty for NULL, and otherwise valueTag followed by the value.
	enc string
}

const valueTag = "\x01"

// Int returns the key of an integer.
func Int(v int64) Key { return wordKey(uint64(v) ^ 1<<63) }

// Float returns the key of a float. As in PostgreSQL, −0 equals 0, and every
// NaN equals every other and is greater than all numbers.
func Float(v float64) Key {
	switch {
	case math.IsNaN(v):
		return wordKey(math.MaxUint64)
	case v == 0:
		return wordKey(1 << 63)
	case v < 0:
		return wordKey(^math.Float64bits(v))
	}
	return wordKey(math.Float64bits(v) | 1<<63)
}

// Time returns the key of an instant, to the microsecond.
func Time(t time.Time) Key { return Int(t.UnixMicro()) }

// Text returns the key of a string, or of any bytes, ordered bytewise.
func Text(s string) Key { return Key{valueTag + s} }

func wordKey(w uint64) Key {
	b := [9]byte{valueTag[0]}
	binary.BigEndian.PutUint64(b[1:], w)
	return Key{string(b[:])}
}

// IsNull reports whether k is the zero Key.
func (k Key) IsNull() bool { return k.enc == "" }

// Compare returns -1, 0 or 1 as k is below, equal to or above other. NULL is
// below every value.
func (k Key) Compare(other Key) int { return strings.Compare(k.enc, other.enc) }

// A Range is a closed interval of one column's keys. The zero Range is no
// constraint: it holds every key, and NULL.
type Range struct {
	min, max Key
	capped   bool // max applies
}

// Between holds the values from lo to hi, both included. As in SQL, a NULL
// bound, here and in [AtLeast], [AtMost] and [Equal], matches nothing.
func Between(lo, hi Key) Range {
	if lo.IsNull() || hi.IsNull() {
		return Range{min: Text(""), capped: true}
	}
	return Range{min: lo, max: hi, capped: true}
}

// AtLeast holds the values from lo up.
func AtLeast(lo Key) Range {
	if lo.IsNull() {
		return Between(lo, lo)
	}
	return Range{min: lo}
}

// AtMost holds the values up to hi.
func AtMost(hi Key) Range { return Between(Text(""), hi) }

// Equal holds one value.
func Equal(k Key) Range { return Between(k, k) }

// IsNull holds NULL alone.
func IsNull() Range { return Range{capped: true} }

// NotNull holds every value but NULL.
func NotNull() Range { return AtLeast(Text("")) }

// Contains reports whether k lies in r.
func (r Range) Contains(k Key) bool {
	return k.enc >= r.min.enc && (!r.capped || k.enc <= r.max.enc)
}

// Empty reports whether r holds no key, and not NULL either.
func (r Range) Empty() bool { return r.capped && r.min.enc > r.max.enc }

// Intersect holds what lies in both r and other.
func (r Range) Intersect(other Range) Range {
	r.min.enc = max(r.min.enc, other.min.enc)
	if other.capped && (!r.capped || other.max.enc < r.max.enc) {
		r.max, r.capped = other.max, true
	}
	return r
}

// A Box has one Range for each range column of a table, in order.
type Box []Range

// Contains reports whether a row with these keys, one for each Range, lies in b.
func (b Box) Contains(keys []Key) bool {
	for i, r := range b {
		if !r.Contains(keys[i]) {
			return false
		}
	}
	return true
}
