package block

import (
	"math/rand/v2"
	"testing"
)

func randomBlocks(n int) []Block {
	rng := rand.New(rand.NewPCG(uint64(n), 1))
	b := make([]Block, n)
	for i := range b {
		b[i] = Block{rng.Uint64(), rng.Uint64()}
	}
	return b
}

func TestTranspose(t *testing.T) {
	bit := func(row []Block, j int) uint64 { return row[j/128][j/64%2] >> (j % 64) & 1 }
	for _, n := range []int{0, 128, 256, 384, 640, 4096} {
		src, dst := randomBlocks(n), make([]Block, n)
		Transpose(dst, src)
		for j := range n {
			for r := range 128 {
				if bit(dst[j:], r) != bit(src[r*n/128:], j) {
					t.Fatalf("n = %d: bit %d of block %d is wrong", n, r, j)
				}
			}
		}
	}
}
