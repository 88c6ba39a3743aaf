// Package block holds the symmetric kernels under OT extension and garbling:
// AES-128 on many blocks at once, and the transposition of a bit matrix.
package block

import "unsafe"

// A Block is 128 bits. Its bytes are those of word 0, then of word 1, each
// little-endian.
type Block [2]uint64

// Size is the length of a Block in bytes.
const Size = 16

// Bytes returns the memory of b, not a copy. It needs a little-endian host.
func Bytes(b []Block) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(b))), Size*len(b))
}
