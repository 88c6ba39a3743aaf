//go:build !purego

package xor

import "golang.org/x/sys/cpu"

// turn is the bytes that the kernels take at once.
const turn = 256

// addNative adds as many bytes as a kernel can take, and returns their count.
func addNative(to, also, from, next []byte) int {
	n := len(from) / turn * turn
	switch {
	case !cpu.X86.HasAVX2 || n == 0:
		return 0
	case also == nil:
		addAVX2(&to[0], &from[0], &next[0], n)
	default:
		addTwiceAVX2(&to[0], &also[0], &from[0], &next[0], n)
	}
	return n
}
