package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	blockBytes = 16
	aesRounds  = 10
)

func generateBlock() {
	hasVAES()
	expandKey()
	// Six independent registers keep the AES units busy, and leave room for
	// the hash to keep π(x). The tails take one block at a time.
	for _, b := range []aesBatch{{"VAES", 2, 6}, {"AESNI", 1, 6}, {"One", 1, 1}} {
		b.stream()
		b.hash()
	}
	aesBatch{"Wide", 4, 6}.hash()
	aesBatch{"VAES", 2, 8}.whiten()
	aesBatch{"AESNI", 1, 8}.whiten()
	sumStreams()
	transposeTile()
}

// hasVAES asks the processor, since x/sys/cpu reports VAES only with AVX-512.
func hasVAES() {
	function("hasVAES", "func() bool", "reports whether AES works on 256-bit registers. It needs AVX2.")
	MOVL(U32(7), reg.EAX)
	XORL(reg.ECX, reg.ECX)
	CPUID()
	BTL(U8(9), reg.ECX)
	SETCS(reg.AL)
	Store(reg.AL, ReturnIndex(0))
	RET()
}

func expandKey() {
	function("expandKeyAESNI", "func(keys *[22]uint64)", "fills in the round keys after the first.")
	keys, key := argument("keys"), XMM()
	VMOVDQU(at(keys, 0), key)
	for i, rcon := range []uint8{1, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36} {
		word, shifted := XMM(), XMM()
		VAESKEYGENASSIST(U8(rcon), key, word)
		VPSHUFD(U8(0xff), word, word)
		for _, bytes := range []uint8{4, 8} {
			VPSLLDQ(U8(bytes), key, shifted)
			VPXOR(shifted, key, key)
		}
		VPXOR(word, key, key)
		VMOVDQU(key, at(keys, blockBytes*(i+1)))
	}
	RET()
}

// An aesBatch is a loop that takes registers×blocks blocks a turn.
type aesBatch struct {
	name              string
	blocks, registers int
}

func (b aesBatch) vector() reg.VecVirtual {
	return map[int]func() reg.VecVirtual{1: XMM, 2: YMM, 4: ZMM}[b.blocks]()
}

// move and xor pick the instruction that takes the batch's registers.
func (b aesBatch) move(from, to Op) {
	if b.blocks == 4 {
		VMOVDQU64(from, to)
	} else {
		VMOVDQU(from, to)
	}
}

func (b aesBatch) xor(x, y, to Op) {
	if b.blocks == 4 {
		VPXORQ(x, y, to)
	} else {
		VPXOR(x, y, to)
	}
}

// spread returns a register with the block at the given address in every place.
func (b aesBatch) spread(block Mem) reg.VecVirtual {
	v := b.vector()
	map[int]func(from, to Op){
		1: VMOVDQU, 2: VBROADCASTI128, 4: func(from, to Op) { VBROADCASTI32X4(from, to) },
	}[b.blocks](block, v)
	return v
}

// counters returns a register holding Block{first+i, 0} in its block i, and a
// function that moves it on to the next register's blocks.
func (b aesBatch) counters(first reg.Register) (counter reg.VecVirtual, next func()) {
	counter, step := b.vector(), b.vector()
	if b.blocks == 4 {
		local := AllocLocal(2 * 4 * blockBytes)
		for i := range 4 {
			MOVQ(first, local.Offset(blockBytes*i))
			MOVQ(U32(0), local.Offset(blockBytes*i+8))
			MOVQ(U32(4), local.Offset(blockBytes*(4+i)))
			MOVQ(U32(0), local.Offset(blockBytes*(4+i)+8))
			INCQ(first)
		}
		b.move(local, counter)
		b.move(local.Offset(4*blockBytes), step)
		return counter, func() { VPADDQ(step, counter, counter) }
	}
	VMOVQ(first, counter.AsX())
	size := GP64()
	MOVQ(U32(b.blocks), size)
	VMOVQ(size, step.AsX())
	if b.blocks == 2 {
		second := XMM()
		INCQ(first)
		VMOVQ(first, second)
		VINSERTI128(U8(1), second, counter, counter)
		VINSERTI128(U8(1), step.AsX(), step, step)
	}
	return counter, func() { VPADDQ(step, counter, counter) }
}

