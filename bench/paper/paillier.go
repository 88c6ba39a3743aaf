package paper

import (
	"crypto/rand"
	"fmt"
	"math/big"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

var one = big.NewInt(1)

// A ciphertext is (1+N)^m · r^N mod N². Operations never change their operands.
type ciphertext = *big.Int

// A Key is a key of textbook Paillier, with g = N+1.
type Key struct {
	n, nn  *big.Int
	primes [2]*big.Int
}

// GenerateKey returns a key whose modulus has the given size.
func GenerateKey(bits int) (*Key, error) {
	k := new(Key)
	for i := range k.primes {
		var err error
		if k.primes[i], err = rand.Prime(rand.Reader, bits/2); err != nil {
			return nil, fmt.Errorf("generate a textbook key: %w", err)
		}
	}
	k.n = new(big.Int).Mul(k.primes[0], k.primes[1])
	k.nn = new(big.Int).Mul(k.n, k.n)
	return k, nil
}

func random(bits int) *big.Int {
	b := make([]byte, bits/8)
	rand.Read(b)
	return new(big.Int).SetBytes(b)
}

// Randomiser returns r^N mod N², which is nearly all the work of an encryption.
func (k *Key) Randomiser() *big.Int {
	r := random(k.n.BitLen())
	return r.Exp(r, k.n, k.nn)
}

func (k *Key) encrypt(m *big.Int) ciphertext { return k.addPlain(k.Randomiser(), m) }

// decrypt uses the Chinese remainder theorem, and returns a signed value.
func (k *Key) decrypt(c ciphertext) *big.Int {
	var m [2]*big.Int
	for i, p := range k.primes {
		x := new(big.Int).Exp(c, new(big.Int).Sub(p, one), new(big.Int).Mul(p, p))
		m[i] = x.Div(x, p).Mul(x, new(big.Int).ModInverse(k.primes[1-i], p)).Neg(x).Mod(x, p)
	}
	p, q := k.primes[0], k.primes[1]
	x := m[0].Sub(m[0], m[1])
	x.Mul(x, new(big.Int).ModInverse(q, p)).Mod(x, p).Mul(x, q).Add(x, m[1])
	if x.Cmp(new(big.Int).Rsh(k.n, 1)) > 0 {
		x.Sub(x, k.n)
	}
	return x
}

func (k *Key) add(terms ...ciphertext) ciphertext {
	sum := big.NewInt(1)
	for _, c := range terms {
		sum.Mul(sum, c).Mod(sum, k.nn)
	}
	return sum
}

func (k *Key) sub(x, y ciphertext) ciphertext { return k.add(x, k.scale(y, big.NewInt(-1))) }

func (k *Key) addPlain(c ciphertext, m *big.Int) ciphertext {
	g := new(big.Int).Mul(m, k.n)
	return k.add(c, g.Add(g, one))
}

func (k *Key) scale(c ciphertext, by *big.Int) ciphertext { return new(big.Int).Exp(c, by, k.nn) }

// pack returns ⟨x₁|…|x_λ⟩ = Σ x_i·2^(σ(λ−i)).
func (k *Key) pack(xs []ciphertext, sigma int) ciphertext {
	packed, shift := big.NewInt(1), new(big.Int).Lsh(one, uint(sigma))
	for _, x := range xs {
		packed = k.add(k.scale(packed, shift), x)
	}
	return packed
}

func unpack(packed *big.Int, lambda, sigma int) []*big.Int {
	xs, rest, shift := make([]*big.Int, lambda), new(big.Int).Set(packed), new(big.Int).Lsh(one, uint(sigma))
	for i := lambda - 1; i >= 0; i-- {
		_, xs[i] = rest.DivMod(rest, shift, new(big.Int))
	}
	return xs
}

// each returns f(0) to f(n-1), computed on all cores.
func each[T any](n int, f func(i int) T) []T {
	out := make([]T, n)
	mont.Parallel(n, func(i int) { out[i] = f(i) })
	return out
}
