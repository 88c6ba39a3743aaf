package mont

import (
	"math/big"
	"slices"
	"sync"
)

// maxFactors is the most that Ring.Product multiplies.
const maxFactors = 3

// An engine is a kernel with its layout, and the constants that move values
// into and out of its Montgomery form x·R.
type engine struct {
	kernel
	mod                    *Modulus
	lanes, limbs, limbBits int

	one element // 1; a product with it leaves Montgomery form
	// montgomeryOne is 1 in Montgomery form.
	montgomeryOne element
	enter         element // a product with it takes a loaded value into Montgomery form
	// enterWide does so for a value that was first shrunk modulo M².
	enterWide element
	// afterProduct[i] turns a product of i loaded values into the plain result.
	afterProduct [maxFactors + 1]element

	spare sync.Pool // of *workspace
}

func newScalarEngine(mod *Modulus) *engine {
	e := &engine{kernel: scalarKernel{mod}, mod: mod, lanes: 1, limbs: mod.Limbs(), limbBits: 64}
	e.setConstants()
	return e
}

func newVectorEngine(mod *Modulus, ops *vectorOps) *engine {
	e := &engine{mod: mod, lanes: vectorLanes, limbs: mod.Limbs() * 10 / 8, limbBits: vectorLimbBits}
	m := make([]uint64, e.limbs*e.lanes)
	for lane := range e.lanes {
		e.setDigit(m, lane, mod.m)
	}
	e.kernel = vectorKernel{ops: ops, m: m, k0: slices.Repeat([]uint64{mod.k0 & (1<<vectorLimbBits - 1)}, e.lanes), limbs: e.limbs}
	e.setConstants()
	return e
}

func (e *engine) setConstants() {
	// As exponents of two: load divides by one radix, and each product by the other.
	load, product := 64*e.mod.Limbs(), e.limbBits*e.limbs
	e.one, e.montgomeryOne = e.constant(0), e.constant(product)
	e.enter = e.constant(load + 2*product)
	e.enterWide = e.constant(3*load + 2*product)
	for i := 1; i <= maxFactors; i++ {
		e.afterProduct[i] = e.constant(i * (load + product))
	}
}

// constant returns 2^exponent in every lane.
func (e *engine) constant(exponent int) element {
	m, n := e.mod.big, e.mod.Limbs()
	b, a := new(big.Int).DivMod(powerOfTwo(exponent), m, new(big.Int))
	low, high := FromInt(a, n), FromInt(b.Neg(b).Mod(b, m), n)
	z := e.newElement()
	for lane := range e.lanes {
		e.setDigits(z, lane, low, high)
	}
	return z
}

func (e *engine) words() int { return 2 * e.limbs * e.lanes }

func (e *engine) newElement() element { return make(element, e.words()) }

func (e *engine) newScratch() []uint64 { return make([]uint64, scratchElements*e.words()) }

// A workspace is the memory of one run. Its elements start with an earlier run's
// values, which a lane that is not in use just carries along.
type workspace struct {
	z, x    element
	scratch []uint64
	table   []uint64 // made by the first exponentiation
}

// workspace returns one that the caller puts back in e.spare.
func (e *engine) workspace() *workspace {
	if w, ok := e.spare.Get().(*workspace); ok {
		return w
	}
	return &workspace{z: e.newElement(), x: e.newElement(), scratch: e.newScratch()}
}

func (e *engine) setDigits(z element, lane int, a, b Nat) {
	e.setDigit(z, lane, a)
	e.setDigit(z[len(z)/2:], lane, b)
}

// setDigit cuts x into the kernel's limbs.
func (e *engine) setDigit(digit []uint64, lane int, x Nat) {
	for i := range e.limbs {
		word, shift := i*e.limbBits/64, i*e.limbBits%64
		var limb uint64
		if word < len(x) {
			limb = x[word] >> shift
		}
		if word+1 < len(x) {
			limb |= x[word+1] << (64 - shift)
		}
		digit[i*e.lanes+lane] = limb & (1<<e.limbBits - 1)
	}
}

// digit returns a lane's digit reduced modulo M, and 1 if that took a subtraction.
func (e *engine) digit(digit []uint64, lane int) (Nat, uint64) {
	n := e.mod.Limbs()
	x := make(Nat, n+3) // room for the top limb of the largest modulus
	for i := range e.limbs {
		word, shift := i*e.limbBits/64, i*e.limbBits%64
		limb := digit[i*e.lanes+lane]
		x[word] |= limb << shift
		x[word+1] |= limb >> (64 - shift)
	}
	return x[:n], e.mod.reduceOnce(x[:n], x[n])
}

// load sets a lane to x divided by the scalar kernel's radix, for any x with
// twice the limbs of M.
func (e *engine) load(z element, lane int, x Nat) {
	a, b := scalarKernel{e.mod}.split(append(Nat(nil), x[:2*e.mod.Limbs()]...))
	e.setDigits(z, lane, a, b)
}

// digits returns a lane as low + high·M, with both below M.
func (e *engine) digits(x element, lane int) (low, high Nat) {
	low, subtracted := e.digit(x, lane)
	b, _ := e.digit(x[len(x)/2:], lane)
	high = make(Nat, len(b))
	high[0] = subtracted
	e.mod.sub(high, high, b)
	return low, high
}

// store sets each of out to the value in its lane.
func (e *engine) store(out []Nat, x element) {
	for lane := range out {
		out[lane] = e.mod.Join(e.digits(x, lane))
	}
}
