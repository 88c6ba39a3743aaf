// Package xor adds blocks into sums, as fast as memory gives them. While it adds one block
// it has the next one fetched, which the processor would not do across a page's edge.
package xor

import "crypto/subtle"

// Add sets to ^= from. They have one length, and do not overlap. next is the block that
// will be added after this one, or any other that is not empty.
func Add(to, from, next []byte) {
	done := addNative(to[:len(from)], nil, from, next)
	subtle.XORBytes(to[done:], to[done:], from[done:])
}

// AddTwice is Add into two sums.
func AddTwice(to, also, from, next []byte) {
	done := addNative(to[:len(from)], also[:len(from)], from, next)
	subtle.XORBytes(to[done:], to[done:], from[done:])
	subtle.XORBytes(also[done:], also[done:], from[done:])
}
