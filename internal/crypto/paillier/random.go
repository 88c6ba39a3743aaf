package paillier

import (
	"context"
	"crypto/rand"
	"math/big"
	"time"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

const (
	poolSize = 512
	reserve  = 32

	// quietTime is how long the process must have run no batch before
	// Precompute takes a core.
	quietTime = 3 * time.Millisecond
)

func (pk *PublicKey) newRandomisers() *mont.FixedBase {
	ring := pk.ring()
	base := new(big.Int).Exp(pk.h, pk.n, new(big.Int).SetBytes(pk.squared))
	return ring.NewFixedBase(mont.FromInt(base, 2*ring.Limbs()), pk.rBits/8)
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
	defer func() {
		select {
		case pk.drawn <- struct{}{}:
		default:
		}
	}()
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
	pk.keep(rs[n:])
	return rs[:n]
}

// Precompute keeps a bounded pool of randomisers for Encrypt and Blind, and returns
// when ctx ends. It works on one core: at once while the pool is below a small
// query's needs, and beyond that only while no batch of any key has run in this
// process for a few milliseconds.
func (pk *PublicKey) Precompute(ctx context.Context) {
	for ctx.Err() == nil {
		var quiet <-chan time.Time
		if pooled := len(pk.pool); pooled < poolSize {
			wait := quietTime - mont.Idle()
			if wait <= 0 || pooled < reserve {
				pk.keep(pk.freshRandomisers(mont.Lanes()))
				continue
			}
			quiet = time.After(wait)
		}
		select {
		case <-quiet:
		case <-pk.drawn:
		case <-ctx.Done():
		}
	}
}

// keep puts in the pool what it has room for.
func (pk *PublicKey) keep(rs []mont.Nat) {
	for _, r := range rs {
		select {
		case pk.pool <- r:
		default:
		}
	}
}
