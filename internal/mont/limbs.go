package mont

import (
	"encoding/binary"
	"math/big"
)

// Limbs returns x in n little-endian limbs. It panics if x does not fit.
func Limbs(x *big.Int, n int) []uint64 {
	return FromBytes(x.FillBytes(make([]byte, 8*n)))
}

// Int returns the integer with the little-endian limbs x.
func Int(x []uint64) *big.Int { return new(big.Int).SetBytes(Bytes(x)) }

// FromBytes returns the limbs of a big-endian integer of a whole number of limbs.
func FromBytes(b []byte) []uint64 {
	x := make([]uint64, len(b)/8)
	for i := range x {
		x[i] = binary.BigEndian.Uint64(b[len(b)-8*i-8:])
	}
	return x
}

// Bytes returns x in big-endian order.
func Bytes(x []uint64) []byte {
	b := make([]byte, 8*len(x))
	for i, limb := range x {
		binary.BigEndian.PutUint64(b[len(b)-8*i-8:], limb)
	}
	return b
}
