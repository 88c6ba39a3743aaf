package slrq

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

const (
	keysMagic   = "pgslrq keys\n"
	keysVersion = 1
)

// Keys are the trusted side's secrets: a master key, from which the keys of rows
// and metadata derive, and the Paillier public key. With them and the DSP's store,
// every table can be recovered; without them, none.
type Keys struct {
	ring seal.Keyring
}

// GenerateKeys makes keys with a Paillier modulus of 2048, 3072 or 4096 bits; 0
// means 2048. The second result is the Paillier secret key: give it to the DAP,
// and to no one else.
func GenerateKeys(bits int) (keys *Keys, dapKey []byte, err error) {
	switch bits {
	case 0:
		return generateKeys(2048)
	case 2048, 3072, 4096:
		return generateKeys(bits)
	}
	return nil, nil, fmt.Errorf("%w: a key has 2048, 3072 or 4096 bits, not %d", ErrInvalid, bits)
}

// GenerateInsecureKeys is [GenerateKeys] at 1024 bits, the paper's default. Such
// a key is too short to protect anything; it is for tests and comparisons.
func GenerateInsecureKeys() (keys *Keys, dapKey []byte, err error) { return generateKeys(1024) }

func generateKeys(bits int) (*Keys, []byte, error) {
	sk, err := secret.Generate(bits)
	if err != nil {
		return nil, nil, err
	}
	key := &table.Key{Public: sk.Public()}
	rand.Read(key.Master[:])
	return &Keys{seal.Keyring{key}}, sk.Marshal(), nil
}

// Marshal returns the keys, unprotected, in a form that every later release reads.
func (k *Keys) Marshal() []byte {
	w := codec.Writer(keysMagic)
	w.Byte(keysVersion)
	w.Int(len(k.ring))
	for _, key := range k.ring {
		w.Raw(key.Master[:])
		w.Bytes(key.Public.Marshal())
	}
	// A damaged master key would otherwise look like a damaged store.
	w.Int64(int64(crc32.ChecksumIEEE(w)))
	return w
}

// ParseKeys reads what [Keys.Marshal] wrote.
func ParseKeys(data []byte) (*Keys, error) {
	r := codec.NewReader(data)
	if string(r.Raw(len(keysMagic))) != keysMagic {
		return nil, fmt.Errorf("%w: these are not a proxy's keys", ErrWrongKey)
	}
	if version := r.Byte(); version > keysVersion {
		return nil, fmt.Errorf("%w: the keys have format version %d; upgrade pgslrq", ErrWrongKey, version)
	}
	k := &Keys{}
	for n := r.Int(); n > 0 && r.OK(); n-- {
		key := &table.Key{}
		copy(key.Master[:], r.Raw(len(key.Master)))
		var err error
		key.Public, err = paillier.ParsePublicKey(r.Bytes())
		r.Require(err == nil)
		k.ring = append(k.ring, key)
	}
	sum := r.Int64()
	if len(r.Rest()) > 0 || !r.OK() || len(k.ring) == 0 || sum != int64(crc32.ChecksumIEEE(data[:len(data)-8])) {
		return nil, fmt.Errorf("%w: the keys are damaged", ErrWrongKey)
	}
	return k, nil
}

// ID returns the fingerprint of the current key. It is no secret.
func (k *Keys) ID() string { return keyID(k.ring[0].Public) }

func keyID(key *paillier.PublicKey) string {
	id := key.ID()
	return hex.EncodeToString(id[:])
}

// Bits returns the size of the current key's modulus.
func (k *Keys) Bits() int { return k.ring[0].Public.Bits() }

// Replacing returns keys for a rotation: they build tables under k's current key,
// and also read all that old reads. See [Client.Rotate].
func (k *Keys) Replacing(old *Keys) *Keys {
	ring := slices.Clone(k.ring)
	for _, key := range old.ring {
		if _, err := ring.Find(key.Public.ID()); err != nil {
			ring = append(ring, key)
		}
	}
	return &Keys{ring}
}

// Current returns k without the keys that it replaces.
func (k *Keys) Current() *Keys { return &Keys{k.ring[:1:1]} }
