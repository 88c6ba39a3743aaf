package mont

import "math/bits"

// These are the scalar kernel's primitives in Go. The operands x, y and m have
// n limbs, a multiple of 8, and t has 2n.

// addMulWordGeneric sets z = x + k·y and returns the carry. z may be x.
func addMulWordGeneric(z, x, y Nat, k uint64) (carry uint64) {
	x, y = x[:len(z)], y[:len(z)]
	// Two unbroken chains of four let the compiler keep carries in the flags.
	for i := 0; i+4 <= len(z); i += 4 {
		z, x, y := (*[4]uint64)(z[i:i+4]), (*[4]uint64)(x[i:i+4]), (*[4]uint64)(y[i:i+4])
		h0, l0 := bits.Mul64(y[0], k)
		h1, l1 := bits.Mul64(y[1], k)
		h2, l2 := bits.Mul64(y[2], k)
		h3, l3 := bits.Mul64(y[3], k)
		l0, c := bits.Add64(l0, carry, 0)
		l1, c = bits.Add64(l1, h0, c)
		l2, c = bits.Add64(l2, h1, c)
		l3, c = bits.Add64(l3, h2, c)
		h3, _ = bits.Add64(h3, 0, c)
		l0, c = bits.Add64(l0, x[0], 0)
		l1, c = bits.Add64(l1, x[1], c)
		l2, c = bits.Add64(l2, x[2], c)
		l3, c = bits.Add64(l3, x[3], c)
		carry, _ = bits.Add64(h3, 0, c)
		z[0], z[1], z[2], z[3] = l0, l1, l2, l3
	}
	return carry
}

// mac adds x·y to the three limbs a.
func mac(x, y, a0, a1, a2 uint64) (_, _, _ uint64) {
	high, low := bits.Mul64(x, y)
	a0, c := bits.Add64(a0, low, 0)
	a1, c = bits.Add64(a1, high, c)
	a2, _ = bits.Add64(a2, 0, c)
	return a0, a1, a2
}

// nextColumn drops the lowest of three limbs, and adds t.
func nextColumn(a1, a2, t, carry uint64) (_, _, _ uint64) {
	a1, c := bits.Add64(a1, t, carry)
	a2, _ = bits.Add64(a2, 0, c)
	return a1, a2, 0
}

// addStrip adds x·k + carry·R to the n+4 limbs of t, a column at a time, and
// returns the carry. If k0 is not zero it first chooses each limb of k to clear
// that column, as in Montgomery's reduction.
func addStrip(t, x Nat, k *[4]uint64, k0, carry uint64) uint64 {
	n := len(x)
	first, last := (*[4]uint64)(t), (*[4]uint64)(t[n:])
	low, high := (*[4]uint64)(x), (*[4]uint64)(x[n-4:])

	a0, a1, a2 := first[0], uint64(0), uint64(0)
	if k0 != 0 {
		k[0] = a0 * k0
	}
	first[0], a1, a2 = mac(low[0], k[0], a0, a1, a2)
	a0, a1, a2 = nextColumn(a1, a2, first[1], 0)
	if a0, a1, a2 = mac(low[1], k[0], a0, a1, a2); k0 != 0 {
		k[1] = a0 * k0
	}
	first[1], a1, a2 = mac(low[0], k[1], a0, a1, a2)
	a0, a1, a2 = nextColumn(a1, a2, first[2], 0)
	a0, a1, a2 = mac(low[2], k[0], a0, a1, a2)
	if a0, a1, a2 = mac(low[1], k[1], a0, a1, a2); k0 != 0 {
		k[2] = a0 * k0
	}
	first[2], a1, a2 = mac(low[0], k[2], a0, a1, a2)
	a0, a1, a2 = nextColumn(a1, a2, first[3], 0)
	a0, a1, a2 = mac(low[3], k[0], a0, a1, a2)
	a0, a1, a2 = mac(low[2], k[1], a0, a1, a2)
	if a0, a1, a2 = mac(low[1], k[2], a0, a1, a2); k0 != 0 {
		k[3] = a0 * k0
	}
	first[3], a1, a2 = mac(low[0], k[3], a0, a1, a2)

	t = t[:n]
	for i := 4; i < n; i++ {
		a0, a1, a2 = nextColumn(a1, a2, t[i], 0)
		a0, a1, a2 = mac(x[i], k[0], a0, a1, a2)
		a0, a1, a2 = mac(x[i-1], k[1], a0, a1, a2)
		a0, a1, a2 = mac(x[i-2], k[2], a0, a1, a2)
		t[i], a1, a2 = mac(x[i-3], k[3], a0, a1, a2)
	}

	a0, a1, a2 = nextColumn(a1, a2, last[0], carry)
	a0, a1, a2 = mac(high[3], k[1], a0, a1, a2)
	a0, a1, a2 = mac(high[2], k[2], a0, a1, a2)
	last[0], a1, a2 = mac(high[1], k[3], a0, a1, a2)
	a0, a1, a2 = nextColumn(a1, a2, last[1], 0)
	a0, a1, a2 = mac(high[3], k[2], a0, a1, a2)
	last[1], a1, a2 = mac(high[2], k[3], a0, a1, a2)
	a0, a1, a2 = nextColumn(a1, a2, last[2], 0)
	last[2], a1, a2 = mac(high[3], k[3], a0, a1, a2)
	last[3], carry, _ = nextColumn(a1, a2, last[3], 0)
	return carry
}

