package seal

import (
	"github.com/pgslrq/pgslrq/internal/crypto/gcm"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// BlockOverhead is the bytes at the end of an oblivious table's block that are its seal.
const BlockOverhead = gcm.TagSize

// A BlockSealer seals each block of an object to its number.
type BlockSealer struct{ s Sealer }

// BlockSealer returns the sealer of one of a table's objects.
func (k *Key) BlockSealer(table, object layout.ID) BlockSealer {
	return BlockSealer{k.Sealer("blocks", table, object)}
}

// Seal appends a block to dst.
func (b BlockSealer) Seal(dst []byte, number int, plaintext []byte) []byte {
	return b.s.Seal(dst, number, plaintext, nil)
}

// Open unseals, in place, blocks of one size from the given number on. Its error does
// not say which is broken, as that may be what was sought.
func (b BlockSealer) Open(first int, blocks []byte, size int) error {
	if !b.s.aead.OpenAll(first, blocks, size) {
		return corrupt("the seal on a block of object %x is broken", b.s.object)
	}
	return nil
}

// Salt returns the secret salt of the tie-breakers of the index that an object holds.
func (k *Key) Salt(table, object layout.ID) [16]byte {
	return [16]byte(k.derive(ForTies, table, object))
}
