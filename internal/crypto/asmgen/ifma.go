package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The vector kernel works on eight numbers at once, one to a lane, in limbs of
// 52 bits. A column of a sum has 12 bits to spare, so carries wait until the
// end. Like the scalar kernel it works in strips: ten limbs of x and a sliding
// window of ten columns stay in registers. Every key size is a whole number of
// strips.
const (
	vectorStrip = 10
	vectorBytes = 64
	limbBits    = 52
)

func generateIFMA() {
	addMulIFMA()
	squareIFMA()
	redcIFMA()
	doubleIFMA()
}

// A vectorWindow is the registers of a strip. Column j is in sum[j%10].
type vectorWindow struct {
	x, sum [vectorStrip]reg.VecVirtual
	t      reg.GPVirtual // the address of the window's column 0
}

func limb(pointer reg.Register, i int) Mem { return at(pointer, vectorBytes*i) }

func loadLimb(pointer reg.Register, i int) reg.VecVirtual {
	v := ZMM()
	VMOVDQU64(limb(pointer, i), v)
	return v
}

func zeroVector() reg.VecVirtual {
	v := ZMM()
	VPXORQ(reg.Z31, reg.Z31, v) // avo would take v ^ v for a read of v
	return v
}

func broadcast(r reg.Register) reg.VecVirtual {
	v := ZMM()
	VPBROADCASTQ(r, v)
	return v
}

func limbMask() reg.VecVirtual {
	r := GP64()
	MOVQ(U64(1<<limbBits-1), r)
	return broadcast(r)
}

func copyOf(r reg.Register) reg.GPVirtual {
	c := GP64()
	MOVQ(r, c)
	return c
}

func openWindow(t, x reg.Register) *vectorWindow {
	w := &vectorWindow{t: copyOf(t)}
	for i := range vectorStrip {
		w.x[i], w.sum[i] = loadLimb(x, i), loadLimb(t, i)
	}
	return w
}

// row adds y·x[:width] at column j, calls retire on that column, which is then
// complete, and gives its register to column j+10.
func (w *vectorWindow) row(j, width int, y reg.Register, retire func(column reg.Register)) {
	for i := range width {
		VPMADD52LUQ(y, w.x[i], w.sum[(j+i)%vectorStrip])
	}
	retire(w.sum[j])
	VMOVDQU64(limb(w.t, j+vectorStrip), w.sum[j])
	for i := range width {
		VPMADD52HUQ(y, w.x[i], w.sum[(j+i+1)%vectorStrip])
	}
}

func (w *vectorWindow) productRow(j, width int, y reg.Register) {
	w.row(j, width, y, func(column reg.Register) { VMOVDQU64(column, limb(w.t, j)) })
}

// finish multiplies by the count limbs at y, then writes the window back. It
// changes both registers.
func (w *vectorWindow) finish(y, count reg.Register) {
	countDown("rows", count, vectorStrip, func() {
		for j := range vectorStrip {
			w.productRow(j, vectorStrip, loadLimb(y, j))
		}
		advance(vectorBytes*vectorStrip, y, w.t)
	})
	for i, column := range w.sum {
		VMOVDQU64(column, limb(w.t, i))
	}
}

// finishAfterFirst is finish for a strip whose first ten rows are done.
func (w *vectorWindow) finishAfterFirst(y, count reg.Register) {
	y, count = copyOf(y), copyOf(count)
	advance(vectorBytes*vectorStrip, y, w.t)
	SUBQ(U8(vectorStrip), count)
	w.finish(y, count)
}

func vectorReturn() {
	VZEROUPPER()
	RET()
}

func addMulIFMA() {
	function("addMulIFMA", "func(t, x, y *uint64, k int)", "adds x·y to the 2k columns of t.")
	t, x, y, k := argument("t"), argument("x"), argument("y"), argument("k")
	countDown("strip", copyOf(k), vectorStrip, func() {
		openWindow(t, x).finish(copyOf(y), copyOf(k))
		advance(vectorBytes*vectorStrip, t, x)
	})
	vectorReturn()
}

func squareIFMA() {
	function("squareIFMA", "func(t, x *uint64, k int)", "sets the 2k columns of t, which must be zero, to x².")
	Comment("The products x[i]·x[j] with i < j.")
	t, x, left := argument("t"), argument("x"), argument("k")
	countDown("strip", left, vectorStrip, func() {
		w := openWindow(t, x)
		for j := range vectorStrip {
			w.productRow(j, j, w.x[j])
		}
		w.finishAfterFirst(x, left)
		advance(vectorBytes*vectorStrip, x, t, t)
	})

	Comment("Twice those, and the squares.")
	t, x = argument("t"), argument("x")
	countDown("diagonal", argument("k"), 1, func() {
		v := loadLimb(x, 0)
		for half, multiplyAdd := range []func(...Op){VPMADD52LUQ, VPMADD52HUQ} {
			column := loadLimb(t, half)
			VPADDQ(column, column, column)
			multiplyAdd(v, v, column)
			VMOVDQU64(column, limb(t, half))
		}
		advance(vectorBytes, x, t, t)
	})
	vectorReturn()
}

func redcIFMA() {
	function("redcIFMA", "func(z, t, m, k0 *uint64, k int)",
		"sets z = (t + q·m)/R, and leaves the quotient q in t.")
	t, m, k := argument("t"), argument("m"), argument("k")
	k0 := loadLimb(argument("k0"), 0)
	countDown("strip", copyOf(k), vectorStrip, func() {
		Comment("Ten limbs of the quotient, each from the window's lowest column.")
		w := openWindow(t, m)
		for j := range vectorStrip {
			q := zeroVector()
			VPMADD52LUQ(k0, w.sum[j], q)
			VMOVDQU64(q, limb(t, j))
			w.row(j, vectorStrip, q, func(column reg.Register) {
				carry, next := ZMM(), w.sum[(j+1)%vectorStrip]
				VPSRLQ(U8(limbBits), column, carry)
				VPADDQ(carry, next, next)
			})
		}
		Comment("Those limbs times the rest of m.")
		for i, x := range w.x {
			VMOVDQU64(limb(t, i), x)
		}
		w.finishAfterFirst(m, k)
		advance(vectorBytes*vectorStrip, t)
	})
	zero := zeroVector()
	propagate(argument("z"), t, k, func(reg.Register) { VMOVDQU64(zero, limb(t, 0)) })
	vectorReturn()
}

func doubleIFMA() {
	function("doubleIFMA", "func(z, x *uint64, k int)", "sets z = 2x.")
	propagate(argument("z"), argument("x"), argument("k"), func(column reg.Register) { VPADDQ(column, column, column) })
	vectorReturn()
}

// propagate turns the k columns at x into limbs at z. It calls visit on each
// column as it is loaded.
func propagate(z, x, k reg.Register, visit func(column reg.Register)) {
	mask, carry := limbMask(), zeroVector()
	countDown("carry", k, 1, func() {
		column := loadLimb(x, 0)
		visit(column)
		VPADDQ(carry, column, column)
		VPSRLQ(U8(limbBits), column, carry)
		VPANDQ(mask, column, column)
		VMOVDQU64(column, limb(z, 0))
		advance(vectorBytes, z, x)
	})
}
