package xor_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/xor"
)

func TestAddsEveryByteAndNoOther(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	for _, n := range []int{0, 1, 255, 256, 300, 512, 4096} {
		memory := make([]byte, 4*(n+1))
		_, _ = rng.Read(memory) // it cannot fail
		part := func(of []byte, i int) []byte { return of[i*(n+1):][:n] }
		want := bytes.Clone(memory)
		for sum := range 3 {
			for i, b := range part(want, 3) {
				part(want, sum)[i] ^= b
			}
		}
		xor.Add(part(memory, 0), part(memory, 3), memory[:1])
		xor.AddTwice(part(memory, 1), part(memory, 2), part(memory, 3), memory[:1])
		if !bytes.Equal(memory, want) {
			t.Errorf("wrong sums of %d bytes", n)
		}
	}
}
