package slrq_test

import (
	"math"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/slrq"
)

func TestKeysSortAsTheirValuesDo(t *testing.T) {
	null := slrq.Key{}
	for _, rising := range [][]slrq.Key{
		{null, slrq.Int(math.MinInt64), slrq.Int(-1), slrq.Int(0), slrq.Int(256), slrq.Int(math.MaxInt64)},
		{null, slrq.Float(math.Inf(-1)), slrq.Float(-2), slrq.Float(-5e-324), slrq.Float(0), slrq.Float(5e-324), slrq.Float(math.Inf(1)), slrq.Float(math.NaN())},
		{null, slrq.Text(""), slrq.Text("\x00"), slrq.Text("Z"), slrq.Text("a"), slrq.Text("a\x00")},
		{null, slrq.Time(time.Time{}), slrq.Time(time.UnixMicro(-1)), slrq.Time(time.UnixMicro(0))},
	} {
		for i, k := range rising[1:] {
			if rising[i].Compare(k) >= 0 || !slrq.AtMost(k).Contains(k) || slrq.AtLeast(k).Contains(rising[i]) || slrq.AtMost(k).Contains(null) {
				t.Errorf("key %d of %v is out of order", i+1, rising)
			}
		}
	}
	if slrq.Float(math.Copysign(0, -1)) != slrq.Float(0) || slrq.Float(-math.NaN()) != slrq.Float(math.NaN()) {
		t.Error("equal floats have different keys")
	}
}
