package mont

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
)

// The sizes of N, and of P and Q, for every key size.
var sizes = []int{512, 1024, 1536, 2048, 3072, 4096}

var bigOne = big.NewInt(1)

func (x Nat) big() *big.Int { return new(big.Int).SetBytes(x.Bytes()) }

type source struct{ *rand.Rand }

// nat returns a number whose limbs are random, or are those that make long carries.
func (s source) nat(limbs int) Nat {
	x, style := make(Nat, limbs), s.IntN(5)
	for i := range x {
		edges := []uint64{^uint64(0), ^uint64(0), ^uint64(0), 0, 0, 1, 1 << 63, ^uint64(1)}
		x[i] = []uint64{s.Uint64(), s.Uint64(), ^uint64(0), edges[s.IntN(len(edges))], edges[s.IntN(4)]}[style]
	}
	return x
}

func (s source) nats(n, limbs int) []Nat {
	xs := make([]Nat, n)
	for i := range xs {
		xs[i] = s.nat(limbs)
	}
	return xs
}

// eachRing runs a test on every kernel and size, with the largest and the
// smallest modulus and a random one.
func eachRing(t *testing.T, test func(t *testing.T, r *Ring, s source, slow bool)) {
	EachKernel(t, func(t *testing.T, slow bool) {
		for _, bits := range sizes {
			s := source{rand.New(rand.NewPCG(uint64(bits), 0))}
			random := make(Nat, bits/64)
			for i := range random {
				random[i] = s.Uint64() | 1<<63 | 1
			}
			for _, m := range []*big.Int{
				new(big.Int).Sub(powerOfTwo(bits), bigOne),
				new(big.Int).Add(powerOfTwo(bits-1), bigOne),
				random.big(),
			} {
				if test(t, NewRing(m), s, slow); t.Failed() {
					t.Fatalf("with the %d-bit modulus %x", bits, m)
				}
			}
		}
	})
}

func expect(t *testing.T, what string, got Nat, want, modulus *big.Int) {
	t.Helper()
	if want = new(big.Int).Mod(want, modulus); got.big().Cmp(want) != 0 {
		t.Errorf("%s = %x, want %x", what, got.big(), want)
	}
}

// TestKernel drives a kernel with raw digits, up to the bound that it promises
// to accept and to keep.
func TestKernel(t *testing.T) {
	eachRing(t, func(t *testing.T, r *Ring, s source, slow bool) {
		e, bound, rounds := r.scalar, powerOfTwo(64*r.Limbs()), 200
		if r.vector != nil {
			e, bound, rounds = r.vector, new(big.Int).Lsh(r.big, 1), 25
		}
		if slow {
			rounds = 4
		}
		digit := func() Nat {
			x := s.nat(r.Limbs() + 1).big()
			edges := []*big.Int{x.Mod(x, bound), x, x, s.nat(r.Limbs()).big(), new(big.Int).Sub(bound, bigOne), r.big, bigOne, {}}
			return FromInt(edges[s.IntN(len(edges))], r.Limbs()+1)
		}
		value := func(x element, lane int) *big.Int {
			var digits [2]big.Int
			for d := range digits {
				for i := e.limbs - 1; i >= 0; i-- {
					limb := x[(d*e.limbs+i)*e.lanes+lane]
					if limb>>e.limbBits != 0 {
						t.Errorf("a limb has more than %d bits", e.limbBits)
					}
					digits[d].Lsh(&digits[d], uint(e.limbBits)).Add(&digits[d], new(big.Int).SetUint64(limb))
				}
				if digits[d].Cmp(bound) >= 0 {
					t.Errorf("digit %d is out of bounds", d)
				}
			}
			return digits[0].Sub(&digits[0], digits[1].Mul(&digits[1], r.big))
		}
		overR := new(big.Int).ModInverse(powerOfTwo(e.limbs*e.limbBits), r.squared.big)
		for range rounds {
			x, y, scratch := e.newElement(), e.newElement(), s.nat(len(e.newScratch()))
			for lane := range e.lanes {
				e.setDigits(x, lane, digit(), digit())
				e.setDigits(y, lane, digit(), digit())
			}
			product, square := slices.Clone(y), slices.Clone(x)
			e.mul(product, x, product, scratch)
			e.sqr(square, square, scratch)
			for lane := range e.lanes {
				check := func(what string, z, y element) {
					want := new(big.Int).Mul(value(x, lane), value(y, lane))
					got := r.Join(e.digits(z, lane))
					expect(t, what, got, want.Mul(want, overR), r.squared.big)
					expect(t, what+"'s digits", got, value(z, lane), r.squared.big)
				}
				check("mul", product, y)
				check("sqr", square, x)
			}
		}
	})
}

func TestModulus(t *testing.T) {
	eachRing(t, func(t *testing.T, r *Ring, s source, _ bool) {
		for range 20 {
			x, y := s.nat(r.Limbs()), s.nat(r.Limbs())
			expect(t, "Mul", r.Mul(x, r.NewFactor(y.big())), new(big.Int).Mul(x.big(), y.big()), r.big)
			x, y = r.Mul(x, r.NewFactor(bigOne)), r.Mul(y, r.NewFactor(bigOne))
			expect(t, "Sub", r.Sub(x, y), new(big.Int).Sub(x.big(), y.big()), r.big)
		}
	})
}

