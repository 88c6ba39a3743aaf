// Package seal holds the owner's keys, and seals what it stores under keys derived
// from the master key. Neither cloud imports it.
package seal

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/crypto/gcm"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// ErrWrongKey says that the keyring lacks the key of a record.
var ErrWrongKey = errors.New("wrong or missing key")

// A Key is one generation of the owner's keys. It is known by its public key's ID.
type Key struct {
	Master [32]byte
	Public *paillier.PublicKey
}

// A Keyring has the key to write with, then older ones that are only read.
type Keyring []*Key

// Find returns the key with the given ID.
func (ring Keyring) Find(id [16]byte) (*Key, error) {
	for _, k := range ring {
		if k.Public.ID() == id {
			return k, nil
		}
	}
	return nil, fmt.Errorf("%w: the data is under key %x, and this keyring's is %x", ErrWrongKey, id, ring[0].Public.ID())
}

// A Purpose separates the keys of the kinds of sealed record.
type Purpose string

// The purposes.
const (
	ForCatalog1   Purpose = "catalog"         // of format 1
	ForCatalog2   Purpose = "chained catalog" // of format 2
	ForCatalog    Purpose = "catalog 3"
	ForStatistics Purpose = "statistics"
	ForHead       Purpose = "head"
	ForPage       Purpose = "page"
	ForTies       Purpose = "ties"
	ForManifest   Purpose = "manifest"
	ForRanks      Purpose = "ranks"
	ForNode       Purpose = "node"
	ForHeader     Purpose = "leaf header"
	ForCells      Purpose = "cells"
)

// A Sealer is AES-256-GCM under a key of one purpose, table and object. An object
// is written once, under a fresh random ID, so its nonces can be slot numbers.
type Sealer struct {
	aead    *gcm.Key
	purpose Purpose
	object  layout.ID
}

func (k *Key) derive(p Purpose, table, object layout.ID) []byte {
	mac := hmac.New(sha256.New, k.Master[:])
	mac.Write(table[:])
	mac.Write(object[:])
	mac.Write([]byte("pgslrq/v1/" + p))
	return mac.Sum(nil)
}

// Sealer returns the sealer of an object.
func (k *Key) Sealer(p Purpose, table, object layout.ID) Sealer {
	return Sealer{gcm.NewKey([32]byte(k.derive(p, table, object))), p, object}
}

// Seal appends the sealed plaintext to dst. The seal also covers bound.
func (s Sealer) Seal(dst []byte, slot int, plaintext, bound []byte) []byte {
	return s.aead.Seal(dst, gcm.Nonce(slot), plaintext, bound)
}

// Open unseals in place.
func (s Sealer) Open(slot int, sealed, bound []byte) ([]byte, error) {
	plaintext, err := s.aead.Open(sealed[:0], gcm.Nonce(slot), sealed, bound)
	if err != nil {
		return nil, corrupt("the seal on the %s of object %x is broken", s.purpose, s.object)
	}
	return plaintext, nil
}

// SealCells seals, in place, cells of one size from the given slot on. Each ends in
// room for its tag.
func (s Sealer) SealCells(slot int, cells []byte, size int) {
	nonce := gcm.Nonce(slot)
	for ; len(cells) > 0; slot, cells = slot+1, cells[size:] {
		binary.BigEndian.PutUint64(nonce[4:], uint64(slot))
		s.aead.Seal(cells[:0], nonce, cells[:size-gcm.TagSize], nil)
	}
}

// OpenCells unseals, in place, cells of one size from the given slot on.
func (s Sealer) OpenCells(slot int, cells []byte, size int) error {
	if !s.aead.OpenAll(slot, cells, size) {
		return corrupt("a row's seal is broken, in leaf %x", s.object)
	}
	return nil
}

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", layout.ErrCorrupt, fmt.Sprintf(format, args...))
}
