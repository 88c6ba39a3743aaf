// Package gcm opens runs of AES-256-GCM records of one size, whose nonces count up.
//
// The standard library takes about 150 ns for a record of a hundred bytes, most of it
// waiting on one chain of instructions. Where the processor has VAES and VPCLMULQDQ, a
// kernel works on eight records side by side. It computes the same function, and nothing
// is ever sealed with it.
package gcm

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
)

// TagSize is the bytes at the end of each record that are its tag.
const TagSize = 16

// A Key is an AEAD that can also open many records at once. It is safe for concurrent use.
type Key struct {
	cipher.AEAD
	block cipher.Block
	key   [32]byte
}

// NewKey expands a key.
func NewKey(key [32]byte) *Key {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // the key has 32 bytes
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // AES has GCM's block size
	}
	return &Key{aead, block, key}
}

// Nonce returns the nonce of the record with a number.
func Nonce(number int) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(number))
}

// OpenAll decrypts, in place, records of one size that have no additional data and are
// numbered from first on. If it reports false, a tag was wrong, and it has zeroed them all.
func (k *Key) OpenAll(first int, records []byte, size int) bool {
	done, ok := k.openNative(first, records, size)
	nonce := Nonce(0)
	for i := done; ok && i*size < len(records); i++ {
		record := records[i*size : (i+1)*size : len(records)]
		binary.BigEndian.PutUint64(nonce[4:], uint64(first+i))
		_, err := k.Open(record[:0], nonce, record, nil)
		ok = err == nil
	}
	if !ok {
		clear(records)
	}
	return ok
}
