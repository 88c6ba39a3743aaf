package block

import (
	"crypto/aes"
	"crypto/cipher"
)

// A Cipher is AES-128 under one key, π. It is safe for concurrent use.
type Cipher struct {
	roundKeys [22]uint64   // for the assembly
	portable  cipher.Block // nil where the assembly runs
}

// NewCipher expands a key.
func NewCipher(key Block) *Cipher {
	if c := newNativeCipher(key); c != nil {
		return c
	}
	return newPortableCipher(key)
}

func newPortableCipher(key Block) *Cipher {
	c, err := aes.NewCipher(Bytes([]Block{key}))
	if err != nil {
		panic(err) // only a key of another length fails
	}
	return &Cipher{portable: c}
}

// Stream sets dst[i] = π(Block{counter+i, 0}).
func (c *Cipher) Stream(dst []Block, counter uint64) {
	if c.portable == nil {
		streamNative(&c.roundKeys, dst, counter)
		return
	}
	for i := range dst {
		dst[i] = Block{counter + uint64(i), 0}
		b := Bytes(dst[i : i+1])
		c.portable.Encrypt(b, b)
	}
}

// Hash sets dst[i] = π(π(x) ⊕ Block{tweak+i, 0}) ⊕ π(x) for x = src[i]: the
// tweakable correlation-robust hash TMMO of Guo, Katz, Wang and Yu. dst may be
// src, but may not overlap it otherwise.
func (c *Cipher) Hash(dst, src []Block, tweak uint64) {
	if len(dst) < len(src) {
		panic("block: Hash's output is shorter than its input")
	}
	if c.portable == nil {
		hashNative(&c.roundKeys, dst, src, tweak)
		return
	}
	for i := range src {
		dst[i] = src[i]
		b := Bytes(dst[i : i+1])
		c.portable.Encrypt(b, b)
		y := dst[i]
		dst[i][0] ^= tweak + uint64(i)
		c.portable.Encrypt(b, b)
		dst[i][0] ^= y[0]
		dst[i][1] ^= y[1]
	}
}
