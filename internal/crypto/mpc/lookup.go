package mpc

// A lookup is a step in which the receiver reads one entry of each of the sender's
// tables. A table is one block, of 2^bits entries:
//
//	receiver → sender  an OT for each bit of each index
//	sender → receiver  the tables, each entry under the pads that its index picks
//
// Any other entry lies under a pad that the receiver lacks. The sender masks all
// entries of a table alike, and keeps the mask for its share.

import (
	"crypto/rand"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

const maxIndexBits = 7

// entriesWith[bits][j] covers the entries of a table whose index has bit j.
var entriesWith = func() (masks [maxIndexBits + 1][maxIndexBits]block.Block) {
	for bits := range masks {
		for j := range bits {
			for i := range kappa {
				masks[bits][j][i/64] |= uint64(i>>(maxIndexBits-bits)>>j&1) << (i % 64)
			}
		}
	}
	return masks
}()

// offer is the sender's half of a lookup. It overwrites the tables.
func (p *Party) offer(tables []block.Block, bits int) {
	labels, masks := p.extend(newChoices(len(tables)*bits)), entriesWith[bits][:bits]
	for from := 0; from < len(tables); from += strip {
		run := tables[from:min(from+strip, len(tables))]
		zero, one := p.pads(labels[from*bits:][:len(run)*bits], 1, p.tweaks(len(run)*bits))
		for i := range run {
			t0, t1, zero, one := run[i][0], run[i][1], zero[i*bits:][:len(masks)], one[i*bits:][:len(masks)]
			for j := range masks {
				t0 ^= zero[j][0]&^masks[j][0] | one[j][0]&masks[j][0]
				t1 ^= zero[j][1]&^masks[j][1] | one[j][1]&masks[j][1]
			}
			run[i][0], run[i][1] = t0, t1
		}
	}
	p.Send(block.Bytes(tables))
	p.pass()
}

// look is the receiver's half. It replaces each index with the eight bits at which
// its entry starts.
func (p *Party) look(indexes []uint8, bits int) {
	c := newChoices(len(indexes) * bits)
	for i, index := range indexes {
		c.set(i*bits, uint64(index), bits)
	}
	labels := p.extend(c)[:len(indexes)*bits]
	p.hash.Hash(labels, labels, p.tweaks(len(labels)))
	tables := p.tables.get(len(indexes))
	p.recvBlocks(tables)
	for i, index := range indexes {
		t0, t1, pads := tables[i][0], tables[i][1], labels[i*bits:][:bits]
		for j := range pads {
			t0, t1 = t0^pads[j][0], t1^pads[j][1]
		}
		at := uint(index) << (maxIndexBits - bits) % kappa
		indexes[i] = uint8(t0>>at | t1>>(at-64)) // one of the shifts is 64 or more
	}
	p.pass()
}

func randomBytes(n int) []uint8 {
	b := make([]uint8, n)
	rand.Read(b)
	return b
}
