package mont

import "math/bits"

// These are the scalar kernel's primitives in Go. The operands x, y and m have
// n limbs, and t has 2n.

// addMulWordGeneric sets z = x + k·y and returns the carry. z may be x.
func addMulWordGeneric(z, x, y Nat, k uint64) (carry uint64) {
	x, y = x[:len(z)], y[:len(z)]
	i := 0
	// Two unbroken chains of four let the compiler keep carries in the flags.
	for ; i+4 <= len(z); i += 4 {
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
	for ; i < len(z); i++ {
		high, low := bits.Mul64(y[i], k)
		low, c := bits.Add64(low, x[i], 0)
		high, _ = bits.Add64(high, 0, c)
		z[i], c = bits.Add64(low, carry, 0)
		carry, _ = bits.Add64(high, 0, c)
	}
	return carry
}

// addMulGeneric adds x·y to t and returns the carry.
func addMulGeneric(t, x, y Nat) (carry uint64) {
	n := len(x)
	for i, k := range y {
		t[i+n], carry = bits.Add64(t[i+n], addMulWordGeneric(t[i:i+n], t[i:], x, k), carry)
	}
	return carry
}

// squareGeneric sets t = x².
func squareGeneric(t, x Nat) {
	n := len(x)
	clear(t)
	for i, k := range x {
		t[i+n] = addMulWordGeneric(t[2*i+1:i+n], t[2*i+1:], x[i+1:], k)
	}
	var shifted, carry uint64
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
	n := len(m)
	for i := range n {
		q := t[i] * k0
		t[i+n], carry = bits.Add64(t[i+n], addMulWordGeneric(t[i:i+n], t[i:], m, q), carry)
		t[i] = q
	}
	return carry
}

// lookupGeneric sets z to the entry of table whose mask is all ones; the other
// masks are zero. It reads every entry.
func lookupGeneric(z, table []uint64, masks *[windowSize]uint64) {
	clear(z)
	for e, mask := range masks {
		for i, word := range table[e*len(z):][:len(z)] {
			z[i] |= word & mask
		}
	}
}

// sub sets z = x − y and returns the borrow.
func sub(z, x, y Nat) (borrow uint64) {
	for i := range z {
		z[i], borrow = bits.Sub64(x[i], y[i], borrow)
	}
	return borrow
}
