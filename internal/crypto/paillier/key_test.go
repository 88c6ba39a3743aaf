package paillier_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/big"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
)

var keySizes = []int{1024, 2048, 3072, 4096}

// A fixture is a stored key, with its numbers read apart from the code under test.
type fixture struct {
	key            *secret.Key
	pk             *paillier.PublicKey
	secret, public []byte
	fortyTwo       paillier.Ciphertext
	n, nn, h       *big.Int
	primes, orders [2]*big.Int // P and Q; p and q
}

func load(t testing.TB, bits int) *fixture {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("testdata/v1-%d.txt", bits))
	if err != nil {
		t.Fatal(err)
	}
	var lines [3][]byte
	for i := range lines {
		if lines[i], err = hex.DecodeString(strings.Split(string(text), "\n")[i+1]); err != nil {
			t.Fatal(err)
		}
	}
	f := newFixture(t, lines[0], lines[1])
	f.fortyTwo = lines[2]
	return f
}

func newFixture(t testing.TB, secretKey, publicKey []byte) *fixture {
	t.Helper()
	f := &fixture{secret: secretKey, public: publicKey}
	var err error
	if f.key, err = secret.Parse(secretKey); err != nil {
		t.Fatal(err)
	}
	if f.pk, err = paillier.ParsePublicKey(publicKey); err != nil {
		t.Fatal(err)
	}
	size := f.pk.Bits() / 8
	f.n, f.h = new(big.Int).SetBytes(publicKey[3:][:size]), new(big.Int).SetBytes(publicKey[3+size:])
	f.nn = new(big.Int).Mul(f.n, f.n)
	factors := secretKey[3 : len(secretKey)-size]
	for i := range 2 {
		factor := factors[i*len(factors)/2:][:len(factors)/2]
		f.primes[i], f.orders[i] = new(big.Int).SetBytes(factor[:size/2]), new(big.Int).SetBytes(factor[size/2:])
	}
	return f
}

func TestFormatVersion1(t *testing.T) {
	for _, bits := range keySizes {
		f := load(t, bits)
		if !bytes.Equal(f.key.Marshal(), f.secret) || !bytes.Equal(f.key.Public().Marshal(), f.public) {
			t.Errorf("%d bits: a key does not marshal as it was stored", bits)
		}
		if f.pk.Bits() != bits || f.pk.PlaintextBits() != bits-1 || f.pk.CiphertextSize() != len(f.fortyTwo) {
			t.Errorf("%d bits: wrong sizes", bits)
		}
		f.expect(t, []paillier.Ciphertext{f.fortyTwo}, []*big.Int{big.NewInt(42)})
	}
	if id := load(t, 1024).pk.ID(); hex.EncodeToString(id[:]) != "ddafdfb00b7d55fe268d89d0dc0202fe" {
		t.Errorf("the fingerprint changed to %x", id)
	}
}

func TestGenerate(t *testing.T) {
	for _, bits := range []int{1024, 1024, 1024, 2048} {
		key, err := secret.Generate(bits)
		if err != nil {
			t.Fatal(err)
		}
		f := newFixture(t, key.Marshal(), key.Public().Marshal())
		if f.n.BitLen() != bits || new(big.Int).Mul(f.primes[0], f.primes[1]).Cmp(f.n) != 0 {
			t.Fatalf("N is not a product PQ of %d bits", bits)
		}
		one := big.NewInt(1)
		if gcd := new(big.Int).GCD(nil, nil, new(big.Int).Sub(f.primes[0], one), new(big.Int).Sub(f.primes[1], one)); gcd.Cmp(big.NewInt(2)) != 0 {
			t.Errorf("gcd(P-1, Q-1) = %v", gcd)
		}
		for i, prime := range f.primes {
			// The order of h modulo P is 2p: h^p is -1, and h is not.
			minusOne := new(big.Int).Sub(prime, one)
			if prime.Bit(1) != 1 || new(big.Int).Exp(f.h, f.orders[i], prime).Cmp(minusOne) != 0 || new(big.Int).Mod(f.h, prime).Cmp(minusOne) == 0 {
				t.Error("h does not have order 2p")
			}
		}
	}
	for _, bits := range []int{-1, 0, 512, 2047, 8192} {
		if _, err := secret.Generate(bits); err == nil {
			t.Errorf("made a key of %d bits", bits)
		}
	}
}

func TestDamagedKeys(t *testing.T) {
	f := load(t, 1024)
	for i := range f.secret {
		damaged := slices.Clone(f.secret)
		damaged[i] ^= 0x10
		if _, err := secret.Parse(damaged); err == nil {
			t.Errorf("parsed a secret key with byte %d changed", i)
		}
		if _, err := secret.Parse(f.secret[:i]); err == nil {
			t.Errorf("parsed %d bytes of a secret key", i)
		}
	}
	const h = 3 + 128
	for name, damage := range map[string]func(b []byte) []byte{
		"version":   func(b []byte) []byte { b[0] = 2; return b },
		"size":      func(b []byte) []byte { b[1] = 8; return b },
		"short":     func(b []byte) []byte { return b[:len(b)-1] },
		"long":      func(b []byte) []byte { return append(b, 0) },
		"empty":     func([]byte) []byte { return nil },
		"small N":   func(b []byte) []byte { b[3] = 0x7f; return b },
		"even N":    func(b []byte) []byte { b[h-1] &^= 1; return b },
		"h = 1":     func(b []byte) []byte { big.NewInt(1).FillBytes(b[h:]); return b },
		"h = N":     func(b []byte) []byte { f.n.FillBytes(b[h:]); return b },
		"h = N - 1": func(b []byte) []byte { f.n.FillBytes(b[h:])[127]--; return b },
		"h = P":     func(b []byte) []byte { f.primes[0].FillBytes(b[h:]); return b },
	} {
		if _, err := paillier.ParsePublicKey(damage(slices.Clone(f.public))); err == nil {
			t.Errorf("parsed a public key with the damage %q", name)
		}
	}
}

func TestSecretKeyDoesNotPrint(t *testing.T) {
	f := load(t, 1024)
	for _, verb := range []string{"%v", "%+v", "%#v", "%x"} {
		if got, want := fmt.Sprintf(verb, f.key), fmt.Sprintf("paillier secret key %x", f.pk.ID()); got != want {
			t.Errorf("%s prints %s", verb, got)
		}
	}
}

func FuzzParseKeys(f *testing.F) {
	stored := load(f, 1024)
	f.Add(stored.public)
	f.Add(stored.secret)
	f.Fuzz(func(t *testing.T, b []byte) {
		if pk, err := paillier.ParsePublicKey(b); err == nil && !bytes.Equal(pk.Marshal(), b) {
			t.Error("a public key has two encodings")
		}
		if key, err := secret.Parse(b); err == nil && !bytes.Equal(key.Marshal(), b) {
			t.Error("a secret key has two encodings")
		}
	})
}

func BenchmarkGenerate(b *testing.B) {
	for b.Loop() {
		if _, err := secret.Generate(2048); err != nil {
			b.Fatal(err)
		}
	}
}
