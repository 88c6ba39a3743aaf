package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The scalar kernel multiplies in strips: eight limbs of x by all of y. A
// window of eight columns of the sum stays in registers and slides up one
// column per limb of y, so a row of eight products costs one load and one store.
const strip = 8

// A strip needs every register, so they are assigned by hand.
var (
	window           = [strip]reg.Register{reg.R8, reg.R9, reg.R10, reg.R11, reg.R12, reg.R13, reg.R14, reg.R15}
	low, column      = reg.RAX, reg.RBX
	xPtr, yPtr, tPtr = reg.RSI, reg.RCX, reg.RDI
)

func generateADX() {
	addMulADX()
	squareADX()
	redcADX()
	addMulWordADX()
	lookupAVX2()
}

func clearFlags() { XORL(reg.EAX, reg.EAX) }

// row adds RDX·x[:width] to the window and slides it: the lowest column is
// left in the register column. The flags must be clear or hold that column's
// pending carry in OF.
func row(width int) {
	for i := range width {
		below := reg.Register(column)
		if i > 0 {
			below = window[i-1]
			ADOXQ(window[i], below)
		}
		MULXQ(at(xPtr, 8*i), low, window[i])
		ADCXQ(low, below)
	}
	MOVL(U32(0), reg.EAX)
	ADOXQ(low, window[width-1])
	ADCXQ(low, window[width-1])
}

// productRow adds y[j]·x[:width] and t[j] to the window, and retires t[j].
func productRow(j, width int) {
	MOVQ(at(yPtr, 8*j), reg.RDX)
	clearFlags()
	MOVQ(window[0], column)
	ADOXQ(at(tPtr, 8*j), column)
	row(width)
	MOVQ(column, at(tPtr, 8*j))
}

// strips emits the loop that the three products share. Each pass calls begin,
// which sets the window and the three pointers and returns in RAX how many
// full rows remain. The strip's last columns are added to t with the carry of
// the strip before, and the last strip's carry is returned.
func strips(begin func(done Mem)) (carry Mem) {
	t, done, left, rows, carry := AllocLocal(8), AllocLocal(8), AllocLocal(8), AllocLocal(8), AllocLocal(8)
	MOVQ(Load(Param("t"), low), t)
	MOVQ(Load(Param("n"), low), left)
	MOVQ(U32(0), done)
	MOVQ(U32(0), carry)
	countDown("strip", left, strip, func() {
		MOVQ(t, tPtr)
		begin(done)
		MOVQ(low, rows)
		countDown("rows", rows, strip, func() {
			for j := range strip {
				productRow(j, strip)
			}
			advance(8*strip, yPtr, tPtr)
		})
		MOVQ(carry, low)
		NEGQ(low)
		for i, w := range window {
			ADCQ(at(tPtr, 8*i), w)
			MOVQ(w, at(tPtr, 8*i))
		}
		SETCS(carry)
		advance(8*strip, t, done)
	})
	return carry
}

func clearWindow() {
	for _, w := range window {
		XORQ(w, w)
	}
}

func returnCarry(carry Op) {
	MOVQ(carry, low)
	Store(low, ReturnIndex(0))
	RET()
}

func addMulADX() {
	function("addMulADX", "func(t, x, y *uint64, n int) uint64", "is addMul for a multiple of 8 limbs.")
	returnCarry(strips(func(done Mem) {
		clearWindow()
		ADDQ(done, Load(Param("x"), xPtr))
		Load(Param("y"), yPtr)
		Load(Param("n"), low)
	}))
}

