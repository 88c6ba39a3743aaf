package mont

import (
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
		w := e.workspace()
		defer e.spare.Put(w)
		z, x, scratch := w.z, w.x, w.scratch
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
		w := e.workspace()
		defer e.spare.Put(w)
		z, x, scratch := w.z, w.x, w.scratch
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
