//go:build !purego

package gcm

import (
	"encoding/binary"
	"math"

	"golang.org/x/sys/cpu"
)

// turn is how many records the kernel takes at once.
const turn = 8

// The processor is asked, since x/sys/cpu reports these only with AVX-512.
const hasVAES, hasVPCLMULQDQ = 1 << 9, 1 << 10

var native = cpu.X86.HasAES && cpu.X86.HasAVX2 && ^features()&(hasVAES|hasVPCLMULQDQ) == 0

// A vector is a block for each of two records. Numbers in it are little-endian, and so the
// reverse of GCM's: in that order GHASH is POLYVAL (RFC 8452, appendix A).
type vector = [4]uint64

func twice(low, high uint64) vector { return vector{low, high, low, high} }

// A setup is all that the kernel reads, in the order that it expects.
type setup struct {
	roundKeys                    [15]vector
	hashKey, reverse, polynomial vector
	lengths                      vector // GHASH's last block
	nextBlock, nextPair, counter vector // a counter block is a record's number, then 32 bits
}

// openNative opens as many of the records as the kernel can take, and returns their count.
func (k *Key) openNative(first int, records []byte, size int) (done int, ok bool) {
	n := len(records) / size / turn * turn
	if !native || n == 0 || size < TagSize || size%TagSize != 0 || size > math.MaxInt32 || first < 0 || first+n > math.MaxUint32 {
		return 0, true
	}
	const polynomial = 0xc2 << 56
	h := make([]byte, 16)
	k.block.Encrypt(h, h)
	high, low := binary.BigEndian.Uint64(h), binary.BigEndian.Uint64(h[8:])
	carry := high >> 63
	s := setup{
		hashKey: twice(low<<1^carry, high<<1^low>>63^-carry&polynomial), // times x
		reverse: twice(0x08090a0b0c0d0e0f, 0x0001020304050607), polynomial: twice(polynomial, 0),
		lengths:   twice(8*uint64(size-TagSize), 0),
		nextBlock: twice(1, 0), nextPair: twice(2<<32, 0),
		counter: vector{uint64(first)<<32 | 1, 0, uint64(first+1)<<32 | 1, 0},
	}
	expandKey(&s.roundKeys[0], &k.key)
	return n, open(&s.roundKeys[0], &records[0], n, size)
}
