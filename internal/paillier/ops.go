package paillier

import (
	"context"
	"crypto/rand"
	"fmt"
	"math/big"

	"github.com/pgslrq/pgslrq/internal/mont"
)

// Encrypt returns a fresh encryption of each plaintext. It panics if one has
// more than PlaintextBits bits.
func (pk *PublicKey) Encrypt(ms []Plaintext) []Ciphertext {
	out := make([]Ciphertext, len(ms))
	mont.Parallel(len(ms), func(i int) { out[i] = pk.encode(pk.encrypt(ms[i])) })
	return out
}

func (pk *PublicKey) encrypt(m Plaintext) *big.Int {
	x := mont.Int(m)
	if x.BitLen() > pk.PlaintextBits() {
		panic("paillier: plaintext too long")
	}
	r := make([]byte, pk.rBits/8)
	rand.Read(r)
	x.Mul(x, pk.n).Add(x, big.NewInt(1))
	return x.Mul(x, new(big.Int).Exp(pk.hn(), new(big.Int).SetBytes(r), pk.nn))
}

func (pk *PublicKey) encode(x *big.Int) Ciphertext {
	return x.Mod(x, pk.nn).FillBytes(make([]byte, pk.CiphertextSize()))
}

// Check returns an error unless each ciphertext has the right length and range.
func (pk *PublicKey) Check(cs []Ciphertext) error {
	for i, c := range cs {
		if x := new(big.Int).SetBytes(c); len(c) != pk.CiphertextSize() || x.Sign() == 0 || x.Cmp(pk.nn) >= 0 {
			return fmt.Errorf("%w: number %d", ErrCiphertext, i)
		}
	}
	return nil
}

// Blind returns cs[i]·E(ms[i]): it adds a mask and re-randomises.
func (pk *PublicKey) Blind(cs []Ciphertext, ms []Plaintext) ([]Ciphertext, error) {
	return pk.Add(cs, pk.Encrypt(ms))
}

// Add returns encryptions of the pairwise sums. It does not re-randomise.
func (pk *PublicKey) Add(a, b []Ciphertext) ([]Ciphertext, error) {
	if len(a) != len(b) {
		return nil, fmt.Errorf("paillier: batches of %d and %d", len(a), len(b))
	}
	groups := make([][]Ciphertext, len(a))
	for i := range a {
		groups[i] = []Ciphertext{a[i], b[i]}
	}
	return pk.Pack(groups, 0)
}

// Pack returns, for each group, an encryption of Σ m_i·2^(i·shift). It does
// not re-randomise.
func (pk *PublicKey) Pack(groups [][]Ciphertext, shift int) ([]Ciphertext, error) {
	for _, g := range groups {
		if err := pk.Check(g); err != nil {
			return nil, err
		}
	}
	out := make([]Ciphertext, len(groups))
	e := new(big.Int).Lsh(big.NewInt(1), uint(shift))
	mont.Parallel(len(groups), func(i int) {
		x := big.NewInt(1)
		for j := len(groups[i]) - 1; j >= 0; j-- {
			x.Exp(x, e, pk.nn).Mul(x, new(big.Int).SetBytes(groups[i][j]))
		}
		out[i] = pk.encode(x)
	})
	return out, nil
}

// Precompute blocks until ctx ends. This version keeps no pool yet.
func (pk *PublicKey) Precompute(ctx context.Context) { <-ctx.Done() }
