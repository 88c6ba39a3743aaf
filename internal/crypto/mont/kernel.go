package mont

// An element holds one residue modulo M² in each lane of a kernel: the limbs
// of the digit a, then those of b, with limb i of lane l at i·lanes + l.
type element []uint64

// A kernel multiplies elements and divides by its radix R. The result may be
// one of the operands. Digits are below 2M, and scratch has the length of
// scratchElements elements.
type kernel interface {
	mul(z, x, y element, scratch []uint64)
	sqr(z, x element, scratch []uint64)
}

const scratchElements = 2

// scalarKernel has one lane of 64-bit limbs. Its digits stay below R, which is
// below 2M because M fills its limbs.
type scalarKernel struct{ *Modulus }

func (k scalarKernel) mul(z, x, y element, scratch []uint64) {
	n := k.Limbs()
	t, a := Nat(scratch[:2*n]), Nat(scratch[2*n:3*n])
	clear(t)
	addMul(t, Nat(x[:n]), Nat(y[:n]))
	top := k.lowDigit(a, t)
	top += addMul(t, Nat(x[:n]), Nat(y[n:]))
	top += addMul(t, Nat(y[:n]), Nat(x[n:]))
	k.highDigit(Nat(z[n:]), t, top)
	copy(z, a)
}

func (k scalarKernel) sqr(z, x element, scratch []uint64) {
	n := k.Limbs()
	t, ab := Nat(scratch[:2*n]), Nat(scratch[2*n:4*n])
	clear(ab)
	addMul(ab, Nat(x[:n]), Nat(x[n:]))
	square(t, Nat(x[:n]))
	top := k.lowDigit(Nat(z[:n]), t)
	top += addMulWord(t, t, ab, 2)
	k.highDigit(Nat(z[n:]), t, top)
}

// split returns the digits of t/R, and overwrites t.
func (k scalarKernel) split(t Nat) (a, b Nat) {
	n := k.Limbs()
	digits := make(Nat, 2*n)
	a, b = digits[:n], digits[n:]
	k.highDigit(b, t, k.lowDigit(a, t))
	return a, b
}

// lowDigit reduces t into a. It leaves in t, and in the signed limb above it
// that it returns, what the high digit is owed: q, less R if a is u − M.
func (k scalarKernel) lowDigit(a, t Nat) (top uint64) {
	top = -k.shrink(a, t)
	high := t[len(a):]
	for i := range high {
		high[i] = top
	}
	return top
}

// highDigit reduces t into b. The reduced value is not negative, since a is
// u − M only if q > 0, and is below 2R + M, so two folds of R into R − M bring
// it below R.
func (k scalarKernel) highDigit(b, t Nat, top uint64) {
	top += redc(t, k.m, k.k0)
	top = addMulWord(b, t[len(b):], k.minusM, top)
	addMulWord(b, b, k.minusM, top)
}

const (
	vectorLanes    = 8
	vectorLimbBits = 52
)

// vectorOps are the primitives of the vector kernel, on k limbs a lane. Their
// contracts stand with their declarations in ifma_amd64.go.
type vectorOps struct {
	addMul func(t, x, y []uint64, k int)
	square func(t, x []uint64, k int)
	redc   func(z, t, m, k0 []uint64, k int)
	double func(z, x []uint64, k int)
}

// vectorKernel has eight lanes of 52-bit limbs. Its R is at least 256M, so
// digits stay below 2M with no subtraction.
type vectorKernel struct {
	ops   *vectorOps
	m, k0 []uint64 // each lane's M, and −1/M mod 2^52
	limbs int
}

func (k vectorKernel) mul(z, x, y element, scratch []uint64) {
	n := len(k.m)
	t, a := scratch[:2*n], scratch[2*n:3*n]
	clear(t)
	k.ops.addMul(t, x[:n], y[:n], k.limbs)
	k.ops.redc(a, t, k.m, k.k0, k.limbs)
	k.ops.addMul(t, x[:n], y[n:2*n], k.limbs)
	k.ops.addMul(t, y[:n], x[n:2*n], k.limbs)
	k.ops.redc(z[n:2*n], t, k.m, k.k0, k.limbs)
	copy(z, a)
}

func (k vectorKernel) sqr(z, x element, scratch []uint64) {
	n := len(k.m)
	t, a, twice := scratch[:2*n], scratch[2*n:3*n], scratch[3*n:4*n]
	clear(t)
	k.ops.square(t, x[:n], k.limbs)
	k.ops.redc(a, t, k.m, k.k0, k.limbs)
	k.ops.double(twice, x[n:2*n], k.limbs)
	k.ops.addMul(t, x[:n], twice, k.limbs)
	k.ops.redc(z[n:2*n], t, k.m, k.k0, k.limbs)
	copy(z, a)
}
