package secret

import (
	"math/big"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/mont"
	"github.com/pgslrq/pgslrq/internal/paillier"
)

// Decrypt returns the plaintexts, each with as many limbs as the modulus.
func (k *Key) Decrypt(cs []paillier.Ciphertext) ([]paillier.Plaintext, error) {
	if err := k.public.Check(cs); err != nil {
		return nil, err
	}
	halves := make([]*big.Int, 2*len(cs))
	var bad atomic.Bool
	mont.Parallel(len(halves), func(i int) {
		f, other := k.factors[i%2], k.factors[1-i%2]
		x := new(big.Int).SetBytes(cs[i/2])
		x.Exp(x, f.order(), new(big.Int).Mul(f.prime, f.prime))
		if _, r := x.QuoRem(x, f.prime, new(big.Int)); r.Cmp(one) != 0 {
			bad.Store(true)
		}
		w := new(big.Int).Mul(f.order(), other.prime)
		halves[i] = x.Mul(x, w.ModInverse(w, f.prime)).Mod(x, f.prime)
	})
	if bad.Load() {
		return nil, paillier.ErrCiphertext
	}
	p, q := k.factors[0].prime, k.factors[1].prime
	inv := new(big.Int).ModInverse(q, p)
	out := make([]paillier.Plaintext, len(cs))
	for i := range out {
		x := new(big.Int).Sub(halves[2*i], halves[2*i+1])
		x.Mul(x, inv).Mod(x, p).Mul(x, q).Add(x, halves[2*i+1])
		out[i] = mont.Limbs(x, k.public.Bits()/64)
	}
	return out, nil
}
