package mpc

// IKNP OT extension, in its correlated form:
//
//	DAP → DSP  for each base OT, both its streams XOR the choice bits
//
// For each choice c the DSP learns a label q, and the DAP q ⊕ c·Δ. The DSP lacks
// one stream of each pair, so it learns nothing of c; the DAP never learns Δ.

import (
	"crypto/subtle"
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

// choices are the DAP's choice bits, 128 to a block.
type choices []block.Block

func newChoices(n int) choices { return make(choices, (n+kappa-1)/kappa) }

func (c choices) set(i int, bit uint64) { c[i>>7][i>>6&1] |= bit & 1 << (i & 63) }

func (c choices) at(i int) uint64 { return c[i>>7][i>>6&1] >> (i & 63) & 1 }

// extend returns a label for each choice; of the DSP's choices only the number
// matters. The labels are valid until the next call.
func (p *Party) extend(c choices) []block.Block {
	width := len(c)
	matrix := p.matrix.get(kappa * width)
	row := func(m []block.Block, i int) []block.Block { return m[i*width:][:width] }
	for i, stream := range p.columns[0] {
		stream.Stream(row(matrix, i), p.counter)
	}
	if p.dsp {
		masked := p.Recv(16 * len(matrix))
		discard := block.Bytes(p.masked.get(width))
		for i := range kappa {
			// Either way one XOR is done, so that Δ does not show in the time.
			q := block.Bytes(row(matrix, i))
			subtle.XORBytes([2][]byte{discard, q}[bitOf(p.delta, i)], q, masked[i*len(q):][:len(q)])
		}
	} else {
		masked := p.masked.get(len(matrix))
		for i, stream := range p.columns[1] {
			stream.Stream(row(masked, i), p.counter)
			u := block.Bytes(row(masked, i))
			subtle.XORBytes(u, u, block.Bytes(row(matrix, i)))
			subtle.XORBytes(u, u, block.Bytes(c))
		}
		p.Send(block.Bytes(masked))
	}
	p.counter += uint64(width)
	labels := p.labels.get(len(matrix))
	block.Transpose(labels, matrix)
	return labels
}

// pads turns labels into random OTs of width words each. The DSP gets the pads
// of choice 0 and of choice 1; the DAP gets, as the first, those it chose.
func (p *Party) pads(labels []block.Block, width int) (zero, one []Share) {
	per := (width + 1) / 2
	expand := func(offset block.Block) []Share {
		blocks := make([]block.Block, len(labels)*per)
		for i := range blocks {
			blocks[i] = xor(labels[i/per], offset)
		}
		p.hash.Hash(blocks, blocks, p.tweak)
		out := make([]Share, 0, len(labels)*width)
		for i := range labels {
			for w := range width {
				out = append(out, Share(blocks[i*per+w/2][w&1]))
			}
		}
		return out
	}
	zero = expand(block.Block{})
	if p.dsp {
		one = expand(p.delta)
	}
	p.tweak += uint64(len(labels) * per)
	return zero, one
}

// scale multiplies the DSP's vectors, of width words each, by the DAP's choice
// bits, and returns shares of the products:
//
//	DSP → DAP  for each OT, the vector plus one pad less the other
//
// The DAP knows only one of the pads, and so learns nothing.
func (p *Party) scale(labels []block.Block, c choices, first int, vectors []Share, width int) []Share {
	pad, other := p.pads(labels, width)
	if p.dsp {
		msg := make([]byte, 8*len(pad))
		for i := range pad {
			binary.LittleEndian.PutUint64(msg[8*i:], uint64(vectors[i]+pad[i]-other[i]))
			pad[i] = -pad[i]
		}
		p.Send(msg)
		return pad
	}
	msg := p.Recv(8 * len(pad))
	for i := range pad {
		pad[i] += Share(binary.LittleEndian.Uint64(msg[8*i:]) & -c.at(first+i/width))
	}
	return pad
}
