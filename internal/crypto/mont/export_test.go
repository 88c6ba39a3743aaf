package mont

import "testing"

// EachKernel runs a test once for each kernel that this processor can run or
// interpret. Rings made during the test use that kernel. An interpreted kernel
// is slow.
func EachKernel(t *testing.T, test func(t *testing.T, slow bool)) {
	hasADX, trusted := useADX, trustedVector
	run := func(name string, adx bool, ops *vectorOps, slow bool) {
		useADX, trustedVector = adx, func() *vectorOps { return ops }
		defer func() { useADX, trustedVector = hasADX, trusted }()
		t.Run(name, func(t *testing.T) { test(t, slow) })
	}
	run("Go", false, nil, false)
	if hasADX {
		run("ADX", true, nil, false)
	}
	run("IFMA-interpreted", hasADX, interpret(vectorSource()), true)
	if ops := nativeVector(); ops != nil {
		run("IFMA", hasADX, ops, false)
	}
}