// A batch of 9 fills a vector and leaves one value to the scalar kernel; one of
// 3 leaves lanes empty.
func TestProduct(t *testing.T) {
	eachRing(t, func(t *testing.T, r *Ring, s source, _ bool) {
		var factors [][]Nat
		for _, n := range []int{9, 9, 3} {
			factors = append(factors, s.nats(n, 2*r.Limbs()))
			factors[0] = factors[0][:n]
			for i, got := range r.Product(factors...) {
				want := big.NewInt(1)
				for _, batch := range factors {
					want.Mul(want, batch[i].big())
				}
				expect(t, "Product", got, want, r.squared.big)
			}
		}
	})
}

func TestHorner(t *testing.T) {
	eachRing(t, func(t *testing.T, r *Ring, s source, _ bool) {
		groups, shift := make([][]Nat, 10), s.IntN(4)
		for i := range groups {
			groups[i] = s.nats(i%4, 2*r.Limbs())
		}
		for i, got := range r.Horner(groups, shift) {
			want := big.NewInt(1)
			for j, x := range groups[i] {
				want.Mul(want, new(big.Int).Exp(x.big(), powerOfTwo(j*shift), r.squared.big))
			}
			expect(t, "Horner", got, want, r.squared.big)
		}
	})
}

func TestExp(t *testing.T) {
	eachRing(t, func(t *testing.T, r *Ring, s source, slow bool) {
		exponent := []byte{0x01, 0x23, 0x45, 0x67, 0x89, 0xab, 0xcd, 0xef, 0x00}
		if slow {
			exponent = []byte{byte(s.Uint32())}
		}
		xs := append(s.nats(7, 4*r.Limbs()), Nat{0}, r.m)
		other := s.nat(r.Limbs()).big()
		rings := [2]*Ring{r, NewRing(other.SetBit(other, r.big.BitLen()-1, 1).SetBit(other, 0, 1))}
		exponents := [2][]byte{exponent, Nat{s.Uint64(), s.Uint64()}.Bytes()[:len(exponent)]}
		for i, powers := range NewPair(rings, exponents).Exp(xs) {
			for j, r := range rings {
				want := new(big.Int).Exp(xs[i].big(), new(big.Int).SetBytes(exponents[j]), r.squared.big)
				expect(t, "Exp's low digit", powers[j].Low, want, r.big)
				expect(t, "Exp's high digit", powers[j].High, want.Div(want, r.big), r.big)
			}
		}
	})
}

func TestFixedBase(t *testing.T) {
	eachRing(t, func(t *testing.T, r *Ring, s source, slow bool) {
		if slow && r.Limbs() > 16 {
			return
		}
		const length = 3
		g, exponents := s.nat(2*r.Limbs()), [][]byte{make([]byte, length), slices.Repeat([]byte{0xff}, length)}
		for len(exponents) < 9 {
			exponents = append(exponents, Nat{s.Uint64()}.Bytes()[:length])
		}
		for i, got := range r.NewFixedBase(g, length).ExpVarTime(exponents) {
			slices.Reverse(exponents[i])
			expect(t, "ExpVarTime", got, new(big.Int).Exp(g.big(), new(big.Int).SetBytes(exponents[i]), r.squared.big), r.squared.big)
		}
	})
}

func TestSelfCheck(t *testing.T) {
	if !agreesWithScalar(interpret(vectorSource())) {
		t.Error("the self-check refuses the generated kernel")
	}
	if nativeVector() != nil && trustedVector() == nil {
		t.Error("the self-check refuses the kernel on this processor")
	}
	for name := range assemble(vectorSource()) {
		before, body, _ := strings.Cut(vectorSource(), "TEXT ·"+name)
		broken := before + "TEXT ·" + name + strings.NewReplacer("VPADDQ", "VPXORQ", "VPMADD52HUQ", "VPMADD52LUQ").Replace(body[:strings.Index(body, "RET")]) + body[strings.Index(body, "RET"):]
		if agreesWithScalar(interpret(broken)) {
			t.Errorf("the self-check accepts a fault in %s", name)
		}
	}
}

func TestSpread(t *testing.T) {
	EachKernel(t, func(t *testing.T, _ bool) {
		for n := range 40 {
			visits := make([]atomic.Int32, n)
			Spread(n, func(lo, hi int) {
				if Idle() != 0 {
					t.Error("idle during a batch")
				}
				for i := lo; i < hi; i++ {
					visits[i].Add(1)
				}
			})
			for i := range visits {
				if visits[i].Load() != 1 {
					t.Fatalf("value %d of %d was not visited once", i, n)
				}
			}
		}
	})
}

func BenchmarkKernel(b *testing.B) {
	for name, bits := range map[string]int{"P²": 1024, "N²": 2048} {
		r := NewRing(new(big.Int).Sub(powerOfTwo(bits), big.NewInt(12345)))
		for kernel, e := range map[string]*engine{"scalar": r.scalar, "vector": r.vector} {
			if e == nil {
				continue
			}
			z, scratch := slices.Clone(e.enter), e.newScratch()
			b.Run(name+"/"+kernel+"/mul", func(b *testing.B) {
				for b.Loop() {
					e.mul(z, z, e.enter, scratch)
				}
			})
			b.Run(name+"/"+kernel+"/sqr", func(b *testing.B) {
				for b.Loop() {
					e.sqr(z, z, scratch)
				}
			})
		}
	}
}
