//go:build !amd64 || purego

package xor

func addNative(_, _, _, _ []byte) int { return 0 }
