// Package block holds the symmetric kernels under OT extension and garbling:
// AES-128 on many blocks at once, and the transposition of a bit matrix.
package block

import (
	"crypto/subtle"
	"unsafe"
)

// A Block is 128 bits. Its bytes are those of word 0, then of word 1, each
// little-endian.
//
// The compiler keeps an array in memory, and a Block that is written by words
// and then copied whole stalls the processor. In a hot loop, work on the words
// in place, or on whole slices.
type Block [2]uint64

// Size is the length of a Block in bytes.
const Size = 16

// Bytes returns the memory of b, not a copy. It needs a little-endian host.
func Bytes(b []Block) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(b))), Size*len(b))
}

// Xor sets dst[i] = x[i] ⊕ y[i] for all of dst, which may be x or y.
func Xor(dst, x, y []Block) { subtle.XORBytes(Bytes(dst), Bytes(x[:len(dst)]), Bytes(y[:len(dst)])) }

// XorEach sets dst[i] = x[i] ⊕ y for all of dst, which may be x.
func XorEach(dst, x []Block, y Block) {
	x, y0, y1 := x[:len(dst)], y[0], y[1]
	for i := range dst {
		dst[i][0], dst[i][1] = x[i][0]^y0, x[i][1]^y1
	}
}
