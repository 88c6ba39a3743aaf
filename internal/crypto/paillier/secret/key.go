// Package secret is the half of Paillier's cryptosystem that handles the
// secret key: generation, storage and decryption. The DSP must not import it.
//
// The modulus is N = PQ with P = 2pp′+1 and Q = 2qq′+1, where p and q are short
// primes. Randomisers have order 2p modulo P² and 2q modulo Q², so decryption
// takes two short exponentiations, joined by the Chinese remainder theorem.
//
// Decrypt takes constant time in the key and the plaintexts. Generate and
// Parse, which run once and on no input from a peer, use math/big and do not.
package secret

import (
	"errors"
	"fmt"
	"math/big"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

const (
	keyVersion = 1
	keyHeader  = 3 // the version, then the size in bits
)

var (
	one = big.NewInt(1)

	errDamaged = errors.New("paillier: the secret key is damaged: its parts do not fit together")
)

// A Key is a Paillier secret key. It is safe for concurrent use.
type Key struct {
	public  *paillier.PublicKey
	factors [2]factor
	h       *big.Int
	crt     *crt
}

// A factor is P with p, or Q with q.
type factor struct {
	prime    *big.Int
	subgroup *big.Int
}

// order returns 2p, the order of h modulo P.
func (f factor) order() *big.Int { return new(big.Int).Lsh(f.subgroup, 1) }

// newKey checks what decryption relies on, and prepares for it.
func newKey(bits int, factors [2]factor, h *big.Int) (*Key, error) {
	for _, f := range factors {
		if f.prime.BitLen() != bits/2 || new(big.Int).Mod(f.prime, f.order()).Cmp(one) != 0 ||
			!f.prime.ProbablyPrime(0) || !f.subgroup.ProbablyPrime(0) ||
			new(big.Int).Exp(h, f.order(), f.prime).Cmp(one) != 0 {
			return nil, errDamaged
		}
	}
	n := new(big.Int).Mul(factors[0].prime, factors[1].prime)
	if n.BitLen() != bits || factors[0].prime.Cmp(factors[1].prime) == 0 {
		return nil, errDamaged
	}
	public, err := paillier.NewPublicKey(n, h)
	if err != nil {
		return nil, err
	}
	return &Key{public: public, factors: factors, h: h, crt: newCRT(factors)}, nil
}

// Public returns the public half of the key.
func (k *Key) Public() *paillier.PublicKey { return k.public }

// Marshal returns a version byte, the size in bits, P, p, Q, q and h, all
// big-endian and of fixed lengths.
func (k *Key) Marshal() []byte {
	bits := k.public.Bits()
	b := []byte{keyVersion, byte(bits >> 8), byte(bits)}
	put := func(x *big.Int) { b = append(b, x.Bytes()...) } // these fill their top bit
	for _, f := range k.factors {
		put(f.prime)
		put(f.subgroup)
	}
	return append(b, k.h.FillBytes(make([]byte, bits/8))...)
}

// Parse reads what Marshal wrote.
func Parse(b []byte) (*Key, error) {
	if len(b) < keyHeader {
		return nil, errors.New("paillier: the secret key is cut short")
	}
	if b[0] != keyVersion {
		return nil, fmt.Errorf("paillier: the secret key has format version %d; this build reads %d", b[0], keyVersion)
	}
	bits, b := int(b[1])<<8|int(b[2]), b[keyHeader:]
	subgroupBits, err := paillier.SubgroupBits(bits)
	if err != nil {
		return nil, err
	}
	if want := (bits + subgroupBits) / 4; len(b) != want {
		return nil, fmt.Errorf("paillier: a secret key of %d bits has %d bytes, not %d", bits, keyHeader+want, keyHeader+len(b))
	}
	take := func(bits int) *big.Int {
		x := new(big.Int).SetBytes(b[:bits/8])
		b = b[bits/8:]
		return x
	}
	var factors [2]factor
	for i := range factors {
		factors[i] = factor{prime: take(bits / 2), subgroup: take(subgroupBits)}
		if factors[i].subgroup.BitLen() != subgroupBits {
			return nil, errDamaged
		}
	}
	return newKey(bits, factors, take(bits))
}

// Format keeps the key out of logs, whatever the verb.
func (k *Key) Format(w fmt.State, _ rune) {
	fmt.Fprintf(w, "paillier secret key %x", k.public.ID())
}
