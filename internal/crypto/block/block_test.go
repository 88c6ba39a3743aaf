package block

import (
	"crypto/aes"
	"encoding/hex"
	"math"
	"math/rand/v2"
	"slices"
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

func TestBytes(t *testing.T) {
	got := hex.EncodeToString(Bytes([]Block{{0x0706050403020100, 0x0f0e0d0c0b0a0908}}))
	if got != "000102030405060708090a0b0c0d0e0f" || len(Bytes(nil)) != 0 {
		t.Errorf("Bytes = %s", got)
	}
}

func TestXor(t *testing.T) {
	x := []Block{{1, 2}, {4, 8}, {9, 9}}
	Xor(x[:2], x, []Block{{3, 3}, {5, 5}, {7, 7}})
	XorEach(x[:2], x, Block{16, 32})
	if want := []Block{{18, 33}, {17, 45}, {9, 9}}; !slices.Equal(x, want) {
		t.Errorf("got %v, want %v", x, want)
	}
}

// The lengths take every mix of the assembly's loops, and the counters
// wrap in the middle of a batch.
func TestCipher(t *testing.T) {
	key := randomBlocks(1)
	reference, err := aes.NewCipher(Bytes(key))
	if err != nil {
		t.Fatal(err)
	}
	pi := func(x Block) Block {
		b := []Block{x}
		reference.Encrypt(Bytes(b), Bytes(b))
		return b[0]
	}
	for name, c := range map[string]*Cipher{"chosen": NewCipher(key[0]), "portable": newPortableCipher(key[0])} {
		for n := range 75 {
			for _, first := range []uint64{0, 1<<32 - 3, math.MaxUint64 - 4} {
				src := randomBlocks(n)
				stream, hash := make([]Block, n+1), make([]Block, n+1) // the last must stay zero
				for i, x := range src {
					stream[i] = pi(Block{first + uint64(i), 0})
					y := pi(x)
					z := pi(Block{y[0] ^ (first + uint64(i)), y[1]})
					hash[i] = Block{y[0] ^ z[0], y[1] ^ z[1]}
				}
				got := make([]Block, n+1)
				if c.Stream(got[:n], first); !slices.Equal(got, stream) {
					t.Fatalf("%s: Stream of %d from %d is wrong", name, n, first)
				}
				if c.Hash(got, src, first); !slices.Equal(got, hash) {
					t.Fatalf("%s: Hash of %d from %d is wrong", name, n, first)
				}
				if c.Hash(src, src, first); !slices.Equal(src, hash[:n]) {
					t.Fatalf("%s: Hash of %d in place is wrong", name, n)
				}
			}
		}
	}
}

func TestSumStreams(t *testing.T) {
	key, seeds := randomBlocks(1), (*Seeds)(randomBlocks(len(Seeds{})))
	reference, err := aes.NewCipher(Bytes(key))
	if err != nil {
		t.Fatal(err)
	}
	const counter = 1<<40 + 5
	var want Sums
	for i, seed := range seeds {
		b := []Block{{seed[0] ^ counter, seed[1]}}
		reference.Encrypt(Bytes(b), Bytes(b))
		for j := range GroupBits + 1 {
			if sum := &want[j*Groups+i%Groups]; j == GroupBits || i/Groups>>j&1 == 1 {
				*sum = Block{sum[0] ^ b[0][0] ^ seed[0], sum[1] ^ b[0][1] ^ seed[1]}
			}
		}
	}
	for name, c := range map[string]*Cipher{"chosen": NewCipher(key[0]), "portable": newPortableCipher(key[0])} {
		var got Sums
		if c.SumStreams(&got, seeds, counter); got != want {
			t.Errorf("%s: the sums are wrong", name)
		}
	}
}

func TestTranspose(t *testing.T) {
	bit := func(row []Block, j int) uint64 { return row[j/128][j/64%2] >> (j % 64) & 1 }
	for name, transpose := range map[string]func(dst, src []Block){"chosen": Transpose, "portable": transposeGeneric} {
		for _, n := range []int{0, 128, 256, 384, 640, 4096} {
			src, dst := randomBlocks(n), make([]Block, n)
			transpose(dst, src)
			for j := range n {
				for r := range 128 {
					if bit(dst[j:], r) != bit(src[r*n/128:], j) {
						t.Fatalf("%s, n = %d: bit %d of block %d is wrong", name, n, r, j)
					}
				}
			}
		}
	}
}

func Benchmark(b *testing.B) {
	const n = 8192
	c, src, dst := NewCipher(Block{1, 2}), randomBlocks(n), make([]Block, n)
	for name, f := range map[string]func(){
		"Stream":    func() { c.Stream(dst, 0) },
		"Hash":      func() { c.Hash(dst, src, 0) },
		"Transpose": func() { Transpose(dst, src) },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				f()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/block")
		})
	}
}
