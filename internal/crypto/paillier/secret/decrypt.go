package secret

import (
	"fmt"
	"math/big"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// crt holds what decryption derives from the factors. Since (1+mN)^2p = 1 + 2p·m·Q·P
// and the randomiser vanishes, the high digit of c^2p mod P² is 2p·Q·m mod P.
type crt struct {
	rings   [2]*mont.Ring  // modulo P², then Q²
	pair    *mont.Pair     // raises to 2p and to 2q
	unscale [2]mont.Factor // 1/(2p·Q) mod P, and the like for Q
	// The plaintext is m_Q + Q·((m_P − m_Q)/Q mod P).
	overQ mont.Factor
}

func newCRT(factors [2]factor) *crt {
	c := new(crt)
	var exponents [2][]byte
	for i, f := range factors {
		scale := new(big.Int).Mul(f.order(), factors[1-i].prime)
		c.rings[i], exponents[i] = mont.NewRing(f.prime), f.order().Bytes()
		c.unscale[i] = c.rings[i].NewFactor(scale.ModInverse(scale, f.prime))
	}
	c.pair = mont.NewPair(c.rings, exponents)
	c.overQ = c.rings[0].NewFactor(new(big.Int).ModInverse(factors[1].prime, factors[0].prime))
	return c
}

func (c *crt) join(powers [2]mont.Digits) paillier.Plaintext {
	p, q := c.rings[0], c.rings[1]
	mP, mQ := p.Mul(powers[0].High, c.unscale[0]), q.Mul(powers[1].High, c.unscale[1])
	return paillier.Plaintext(q.Join(mQ, p.Sub(p.Mul(mP, c.overQ), p.Mul(mQ, c.overQ))))
}

// Decrypt returns the plaintexts, each with as many limbs as the modulus. A
// ciphertext that was not made with this key is an error.
func (k *Key) Decrypt(cs []paillier.Ciphertext) ([]paillier.Plaintext, error) {
	if err := k.public.Check(cs); err != nil {
		return nil, err
	}
	xs := make([]mont.Nat, len(cs))
	for i, c := range cs {
		xs[i] = mont.FromBytes(c)
	}
	ms := make([]paillier.Plaintext, len(cs))
	for i, powers := range k.crt.pair.Exp(xs) {
		if !powers[0].Low.IsOne() || !powers[1].Low.IsOne() {
			return nil, fmt.Errorf("%w: number %d was not made with this key", paillier.ErrCiphertext, i)
		}
		ms[i] = k.crt.join(powers)
	}
	return ms, nil
}