func squareADX() {
	function("squareADX", "func(t, x *uint64, n int)", "is square for a multiple of 8 limbs; t must be zero.")
	Comment("The products x[i]·x[j] with i < j.")
	strips(func(done Mem) {
		clearWindow()
		ADDQ(done, tPtr)
		ADDQ(done, Load(Param("x"), xPtr))
		MOVQ(xPtr, yPtr)
		for j := 1; j < strip; j++ {
			productRow(j, j)
		}
		advance(8*strip, yPtr, tPtr)
		MOVQ(done, column)
		SHRQ(U8(3), column)
		SUBQ(column, Load(Param("n"), low))
		SUBQ(U8(strip), low)
	})

	Comment("Twice those, and the squares.")
	carry, square, sum := window[0], window[1:3], window[3]
	Load(Param("t"), tPtr)
	Load(Param("x"), xPtr)
	XORQ(carry, carry)
	countDown("diagonal", Load(Param("n"), yPtr), strip, func() {
		for i := range strip {
			MOVQ(at(xPtr, 8*i), reg.RDX)
			MULXQ(reg.RDX, square[0], square[1])
			if i == 0 {
				ADDQ(carry, square[0])
				ADCQ(U8(0), square[1])
				XORQ(carry, carry)
			}
			for half, limb := range square {
				MOVQ(at(tPtr, 16*i+8*half), sum)
				ADCXQ(sum, sum)
				ADOXQ(limb, sum)
				MOVQ(sum, at(tPtr, 16*i+8*half))
			}
		}
		collectFlags(carry)
		advance(8*strip, xPtr)
		advance(16*strip, tPtr)
	})
	RET()
}

// collectFlags adds CF and OF to carry, since a loop's counter clobbers both.
func collectFlags(carry reg.Register) {
	MOVL(U32(0), reg.EAX)
	ADCXQ(low, carry)
	ADOXQ(low, carry)
}

func redcADX() {
	function("redcADX", "func(t, m *uint64, k0 uint64, n int) uint64", "is redc for a multiple of 8 limbs.")
	k0 := AllocLocal(8)
	MOVQ(Load(Param("k0"), low), k0)
	returnCarry(strips(func(Mem) {
		Comment("Eight limbs of the quotient, each from the window's lowest column.")
		Load(Param("m"), xPtr)
		for i, w := range window {
			MOVQ(at(tPtr, 8*i), w)
		}
		for j := range strip {
			MOVQ(window[0], reg.RDX)
			IMULQ(k0, reg.RDX)
			MOVQ(reg.RDX, at(tPtr, 8*j))
			clearFlags()
			MOVQ(window[0], column)
			row(strip)
		}
		Comment("Those limbs times the rest of m.")
		LEAQ(at(xPtr, 8*strip), yPtr)
		MOVQ(tPtr, xPtr)
		advance(8*strip, tPtr)
		SUBQ(U8(strip), Load(Param("n"), low))
	}))
}

func addMulWordADX() {
	function("addMulWordADX", "func(z, x, y *uint64, k uint64, n int) uint64", "is addMulWord for a multiple of 8 limbs.")
	high := window[:2]
	Load(Param("z"), tPtr)
	Load(Param("x"), xPtr)
	Load(Param("y"), yPtr)
	Load(Param("k"), reg.RDX)
	XORQ(high[0], high[0])
	countDown("limbs", Load(Param("n"), column), strip, func() {
		clearFlags()
		for i := range strip {
			MULXQ(at(yPtr, 8*i), low, high[(i+1)%2])
			ADCXQ(high[i%2], low)
			ADOXQ(at(xPtr, 8*i), low)
			MOVQ(low, at(tPtr, 8*i))
		}
		collectFlags(high[0])
		advance(8*strip, tPtr, xPtr, yPtr)
	})
	returnCarry(high[0])
}

func lookupAVX2() {
	function("lookupAVX2", "func(z, table *uint64, masks *[32]uint64, n int)", "is lookup for a multiple of 16 words.")
	const entries, vectors = 16, 4
	z, table, masks, n := argument("z"), argument("table"), argument("masks"), argument("n")
	stride, entry := GP64(), GP64()
	MOVQ(n, stride)
	SHLQ(U8(3), stride)
	countDown("words", n, 4*vectors, func() {
		var sum [vectors]reg.VecVirtual
		for i := range sum {
			sum[i] = YMM()
			VPXOR(sum[i], sum[i], sum[i])
		}
		MOVQ(table, entry)
		for e := range entries {
			mask := YMM()
			VBROADCASTI128(at(masks, 16*e), mask)
			for i := range sum {
				v := YMM()
				VPAND(at(entry, 32*i), mask, v)
				VPOR(v, sum[i], sum[i])
			}
			ADDQ(stride, entry)
		}
		for i := range sum {
			VMOVDQU(sum[i], at(z, 32*i))
		}
		advance(32*vectors, z, table)
	})
	VZEROUPPER()
	RET()
}
