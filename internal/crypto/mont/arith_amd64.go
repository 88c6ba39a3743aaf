//go:build !purego

package mont

import "golang.org/x/sys/cpu"

var useADX = cpu.X86.HasADX && cpu.X86.HasBMI2 && cpu.X86.HasAVX2

// nativeVector returns the processor's vector primitives, or nil.
func nativeVector() *vectorOps {
	if !cpu.X86.HasAVX512F || !cpu.X86.HasAVX512IFMA {
		return nil
	}
	return &vectorOps{
		addMul: func(t, x, y []uint64, k int) { addMulIFMA(&t[0], &x[0], &y[0], k) },
		square: func(t, x []uint64, k int) { squareIFMA(&t[0], &x[0], k) },
		redc:   func(z, t, m, k0 []uint64, k int) { redcIFMA(&z[0], &t[0], &m[0], &k0[0], k) },
		double: func(z, x []uint64, k int) { doubleIFMA(&z[0], &x[0], k) },
	}
}

// Each slice expression below is the bounds check that the assembly lacks.

func addMulWord(z, x, y Nat, k uint64) uint64 {
	if n := len(z); useADX {
		return addMulWordADX(&z[0], &x[:n][0], &y[:n][0], k, n)
	}
	return addMulWordGeneric(z, x, y, k)
}

func addMul(t, x, y Nat) uint64 {
	if n := len(x); useADX {
		return addMulADX(&t[:2*n][0], &x[0], &y[:n][0], n)
	}
	return addMulGeneric(t, x, y)
}

func square(t, x Nat) {
	if n := len(x); useADX {
		clear(t)
		squareADX(&t[:2*n][0], &x[0], n)
		return
	}
	squareGeneric(t, x)
}

func redc(t, m Nat, k0 uint64) uint64 {
	if n := len(m); useADX {
		return redcADX(&t[:2*n][0], &m[0], k0, n)
	}
	return redcGeneric(t, m, k0)
}

func lookup(z, table []uint64, masks *selection) {
	if n := len(z); useADX {
		lookupAVX2(&z[0], &table[:windowSize*n][0], masks, n)
		return
	}
	lookupGeneric(z, table, masks)
}
