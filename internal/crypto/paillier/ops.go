package paillier

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

// Encrypt returns a fresh encryption of each plaintext. It panics if one has
// more than PlaintextBits bits.
func (pk *PublicKey) Encrypt(ms []Plaintext) []Ciphertext {
	if err := pk.checkPlaintexts(ms); err != nil {
		panic(err)
	}
	return spread(len(ms), func(lo, hi int) []mont.Nat {
		return pk.ring().Product(pk.takeRandomisers(hi-lo), pk.lift(ms[lo:hi]))
	})
}

// Blind returns cs[i]·E(ms[i]): it adds a mask and re-randomises.
func (pk *PublicKey) Blind(cs []Ciphertext, ms []Plaintext) ([]Ciphertext, error) {
	if len(cs) != len(ms) {
		return nil, fmt.Errorf("paillier: %d ciphertexts but %d masks", len(cs), len(ms))
	}
	if err := pk.checkPlaintexts(ms); err != nil {
		return nil, err
	}
	if err := pk.Check(cs); err != nil {
		return nil, err
	}
	return spread(len(cs), func(lo, hi int) []mont.Nat {
		return pk.ring().Product(pk.takeRandomisers(hi-lo), pk.lift(ms[lo:hi]), decode(cs[lo:hi]))
	}), nil
}

// Add returns encryptions of the pairwise sums. It does not re-randomise.
func (pk *PublicKey) Add(a, b []Ciphertext) ([]Ciphertext, error) {
	if len(a) != len(b) {
		return nil, fmt.Errorf("paillier: cannot add batches of %d and %d ciphertexts", len(a), len(b))
	}
	if err := pk.Check(slices.Concat(a, b)); err != nil {
		return nil, err
	}
	return spread(len(a), func(lo, hi int) []mont.Nat {
		return pk.ring().Product(decode(a[lo:hi]), decode(b[lo:hi]))
	}), nil
}

// Pack returns, for each group, an encryption of Σ m_i·2^(i·shift) mod N. It
// does not re-randomise.
func (pk *PublicKey) Pack(groups [][]Ciphertext, shift int) ([]Ciphertext, error) {
	if shift < 0 || shift > pk.PlaintextBits() {
		return nil, fmt.Errorf("paillier: cannot shift a plaintext of %d bits by %d", pk.PlaintextBits(), shift)
	}
	values := make([][]mont.Nat, len(groups))
	for i, group := range groups {
		if err := pk.Check(group); err != nil {
			return nil, fmt.Errorf("group %d: %w", i, err)
		}
		values[i] = decode(group)
	}
	return spread(len(groups), func(lo, hi int) []mont.Nat { return pk.ring().Horner(values[lo:hi], shift) }), nil
}

// Check returns an error unless each ciphertext has the right length and
// range. Only decryption can tell whether it was made with this key.
func (pk *PublicKey) Check(cs []Ciphertext) error {
	for i, c := range cs {
		if len(c) != len(pk.squared) {
			return fmt.Errorf("%w: number %d has %d bytes, not %d", ErrCiphertext, i, len(c), len(pk.squared))
		}
		if bytes.Compare(c, pk.squared) >= 0 || len(bytes.TrimLeft(c, "\x00")) == 0 {
			return fmt.Errorf("%w: number %d is out of range", ErrCiphertext, i)
		}
	}
	return nil
}

func (pk *PublicKey) checkPlaintexts(ms []Plaintext) error {
	top := pk.Bits()/64 - 1
	for i, m := range ms {
		var excess uint64
		for j := top; j < len(m); j++ {
			if j == top {
				excess |= m[j] >> 63
			} else {
				excess |= m[j]
			}
		}
		if excess != 0 {
			return fmt.Errorf("paillier: plaintext %d has more than %d bits", i, pk.PlaintextBits())
		}
	}
	return nil
}

// lift returns 1 + mN for each m.
func (pk *PublicKey) lift(ms []Plaintext) []mont.Nat {
	ring := pk.ring()
	lifted, padded := make([]mont.Nat, len(ms)), make(mont.Nat, ring.Limbs())
	for i, m := range ms {
		clear(padded[copy(padded, m):])
		lifted[i] = ring.Join(mont.Nat{1}, padded)
	}
	return lifted
}

func decode(cs []Ciphertext) []mont.Nat {
	xs := make([]mont.Nat, len(cs))
	for i, c := range cs {
		xs[i] = mont.FromBytes(c)
	}
	return xs
}

// spread computes n ciphertexts on all cores.
func spread(n int, run func(lo, hi int) []mont.Nat) []Ciphertext {
	out := make([]Ciphertext, n)
	mont.Spread(n, func(lo, hi int) {
		for i, x := range run(lo, hi) {
			out[lo+i] = x.Bytes()
		}
	})
	return out
}
