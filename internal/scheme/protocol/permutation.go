package protocol

import (
	"math/bits"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

// permutation returns the shuffle of 0..n−1 that a seed stands for. The DSP and
// the proxy must agree on it whatever Go built them, so it is spelled out here:
// Fisher–Yates, with each draw a block of AES-CTR modulo the choices left.
func permutation(n int, seed block.Block) []int {
	random := make([]block.Block, n)
	block.NewCipher(seed).Stream(random, 0)
	order := make([]int, n)
	for i, r := range random {
		j := bits.Rem64(r[1], r[0], uint64(i+1))
		order[i] = order[j]
		order[j] = i
	}
	return order
}
