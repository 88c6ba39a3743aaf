//go:build !purego

package block

import "golang.org/x/sys/cpu"

var (
	useAESNI = cpu.X86.HasAES && cpu.X86.HasAVX2
	useVAES  = useAESNI && hasVAES()
	useWide  = useVAES && cpu.X86.HasAVX512F
)

// The blocks that each loop in the assembly takes a turn.
const (
	turnWide  = 24
	turnVAES  = 12
	turnAESNI = 6
)

// split cuts n blocks into runs for the widest loop, the narrower one, and the
// one for single blocks: [0, wide), [wide, narrow) and [narrow, n).
func split(n int) (wide, narrow int) {
	if useVAES {
		wide = n - n%turnVAES
	}
	return wide, n - n%turnAESNI
}

func newNativeCipher(key Block) *Cipher {
	if !useAESNI {
		return nil
	}
	c := &Cipher{roundKeys: [22]uint64{key[0], key[1]}}
	expandKeyAESNI(&c.roundKeys)
	return c
}

func streamNative(keys *[22]uint64, dst []Block, counter uint64) {
	wide, narrow := split(len(dst))
	if wide > 0 {
		streamVAES(keys, &dst[0][0], wide, counter)
	}
	if narrow > wide {
		streamAESNI(keys, &dst[wide][0], narrow-wide, counter+uint64(wide))
	}
	if len(dst) > narrow {
		streamOne(keys, &dst[narrow][0], len(dst)-narrow, counter+uint64(narrow))
	}
}

func hashNative(keys *[22]uint64, dst, src []Block, tweak uint64) {
	if n := len(src) - len(src)%turnWide; useWide && n > 0 {
		hashWide(keys, &dst[0][0], &src[0][0], n, tweak)
		dst, src, tweak = dst[n:], src[n:], tweak+uint64(n)
	}
	wide, narrow := split(len(src))
	if wide > 0 {
		hashVAES(keys, &dst[0][0], &src[0][0], wide, tweak)
	}
	if narrow > wide {
		hashAESNI(keys, &dst[wide][0], &src[wide][0], narrow-wide, tweak+uint64(wide))
	}
	if len(src) > narrow {
		hashOne(keys, &dst[narrow][0], &src[narrow][0], len(src)-narrow, tweak+uint64(narrow))
	}
}

func sumStreamsNative(keys *[22]uint64, sums *Sums, seeds *Seeds, input *Block) {
	if useWide {
		sumStreamsWide(keys, &sums[0][0], &seeds[0][0], &input[0])
		return
	}
	var streams Seeds
	if useVAES {
		whitenVAES(keys, &streams[0][0], &seeds[0][0], &input[0], len(seeds))
	} else {
		whitenAESNI(keys, &streams[0][0], &seeds[0][0], &input[0], len(seeds))
	}
	sums.of(&streams)
}

func transposeNative(dst, src []Block) bool {
	if !cpu.X86.HasAVX2 {
		return false
	}
	stride := len(src) / 128
	for column := range stride {
		transposeTileAVX2(&dst[128*column][0], &src[column][0], Size*stride)
	}
	return true
}
