package protocol

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// The error bound holds for stored points, not for corners, so β must be clamped
// to its leaf. Random queries rarely show a missing clamp; these models do.
func TestPredictMatchesThePlaintextModelAndClamps(t *testing.T) {
	sk, err := secret.Generate(1024)
	if err != nil {
		t.Fatal(err)
	}
	const d = index.MaxDims
	s := Shape{layout.Sizes{Dims: d}, sk.Public()}
	rng := rand.New(rand.NewPCG(1, 1))

	// The steepest and highest model that training can give.
	extreme := index.Model{C: 1 << (index.Scale + index.BucketBits), Err: 5 << index.BucketBits}
	for j := range index.Hidden {
		extreme.V[j], extreme.B[j] = index.Ramp, -int64(j)<<56
		for a := range d {
			extreme.W[j][a] = 16 * index.Ramp
		}
	}
	entries := make([]index.Entry, 200)
	for i := range entries {
		for a := range d {
			entries[i].Point[a] = 5000 + index.Code(rng.IntN(1000))
		}
	}
	trained := index.NewLeaf(entries, index.Params{Dims: d, BucketSize: 8})

	var values [2][]uint64 // parameters, corners
	var want []int
	for _, leaf := range []struct {
		model   index.Model
		buckets int
	}{
		{index.Model{C: -9 << index.Scale, Err: 1}, 8},
		{index.Model{C: 90 << index.Scale, Err: 1}, 8},
		{index.Model{C: 4 << index.Scale, Err: 50}, 8},
		{index.Model{C: 8<<index.Scale - 1}, 8},
		{index.Model{C: -1}, 2},
		{extreme, 1 << index.BucketBits},
		{trained.Model, trained.Padded()},
	} {
		for _, p := range []index.Point{index.Everything(d).Lo, index.Everything(d).Hi, entries[0].Point, entries[1].Point} {
			for _, beta := range []int{leaf.model.Low(p, leaf.buckets), leaf.model.Upp(p, leaf.buckets)} {
				if beta < 0 || beta >= leaf.buckets {
					t.Fatalf("β = %d in a leaf of %d", beta, leaf.buckets)
				}
				for _, v := range s.models().read(s.packModel(&leaf.model, leaf.buckets)) {
					values[0] = append(values[0], uint64(v))
				}
				values[1], want = s.appendPoint(values[1], p), append(want, beta/index.Block)
			}
		}
	}
	var shares [2][2][]mpc.Share
	for i := range values {
		for _, v := range values[i] {
			r := rng.Uint64()
			shares[0][i], shares[1][i] = append(shares[0][i], mpc.Share(r)), append(shares[1][i], mpc.Share(v-r))
		}
	}

	a, b := mpc.Pipe()
	n0, n1 := mpc.RandomBlock(), mpc.RandomBlock()
	run := func(side int, conn mpc.Conn, setUp func(mpc.Conn) (*mpc.Link, error)) []mpc.Bit {
		link, err := setUp(conn)
		if err != nil {
			panic(err)
		}
		p := link.NewParty(conn, n0, n1)
		return p.OpenToDSP(s.predict(p, shares[side][0], shares[side][1]))
	}
	var wg sync.WaitGroup
	wg.Go(func() { run(1, b, mpc.LinkDAP) })
	opened := run(0, a, mpc.LinkDSP)
	wg.Wait()
	for i, block := range want {
		if got := number(opened[i*blockBits:][:blockBits]); got != block {
			t.Errorf("corner %d: block %d, want %d", i, got, block)
		}
	}
}
