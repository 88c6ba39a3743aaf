package index

import (
	"math"
	"slices"
)

const (
	maxSamples = 256
	epochs     = 6
	maxSlope   = 16 // of a ramp, across the leaf's extent on one axis
	// stride is a prime above maxSamples: its multiples visit the samples in a
	// scattered order, which SGD needs and which is the same on every run.
	stride = 7919
)

// A sample is a point scaled to the leaf's extent, and its bucket to [0, 1].
type sample struct {
	x [MaxDims]float64
	y float64
}

// A network is a Model in floats, over samples.
type network struct {
	w    [Hidden][MaxDims]float64
	b, v [Hidden]float64
	c    float64
}

// train fits a leaf predictor to buckets by projected SGD on the L2 loss. The
// error bound is measured afterwards on the integer model, so nothing that goes
// wrong in the floats can lose a point.
func train(buckets [][]Entry, d int) Model {
	all := slices.Concat(buckets...)
	if len(buckets) < 2 {
		return Model{}
	}
	extent := MBR(all)
	var span [MaxDims]float64
	var axes []int
	for _, a := range extent.byWidth(d) {
		if span[a] = float64(extent.Hi[a] - extent.Lo[a]); span[a] > 0 {
			axes = append(axes, a)
		}
	}
	var samples []sample
	every, seen := ceilDiv(len(all), maxSamples), 0
	for i, bucket := range buckets {
		for _, e := range bucket {
			if seen++; seen%every == 0 {
				s := sample{y: (float64(i) + 0.5) / float64(len(buckets))}
				for _, a := range axes {
					s.x[a] = float64(e.Point[a]-extent.Lo[a]) / span[a]
				}
				samples = append(samples, s)
			}
		}
	}

	net := initial(samples, axes)
	for epoch := range epochs {
		rate := 0.2 / float64(1+epoch)
		for i := range samples {
			net.step(&samples[i*stride%len(samples)], axes, rate)
		}
	}

	size := float64(len(buckets))
	m := Model{C: int64(net.c * size * (1 << Scale))}
	for j := range Hidden {
		m.V[j] = int64(math.Round(net.v[j] * size * (1 << outputBits)))
		m.B[j] = int64(net.b[j] * Ramp)
		for _, a := range axes {
			m.W[j][a] = int64(math.Round(net.w[j][a] * Ramp / span[a]))
			m.B[j] -= m.W[j][a] * int64(extent.Lo[a])
		}
	}
	m.Err = m.Measure(buckets)
	return m
}

// initial starts from the Z curve's outline: along each axis a ramp over each
// of a few quantile intervals, and each axis worth half of the one before.
func initial(samples []sample, axes []int) network {
	if len(axes) == 0 {
		return network{c: 0.5}
	}
	var net network
	used := min(len(axes), Hidden)
	values := make([]float64, len(samples))
	for rank, a := range axes[:used] {
		for i, s := range samples {
			values[i] = s.x[a]
		}
		slices.Sort(values)
		ramps := ceilDiv(Hidden-rank, used)
		for k := range ramps {
			from, to := values[(len(values)-1)*k/ramps], values[(len(values)-1)*(k+1)/ramps]
			j := rank + k*used
			net.w[j][a] = 1 / max(to-from, 1.0/maxSlope)
			net.b[j] = -from * net.w[j][a]
			net.v[j] = math.Ldexp(1, used-1-rank) / float64(int(1)<<used-1) / float64(ramps)
		}
	}
	return net
}

// step descends the loss of one sample, and projects the parameters back to
// where the model is monotone and its integers cannot overflow.
func (n *network) step(s *sample, axes []int, rate float64) {
	var hidden [Hidden]float64
	out := n.c
	for j := range Hidden {
		z := n.b[j]
		for _, a := range axes {
			z += n.w[j][a] * s.x[a]
		}
		hidden[j] = within(z, 0, 1)
		out += n.v[j] * hidden[j]
	}
	delta := rate * (out - s.y)
	n.c = within(n.c-delta, -1, 1)
	for j, h := range hidden {
		if 0 < h && h < 1 {
			back := 8 * delta * n.v[j] // the hidden layer's gradients are far the smaller
			n.b[j] = within(n.b[j]-back, -maxSlope*MaxDims, 1)
			for _, a := range axes {
				n.w[j][a] = within(n.w[j][a]-back*s.x[a], 0, maxSlope)
			}
		}
		n.v[j] = within(n.v[j]-delta*h, 0, 1)
	}
}

func within(x, lo, hi float64) float64 {
	if x < lo {
		return lo
	}
	if x > hi {
		return hi
	}
	return x
}
