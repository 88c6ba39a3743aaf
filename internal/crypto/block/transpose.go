package block

// Transpose reads src as 128 rows of n bits, where n = len(src) = len(dst) is a
// multiple of 128, and sets bit r of dst[j] to bit j of row r. Row r starts at
// src[r*n/128]; its bit j is bit j%64 of word j/64%2 of its block j/128. The
// slices must not overlap.
func Transpose(dst, src []Block) {
	if len(dst) != len(src) || len(src)%128 != 0 {
		panic("block: Transpose needs equal lengths that are a multiple of 128")
	}
	if !transposeNative(dst, src) {
		transposeGeneric(dst, src)
	}
}

func transposeGeneric(dst, src []Block) {
	stride := len(src) / 128
	for column := range stride {
		tile := (*[128]Block)(dst[128*column:])
		for r := range 64 {
			top, bottom := src[r*stride+column], src[(r+64)*stride+column]
			tile[r], tile[r+64] = Block{top[0], bottom[0]}, Block{top[1], bottom[1]}
		}
		// Eklundh: swap the off-diagonal quarters of ever smaller squares.
		mask := uint64(1<<32 - 1)
		for w := 32; w > 0; w, mask = w/2, mask^mask<<(w/2) {
			for r := 0; r < 128; r = (r + w + 1) &^ w {
				a, b := &tile[r], &tile[(r+w)&127]
				t0, t1 := (a[0]>>w^b[0])&mask, (a[1]>>w^b[1])&mask
				a[0], a[1], b[0], b[1] = a[0]^t0<<w, a[1]^t1<<w, b[0]^t0, b[1]^t1
			}
		}
	}
}
