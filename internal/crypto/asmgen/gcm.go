package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The places, in vectors, of the fields of gcm's type setup.
const (
	gcmRounds = 14

	gcmHashKey = gcmRounds + iota
	gcmReverse
	gcmPolynomial
	gcmLengths
	gcmNextBlock
	gcmNextPair
	gcmCounter
)

// gcmPairs registers, each with a block of two records, keep the AES and the carry-less
// units busy.
const gcmPairs = 4

func generateGCM() {
	gcmFeatures()
	expandKey256()
	gcmOpen()
}

func gcmFeatures() {
	function("features", "func() uint32", "returns the ECX of CPUID's leaf 7.")
	MOVL(U32(7), reg.EAX)
	XORL(reg.ECX, reg.ECX)
	CPUID()
	Store(reg.ECX, ReturnIndex(0))
	RET()
}

func expandKey256() {
	function("expandKey", "func(keys *[4]uint64, key *[32]byte)", "writes each of AES-256's round keys twice over.")
	keys, key := argument("keys"), argument("key")
	last := [2]reg.VecVirtual{XMM(), XMM()}
	for round := range gcmRounds + 1 {
		own := last[round%2]
		if round < 2 {
			VMOVDQU(at(key, blockBytes*round), own)
		} else {
			word, shifted := XMM(), XMM()
			VAESKEYGENASSIST(U8(1<<(round/2-1)), last[1-round%2], word)
			VPSHUFD(U8([]uint8{0xff, 0xaa}[round%2]), word, word)
			for _, bytes := range []uint8{4, 8} {
				VPSLLDQ(U8(bytes), own, shifted)
				VPXOR(shifted, own, own)
			}
			VPXOR(word, own, own)
		}
		VMOVDQU(own, at(keys, 2*blockBytes*round))
		VMOVDQU(own, at(keys, 2*blockBytes*round+blockBytes))
	}
	RET()
}

func gcmOpen() {
	function("open", "func(s *[4]uint64, records *byte, n, size int) bool", "decrypts whole turns of records in place, and reports whether all their tags hold.")
	s, records, size := argument("s"), argument("records"), argument("size")
	field := func(place int) Mem { return at(s, 2*blockBytes*place) }
	size3, low, high := GP64(), GP64(), GP64()
	LEAQ(Mem{Base: size, Index: size, Scale: 2}, size3)
	// record is where the present block of a turn's record i lies.
	record := func(i int) Mem {
		base := []reg.Register{low, high}[i/4]
		return []Mem{{Base: base}, {Base: base, Index: size, Scale: 1}, {Base: base, Index: size, Scale: 2}, {Base: base, Index: size3, Scale: 1}}[i%4]
	}
	load := func(pair int) reg.VecVirtual {
		v := YMM()
		VBROADCASTI128(record(2*pair), v)
		VINSERTI128(U8(1), record(2*pair+1), v, v)
		return v
	}
	// keystream encrypts a counter of the first pair, and the same one of each other.
	keystream := func(counter reg.VecVirtual) (state [gcmPairs]reg.VecVirtual) {
		for i := range state {
			if state[i] = YMM(); i == 0 {
				VMOVDQA(counter, state[i])
			} else {
				VPADDQ(field(gcmNextPair), state[i-1], state[i])
			}
		}
		for _, v := range state {
			VPSHUFB(field(gcmReverse), v, v)
		}
		for round := range gcmRounds + 1 {
			key := YMM()
			VMOVDQU(field(round), key)
			for _, v := range state {
				switch round {
				case 0:
					VPXOR(key, v, v)
				case gcmRounds:
					VAESENCLAST(key, v, v)
				default:
					VAESENC(key, v, v)
				}
			}
		}
		return state
	}
	// multiply is POLYVAL's product with the hash key: the low word is folded into the
	// middle, and that into the high.
	multiply := func(sum reg.VecVirtual) {
		lo, mid, t := YMM(), YMM(), YMM()
		VPCLMULQDQ(U8(0x00), field(gcmHashKey), sum, lo)
		VPCLMULQDQ(U8(0x01), field(gcmHashKey), sum, mid)
		VPCLMULQDQ(U8(0x10), field(gcmHashKey), sum, t)
		VPCLMULQDQ(U8(0x11), field(gcmHashKey), sum, sum)
		VPXOR(t, mid, mid)
		for _, fold := range [][2]reg.VecVirtual{{lo, mid}, {mid, sum}} {
			VPCLMULQDQ(U8(0x00), field(gcmPolynomial), fold[0], t)
			VPSHUFD(U8(0x4e), fold[0], fold[0])
			VPXOR(fold[0], fold[1], fold[1])
			VPXOR(t, fold[1], fold[1])
		}
	}

	first, wrong := YMM(), YMM()
	VMOVDQU(field(gcmCounter), first)
	VPXOR(wrong, wrong, wrong)
	countDown("records", argument("n"), 2*gcmPairs, func() {
		MOVQ(records, low)
		LEAQ(Mem{Base: records, Index: size, Scale: 4}, high)
		var sums [gcmPairs]reg.VecVirtual
		for i := range sums {
			sums[i] = YMM()
			VPXOR(sums[i], sums[i], sums[i])
		}
		counter, left := YMM(), GP64()
		VMOVDQA(first, counter)
		LEAQ(Mem{Base: size, Disp: -blockBytes}, left)
		countDown("blocks", left, blockBytes, func() {
			VPADDQ(field(gcmNextBlock), counter, counter)
			for i, v := range keystream(counter) {
				sealed := load(i)
				VPXOR(sealed, v, v)
				VMOVDQU(v.AsX(), record(2*i))
				VEXTRACTI128(U8(1), v, record(2*i+1))
				VPSHUFB(field(gcmReverse), sealed, sealed)
				VPXOR(sealed, sums[i], sums[i])
			}
			for _, sum := range sums {
				multiply(sum)
			}
			advance(blockBytes, low, high)
		})
		for i, v := range keystream(first) {
			VPXOR(field(gcmLengths), sums[i], sums[i])
			multiply(sums[i])
			VPSHUFB(field(gcmReverse), sums[i], sums[i])
			VPXOR(sums[i], v, v)
			VPXOR(load(i), v, v)
			VPOR(v, wrong, wrong)
			VPADDQ(field(gcmNextPair), first, first)
		}
		LEAQ(Mem{Base: records, Index: size, Scale: 8}, records)
	})
	ok := GP8()
	VPTEST(wrong, wrong)
	SETEQ(ok)
	Store(ok, ReturnIndex(0))
	VZEROUPPER()
	RET()
}
