package paillier

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

const (
	poolSize = 512

	// quietTime is how long the process must have run no batch before
	// Precompute takes a core.
	quietTime = 3 * time.Millisecond
)

func (pk *PublicKey) newRandomisers() *mont.FixedBase {
	ring := pk.ring()
	low, high := ring.Exp([]mont.Nat{mont.FromInt(pk.h, ring.Limbs())}, pk.n.Bytes())
	return ring.NewFixedBase(ring.Join(low[0], high[0]), pk.rBits/8)
}

// freshRandomisers returns n values (h^N)^r.
func (pk *PublicKey) freshRandomisers(n int) []mont.Nat {
	rs := make([][]byte, n)
	for i := range rs {
		rs[i] = make([]byte, pk.rBits/8)
		rand.Read(rs[i])
	}
	return pk.randomisers().ExpVarTime(rs)
}

// takeRandomisers returns n unused randomisers, from the pool while it lasts.
func (pk *PublicKey) takeRandomisers(n int) []mont.Nat {
	taken := make([]mont.Nat, 0, n)
	for len(taken) < n {
		select {
		case r := <-pk.pool:
			taken = append(taken, r)
		default:
			return append(taken, pk.makeRandomisers(n-len(taken))...)
		}
	}
	return taken
}

// makeRandomisers returns n fresh randomisers. The kernel's other lanes cost
// nothing, and go to the pool.
func (pk *PublicKey) makeRandomisers(n int) []mont.Nat {
	lanes := mont.Lanes()
	rs := pk.freshRandomisers((n + lanes - 1) / lanes * lanes)
	for _, r := range rs[n:] {
		select {
		case pk.pool <- r:
		default:
		}
	}
	return rs[:n]
}

// Precompute keeps a bounded pool of randomisers full for Encrypt and Blind,
// and returns when ctx ends. It works on one core, and only while no batch of
// any key has run in this process for a few milliseconds.
func (pk *PublicKey) Precompute(ctx context.Context) {
	for ctx.Err() == nil {
		if wait := quietTime - mont.Idle(); wait > 0 {
			time.Sleep(wait)
			continue
		}
		for _, r := range pk.freshRandomisers(mont.Lanes()) {
			select {
			case pk.pool <- r:
			case <-ctx.Done():
			}
		}
	}
}
