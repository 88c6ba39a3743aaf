package mont

import (
	"encoding/binary"
	"math/big"
)

// A Nat is a natural number in little-endian limbs of 64 bits.
type Nat []uint64

// FromInt returns x in n limbs. It panics if x does not fit.
func FromInt(x *big.Int, n int) Nat { return FromBytes(x.FillBytes(make([]byte, 8*n))) }

// FromBytes reads a big-endian number of a whole number of limbs.
func FromBytes(b []byte) Nat {
	x := make(Nat, len(b)/8)
	for i := range x {
		x[i] = binary.BigEndian.Uint64(b[len(b)-8*i-8:])
	}
	return x
}

// Bytes returns x in big-endian order, eight bytes a limb.
func (x Nat) Bytes() []byte {
	b := make([]byte, 8*len(x))
	for i, limb := range x {
		binary.BigEndian.PutUint64(b[len(b)-8*i-8:], limb)
	}
	return b
}

// IsOne reports whether x is 1.
func (x Nat) IsOne() bool {
	rest := x[0] ^ 1
	for _, limb := range x[1:] {
		rest |= limb
	}
	return rest == 0
}

func powerOfTwo(exponent int) *big.Int { return new(big.Int).Lsh(big.NewInt(1), uint(exponent)) }