// encrypt applies π to each register in place.
func (b aesBatch) encrypt(keys reg.Register, state []reg.VecVirtual) {
	for round := range aesRounds + 1 {
		key := b.spread(at(keys, blockBytes*round))
		for _, s := range state {
			switch round {
			case 0:
				b.xor(key, s, s)
			case aesRounds:
				VAESENCLAST(key, s, s)
			default:
				VAESENC(key, s, s)
			}
		}
	}
}

// fill returns a turn's registers, each set by a call of set.
func (b aesBatch) fill(set func(i int, v reg.VecVirtual)) []reg.VecVirtual {
	state := make([]reg.VecVirtual, b.registers)
	for i := range state {
		state[i] = b.vector()
		set(i, state[i])
	}
	return state
}

func (b aesBatch) at(pointer reg.Register, i int) Mem { return at(pointer, blockBytes*b.blocks*i) }

func (b aesBatch) stream() {
	function("stream"+b.name, "func(keys *[22]uint64, dst *uint64, n int, counter uint64)", "is Stream for whole turns of its loop.")
	keys, dst, turn := argument("keys"), argument("dst"), b.blocks*b.registers
	counter, next := b.counters(argument("counter"))
	countDown("blocks", argument("n"), turn, func() {
		state := b.fill(func(_ int, v reg.VecVirtual) {
			VMOVDQA(counter, v)
			next()
		})
		b.encrypt(keys, state)
		for i, s := range state {
			VMOVDQU(s, b.at(dst, i))
		}
		advance(blockBytes*turn, dst)
	})
	vectorReturn()
}

func (b aesBatch) hash() {
	function("hash"+b.name, "func(keys *[22]uint64, dst, src *uint64, n int, tweak uint64)", "is Hash for whole turns of its loop.")
	keys, dst, src, turn := argument("keys"), argument("dst"), argument("src"), b.blocks*b.registers
	tweak, next := b.counters(argument("tweak"))
	countDown("blocks", argument("n"), turn, func() {
		inner := b.fill(func(i int, v reg.VecVirtual) { b.move(b.at(src, i), v) })
		b.encrypt(keys, inner)
		outer := b.fill(func(i int, v reg.VecVirtual) {
			b.xor(tweak, inner[i], v)
			next()
		})
		b.encrypt(keys, outer)
		for i, s := range outer {
			b.xor(inner[i], s, s)
			b.move(s, b.at(dst, i))
		}
		advance(blockBytes*turn, dst, src)
	})
	vectorReturn()
}

func (b aesBatch) whiten() {
	function("whiten"+b.name, "func(keys *[22]uint64, dst, seeds, input *uint64, n int)", "sets each of dst to π(seed ⊕ input) ⊕ seed.")
	keys, dst, seeds, turn := argument("keys"), argument("dst"), argument("seeds"), b.blocks*b.registers
	input := b.spread(at(argument("input"), 0))
	countDown("blocks", argument("n"), turn, func() {
		for i, s := range b.whitened(keys, input, func(i int) Mem { return b.at(seeds, i) }) {
			b.move(s, b.at(dst, i))
		}
		advance(blockBytes*turn, dst, seeds)
	})
	vectorReturn()
}

func (b aesBatch) whitened(keys reg.Register, input reg.VecVirtual, seed func(i int) Mem) []reg.VecVirtual {
	state := b.fill(func(i int, v reg.VecVirtual) { b.xor(seed(i), input, v) })
	b.encrypt(keys, state)
	for i, s := range state {
		b.xor(seed(i), s, s)
	}
	return state
}

