package main

import (
	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/reg"
)

const (
	lineBytes = 64
	xorTurn   = 4 * lineBytes
)

func generateXOR() {
	function("addAVX2", "func(to, from, next *byte, n int)", "is Add for whole turns of its loop.")
	xorLoop(argument("to"))
	function("addTwiceAVX2", "func(to, also, from, next *byte, n int)", "is AddTwice for whole turns of its loop.")
	xorLoop(argument("to"), argument("also"))
}

func xorLoop(sums ...reg.Register) {
	from, next := argument("from"), argument("next")
	countDown("turns", argument("n"), xorTurn, func() {
		for offset := 0; offset < xorTurn; offset += 2 * blockBytes {
			if offset%lineBytes == 0 {
				PREFETCHT0(at(next, offset))
			}
			v := YMM()
			VMOVDQU(at(from, offset), v)
			for _, sum := range sums {
				t := YMM()
				VPXOR(at(sum, offset), v, t)
				VMOVDQU(t, at(sum, offset))
			}
		}
		advance(xorTurn, from, next)
		for _, sum := range sums {
			advance(xorTurn, sum)
		}
	})
	VZEROUPPER()
	RET()
}
