package mpc

import (
	"bytes"
	"errors"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

var links = sync.OnceValues(func() (*Link, *Link) {
	a, b := Pipe()
	done := make(chan *Link)
	go func() {
		l, _ := LinkDAP(b)
		done <- l
	}()
	dsp, err := LinkDSP(a)
	if err != nil {
		panic(err)
	}
	return dsp, <-done
})

// both runs f as the DSP (side 0) and the DAP (side 1), and returns their results.
func both[T any](t testing.TB, f func(p *Party, side int) T) (dsp, dap T) {
	t.Helper()
	l0, l1 := links()
	a, b := Pipe()
	n0, n1 := RandomBlock(), RandomBlock()
	p0, p1 := l0.NewParty(a, n0, n1), l1.NewParty(b, n0, n1)
	var wg sync.WaitGroup
	wg.Go(func() { dap = f(p1, 1) })
	dsp = f(p0, 0)
	wg.Wait()
	if err := errors.Join(p0.Err(), p1.Err()); err != nil {
		t.Fatal(err)
	}
	return dsp, dap
}

func share(rng *rand.Rand, values []int64) (s [2][]Share) {
	for _, v := range values {
		r := Share(rng.Uint64())
		s[0], s[1] = append(s[0], r), append(s[1], Share(v)-r)
	}
	return s
}

// signed returns the edge values of a width, then n random ones of every size.
func signed(rng *rand.Rand, bits, n int) []int64 {
	shift := 64 - bits
	values := []int64{0, 1, -1, math.MaxInt64 >> shift, math.MinInt64 >> shift}
	for range n {
		values = append(values, int64(rng.Uint64())>>(shift+rng.IntN(bits)))
	}
	return values
}

func TestSICOnEveryPairOfSmallShares(t *testing.T) {
	const bits = 7
	var x [2][]Share
	for i := range 1 << (2 * bits) {
		x[0], x[1] = append(x[0], Share(i>>bits)), append(x[1], Share(i%(1<<bits)))
	}
	a, b := both(t, func(p *Party, side int) []Bit { return append(p.SIC(x[side], bits), p.SQP(x[side], 1, bits)...) })
	for j := range a {
		i := j % len(x[0])
		if got, want := a[j]^b[j] == 1, (x[0][i]+x[1][i])%(1<<bits) < 1<<(bits-1); got != want {
			t.Fatalf("%d + %d ≥ 0: got %v", x[0][i], x[1][i], got)
		}
	}
}

func TestSQP(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, c := range []struct{ terms, bits, n int }{{1, 64, 300}, {1, 29, 300}, {2, 26, 1}, {4, 26, 3000}, {7, 9, 200}, {9, 26, 200}, {12, 26, 200}} {
		values := signed(rng, c.bits, c.n*c.terms+5)[:c.n*c.terms]
		for i := 5; i < len(values); i++ {
			if rng.IntN(c.terms) > 0 { // so that some runs pass whole
				values[i] = max(values[i], ^values[i])
			}
		}
		x := share(rng, values)
		forms := []func(*Party, []Share, int, int) []Bit{(*Party).SQPAtOnce}
		if c.bits <= maxSQPBits {
			forms = append(forms, (*Party).SQP)
		}
		for form, sqp := range forms {
			for _, first := range []Side{DSP, DAP} {
				a, b := both(t, func(p *Party, side int) []Bit { p.Turn(first); return sqp(p, x[side], c.terms, c.bits) })
				for i := range c.n {
					if got, want := a[i]^b[i] == 1, slices.Min(values[i*c.terms:][:c.terms]) >= 0; got != want {
						t.Fatalf("%+v, form %d, run %d: got %v", c, form, i, got)
					}
				}
			}
		}
	}
}

func TestSMAndSReLUAndClamp(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	const ramp, from, to = 28, 30, 45
	u, v := append(signed(rng, 62, 200), 1<<ramp-1, 1<<ramp, 1<<ramp+1), signed(rng, 64, 203)
	tops := make([]int64, len(u))
	for i := range tops {
		tops[i] = rng.Int64N(1<<to) >> rng.IntN(to-from)
	}
	x, y, top := share(rng, u), share(rng, v), share(rng, tops)
	type result struct {
		product, relu []Share
		bits          []Bit
	}
	ring := new(big.Int).Lsh(big.NewInt(1), 64)
	product := func(a, b int64) Share {
		z := new(big.Int).Mul(big.NewInt(a), big.NewInt(b))
		return Share(z.Mod(z, ring).Uint64())
	}
	for _, first := range []Side{DSP, DAP} {
		a, b := both(t, func(p *Party, side int) result {
			p.Turn(first)
			return result{p.SM(x[side], y[side]), p.SReLU(x[side], ramp, y[side]), p.OpenToDSP(p.Clamp(x[side], top[side], from, to))}
		})
		for i := range u {
			if got := a.product[i] + b.product[i]; got != product(u[i], v[i]) {
				t.Fatalf("SM(%d, %d) = %d", u[i], v[i], got)
			}
			if got := a.relu[i] + b.relu[i]; got != product(min(max(u[i], 0), 1<<ramp), v[i]) {
				t.Fatalf("SReLU(%d, %d) = %d", u[i], v[i], got)
			}
			packed := PackBits(a.bits[(to-from)*i:][:to-from])
			if got := int64(packed[0]) | int64(packed[1])<<8; got != min(max(u[i], 0), tops[i])>>from {
				t.Fatalf("Clamp(%x, %x) = %x", u[i], tops[i], got)
			}
		}
		if b.bits != nil {
			t.Error("the DAP got bits opened to the DSP")
		}
	}
}

// With the same shares every time, either side's share of a result must be a coin.
func TestResultsStayShared(t *testing.T) {
	const n = 4000
	zeros := make([]Share, 4*n)
	for name, step := range map[string]func(*Party) []uint8{
		"narrow":      func(p *Party) []uint8 { return p.narrow(zeros[:n], 26) },
		"nonNegative": func(p *Party) []uint8 { return p.nonNegative(make([]uint8, n)) },
		"all":         func(p *Party) []uint8 { return p.all(make([]uint8, 4*n), 4) },
	} {
		a, b := both(t, func(p *Party, _ int) []uint8 { return step(p) })
		for _, shares := range [][]uint8{a, b} {
			odd := 0
			for _, s := range shares {
				odd += int(s & 1)
			}
			if odd < n/2-220 || odd > n/2+220 { // seven standard deviations
				t.Errorf("%s: %d of %d shares are odd", name, odd, n)
			}
		}
	}
}

// The sender of an OT must lack one seed of each group, or it could read the choices.
func TestLinkingWithholdsOneSeedOfEachGroup(t *testing.T) {
	dsp, dap := links()
	for _, pair := range [][2]*Link{{dsp, dap}, {dap, dsp}} {
		for g := range groups {
			held := 0
			for x := range leaves {
				if slices.Contains(pair[0].punctured[:], pair[1].whole[x*groups+g]) {
					held++
				}
			}
			if held != leaves-1 {
				t.Fatalf("the sender holds %d seeds of group %d", held, g)
			}
		}
	}
}

func TestCompactOnEverySubset(t *testing.T) {
	const n, width = 7, 3
	rng := rand.New(rand.NewPCG(3, 3))
	values := signed(rng, 64, n*width-5)
	x := share(rng, values)
	for set := 1; set < 1<<n; set++ {
		var picks []int
		var held []Share
		for i := range n {
			if set>>i&1 == 1 {
				picks, held = append(picks, i), append(held, x[1][i*width:][:width]...)
			}
		}
		a, b := both(t, func(p *Party, side int) []Share {
			if side == 0 {
				return CompactDSP[uint64](p, n, len(picks), width, func() []Share { return x[0] })
			}
			return CompactDAP[uint64](p, n, picks, width, func() []Share { return held })
		})
		for i := range a {
			if got, want := int64(a[i]+b[i]), values[picks[i/width]*width+i%width]; got != want {
				t.Fatalf("picks %v, value %d: got %d, want %d", picks, i, got, want)
			}
		}
	}
}

type tap struct {
	Conn
	sent *[][]byte
}

func (c tap) Send(msg []byte) error {
	*c.sent = append(*c.sent, bytes.Clone(msg))
	return c.Conn.Send(msg)
}

// The same inputs, twice in a query and again in the next, must not repeat a block.
func TestStreamsAreFresh(t *testing.T) {
	var sent [2][][]byte
	zeros := make([]Share, 64)
	for range 2 {
		both(t, func(p *Party, side int) any {
			p.conn = tap{p.conn, &sent[side]}
			return []any{p.SReLU(zeros, 28, zeros), p.SReLU(zeros, 28, zeros), p.SQP(zeros, 4, 26), p.SQP(zeros, 4, 26)}
		})
	}
	seen := map[string]bool{}
	for _, msg := range slices.Concat(sent[0], sent[1]) {
		for b := range slices.Chunk(msg, 16) {
			if seen[string(b)] {
				t.Fatal("a block crossed twice")
			}
			seen[string(b)] = true
		}
	}
}

// Either side may pick its nonce last, and replay an earlier query's messages.
func TestAFreshNonceOfItsOwnProtectsEachSide(t *testing.T) {
	dsp, dap := links()
	for _, honest := range []*Link{dsp, dap} {
		seen := map[string]bool{}
		for i := range 6 {
			own := RandomBlock()
			nonces := [2]block.Block{own, {own[0] * uint64(i%3-1), own[1] * uint64(i%3-1)}}
			if honest == dap {
				nonces[0], nonces[1] = nonces[1], nonces[0]
			}
			a, b := Pipe()
			b.Close()
			p := honest.NewParty(a, nonces[0], nonces[1])
			p.Turn(!honest.side)
			p.SIC(make([]Share, 1), 26)
			msg, err := b.Recv()
			if err != nil || seen[string(msg)] {
				t.Fatalf("the OTs of query %d were sent before (%v)", i, err)
			}
			seen[string(msg)] = true
		}
	}
}

func FuzzPeer(f *testing.F) {
	f.Add([]byte{1}, true)
	f.Add(make([]byte, kappa*pointSize), false)
	f.Fuzz(func(t *testing.T, msg []byte, dsp bool) {
		a, b := Pipe()
		_ = b.Send(msg)
		b.Close()
		link := LinkDAP
		if dsp {
			link = LinkDSP
		}
		if _, err := link(a); dsp && err == nil {
			t.Error("linked on one message")
		}
	})
}

func TestErrorSticks(t *testing.T) {
	dsp, _ := links()
	a, b := Pipe()
	_ = b.Send([]byte("short"))
	p := dsp.NewParty(a, RandomBlock(), RandomBlock())
	p.SM(make([]Share, 3), make([]Share, 3))
	a.Close()
	if msg, err := b.Recv(); !errors.Is(p.Err(), ErrMessage) || err == nil {
		t.Fatalf("Err() = %v, and %d bytes were sent after it", p.Err(), len(msg))
	}
}

func BenchmarkSQP(b *testing.B) {
	const points = 2400
	x := share(rand.New(rand.NewPCG(4, 4)), make([]int64, 4*points))
	both(b, func(p *Party, side int) (bits []Bit) {
		for range b.N {
			bits = p.SQP(x[side], 4, 26)
		}
		return bits
	})
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*points), "ns/point")
}
