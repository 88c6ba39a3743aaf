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
	const bits = 5
	var x [2][]Share
	for i := range 1 << (2 * bits) {
		x[0], x[1] = append(x[0], Share(i>>bits)), append(x[1], Share(i%(1<<bits)))
	}
	a, b := both(t, func(p *Party, side int) []Bit { return p.SIC(x[side], bits) })
	for i := range a {
		if got, want := a[i]^b[i] == 1, (x[0][i]+x[1][i])%(1<<bits) < 1<<(bits-1); got != want {
			t.Fatalf("%d + %d ≥ 0: got %v", x[0][i], x[1][i], got)
		}
	}
}

func TestSQP(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, c := range []struct{ terms, bits, n int }{{1, 64, 300}, {2, 26, 1}, {4, 26, 3000}, {12, 26, 200}} {
		values := signed(rng, c.bits, c.n*c.terms+5)[:c.n*c.terms]
		for i := 5; i < len(values); i++ {
			if rng.IntN(c.terms) > 0 { // so that some runs pass whole
				values[i] = max(values[i], ^values[i])
			}
		}
		x := share(rng, values)
		a, b := both(t, func(p *Party, side int) []Bit { return p.SQP(x[side], c.terms, c.bits) })
		for i := range c.n {
			if got, want := a[i]^b[i] == 1, slices.Min(values[i*c.terms:][:c.terms]) >= 0; got != want {
				t.Fatalf("%+v, run %d: got %v", c, i, got)
			}
		}
	}
}

func TestSMAndSReLUAndBits(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	u, v := signed(rng, 64, 100), signed(rng, 64, 100)
	x, y := share(rng, u), share(rng, v)
	type result struct {
		product, relu []Share
		bits          []Bit
	}
	a, b := both(t, func(p *Party, side int) result {
		return result{p.SM(x[side], y[side]), p.SReLU(x[side]), p.OpenToDSP(p.Bits(x[side], 37, 40))}
	})
	ring := new(big.Int).Lsh(big.NewInt(1), 64)
	for i := range u {
		want := new(big.Int).Mul(big.NewInt(u[i]), big.NewInt(v[i]))
		if got := uint64(a.product[i] + b.product[i]); got != want.Mod(want, ring).Uint64() {
			t.Errorf("SM(%d, %d) = %d", u[i], v[i], got)
		}
		if got := int64(a.relu[i] + b.relu[i]); got != max(u[i], 0) {
			t.Errorf("SReLU(%d) = %d", u[i], got)
		}
		if got := int64(PackBits(a.bits[3*i:][:3])[0]); got != u[i]>>37&7 {
			t.Errorf("bits 37 to 39 of %x = %d", u[i], got)
		}
	}
	if b.bits != nil {
		t.Error("the DAP got bits opened to the DSP")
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
				return p.CompactDSP(x[0], n, len(picks), width)
			}
			return p.CompactDAP(held, n, picks, width)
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
			return []any{p.SReLU(zeros), p.SReLU(zeros)}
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
	p.SReLU(make([]Share, 3))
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
