package mont

import (
	"log/slog"
	"math/big"
	"math/rand/v2"
	"slices"
	"sync"
)

// minVectorBatch is the fewest values worth a vector's time: on Zen 5, eight
// lanes cost about one and a half scalar values.
const minVectorBatch = 2

// trustedVector returns the vector primitives if the processor has them and
// they pass the self-check, or else nil.
var trustedVector = sync.OnceValue(func() *vectorOps {
	ops := nativeVector()
	if ops != nil && !agreesWithScalar(ops) {
		slog.Warn("the AVX-512 IFMA kernel failed its self-check; using the scalar kernel")
		return nil
	}
	return ops
})

// Kernel names the code that this process runs on large batches.
func Kernel() string {
	switch {
	case trustedVector() != nil:
		return "AVX-512 IFMA"
	case useADX:
		return "MULX/ADX"
	}
	return "pure Go"
}

// agreesWithScalar runs every vector primitive in every lane, with one strip
// and with several.
func agreesWithScalar(ops *vectorOps) bool {
	rng := rand.New(rand.NewPCG(1, 2)) // test values, not secrets
	random := func(limbs int) Nat {
		x := make(Nat, limbs)
		for i := range x {
			x[i] = rng.Uint64()
		}
		return x
	}
	for _, limbs := range []int{8, 16, 32} {
		m := random(limbs)
		m[0] |= 1
		m[limbs-1] |= 1 << 63
		modulus := new(big.Int).SetBytes(m.Bytes())
		allOnes := slices.Repeat(Nat{^uint64(0)}, 2*limbs)
		groups := [][]Nat{{allOnes, allOnes}}
		for len(groups) < vectorLanes {
			groups = append(groups, []Nat{random(2 * limbs), random(2 * limbs)})
		}
		if !slices.EqualFunc(newRing(modulus, ops).Horner(groups, 2), newRing(modulus, nil).Horner(groups, 2), slices.Equal) {
			return false
		}
	}
	return true
}
