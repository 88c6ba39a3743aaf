//go:build !purego

package block

import "testing"

// TestNarrowerKernels runs the code that a processor with less would choose.
func TestNarrowerKernels(t *testing.T) {
	defer func(wide, vaes bool) { useWide, useVAES = wide, vaes }(useWide, useVAES)
	for _, feature := range []*bool{&useWide, &useVAES} {
		*feature = false
		TestCipher(t)
		TestSumStreams(t)
	}
}
