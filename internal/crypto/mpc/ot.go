package mpc

// OT extension in its correlated form, by Roy's SoftSpokenOT:
//
//	receiver → sender  for each group, the sum of its streams XOR the choice bits
//
// For each choice c the sender learns a label q, and the receiver q ⊕ c·Δ. The
// receiver has 16 seeds in each of 32 groups. The sender lacks one in each, which
// four bits of Δ name, so it learns nothing of c; the receiver never learns Δ. An
// OT costs 32 bits, where IKNP's costs 128.

import (
	"unsafe"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

const (
	kappa  = 128
	leaves = block.GroupSize // seeds in a group
	groups = block.Groups    // bit j of group g is bit j·groups + g of Δ
)

// choices are the receiver's choice bits, 128 to a block.
type choices []block.Block

func newChoices(n int) choices { return make(choices, (n+kappa-1)/kappa) }

// set writes the low bits of x, up to 64, from choice i on.
func (c choices) set(i int, x uint64, bits int) {
	w, shift := words[uint64](c), uint(i%64)
	x &= 1<<bits - 1
	w[i/64] |= x << shift
	if int(shift)+bits > 64 {
		w[i/64+1] |= x >> (64 - shift)
	}
}

func (c choices) at(i int) uint64 { return c[i>>7][i>>6&1] >> (i & 63) & 1 }

// A word is an integer in a block.
type word interface{ ~uint32 | ~uint64 }

// words returns the memory of b, not a copy.
func words[W word](b []block.Block) []W {
	return unsafe.Slice((*W)(unsafe.Pointer(unsafe.SliceData(b))), len(b)*block.Size/int(unsafe.Sizeof(W(0))))
}

// extend returns a label for each choice; of the sender's choices only the number
// matters. The labels are valid until the next call.
func (p *Party) extend(c choices) []block.Block {
	labels, message := p.labels.get(kappa*len(c)), p.message.get(groups*len(c))
	if p.sends() {
		p.recvBlocks(message)
	}
	rows, all := (*[kappa]block.Block)(p.sums[:]), p.sums[kappa:]
	for t := range c {
		masked := (*[groups]block.Block)(message[t*groups:])
		if p.sends() {
			p.hash.SumStreams(&p.sums, &p.link.punctured, p.tweaks(1))
			// A row whose bit of Δ is set holds the lacking stream. The sum of all cancels it.
			block.Xor(masked[:], masked[:], all)
			for i := range rows {
				m, q, u := p.link.deltaMasks[i], &rows[i], &masked[uint(i)%groups]
				q[0], q[1] = q[0]^u[0]&m, q[1]^u[1]&m
			}
		} else {
			p.hash.SumStreams(&p.sums, &p.link.whole, p.tweaks(1))
			block.XorEach(masked[:], all, c[t])
		}
		block.Transpose(labels[t*kappa:][:kappa], rows[:])
	}
	if !p.sends() {
		p.Send(block.Bytes(message))
	}
	return labels
}

func (p *Party) recvBlocks(dst []block.Block) { copy(block.Bytes(dst), p.Recv(block.Size*len(dst))) }

// pads turns labels into random OTs of so many blocks each, from the given tweak
// on. The sender gets the pads of choice 0 and of choice 1; the receiver gets, as
// the first, those it chose. They are valid until the next call.
func (p *Party) pads(labels []block.Block, blocks int, tweak uint64) (zero, one []block.Block) {
	zero = p.zero.get(len(labels) * blocks)
	if blocks > 1 {
		for i := range labels {
			l0, l1, run := labels[i][0], labels[i][1], zero[i*blocks:][:blocks]
			for j := range run {
				run[j][0], run[j][1] = l0, l1
			}
		}
		labels = zero
	}
	if p.sends() {
		one = p.one.get(len(zero))
		block.XorEach(one, labels, p.link.delta)
		p.hash.Hash(one, one, tweak)
	}
	p.hash.Hash(zero, labels, tweak)
	return zero, one
}

// scale multiplies the sender's vectors, of one or two words each, by the
// receiver's choice bits from first on, and returns shares of the products:
//
//	sender → receiver  for each OT, the vector plus one pad less the other
//
// The receiver knows only one of the pads, and so learns nothing.
func (p *Party) scale(labels []block.Block, c choices, first int, vectors []Share, width int) []Share {
	zero, one := p.pads(labels, 1, p.tweaks(len(labels)))
	out, message := make([]Share, len(labels)*width), p.message.get((len(labels)*width+1)/2)
	sent := words[Share](message)
	if p.sends() {
		clear(message[len(out)/2:])
	} else {
		p.recvBlocks(message)
	}
	for i := range labels {
		for w := range width {
			at, pad := i*width+w, Share(zero[i][w])
			if p.sends() {
				sent[at], out[at] = vectors[at]+pad-Share(one[i][w]), -pad
			} else {
				out[at] = pad + sent[at]&-Share(c.at(first+i))
			}
		}
	}
	if p.sends() {
		p.Send(block.Bytes(message))
	}
	return out
}
