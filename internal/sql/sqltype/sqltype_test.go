package sqltype_test

import (
	"encoding/hex"
	"math"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// Comparisons and casts are checked against PostgreSQL by the generated
// statements of sqlrewrite's tests.

// keysV1 pins version 1 of the map to keys, on which stored tables depend.
var keysV1 = []struct {
	oid       uint32
	hex, text string
	key       slrq.Key
}{
	{pgtype.Int2OID, "fffe", "-2", slrq.Int(-2)},
	{pgtype.Int4OID, "00010000", "65536", slrq.Int(65536)},
	{pgtype.Int8OID, "8000000000000000", "-9223372036854775808", slrq.Int(math.MinInt64)},
	{pgtype.NumericOID, "0003000140000002000109291388", "-12345.5", slrq.Float(-12345.5)},
	{pgtype.NumericOID, "0001fffe000000080064", "0.000001", slrq.Float(1e-6)},
	{pgtype.NumericOID, "0000000000000002", "0", slrq.Float(0)},
	{pgtype.NumericOID, "00017fff000000000001", "+Inf", slrq.Float(math.Inf(1))},
	{pgtype.NumericOID, "00000000f0000020", "-Inf", slrq.Float(math.Inf(-1))},
	{pgtype.NumericOID, "00000000c0000000", "NaN", slrq.Float(math.NaN())},
	{pgtype.Float4OID, "3fc00000", "1.5", slrq.Float(1.5)},
	{pgtype.Float8OID, "8000000000000000", "-0", slrq.Float(0)},
	{pgtype.DateOID, "ffffffff", "'1999-12-31'", slrq.Int(-1)},
	{pgtype.DateOID, "7fffffff", "'infinity'", slrq.Int(math.MaxInt32)},
	{pgtype.TimeOID, "000000141dd76000", "'24:00:00'", slrq.Int(86_400_000_000)},
	{pgtype.TimestampOID, "ffffffffffffffff", "'1999-12-31 23:59:59.999999'", slrq.Int(-1)},
	{pgtype.TimestamptzOID, "00000000000f4240", "'2000-01-01 00:00:01+00'", slrq.Int(1_000_000)},
	{pgtype.BoolOID, "01", "true", slrq.Int(1)},
	{pgtype.UUIDOID, "30313233343536373839616263646566", "'30313233-3435-3637-3839-616263646566'", slrq.Text("0123456789abcdef")},
	{pgtype.TextOID, "", "''", slrq.Text("")},
	{pgtype.TextOID, strings.Repeat("61", 300), "'" + strings.Repeat("a", 300) + "'", slrq.Text(strings.Repeat("a", 256))},
	{pgtype.VarcharOID, "c3a920", "'é '", slrq.Text("é ")},
	{pgtype.BPCharOID, "61092020", "'a\t  '", slrq.Text("a\t")},
}

func unhex(t testing.TB, s string) []byte {
	data, err := hex.DecodeString(s)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestKeysV1(t *testing.T) {
	for _, c := range keysV1 {
		v := sqltype.Value{Type: c.oid, Data: unhex(t, c.hex)}
		if key, err := sqltype.Key(v.Type, v.Data); err != nil || key != c.key || v.String() != c.text {
			t.Errorf("%s of type %d: %s has key %q, %v; want %q", c.text, c.oid, v, key, err, c.key)
		}
		if key, err := sqltype.Key(c.oid, nil); err != nil || !key.IsNull() {
			t.Errorf("NULL of type %d: %q, %v", c.oid, key, err)
		}
	}
}

func TestBadValues(t *testing.T) {
	for _, v := range []sqltype.Value{
		{Type: pgtype.Int4OID, Data: []byte{1}},
		{Type: pgtype.NumericOID, Data: unhex(t, "0001000000000000")},
		{Type: pgtype.NumericOID, Data: unhex(t, "00010000000000002710")},
		{Type: pgtype.JSONOID, Data: []byte("1")},
	} {
		if _, err := sqltype.Key(v.Type, v.Data); err == nil {
			t.Errorf("%x has a key as type %d", v.Data, v.Type)
		}
	}
}

func FuzzLimits(f *testing.F) {
	for _, c := range keysV1 {
		f.Add(c.oid, unhex(f, c.hex), c.oid, false)
	}
	f.Fuzz(func(t *testing.T, oid uint32, data []byte, cast uint32, rounds bool) {
		v := sqltype.Value{Type: oid, Data: data}
		key, _ := sqltype.Key(oid, data)
		for _, casts := range [][]sqltype.Cast{nil, {{To: cast, Rounds: rounds}, {To: oid}}} {
			limits, ok := sqltype.Operand{Type: oid, Casts: casts}.Limits(v)
			if ok && !slrq.Between(limits.AtLeast, limits.AtMost).Contains(key) {
				t.Errorf("%v is outside its own limits", v)
			}
		}
	})
}
