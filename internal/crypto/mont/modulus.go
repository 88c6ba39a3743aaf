package mont

import "math/big"

// sizeStep divides the size of every modulus in bits. It is a strip of both
// kernels: 8 limbs of 64 bits, or 10 of 52.
const sizeStep = 512

// maxBits is the size of the largest modulus.
const maxBits = 4096

// A Modulus does arithmetic modulo M, on numbers with as many limbs as M.
type Modulus struct {
	m      Nat
	minusM Nat    // R − M
	k0     uint64 // −1/M mod 2^64
	big    *big.Int
}

func newModulus(m *big.Int, limbs int) *Modulus {
	word := powerOfTwo(64)
	return &Modulus{
		m:      FromInt(m, limbs),
		minusM: FromInt(new(big.Int).Sub(powerOfTwo(64*limbs), m), limbs),
		k0:     -new(big.Int).ModInverse(m, word).Uint64(),
		big:    new(big.Int).Set(m),
	}
}

// Limbs returns the number of limbs in M.
func (m *Modulus) Limbs() int { return len(m.m) }

// A Factor is a constant prepared for Modulus.Mul.
type Factor struct{ timesR Nat }

// NewFactor prepares the constant x.
func (m *Modulus) NewFactor(x *big.Int) Factor {
	x = new(big.Int).Lsh(x, uint(64*m.Limbs()))
	return Factor{FromInt(x.Mod(x, m.big), m.Limbs())}
}

// Mul returns x·f mod M, for any x.
func (m *Modulus) Mul(x Nat, f Factor) Nat {
	t := make(Nat, 2*m.Limbs())
	addMul(t, x, f.timesR)
	z := t[m.Limbs():]
	m.reduceOnce(z, redc(t, m.m, m.k0))
	return z
}

// Sub returns x − y mod M, for x and y below M.
func (m *Modulus) Sub(x, y Nat) Nat {
	z := make(Nat, m.Limbs())
	m.sub(z, x, y)
	return z
}

// Join returns low + high·M, in twice as many limbs.
func (m *Modulus) Join(low, high Nat) Nat {
	t := make(Nat, 2*m.Limbs())
	copy(t, low)
	addMul(t, high, m.m)
	return t
}

// sub sets z = x − y mod M, for a difference in [−M, M).
func (m *Modulus) sub(z, x, y Nat) {
	addMulWord(z, z, m.m, sub(z, x, y))
}

// reduceOnce brings z + top·R from [0, 2M) into [0, M), and returns 1 if it
// had to subtract M.
func (m *Modulus) reduceOnce(z Nat, top uint64) uint64 {
	subtracted := top | addMulWord(z, z, m.minusM, 1)
	addMulWord(z, z, m.m, subtracted^1)
	return subtracted
}

// shrink sets z to t/R mod M, below R but perhaps not below M. It leaves the
// quotient in the low half of t, and returns 1 if it subtracted M.
func (m *Modulus) shrink(z, t Nat) uint64 {
	carry := redc(t, m.m, m.k0)
	addMulWord(z, t[m.Limbs():], m.minusM, carry)
	return carry
}
