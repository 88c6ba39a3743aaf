package estimator

import (
	"math/rand/v2"
	"testing"

	"github.com/pgslrq/pgslrq/slrq"
)

// The estimator must find what is known to leak, or its finding nothing would mean nothing.
func TestItFindsLeaksAndNoOthers(t *testing.T) {
	rng, points := rand.New(rand.NewPCG(1, 1)), make([][2]float64, 4000)
	for i := range points {
		points[i] = [2]float64{rng.NormFloat64(), 1}
	}
	lab, err := New(t.Context(), t.TempDir(), points)
	if err != nil {
		t.Fatal(err)
	}
	defer lab.Close()
	for _, c := range []struct {
		Trial
		dsp bool
	}{
		{Trial{Kind: AtLeast, Strategy: slrq.ByFetch}, true},
		{Trial{Kind: AtLeast, Strategy: slrq.ByScan}, false},
		{Trial{Kind: Insert}, true},
		{Trial{Kind: Equal, Oblivious: true, OneClass: true}, false},
	} {
		r, err := lab.Run(t.Context(), c.Trial, 50)
		if err != nil || c.dsp && (!r.DSP.Informed || r.DSP.Percentiles > 5) || !c.dsp && r.DSP.Percentiles < 8 || r.DAP.Percentiles < 8 {
			t.Errorf("%+v: got %+v, %v", c.Trial, r, err)
		}
	}
}