// addMulGeneric adds x·y to t and returns the carry.
func addMulGeneric(t, x, y Nat) (carry uint64) {
	for i := 0; i < len(x); i += 4 {
		carry = addStrip(t[i:], x, (*[4]uint64)(y[i:]), 0, carry)
	}
	return carry
}

// squareGeneric sets t = x².
func squareGeneric(t, x Nat) {
	n := len(x)
	clear(t)
	// The products x[i]·x[j] with i < j: within each four limbs, then across.
	for i := 0; i < n; i += 4 {
		k, z := (*[4]uint64)(x[i:]), (*[8]uint64)(t[2*i:])
		var a0, a1, a2 uint64
		z[1], a0, a1 = mac(k[0], k[1], 0, 0, 0)
		z[2], a0, a1 = mac(k[0], k[2], a0, a1, 0)
		a0, a1, a2 = mac(k[0], k[3], a0, a1, 0)
		z[3], a0, a1 = mac(k[1], k[2], a0, a1, a2)
		z[4], a0, a1 = mac(k[1], k[3], a0, a1, 0)
		z[5], z[6], z[7] = mac(k[2], k[3], a0, a1, 0)
	}
	var shifted, carry uint64
	for i := 0; i+4 < n; i += 4 {
		carry = addStrip(t[2*i+4:], x[i+4:], (*[4]uint64)(x[i:]), 0, carry)
	}
	for i := 2*n - 4; i < 2*n; i++ {
		t[i], carry = bits.Add64(t[i], 0, carry)
	}
	// Twice those, and the squares.
	for i, k := range x {
		high, low := bits.Mul64(k, k)
		t0, t1 := t[2*i], t[2*i+1]
		t[2*i], carry = bits.Add64(t0<<1|shifted, low, carry)
		t[2*i+1], carry = bits.Add64(t1<<1|t0>>63, high, carry)
		shifted = t1 >> 63
	}
}

// redcGeneric is Montgomery's reduction, with k0 = −1/m mod 2^64. It leaves the
// quotient q in the low half of t, and (t + q·m)/R in the high half and the carry.
func redcGeneric(t, m Nat, k0 uint64) (carry uint64) {
	for i := 0; i < len(m); i += 4 {
		var q [4]uint64
		carry = addStrip(t[i:], m, &q, k0, carry)
		t[i], t[i+1], t[i+2], t[i+3] = q[0], q[1], q[2], q[3]
	}
	return carry
}

// lookupGeneric sets z to the entry of table whose mask is all ones; the other
// masks are zero. It reads every entry.
func lookupGeneric(z, table []uint64, masks *selection) {
	for i := 0; i < len(z); i += 4 {
		var z0, z1, z2, z3 uint64
		for e := range windowSize {
			even, odd := masks[2*e], masks[2*e+1]
			w := (*[4]uint64)(table[e*len(z)+i:])
			z0, z1, z2, z3 = z0|w[0]&even, z1|w[1]&odd, z2|w[2]&even, z3|w[3]&odd
		}
		z[i], z[i+1], z[i+2], z[i+3] = z0, z1, z2, z3
	}
}

// sub sets z = x − y and returns the borrow.
func sub(z, x, y Nat) (borrow uint64) {
	for i := range z {
		z[i], borrow = bits.Sub64(x[i], y[i], borrow)
	}
	return borrow
}
