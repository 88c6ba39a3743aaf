package secret

import (
	"fmt"
	"math/big"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// crt holds what decryption derives from the factors.
type crt struct {
	halves [2]half // modulo P, then Q
	// The plaintext is m_Q + Q·((m_P − m_Q)/Q mod P).
	overQ mont.Factor
}

// A half decrypts modulo one prime, say P. Since (1+mN)^2p = 1 + 2p·m·Q·P and
// the randomiser vanishes, the high digit of c^2p mod P² is 2p·Q·m mod P.
type half struct {
	ring     *mont.Ring
	exponent []byte      // 2p
	unscale  mont.Factor // 1/(2p·Q) mod P
}

func newCRT(factors [2]factor) *crt {
	c := new(crt)
	for i, f := range factors {
		ring, scale := mont.NewRing(f.prime), new(big.Int).Mul(f.order(), factors[1-i].prime)
		c.halves[i] = half{ring, f.order().Bytes(), ring.NewFactor(scale.ModInverse(scale, f.prime))}
	}
	c.overQ = c.halves[0].ring.NewFactor(new(big.Int).ModInverse(factors[1].prime, factors[0].prime))
	return c
}

// decrypt sets each of ms to its plaintext modulo the prime, or leaves it nil
// if the ciphertext is not in the key's subgroup.
func (h half) decrypt(ms []mont.Nat, cs []paillier.Ciphertext) {
	xs := make([]mont.Nat, len(cs))
	for i, c := range cs {
		xs[i] = mont.FromBytes(c)
	}
	low, high := h.ring.Exp(xs, h.exponent)
	for i := range ms {
		if m := h.ring.Mul(high[i], h.unscale); low[i].IsOne() {
			ms[i] = m
		}
	}
}

func (c *crt) join(mP, mQ mont.Nat) paillier.Plaintext {
	p, q := c.halves[0].ring, c.halves[1].ring
	return paillier.Plaintext(q.Join(mQ, p.Sub(p.Mul(mP, c.overQ), p.Mul(mQ, c.overQ))))
}

// Decrypt returns the plaintexts, each with as many limbs as the modulus. A
// ciphertext that was not made with this key is an error.
func (k *Key) Decrypt(cs []paillier.Ciphertext) ([]paillier.Plaintext, error) {
	if err := k.public.Check(cs); err != nil {
		return nil, err
	}
	residues := [2][]mont.Nat{make([]mont.Nat, len(cs)), make([]mont.Nat, len(cs))}
	mont.Spread(len(cs), 2, func(lo, hi, part int) { k.crt.halves[part].decrypt(residues[part][lo:hi], cs[lo:hi]) })
	ms := make([]paillier.Plaintext, len(cs))
	for i := range ms {
		mP, mQ := residues[0][i], residues[1][i]
		if mP == nil || mQ == nil {
			return nil, fmt.Errorf("%w: number %d was not made with this key", paillier.ErrCiphertext, i)
		}
		ms[i] = k.crt.join(mP, mQ)
	}
	return ms, nil
}
