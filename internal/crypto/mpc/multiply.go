package mpc

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

// SM, secure multiplication, returns shares of each x·y, in one step.
func (p *Party) SM(x, y []Share) []Share {
	n, c := len(x), newChoices(2*len(x)*64)
	copy(words[Share](c), slices.Concat(y, x))
	cross := p.cross(p.extend(c), c, 0, slices.Concat(x, y))
	p.pass()
	for i := range x {
		cross[i] += cross[n+i] + x[i]*y[i]
	}
	return cross[:n]
}

// cross returns shares of the products of the sender's factors and the receiver's,
// by Gilboa's method: an OT for each bit of the receiver's factor, from choice
// first on, adds the sender's, shifted, or nothing.
func (p *Party) cross(labels []block.Block, c choices, first int, factors []Share) []Share {
	var shifted []Share
	if p.sends() {
		shifted = make([]Share, 64*len(factors))
		for i := range shifted {
			shifted[i] = factors[i/64] << (i % 64)
		}
	}
	out := make([]Share, len(factors))
	for i, s := range p.scale(labels[first:][:64*len(out)], c, first, shifted, 1) {
		out[i/64] += s
	}
	return out
}

// SReLU is a hidden neuron with its output weight, in one step: it returns shares
// of each v·h, where h is x held between 0 and 2^bits.
//
// A circuit gives h's bits. Each of their labels is an OT on the receiver's share of
// that bit, which turns them into shares of h, and of h times the sender's v. What
// is left is the receiver's v times the sender's h.
func (p *Party) SReLU(x []Share, bits int, v []Share) []Share {
	n := len(x)
	var h wires
	labels, c := p.run(x, 64, v, n*(63+63), func(c *circuit) {
		sum := c.add(0, 64)
		positive, low := sum[63], sum[bits]
		c.not(positive)
		c.not(low)
		for _, w := range sum[bits+1 : 63] {
			c.not(w)
			c.and(low, w)
		}
		c.and(low, positive)
		for _, w := range sum[:bits] {
			c.and(w, low)
			h = append(h, w...)
		}
		positive.xor(low)
		h = append(h, positive...)
	})

	own, vectors := newChoices(len(h)), make([]Share, 2*len(h))
	hidden, out := make([]Share, n), make([]Share, n)
	for i, bit := range h.bits() {
		own.set(i, uint64(bit), 1)
		if p.sends() {
			// a ⊕ b = a + (1 − 2a)·b, and the label of b = 0 is that of the value a.
			weight, m := Share(1)<<(i/n), -uint64(bit)
			h[i][0], h[i][1] = h[i][0]^p.link.delta[0]&m, h[i][1]^p.link.delta[1]&m
			vectors[2*i] = (1 - 2*Share(bit)) * weight
			vectors[2*i+1] = vectors[2*i] * v[i%n]
			hidden[i%n] += Share(bit) * weight
			out[i%n] += Share(bit) * weight * v[i%n]
		}
	}
	for i, s := range p.scale(h, own, 0, vectors, 2) {
		[2][]Share{hidden, out}[i%2][i/2%n] += s
	}
	for i, s := range p.cross(labels, c, 64*n, hidden) {
		if out[i] += s; !p.sends() {
			out[i] += v[i] * hidden[i]
		}
	}
	p.pass()
	return out
}
