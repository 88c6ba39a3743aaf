package secret

import (
	"crypto/rand"
	"fmt"
	"math/big"
	"sync"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// Generate returns a new key whose modulus has 1024, 2048, 3072 or 4096 bits.
func Generate(bits int) (*Key, error) {
	subgroupBits, err := paillier.SubgroupBits(bits)
	if err != nil {
		return nil, err
	}
	for {
		var factors [2]factor
		var cofactors [2]*big.Int
		var errs [2]error
		mont.Parallel(2, func(i int) { factors[i], cofactors[i], errs[i] = generateFactor(bits/2, subgroupBits) })
		for _, err := range errs {
			if err != nil {
				return nil, fmt.Errorf("paillier: generate a prime: %w", err)
			}
		}
		// A common divisor of P-1 and Q-1 other than 2 would show in N-1.
		// Dividing it out is not possible, so draw again: about one time in five.
		if !pairwiseCoprime(factors[0].subgroup, factors[1].subgroup, cofactors[0], cofactors[1]) {
			continue
		}
		n := new(big.Int).Mul(factors[0].prime, factors[1].prime)
		y, err := rand.Int(rand.Reader, n)
		if err != nil {
			return nil, fmt.Errorf("paillier: generate h: %w", err)
		}
		e := new(big.Int).Mul(cofactors[0], cofactors[1])
		h := y.Exp(y, e.Lsh(e, 1), n)
		return newKey(bits, factors, h.Sub(n, h))
	}
}

// generateFactor returns a prime P = 2pp′+1 with its two top bits set, so that
// a product of two has twice the bits, and the odd cofactor p′.
func generateFactor(bits, subgroupBits int) (factor, *big.Int, error) {
	p, err := rand.Prime(rand.Reader, subgroupBits)
	if err != nil {
		return factor{}, nil, err
	}
	order := new(big.Int).Lsh(p, 1)
	buf := make([]byte, bits/8)
	cofactor, prime := new(big.Int), new(big.Int)
	for {
		rand.Read(buf)
		buf[0] |= 0xc0
		cofactor.SetBytes(buf).Div(cofactor, order).SetBit(cofactor, 0, 1)
		prime.Mul(cofactor, order).Add(prime, one)
		if prime.BitLen() == bits && prime.Bit(bits-2) == 1 && pairwiseCoprime(prime, primorial()) && prime.ProbablyPrime(8) {
			return factor{prime: prime, subgroup: p}, cofactor, nil
		}
	}
}

// primorial is the product of the primes below 2^12. One gcd with it spares
// half of the exponentiations that ProbablyPrime's own trial division leaves.
var primorial = sync.OnceValue(func() *big.Int {
	product := big.NewInt(2)
	for i := int64(3); i < 1<<12; i += 2 {
		if x := big.NewInt(i); pairwiseCoprime(x, product) {
			product.Mul(product, x)
		}
	}
	return product
})

func pairwiseCoprime(xs ...*big.Int) bool {
	gcd := new(big.Int)
	for i, x := range xs {
		for _, y := range xs[:i] {
			if gcd.GCD(nil, nil, x, y).Cmp(one) != 0 {
				return false
			}
		}
	}
	return true
}
