package mpc

// Compact lines up the shares of the k items, out of n, that the DAP has picked. It
// is one step, with the DSP for its sender:
//
//	DAP → DSP  an OT for each switch of a shift network, all layers at once
//	DSP → DAP  for each layer, each switch's two inputs' difference, padded
//
// In layer l, place i keeps its item or takes the one at i + 2^l, under a fresh
// mask. A picked item moves down by the number of unpicked ones before it, lowest
// bit first, so that no two ever meet. The DSP learns n and k; the DAP nothing.
//
// The new shares add up modulo the size of W.

import (
	"unsafe"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

// blocksFor returns how many blocks hold so many words.
func blocksFor[W word](width int) int {
	return (width*int(unsafe.Sizeof(W(0))) + block.Size - 1) / block.Size
}

// CompactDSP returns the DSP's new shares of the k picked items, each of width
// values. It calls own for its shares of all n once the DAP's message has come.
func CompactDSP[W word](p *Party, n, k, width int, own func() []Share) []Share {
	p.Turn(DSP)
	defer p.pass()
	labels := p.extend(newChoices(switches(n, k)))
	blocks, shares := blocksFor[W](width), own()
	masks := words[W](p.tables.get(n * blocks))
	stride := len(masks) / n
	clear(masks)
	for i := range n {
		for w, s := range shares[i*width:][:width] {
			masks[i*stride+w] = W(s)
		}
	}
	for shift := 1; shift <= n-k; shift *= 2 {
		zero, message := p.pads(labels[:n-shift], blocks, p.tweaks((n-shift)*blocks))
		pads, sent, next := words[W](zero), words[W](message), masks[shift*stride:]
		for i, pad := range pads {
			sent[i] = next[i] - masks[i] + pad - sent[i]
			masks[i] -= pad
		}
		p.Send(block.Bytes(message))
		labels = labels[n-shift:]
	}
	out := make([]Share, k*width)
	for j := range k {
		for w, s := range masks[j*stride:][:width] {
			out[j*width+w] = Share(s)
		}
	}
	return out
}

// CompactDAP takes the places of the picked items among the n, in rising order,
// and returns the DAP's new shares of them. It calls own for its old ones once
// its message has left.
func CompactDAP[W word](p *Party, n int, picks []int, width int, own func() []Share) []Share {
	p.Turn(DSP)
	defer p.pass()
	k, blocks := len(picks), blocksFor[W](width)
	// place is where item j is after the layers below the given shift.
	place := func(j, shift int) int { return picks[j] - (picks[j]-j)&(shift-1) }
	c := newChoices(switches(n, k))
	first := 0
	for shift := 1; shift <= n-k; shift *= 2 {
		for j := range picks {
			if (picks[j]-j)&shift != 0 {
				c.set(first+place(j, 2*shift), 1, 1)
			}
		}
		first += n - shift
	}
	labels := p.extend(c)
	out := own()
	first = 0
	for shift := 1; shift <= n-k; shift *= 2 {
		message, tweak := p.message.get((n-shift)*blocks), p.tweaks((n-shift)*blocks)
		p.recvBlocks(message)
		for j := range picks {
			if at := place(j, 2*shift); at < n-shift {
				pads, _ := p.pads(labels[first+at:][:1], blocks, tweak+uint64(at*blocks))
				sent, moved := words[W](message[at*blocks:]), -W(c.at(first+at))
				for w, pad := range words[W](pads)[:width] {
					out[j*width+w] += Share(pad + sent[w]&moved)
				}
			}
		}
		first += n - shift
	}
	return out
}

// switches counts the network's switches. No item moves by more than n−k.
func switches(n, k int) int {
	total := 0
	for shift := 1; shift <= n-k; shift *= 2 {
		total += n - shift
	}
	return total
}
