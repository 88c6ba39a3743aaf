package protocol

import (
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// Slots returns what the DAP reads in a plaintext of either packing.
func (s Shape) Slots(m paillier.Plaintext, isExact bool) []mpc.Share {
	p := guarded(s.Key)
	if isExact {
		p = exact(s.Key)
	}
	return vectors{p, p.slots}.read([]paillier.Plaintext{m})
}
