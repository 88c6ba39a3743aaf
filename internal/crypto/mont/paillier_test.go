package mont_test

import (
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
)

// TestPaillier drives the batch code above this package through each kernel.
func TestPaillier(t *testing.T) {
	mont.EachKernel(t, func(t *testing.T, _ bool) {
		key, err := secret.Generate(1024)
		if err != nil {
			t.Fatal(err)
		}
		pk := key.Public()
		const n = 17
		ms, masks, groups := make([]paillier.Plaintext, n), make([]paillier.Plaintext, n), make([][]paillier.Ciphertext, n)
		for i := range uint64(n) {
			ms[i], masks[i] = paillier.Plaintext{i}, paillier.Plaintext{15: 1000 + i}
		}
		cs := pk.Encrypt(ms)
		for i := range groups {
			groups[i] = []paillier.Ciphertext{cs[i], cs[n-1-i]}
		}
		if cs, err = pk.Pack(groups, 8); err != nil {
			t.Fatal(err)
		}
		if cs, err = pk.Blind(cs, masks); err != nil {
			t.Fatal(err)
		}
		if ms, err = key.Decrypt(cs); err != nil {
			t.Fatal(err)
		}
		for i := range uint64(n) {
			if want := ([16]uint64{0: i + (n-1-i)<<8, 15: 1000 + i}); [16]uint64(ms[i]) != want {
				t.Errorf("plaintext %d = %v, want %v", i, ms[i], want)
			}
		}
	})
}
