package paillier_test

import (
	"context"
	"errors"
	"math/big"
	"math/rand"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// textbook decrypts with math/big: m = L(c^λ mod N²)/λ mod N, for λ = 2pq.
func (f *fixture) textbook(c paillier.Ciphertext) *big.Int {
	lambda := new(big.Int).Mul(f.orders[0], f.orders[1])
	x := new(big.Int).Exp(new(big.Int).SetBytes(c), lambda.Lsh(lambda, 1), f.nn)
	return x.Div(x, f.n).Mul(x, lambda.ModInverse(lambda, f.n)).Mod(x, f.n)
}

func (f *fixture) expect(t *testing.T, cs []paillier.Ciphertext, want []*big.Int) {
	t.Helper()
	ms, err := f.key.Decrypt(cs)
	if err != nil || len(ms) != len(want) {
		t.Fatalf("Decrypt gave %d of %d plaintexts: %v", len(ms), len(want), err)
	}
	for i, m := range ms {
		want := new(big.Int).Mod(want[i], f.n)
		if !slices.Equal(mont.Nat(m), mont.FromInt(want, f.pk.Bits()/64)) || f.textbook(cs[i]).Cmp(want) != 0 {
			t.Fatalf("%d bits: ciphertext %d holds %x, and by the textbook %x; want %x", f.pk.Bits(), i, m, f.textbook(cs[i]), want)
		}
	}
}

// plaintexts returns the edges of the range, then random values, in as few
// limbs as hold them.
func (f *fixture) plaintexts(n int, seed int64) (ms []paillier.Plaintext, values []*big.Int) {
	rng, limit := rand.New(rand.NewSource(seed)), new(big.Int).Lsh(big.NewInt(1), uint(f.pk.PlaintextBits()))
	values = []*big.Int{{}, big.NewInt(1), new(big.Int).Sub(limit, big.NewInt(1)), f.primes[0], f.primes[1]}
	for len(values) < n {
		values = append(values, new(big.Int).Rand(rng, limit))
	}
	rng.Shuffle(n, func(i, j int) { values[i], values[j] = values[j], values[i] })
	for _, v := range values {
		ms = append(ms, paillier.Plaintext(mont.FromInt(v, (v.BitLen()+63)/64)))
	}
	return ms, values
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestOperations(t *testing.T) {
	for _, bits := range keySizes {
		f := load(t, bits)
		const n, shift = 9, 104
		xs, x := f.plaintexts(n, 1)
		ys, y := f.plaintexts(n, 2)
		cs := f.pk.Encrypt(xs)
		f.expect(t, cs, x)

		sums := make([]*big.Int, n)
		for i := range sums {
			sums[i] = new(big.Int).Add(x[i], y[i])
		}
		f.expect(t, must(f.pk.Blind(cs, ys)), sums)
		f.expect(t, must(f.pk.Add(cs, f.pk.Encrypt(ys))), sums)

		groups := [][]paillier.Ciphertext{cs[:3], nil, cs[:1], cs}
		packed := make([]*big.Int, len(groups))
		for i, group := range groups {
			packed[i] = new(big.Int)
			for j := range group {
				packed[i].Add(packed[i], new(big.Int).Lsh(x[j], uint(j*shift)))
			}
		}
		f.expect(t, must(f.pk.Pack(groups, shift)), packed)
		f.expect(t, f.pk.Encrypt(nil), nil)
	}
}

func TestMalformedInput(t *testing.T) {
	f := load(t, 1024)
	number := func(x *big.Int) paillier.Ciphertext { return x.FillBytes(make([]byte, f.pk.CiphertextSize())) }
	good, masks := []paillier.Ciphertext{f.fortyTwo, f.fortyTwo}, make([]paillier.Plaintext, 2)
	for name, c := range map[string]paillier.Ciphertext{
		"nil": nil, "short": f.fortyTwo[1:], "long": append([]byte{0}, f.fortyTwo...), "zero": number(new(big.Int)), "N²": number(f.nn),
	} {
		bad := []paillier.Ciphertext{f.fortyTwo, c}
		for operation, err := range map[string]error{
			"Blind":     second(f.pk.Blind(bad, masks)),
			"Add left":  second(f.pk.Add(bad, good)),
			"Add right": second(f.pk.Add(good, bad)),
			"Pack":      second(f.pk.Pack([][]paillier.Ciphertext{good, bad}, 1)),
			"Decrypt":   second(f.key.Decrypt(bad)),
		} {
			if !errors.Is(err, paillier.ErrCiphertext) {
				t.Errorf("%s of a ciphertext that is %s: %v", operation, name, err)
			}
		}
	}
	// These are in range, but outside the subgroup modulo one prime or both.
	for _, x := range []*big.Int{big.NewInt(2), f.n, new(big.Int).Add(f.primes[0], big.NewInt(1)), new(big.Int).Add(f.primes[1], big.NewInt(1))} {
		if _, err := f.key.Decrypt([]paillier.Ciphertext{number(x)}); !errors.Is(err, paillier.ErrCiphertext) {
			t.Errorf("Decrypt of %x: %v", x, err)
		}
	}
	for name, err := range map[string]error{
		"too few masks":   second(f.pk.Blind(good, masks[:1])),
		"a top bit":       second(f.pk.Blind(good[:1], []paillier.Plaintext{{15: 1 << 63}})),
		"a limb too many": second(f.pk.Blind(good[:1], []paillier.Plaintext{{16: 1}})),
		"unequal batches": second(f.pk.Add(good, good[:1])),
		"negative shift":  second(f.pk.Pack(nil, -1)),
		"huge shift":      second(f.pk.Pack(nil, 1024)),
	} {
		if err == nil {
			t.Errorf("no error for %s", name)
		}
	}
	defer func() {
		if recover() == nil {
			t.Error("encrypted a plaintext that is too long")
		}
	}()
	f.pk.Encrypt([]paillier.Plaintext{{15: 1 << 63}})
}

func second[T any](_ T, err error) error { return err }

// TestPrecompute drains the pool from several goroutines while it is being
// refilled. An encryption of zero is its randomiser, so none may repeat.
func TestPrecompute(t *testing.T) {
	f := load(t, 1024)
	ctx, cancel := context.WithCancel(t.Context())
	var filler, users sync.WaitGroup
	filler.Go(func() { f.pk.Precompute(ctx) })
	for deadline := time.Now().Add(time.Minute); f.pk.Pooled() < paillier.PoolSize; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the pool never filled")
		}
	}
	batches := make([][]paillier.Ciphertext, 4)
	for i := range batches {
		users.Go(func() { batches[i] = f.pk.Encrypt(make([]paillier.Plaintext, paillier.PoolSize/2)) })
	}
	users.Wait()
	cancel()
	filler.Wait()

	seen := map[string]bool{}
	for _, c := range slices.Concat(batches...) {
		if seen[string(c)] {
			t.Fatal("a randomiser was used twice")
		}
		seen[string(c)] = true
	}
	f.expect(t, batches[0][:2], []*big.Int{{}, {}})
	if f.pk.Encrypt(make([]paillier.Plaintext, paillier.PoolSize)); f.pk.Pooled() > paillier.PoolSize/2 {
		t.Error("Encrypt does not draw on the pool")
	}
}

func FuzzDecrypt(f *testing.F) {
	stored := load(f, 1024)
	f.Add([]byte(stored.fortyTwo))
	f.Fuzz(func(t *testing.T, c []byte) {
		if _, err := stored.key.Decrypt([]paillier.Ciphertext{c}); err == nil {
			stored.expect(t, []paillier.Ciphertext{c}, []*big.Int{stored.textbook(c)})
		} else if !errors.Is(err, paillier.ErrCiphertext) {
			t.Error(err)
		}
	})
}

func BenchmarkBatchOf16(b *testing.B) {
	f := load(b, 2048)
	ms, _ := f.plaintexts(16, 1)
	cs := f.pk.Encrypt(ms)
	for name, operation := range map[string]func(){
		"Encrypt": func() { f.pk.Encrypt(ms) },
		"Blind":   func() { must(f.pk.Blind(cs, ms)) },
		"Decrypt": func() { must(f.key.Decrypt(cs)) },
		"Pack":    func() { must(f.pk.Pack([][]paillier.Ciphertext{cs[:8], cs[8:]}, 104)) },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				operation()
			}
		})
	}
}
