package mont

import (
	"crypto/subtle"
	"slices"
)

const (
	windowBits = 4
	windowSize = 1 << windowBits
)

// Digits are a residue modulo M² as Low + High·M, with both below M.
type Digits struct{ Low, High Nat }

// A Pair raises values to one power modulo P², and to another modulo Q². The vector
// kernel does both at once, P in its even lanes and Q in the odd, so that a few
// values take one run on one core. It is safe for concurrent use.
type Pair struct {
	rings     [2]*Ring
	exponents [2][]byte
	vector    *engine // may be nil
}

// NewPair takes rings of one size, and big-endian exponents of one length, which
// is not zero. Only that length shows in the timing.
func NewPair(rings [2]*Ring, exponents [2][]byte) *Pair {
	p := &Pair{rings: rings, exponents: exponents}
	even, odd := rings[0].vector, rings[1].vector
	if even == nil {
		return p
	}
	blend := func(x, y []uint64) []uint64 {
		z := slices.Clone(x)
		for i := 1; i < len(z); i += 2 {
			z[i] = y[i]
		}
		return z
	}
	k, other := even.kernel.(vectorKernel), odd.kernel.(vectorKernel)
	k.m, k.k0 = blend(k.m, other.m), blend(k.k0, other.k0)
	p.vector = &engine{
		kernel: k, lanes: even.lanes, limbs: even.limbs, limbBits: even.limbBits,
		one: blend(even.one, odd.one), montgomeryOne: blend(even.montgomeryOne, odd.montgomeryOne), enterWide: blend(even.enterWide, odd.enterWide),
	}
	return p
}

// Exp returns each value's two powers, and works on all cores. The values may have
// up to four times the limbs of P.
func (p *Pair) Exp(xs []Nat) [][2]Digits {
	out := make([][2]Digits, len(xs))
	// Power 2i + j is that of value i in ring j.
	size := 1
	if p.vector != nil {
		size = p.vector.lanes
	}
	spreadRuns(2*len(xs), size, func(lo, hi int) {
		e, owners, exponents := p.vector, [2]*engine{p.rings[0].vector, p.rings[1].vector}, p.exponents
		if e == nil {
			e = p.rings[lo%2].scalar
			owners, exponents = [2]*engine{e, e}, [2][]byte{exponents[lo%2], exponents[lo%2]}
		}
		w := e.workspace()
		defer e.spare.Put(w)
		for i := lo; i < hi; i++ {
			r := p.rings[i%2]
			wide, shrunk := make(Nat, 4*r.Limbs()), make(Nat, 2*r.Limbs())
			copy(wide[:len(xs[i/2])], xs[i/2])
			r.squared.shrink(shrunk, wide)
			owners[i%2].load(w.z, i-lo, shrunk)
		}
		e.exp(w, exponents)
		for i := lo; i < hi; i++ {
			d := &out[i/2][i%2]
			d.Low, d.High = owners[i%2].digits(w.z, i-lo)
		}
	})
	return out
}

// exp raises w.z, which was shrunk and loaded, to the first exponent in the even
// lanes and to the second in the odd. For one lane the two must be equal.
func (e *engine) exp(w *workspace, exponents [2][]byte) {
	if w.table == nil {
		w.table = make([]uint64, windowSize*e.words())
	}
	z, x, scratch, table := w.z, w.x, w.scratch, w.table
	e.mul(x, z, e.enterWide, scratch)
	e.powers(table, x, scratch)
	for i := range 2 * len(exponents[0]) {
		var s selection
		for j := range s {
			digit := exponents[j%2][i/2] >> (windowBits * (1 - i%2)) % windowSize
			s[j] = -uint64(subtle.ConstantTimeByteEq(byte(j/2), digit))
		}
		if i == 0 {
			lookup(z, table, &s)
			continue
		}
		for range windowBits {
			e.sqr(z, z, scratch)
		}
		lookup(x, table, &s)
		e.mul(z, z, x, scratch)
	}
	e.mul(z, z, e.one, scratch)
}

// A selection has, for each entry of a table, a mask for its even words and one for
// its odd words.
type selection = [2 * windowSize]uint64

// powers fills the table with x^0 to x^15, one after another.
func (e *engine) powers(table []uint64, x element, scratch []uint64) {
	power := func(i int) element { return table[i*len(x):][:len(x)] }
	copy(power(0), e.montgomeryOne)
	copy(power(1), x)
	for i := 2; i < windowSize; i += 2 {
		e.sqr(power(i), power(i/2), scratch)
		e.mul(power(i+1), power(i), x, scratch)
	}
}
