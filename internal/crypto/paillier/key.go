// Package paillier is the public half of Paillier's cryptosystem in its
// subgroup form (his scheme 3, as tuned by Ma, Han and Lei):
//
//	E(m) = (1 + mN) · (h^N)^r mod N²
//
// where h generates a small subgroup of hidden order, so that r is short and
// (h^N)^r comes from a fixed-base table. Whatever handles the secret key is in
// the subpackage secret.
//
// Operations take batches, spread them over all cores, and are safe for
// concurrent use. Encryption indexes its table by r, so it is not constant
// time against an observer of the processor's cache.
package paillier

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

// A Plaintext is an integer below 2^PlaintextBits in little-endian limbs. It
// may have fewer limbs than the modulus.
type Plaintext []uint64

// A Ciphertext is an integer in [1, N²), big-endian, in CiphertextSize bytes.
type Ciphertext []byte

// ErrCiphertext is wrapped by every error about a malformed ciphertext.
var ErrCiphertext = errors.New("paillier: malformed ciphertext")

const (
	publicKeyVersion = 1
	publicKeyHeader  = 3 // the version, then the size in bits

	// hidingBits is how much longer r is than the order of h, so that a
	// randomiser is uniform in the subgroup even to the key's holder.
	hidingBits = 64
)

// SubgroupBits returns the size of each of the two secret primes p and q in
// the order of h, or an error if no key has a modulus of the given size.
func SubgroupBits(bits int) (int, error) {
	switch bits {
	case 1024:
		return 160, nil
	case 2048:
		return 224, nil
	case 3072, 4096:
		return 256, nil
	}
	return 0, fmt.Errorf("paillier: a key has 1024, 2048, 3072 or 4096 bits, not %d", bits)
}

// A PublicKey encrypts, and computes on ciphertexts.
type PublicKey struct {
	n, h  *big.Int
	rBits int
	id    [16]byte

	squared []byte // N², as long as a ciphertext

	ring        func() *mont.Ring
	randomisers func() *mont.FixedBase // powers of h^N
	pool        chan mont.Nat          // randomisers made ahead; each leaves it once
	drawn       chan struct{}          // wakes Precompute
}

// NewPublicKey returns the key with modulus n and subgroup generator h.
func NewPublicKey(n, h *big.Int) (*PublicKey, error) {
	subgroup, err := SubgroupBits(n.BitLen())
	if err != nil {
		return nil, err
	}
	if n.Sign() < 0 || n.Bit(0) == 0 {
		return nil, errors.New("paillier: the public key's modulus is not a positive odd number")
	}
	one := big.NewInt(1)
	if h.Cmp(one) <= 0 || h.Cmp(new(big.Int).Sub(n, one)) >= 0 || new(big.Int).GCD(nil, nil, h, n).Cmp(one) != 0 {
		return nil, errors.New("paillier: the public key's generator is not a usable unit")
	}
	pk := &PublicKey{n: new(big.Int).Set(n), h: new(big.Int).Set(h), rBits: 2*subgroup + hidingBits}
	sum := sha256.Sum256(append([]byte("pgslrq paillier key id v1"), pk.Marshal()...))
	copy(pk.id[:], sum[:])
	pk.squared = new(big.Int).Mul(n, n).FillBytes(make([]byte, pk.CiphertextSize()))
	pk.ring = sync.OnceValue(func() *mont.Ring { return mont.NewRing(pk.n) })
	pk.randomisers = sync.OnceValue(pk.newRandomisers)
	pk.pool, pk.drawn = make(chan mont.Nat, poolSize), make(chan struct{}, 1)
	return intern(pk), nil
}

// recentKeys holds the last few keys, newest last, so that equal keys share
// their tables: 8 MB and 40 ms of work at 2048 bits.
var recentKeys struct {
	sync.Mutex
	keys []*PublicKey
}

const maxRecentKeys = 4

func intern(pk *PublicKey) *PublicKey {
	recentKeys.Lock()
	defer recentKeys.Unlock()
	for _, k := range recentKeys.keys {
		if k.n.Cmp(pk.n) == 0 && k.h.Cmp(pk.h) == 0 {
			return k
		}
	}
	if len(recentKeys.keys) == maxRecentKeys {
		recentKeys.keys = slices.Delete(recentKeys.keys, 0, 1)
	}
	recentKeys.keys = append(recentKeys.keys, pk)
	return pk
}

// ParsePublicKey reads what Marshal wrote.
func ParsePublicKey(b []byte) (*PublicKey, error) {
	if len(b) < publicKeyHeader {
		return nil, errors.New("paillier: the public key is cut short")
	}
	if b[0] != publicKeyVersion {
		return nil, fmt.Errorf("paillier: the public key has format version %d; this build reads %d", b[0], publicKeyVersion)
	}
	bits, body := int(binary.BigEndian.Uint16(b[1:])), b[publicKeyHeader:]
	if _, err := SubgroupBits(bits); err != nil {
		return nil, err
	}
	if len(body) != bits/4 || body[0]&0x80 == 0 {
		return nil, fmt.Errorf("paillier: the public key does not have the %d bits that it states", bits)
	}
	return NewPublicKey(new(big.Int).SetBytes(body[:bits/8]), new(big.Int).SetBytes(body[bits/8:]))
}

// Marshal returns a version byte, the size in bits, N and h, all big-endian.
func (pk *PublicKey) Marshal() []byte {
	size := pk.Bits() / 8
	b := make([]byte, publicKeyHeader+2*size)
	b[0] = publicKeyVersion
	binary.BigEndian.PutUint16(b[1:], uint16(pk.Bits()))
	pk.n.FillBytes(b[publicKeyHeader:][:size])
	pk.h.FillBytes(b[publicKeyHeader+size:])
	return b
}

// ID returns the key's fingerprint.
func (pk *PublicKey) ID() [16]byte { return pk.id }

// Bits returns the exact size of N.
func (pk *PublicKey) Bits() int { return pk.n.BitLen() }

// PlaintextBits returns the size of the largest plaintext.
func (pk *PublicKey) PlaintextBits() int { return pk.Bits() - 1 }

// CiphertextSize returns the length of every ciphertext in bytes.
func (pk *PublicKey) CiphertextSize() int { return pk.Bits() / 4 }
