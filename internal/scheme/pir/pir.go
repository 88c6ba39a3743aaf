// Package pir is two-server private information retrieval, after Chor, Goldreich,
// Kushilevitz and Sudan, over blocks that both clouds hold. It sees only sealed
// blocks, and holds no key.
//
// Block i lies in stripe i mod K. A query has r bit vectors over each stripe, and
// so K·r slots, each of which retrieves one block.
//
//	proxy → DSP  the size class; a seed for the vectors
//	proxy → DAP  the size class; the same vectors, with one bit flipped in each
//	each → proxy for each slot, the XOR of the blocks that its vector selects
//
// The XOR of the two answers is the flipped blocks. Each cloud's vectors are random
// whatever is sought, so it learns the class alone.
//
// Every slot retrieves a real block, sought or not, and the proxy checks the seal on
// each. A wrong answer from one cloud then fails whatever was asked (Colombo, Nikitin,
// Corrigan-Gibbs, Wu and Ford). A block spoilt at both would fail only when sought,
// which is why a [Cache] takes blocks only under the proxy's digest.
package pir

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
)

// MaxBlockSize bounds a block, and with that an answer.
const MaxBlockSize = 8192

// A Shape is the number of a table's blocks, and their size in bytes.
type Shape struct{ Blocks, Size int }

// Bytes returns the size of all the blocks.
func (s Shape) Bytes() int64 { return int64(s.Blocks) * int64(s.Size) }

// A Class is a size class, from 1 to Classes.
type Class int

const (
	// Scan stands for no class: the whole table is read.
	Scan Class = 0
	// Classes is the largest class.
	Classes Class = 3
)

// The stripes are prime in number, so that a tree's regular strides spread over them.
var classes = [Classes + 1]struct{ stripes, vectors int }{1: {11, 4}, 2: {47, 8}, 3: {509, 8}}

// Slots returns how many blocks a query of the class retrieves.
func (c Class) Slots() int { return classes[c].stripes * classes[c].vectors }

// Suits reports whether c is a class whose two answers are clearly less than the table.
func (c Class) Suits(s Shape) bool {
	return 1 <= c && c <= Classes && 0 < s.Size && s.Size <= MaxBlockSize && 3*c.Slots() <= s.Blocks
}

// Choose returns the least class that can retrieve the wanted blocks, or Scan.
func Choose(s Shape, wanted []int) Class {
	for c := Class(1); c.Suits(s); c++ {
		if _, ok := c.assign(wanted); ok {
			return c
		}
	}
	return Scan
}

// assign returns the block of each slot. One that is not needed gets its stripe's first.
func (c Class) assign(wanted []int) (slots []int, ok bool) {
	k, r := classes[c].stripes, classes[c].vectors
	slots = make([]int, k*r)
	for i := range slots {
		slots[i] = i / r
	}
	used := make([]int, k)
	for _, block := range wanted {
		stripe := block % k
		if used[stripe] == r {
			return nil, false
		}
		slots[stripe*r+used[stripe]] = block
		used[stripe]++
	}
	return slots, true
}

// A Seed stands for random vectors.
type Seed [16]byte

// Expand returns the vectors over so many blocks. Bit j of byte i says whether vector j
// of block i's stripe selects it.
func (s Seed) Expand(blocks int) []byte {
	c, err := aes.NewCipher(s[:])
	if err != nil {
		panic(err) // the key has 16 bytes
	}
	bits := make([]byte, blocks)
	cipher.NewCTR(c, make([]byte, aes.BlockSize)).XORKeyStream(bits, bits)
	return bits
}

// A Query is one retrieval. No cloud may see more than its own part.
type Query struct {
	Class Class
	Seed  Seed   // for the DSP
	Bits  []byte // for the DAP
	Slots []int  // the block that each slot retrieves
}

// NewQuery returns a query for the wanted blocks, in the class that Choose gave.
func NewQuery(s Shape, c Class, wanted []int) *Query {
	q := &Query{Class: c}
	rand.Read(q.Seed[:])
	q.Bits = q.Seed.Expand(s.Blocks)
	q.Slots, _ = c.assign(wanted)
	for slot, block := range q.Slots {
		q.Bits[block] ^= 1 << (slot % classes[c].vectors)
	}
	return q
}
