package mont

import (
	"crypto/subtle"
	"fmt"
	"math/big"
)

// A Ring does arithmetic modulo M² on batches, on the calling goroutine; use
// Spread to cut a batch for all cores. Values have twice the limbs of M unless
// a method says otherwise, and results are below M². It is safe for concurrent
// use.
type Ring struct {
	*Modulus
	squared        *Modulus
	one            Nat
	scalar, vector *engine // vector may be nil
}

// NewRing returns the ring modulo m². It panics unless m is odd and its size
// is a multiple of 512 bits, up to 4096.
func NewRing(m *big.Int) *Ring { return newRing(m, trustedVector()) }

func newRing(m *big.Int, ops *vectorOps) *Ring {
	bits := m.BitLen()
	if m.Sign() <= 0 || m.Bit(0) == 0 || bits%sizeStep != 0 || bits > maxBits {
		panic(fmt.Sprintf("mont: unusable modulus of %d bits", bits))
	}
	r := &Ring{Modulus: newModulus(m, bits/64), squared: newModulus(new(big.Int).Mul(m, m), bits/32)}
	r.one = FromInt(big.NewInt(1), bits/32)
	r.scalar = newScalarEngine(r.Modulus)
	if ops != nil {
		r.vector = newVectorEngine(r.Modulus, ops)
	}
	return r
}

// each cuts n values into runs that fit an engine's lanes.
func (r *Ring) each(n int, f func(e *engine, lo, hi int)) {
	for lo := 0; lo < n; {
		e := r.scalar
		if r.vector != nil && n-lo >= minVectorBatch {
			e = r.vector
		}
		hi := min(lo+e.lanes, n)
		f(e, lo, hi)
		lo = hi
	}
}

// Product returns the products factors[0][i]·factors[1][i]·… of one to three
// batches of equal length.
func (r *Ring) Product(factors ...[]Nat) []Nat {
	out := make([]Nat, len(factors[0]))
	r.each(len(out), func(e *engine, lo, hi int) {
		z, x, scratch := e.newElement(), e.newElement(), e.newScratch()
		copy(z, e.afterProduct[len(factors)])
		for _, batch := range factors {
			for lane, value := range batch[lo:hi] {
				e.load(x, lane, value)
			}
			e.mul(z, z, x, scratch)
		}
		e.store(out[lo:hi], z)
	})
	return out
}

// Horner returns Π group[i]^(2^(i·shift)) for each group; that of an empty
// group is 1.
func (r *Ring) Horner(groups [][]Nat, shift int) []Nat {
	out := make([]Nat, len(groups))
	r.each(len(out), func(e *engine, lo, hi int) {
		longest := 1
		for _, group := range groups[lo:hi] {
			longest = max(longest, len(group))
		}
		z, x, scratch := e.newElement(), e.newElement(), e.newScratch()
		for i := longest - 1; i >= 0; i-- {
			for lane, group := range groups[lo:hi] {
				if i < len(group) {
					e.load(x, lane, group[i])
				} else {
					e.load(x, lane, r.one)
				}
			}
			e.mul(x, x, e.enter, scratch)
			if i == longest-1 {
				copy(z, x)
				continue
			}
			for range shift {
				e.sqr(z, z, scratch)
			}
			e.mul(z, z, x, scratch)
		}
		e.mul(z, z, e.one, scratch)
		e.store(out[lo:hi], z)
	})
	return out
}

const (
	windowBits = 4
	windowSize = 1 << windowBits
)

// Exp returns each x^exponent as low + high·M, with both digits below M. The
// values may have up to four times the limbs of M. The exponent is big-endian
// and not empty, and only its length shows in the timing.
func (r *Ring) Exp(xs []Nat, exponent []byte) (low, high []Nat) {
	low, high = make([]Nat, len(xs)), make([]Nat, len(xs))
	r.each(len(xs), func(e *engine, lo, hi int) {
		z, x, scratch := e.newElement(), e.newElement(), e.newScratch()
		for lane, value := range xs[lo:hi] {
			wide, shrunk := make(Nat, 4*r.Limbs()), make(Nat, 2*r.Limbs())
			copy(wide[:len(value)], value)
			r.squared.shrink(shrunk, wide)
			e.load(x, lane, shrunk)
		}
		e.mul(x, x, e.enterWide, scratch)
		table := e.powers(x, scratch)

		lookup(z, table, windowMasks(exponent[0]>>windowBits))
		for i := 1; i < 2*len(exponent); i++ {
			for range windowBits {
				e.sqr(z, z, scratch)
			}
			lookup(x, table, windowMasks(exponent[i/2]>>(windowBits*(1-i%2))%windowSize))
			e.mul(z, z, x, scratch)
		}
		e.mul(z, z, e.one, scratch)
		for lane := range hi - lo {
			low[lo+lane], high[lo+lane] = e.digits(z, lane)
		}
	})
	return low, high
}

// powers returns x^0 to x^15, one after another.
func (e *engine) powers(x element, scratch []uint64) []uint64 {
	table := make([]uint64, windowSize*len(x))
	power := func(i int) element { return table[i*len(x):][:len(x)] }
	copy(power(0), e.montgomeryOne)
	copy(power(1), x)
	for i := 2; i < windowSize; i += 2 {
		e.sqr(power(i), power(i/2), scratch)
		e.mul(power(i+1), power(i), x, scratch)
	}
	return table
}

func windowMasks(digit byte) *[windowSize]uint64 {
	var masks [windowSize]uint64
	for i := range masks {
		masks[i] = -uint64(subtle.ConstantTimeByteEq(byte(i), digit))
	}
	return &masks
}
