package protocol

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// A packing lays a vector out in the slots of plaintexts, and says how to mask it.
type packing struct {
	slotBits, slots int
	guarded         bool
}

const (
	// guardedBits is a slot of a code that is only compared: a sign bit for the
	// difference of two codes, the code, and a low guard bit.
	guardedBits = index.CodeBits + 2
	// exactBits is a slot of a 64-bit value under a mask 40 bits longer, and a carry.
	exactBits = 64 + 40 + 1
)

// guarded packs codes under one mask 64 bits longer than all the slots. A carry
// from the neighbour lands in the guard bit, so the shares of code v add up to 2v
// or 2v+1, modulo 2^guardedBits.
func guarded(pk *paillier.PublicKey) packing {
	return packing{slotBits: guardedBits, slots: (pk.PlaintextBits() - 65) / guardedBits, guarded: true}
}

// exact packs values whose shares must add up to them, modulo 2^64.
func exact(pk *paillier.PublicKey) packing {
	return packing{slotBits: exactBits, slots: pk.PlaintextBits() / exactBits}
}

// count returns how many plaintexts n values take.
func (p packing) count(n int) int { return (n + p.slots - 1) / p.slots }

func (p packing) maskBits() int {
	if p.guarded {
		return p.slots*p.slotBits + 64
	}
	return p.slots * p.slotBits
}

func (p packing) pack(values []uint64) []paillier.Plaintext {
	out := make([]paillier.Plaintext, p.count(len(values)))
	for i := range out {
		out[i] = make(paillier.Plaintext, (p.maskBits()+63)/64)
	}
	for i, v := range values {
		if p.guarded {
			v <<= 1
		}
		limbs, at := out[i/p.slots], i%p.slots*p.slotBits
		limbs[at/64] |= v << (at % 64)
		if high := v >> (64 - at%64); high != 0 {
			limbs[at/64+1] |= high
		}
	}
	return out
}

// masks returns n fresh masks. Each covers every slot, used or not.
func (p packing) masks(n int) []paillier.Plaintext {
	bits := p.maskBits()
	size := (bits + 63) / 64
	random := make([]byte, 8*size*n)
	rand.Read(random)
	out := make([]paillier.Plaintext, n)
	for i := range out {
		mask := make(paillier.Plaintext, size)
		for j := range mask {
			mask[j] = binary.LittleEndian.Uint64(random[8*(i*size+j):])
		}
		mask[size-1] >>= 64*size - bits
		for slot := 1; !p.guarded && slot <= p.slots; slot++ {
			carry := slot*p.slotBits - 1
			mask[carry/64] &^= 1 << (carry % 64)
		}
		out[i] = mask
	}
	return out
}

// A vectors is a run of plaintexts, or ciphertexts, that holds vectors of the
// same length, each starting on a new one.
type vectors struct {
	packing
	length int
}

// each returns how many plaintexts a vector takes.
func (v vectors) each() int { return v.count(v.length) }

// read returns the values of all the vectors in plaintexts.
func (v vectors) read(plaintexts []paillier.Plaintext) []mpc.Share {
	out := make([]mpc.Share, 0, len(plaintexts)/v.each()*v.length)
	for ; len(plaintexts) > 0; plaintexts = plaintexts[v.each():] {
		for i := range v.length {
			limbs, at := plaintexts[i/v.slots], i%v.slots*v.slotBits
			word := limbs[at/64] >> (at % 64)
			if at/64+1 < len(limbs) {
				word |= limbs[at/64+1] << (64 - at%64)
			}
			out = append(out, mpc.Share(word))
		}
	}
	return out
}
