package gcm_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/gcm"
)

// sealed returns records from the standard library, and each one's plaintext.
func sealed(seed uint64, first, n, size int) (k *gcm.Key, records []byte, plain [][]byte) {
	rng := rand.New(rand.NewPCG(seed, 1))
	random := func(n int) []byte {
		b := make([]byte, n)
		for i := range b {
			b[i] = byte(rng.Uint32())
		}
		return b
	}
	k = gcm.NewKey([32]byte(random(32)))
	for i := range n {
		plain = append(plain, random(size-gcm.TagSize))
		records = k.Seal(records, gcm.Nonce(first+i), plain[i], nil)
	}
	return k, records, plain
}

func FuzzOpenAllAgreesWithTheStandardLibrary(f *testing.F) {
	for seed, size := range []uint16{0, 16, 48, 96, 100, 240, 4080, 8176} {
		for _, n := range []uint8{0, 1, 8, 21} {
			for _, first := range []uint32{0, 253, 65533, 1<<31 - 3, 1<<32 - 9, 1<<32 - 1} {
				f.Add(uint64(seed)+uint64(first), first, n, size)
			}
		}
	}
	f.Fuzz(func(t *testing.T, seed uint64, first uint32, n uint8, length uint16) {
		size := gcm.TagSize + int(length)%10000
		k, records, plain := sealed(seed, int(first), int(n), size)
		if n > 0 && k.OpenAll(int(first)+1, bytes.Clone(records), size) {
			t.Error("records opened under other numbers")
		}
		if !k.OpenAll(int(first), records, size) {
			t.Fatal("good records were refused")
		}
		for i, want := range plain {
			if !bytes.HasPrefix(records[i*size:], want) {
				t.Fatalf("record %d is wrong", i)
			}
		}
	})
}

func TestEveryBitCounts(t *testing.T) {
	const size = 64
	k, records, _ := sealed(1, 5, 17, size)
	for bit := range 8 * len(records) {
		spoilt := bytes.Clone(records)
		spoilt[bit/8] ^= 1 << (bit % 8)
		if k.OpenAll(5, spoilt, size) || bytes.Count(spoilt, []byte{0}) != len(spoilt) {
			t.Fatalf("bit %d was flipped, and plaintext came out", bit)
		}
	}
}

func BenchmarkOpenAll(b *testing.B) {
	for _, size := range []int{112, 4096} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			k, records, _ := sealed(1, 0, 320, size)
			work := bytes.Clone(records)
			b.SetBytes(int64(len(records)))
			for b.Loop() {
				if copy(work, records); !k.OpenAll(0, work, size) {
					b.Fatal("refused")
				}
			}
		})
	}
}