// sumStreams keeps the 16 streams of four groups in registers while it adds them up.
func sumStreams() {
	const groups, groupBits = 32, 4
	function("sumStreamsWide", "func(keys *[22]uint64, sums, seeds, input *uint64)", "is SumStreams.")
	b := aesBatch{blocks: 4, registers: 1 << groupBits}
	keys, sums, seeds, left := argument("keys"), argument("sums"), argument("seeds"), GP64()
	input := b.spread(at(argument("input"), 0))
	MOVQ(U32(groups), left)
	countDown("groups", left, b.blocks, func() {
		streams := b.whitened(keys, input, func(x int) Mem { return at(seeds, blockBytes*groups*x) })
		for j := groupBits - 1; j >= 0; j-- {
			high := streams[1<<j:][:1<<j]
			for x, s := range high {
				b.xor(s, streams[x], streams[x])
			}
			for _, s := range high[1:] {
				b.xor(s, high[0], high[0])
			}
			b.move(high[0], at(sums, blockBytes*groups*j))
		}
		b.move(streams[0], at(sums, blockBytes*groups*groupBits))
		advance(blockBytes*b.blocks, sums, seeds)
	})
	vectorReturn()
}

// transposeTile is Eklundh's method: seven stages, each of which swaps one bit
// of the row number with the same bit of the column number. A register holds
// rows r and r+64, so one permutation does the stage for bit 6, and the other
// six go three at a time on eight registers.
func transposeTile() {
	function("transposeTileAVX2", "func(dst, src *uint64, stride int)",
		"transposes 128 blocks, stride bytes apart, into dst.")
	dst, src, stride := argument("dst"), argument("src"), argument("stride")
	lower := copyOf(stride)
	SHLQ(U8(6), lower)
	ADDQ(src, lower)
	scratch := GP64()
	LEAQ(AllocLocal(64*32), scratch)

	var rows [8]reg.VecVirtual
	swapper := func(first int) (swap func()) {
		var masks [3]reg.VecVirtual
		for stage := range masks {
			r := GP64()
			MOVQ(U64(^uint64(0)/(1<<(first<<stage)+1)), r)
			masks[stage] = YMM()
			VMOVQ(r, masks[stage].AsX())
			VPBROADCASTQ(masks[stage].AsX(), masks[stage])
		}
		return func() {
			for stage, mask := range masks {
				for i, a := range rows {
					if i>>stage&1 == 1 {
						continue
					}
					b, t := rows[i+1<<stage], YMM()
					VPSRLQ(U8(first<<stage), a, t)
					VPXOR(b, t, t)
					VPAND(mask, t, t)
					VPXOR(t, b, b)
					VPSLLQ(U8(first<<stage), t, t)
					VPXOR(t, a, a)
				}
			}
		}
	}
	eight := func() reg.Register {
		r := GP64()
		MOVQ(U32(8), r)
		return r
	}

	swap, out := swapper(1), copyOf(scratch)
	countDown("near", eight(), 1, func() {
		for i := range rows {
			rows[i] = YMM()
			VMOVDQU(at(src, 0), rows[i].AsX())
			VINSERTI128(U8(1), at(lower, 0), rows[i], rows[i])
			VPERMQ(U8(0b11_01_10_00), rows[i], rows[i])
			ADDQ(stride, src)
			ADDQ(stride, lower)
		}
		swap()
		for i, v := range rows {
			VMOVDQU(v, at(out, 32*i))
		}
		advance(32*8, out)
	})
	swap = swapper(8)
	countDown("far", eight(), 1, func() {
		for i := range rows {
			rows[i] = YMM()
			VMOVDQU(at(scratch, 32*8*i), rows[i])
		}
		swap()
		for i, v := range rows {
			VMOVDQU(v.AsX(), at(dst, blockBytes*8*i))
			VEXTRACTI128(U8(1), v, at(dst, blockBytes*(8*i+64)))
		}
		advance(32, scratch)
		advance(blockBytes, dst)
	})
	vectorReturn()
}
