// Package table is the data owner's side of a stored table: it builds, seals,
// reads, updates and verifies versions. It reaches the DSP through a Store, and
// knows nothing of transactions.
package table

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/crypto/gcm"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

var (
	// ErrWrongKey says that the keyring lacks the key of a record.
	ErrWrongKey = errors.New("wrong or missing key")
	// ErrRowGone says that a row to delete is not in the version.
	ErrRowGone = errors.New("a row was changed or deleted by another transaction")
	// ErrTooLarge says that the index would not fit its format.
	ErrTooLarge = errors.New("the index would be too deep, or a leaf too large")
)

// A Duplicate is the error for a row whose key a unique index has already.
type Duplicate struct {
	Index string
	Row   Row
}

func (d *Duplicate) Error() string { return fmt.Sprintf("index %q has a key twice", d.Index) }

// A Source is the DSP, as the owner reads it.
type Source interface {
	// Get returns the payloads of parts.
	Get(ctx context.Context, refs []layout.Ref) ([][]byte, error)
}

// A Store is the DSP, as the owner writes to it.
type Store interface {
	Source
	// Stage writes parts ahead of their commit.
	Stage(ctx context.Context, parts []layout.Part) error
}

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

// A purpose separates the keys of the kinds of sealed record.
type purpose string

const (
	forCatalog1 purpose = "catalog" // of format 1
	forCatalog  purpose = "chained catalog"
	forHead     purpose = "head"
	forPage     purpose = "page"
	forTies     purpose = "ties"
	forManifest purpose = "manifest"
	forRanks    purpose = "ranks"
	forNode     purpose = "node"
	forHeader   purpose = "leaf header"
	forCells    purpose = "cells"

	tagSize = 16
)

// A sealer is AES-256-GCM under a key of one purpose, table and object. An object
// is written once, under a fresh random ID, so its nonces can be slot numbers.
type sealer struct {
	aead    *gcm.Key
	purpose purpose
	object  layout.ID
}

func (k *Key) derive(p purpose, table, object layout.ID) []byte {
	mac := hmac.New(sha256.New, k.Master[:])
	mac.Write(table[:])
	mac.Write(object[:])
	mac.Write([]byte("pgslrq/v1/" + p))
	return mac.Sum(nil)
}

func (k *Key) sealer(p purpose, table, object layout.ID) sealer {
	return sealer{gcm.NewKey([32]byte(k.derive(p, table, object))), p, object}
}

// seal appends the sealed plaintext to dst. The seal also covers bound.
func (s sealer) seal(dst []byte, slot int, plaintext, bound []byte) []byte {
	return s.aead.Seal(dst, gcm.Nonce(slot), plaintext, bound)
}

// open unseals in place.
func (s sealer) open(slot int, sealed, bound []byte) ([]byte, error) {
	plaintext, err := s.aead.Open(sealed[:0], gcm.Nonce(slot), sealed, bound)
	if err != nil {
		return nil, corrupt("the seal on the %s of object %x is broken", s.purpose, s.object)
	}
	return plaintext, nil
}

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", layout.ErrCorrupt, fmt.Sprintf(format, args...))
}
