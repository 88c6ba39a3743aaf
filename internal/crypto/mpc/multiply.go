package mpc

import "slices"

// SM, secure multiplication, returns shares of each x·y, in one round trip.
func (p *Party) SM(x, y []Share) []Share {
	out := p.crossBoth(x, y)
	for i := range out {
		out[i] += x[i] * y[i]
	}
	return out
}

// SReLU returns shares of each max(x, 0), in two round trips.
func (p *Party) SReLU(x []Share) []Share {
	// With b = b₀ ⊕ b₁ and x = x₀ + x₁:
	//   b·x = b₀x₀ + b₁x₁ + b₁·(1−2b₀)x₀ + b₀·(1−2b₁)x₁
	b, signed := make([]Share, len(x)), make([]Share, len(x))
	for i, bit := range p.SIC(x, 64) {
		b[i] = Share(bit)
		signed[i] = (1 - 2*b[i]) * x[i]
	}
	out := p.crossBoth(b, signed)
	for i := range out {
		out[i] += b[i] * x[i]
	}
	return out
}

// crossBoth returns shares of x₀y₁ + y₀x₁ by Gilboa's method: an OT for each bit
// of the DAP's factor adds the DSP's factor, shifted, or nothing.
func (p *Party) crossBoth(x, y []Share) []Share {
	n := 2 * len(x) * 64
	c := newChoices(n)
	var shifted []Share
	if p.dsp {
		for _, u := range slices.Concat(x, y) {
			for bit := range 64 {
				shifted = append(shifted, u<<bit)
			}
		}
	} else {
		for i, v := range slices.Concat(y, x) {
			c[i/2][i%2] = uint64(v)
		}
	}
	out := make([]Share, len(x))
	for i, s := range p.scale(p.extend(c)[:n], c, 0, shifted, 1) {
		out[i/64%len(x)] += s
	}
	return out
}
