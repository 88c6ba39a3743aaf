package mpc

// A garbled adder of the two sides' shares, and gates on its sum. The step's
// sender garbles:
//
//	receiver → sender  an OT for each bit of its shares
//	sender → receiver  two blocks for each AND gate (half-gates: Zahur, Rosulek and Evans)
//
// No output is decoded. The lowest bit of a wire's label, which for the sender is
// the label of 0 and for the receiver the one it holds, is that side's share of it.

import (
	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

// strip is how many gates are hashed at once: few enough to stay in cache.
const strip = 256

// wires is one wire of each instance of a circuit.
type wires []block.Block

func (w wires) bits() []Bit {
	out := make([]Bit, len(w))
	for i := range w {
		out[i] = Bit(w[i][0] & 1)
	}
	return out
}

func (w wires) xor(other wires) { block.Xor(w, w, other) }

// A circuit garbles at the sender and evaluates at the receiver.
type circuit struct {
	*Party
	delta  block.Block // zero at the receiver
	x      []Share
	inputs []block.Block // the labels of the receiver's bits, lowest bit of all instances first
	gates  []block.Block // the tables not yet written, or read
}

// run runs body, which has exactly ands AND gates, on the low bits of x. The same
// message has OTs for all bits of the receiver's factors, and run returns all the
// labels and choices, with those last.
func (p *Party) run(x []Share, bits int, factors []Share, ands int, body func(*circuit)) ([]block.Block, choices) {
	c := newChoices(len(x)*bits + len(factors)*64)
	circ := &circuit{Party: p, x: x}
	if p.sends() {
		circ.delta = p.link.delta
	} else {
		for bit := range bits {
			for i, s := range x {
				c.set(bit*len(x)+i, uint64(s)>>bit, 1)
			}
		}
		for i, s := range factors {
			c.set(len(x)*bits+i*64, uint64(s), 64)
		}
	}
	tables := p.tables.get(2 * ands)
	circ.inputs, circ.gates = p.extend(c), tables
	if !p.sends() {
		p.recvBlocks(tables)
	}
	body(circ)
	if len(circ.gates) != 0 {
		panic("mpc: circuit has fewer gates than it declared")
	}
	if p.sends() {
		p.Send(block.Bytes(tables))
	}
	return circ.inputs, c
}

// add returns the sum's bits from the given one up to bits, with bits−1 ANDs for
// each instance.
func (c *circuit) add(from, bits int) []wires {
	n := len(c.x)
	carry, left, right := make(wires, n), make(wires, n), make(wires, n)
	var out []wires
	for bit := range bits {
		theirs := c.inputs[bit*n:][:n]
		// The sender's own bit needs no label: it swaps the meaning of the two.
		// The receiver's Δ is zero, so for it the swap does nothing.
		d0, d1 := c.delta[0], c.delta[1]
		for i, s := range c.x {
			m := -(uint64(s) >> bit & 1)
			left[i][0], left[i][1] = carry[i][0]^d0&m, carry[i][1]^d1&m
		}
		block.Xor(right, carry, theirs)
		if bit >= from {
			sum := make(wires, n)
			block.Xor(sum, left, theirs)
			out = append(out, sum)
		}
		if bit < bits-1 {
			c.and(left, right)
			block.Xor(carry, carry, left)
		}
	}
	return out
}

func (c *circuit) not(w wires) {
	block.XorEach(w, w, c.delta)
}

// and sets a to a ∧ b.
func (c *circuit) and(a, b wires) {
	for len(a) > 0 {
		n := min(len(a), strip)
		a0, b0, a1, b1 := c.hashes[0][:n], c.hashes[1][:n], c.hashes[2][:n], c.hashes[3][:n]
		garbler, evaluator := c.gates[:n], c.gates[n:2*n]
		tweak := c.tweaks(2 * n)
		c.hash.Hash(a0, a[:n], tweak)
		c.hash.Hash(b0, b[:n], tweak+uint64(n))
		if c.sends() {
			block.XorEach(a1, a[:n], c.delta)
			block.XorEach(b1, b[:n], c.delta)
			c.hash.Hash(a1, a1, tweak)
			c.hash.Hash(b1, b1, tweak+uint64(n))
			block.Xor(garbler, a0, a1)
			d0, d1 := c.delta[0], c.delta[1]
			for i := range garbler {
				m := -(b[i][0] & 1)
				garbler[i][0] ^= d0 & m
				garbler[i][1] ^= d1 & m
			}
			block.Xor(evaluator, b0, b1)
			block.Xor(evaluator, evaluator, a[:n])
		}
		// The sender finds the label of 0 by evaluating the gate on 0 and 0.
		block.Xor(a0, a0, b0)
		for i := range n {
			x, h, g, e := &a[i], &a0[i], &garbler[i], &evaluator[i]
			ma, mb := -(x[0] & 1), -(b[i][0] & 1)
			x[0], x[1] = h[0]^g[0]&ma^(e[0]^x[0])&mb, h[1]^g[1]&ma^(e[1]^x[1])&mb
		}
		a, b, c.gates = a[n:], b[n:], c.gates[2*n:]
	}
}
