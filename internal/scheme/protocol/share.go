package protocol

// Share turns ciphertexts into additive shares:
//
//	DSP → DAP  the ciphertexts, each plus a fresh mask, and re-randomised
//
// The DAP decrypts, and learns values that the masks hide. The DSP keeps the
// masks, negated.

import (
	"encoding/binary"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// A Decrypter holds the Paillier secret key.
type Decrypter interface {
	Decrypt([]paillier.Ciphertext) ([]paillier.Plaintext, error)
}

// An offer is the DSP's half of Share, ready to be sent.
type offer struct {
	message []byte
	shares  []mpc.Share
}

func (s Shape) blind(v vectors, cs []paillier.Ciphertext) (offer, error) {
	masks := v.masks(len(cs))
	blinded, err := s.Key.Blind(cs, masks)
	if err != nil {
		return offer{}, err
	}
	shares := v.read(masks)
	for i := range shares {
		shares[i] = -shares[i]
	}
	return offer{slices.Concat(blinded...), shares}, nil
}

// A run is a vectors into which short vectors, each in a ciphertext of its own,
// are packed under Paillier, so that one decryption serves many.
type run struct {
	vectors
	width int // of a short vector
}

func (s Shape) runOf(width int) run {
	g := guarded(s.Key)
	return run{vectors{g, g.slots / width * width}, width}
}

// holding returns how many ciphertexts n short vectors are packed into.
func (r run) holding(n int) int { return (n*r.width + r.length - 1) / r.length }

func (s Shape) packAndBlind(r run, cs []paillier.Ciphertext) (offer, error) {
	packed, err := s.Key.Pack(slices.Collect(slices.Chunk(cs, r.length/r.width)), r.width*guardedBits)
	if err != nil {
		return offer{}, err
	}
	o, err := s.blind(r.vectors, packed)
	if err != nil {
		return offer{}, err
	}
	o.shares = o.shares[:len(cs)*r.width]
	return o, nil
}

// accept is the DAP's half of Share for n vectors. It decrypts just those at the
// picked places, or with no picks all.
func (q *dapQuery) accept(v vectors, n int, picks []int) []mpc.Share {
	return q.decrypt(v, q.Recv(n*v.each()*q.Key.CiphertextSize()), picks)
}

func (q *dapQuery) decrypt(v vectors, message []byte, picks []int) []mpc.Share {
	cs := q.ciphertexts(message)
	if picks != nil {
		var picked []paillier.Ciphertext
		for _, i := range picks {
			picked = append(picked, cs[i*v.each():][:v.each()]...)
		}
		cs = picked
	}
	if q.Err() == nil {
		plaintexts, err := q.key.Decrypt(cs)
		if q.Fail(err); err == nil {
			return v.read(plaintexts)
		}
	}
	return make([]mpc.Share, len(cs)/v.each()*v.length)
}

func (q *dapQuery) acceptRun(r run, n int) []mpc.Share {
	return q.accept(r.vectors, r.holding(n), nil)[:n*r.width]
}

// sendCount and recvCount carry one of the few numbers that cross in the clear.
func sendCount(p *mpc.Party, n int) { p.Send(binary.BigEndian.AppendUint32(nil, uint32(n))) }

func recvCount(p *mpc.Party, most int) (int, error) {
	n := int(binary.BigEndian.Uint32(p.Recv(4)))
	if n < 1 || n > most {
		p.Fail(mpc.ErrMessage)
	}
	return n, p.Err()
}
