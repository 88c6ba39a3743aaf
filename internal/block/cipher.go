package block

import (
	"crypto/aes"
	"crypto/cipher"
)

// A Cipher is AES-128 under one key, π. It is safe for concurrent use.
type Cipher struct{ aes cipher.Block }

// NewCipher expands a key.
func NewCipher(key Block) *Cipher {
	c, err := aes.NewCipher(Bytes([]Block{key}))
	if err != nil {
		panic(err) // only a key of another length fails
	}
	return &Cipher{c}
}

// Stream sets dst[i] = π(Block{counter+i, 0}).
func (c *Cipher) Stream(dst []Block, counter uint64) {
	for i := range dst {
		dst[i] = Block{counter + uint64(i), 0}
		b := Bytes(dst[i : i+1])
		c.aes.Encrypt(b, b)
	}
}

// Hash sets dst[i] = π(π(x) ⊕ Block{tweak+i, 0}) ⊕ π(x) for x = src[i].
func (c *Cipher) Hash(dst, src []Block, tweak uint64) {
	for i := range src {
		dst[i] = src[i]
		b := Bytes(dst[i : i+1])
		c.aes.Encrypt(b, b)
		y := dst[i]
		dst[i][0] ^= tweak + uint64(i)
		c.aes.Encrypt(b, b)
		dst[i][0] ^= y[0]
		dst[i][1] ^= y[1]
	}
}
