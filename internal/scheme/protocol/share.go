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

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
)

// A Decrypter holds the Paillier secret key.
type Decrypter interface {
	Decrypt([]paillier.Ciphertext) ([]paillier.Plaintext, error)
}

// A stock is ciphertexts that hold vectors.
type stock struct {
	vectors
	cs []paillier.Ciphertext
}

// An offer is the DSP's half of Share, ready to be sent.
type offer struct {
	message []byte
	shares  []mpc.Share
}

// blind returns an offer for each stock. They are one batch for the kernel.
func (s Shape) blind(stocks ...stock) ([]offer, error) {
	var cs []paillier.Ciphertext
	var masks []paillier.Plaintext
	for _, st := range stocks {
		cs, masks = append(cs, st.cs...), append(masks, st.masks(len(st.cs))...)
	}
	blinded, err := s.Key.Blind(cs, masks)
	offers := make([]offer, len(stocks))
	if err != nil {
		return offers, err
	}
	for i, st := range stocks {
		n := len(st.cs)
		offers[i] = offer{slices.Concat(blinded[:n]...), st.read(masks[:n])}
		for j, share := range offers[i].shares {
			offers[i].shares[j] = -share
		}
		blinded, masks = blinded[n:], masks[n:]
	}
	return offers, nil
}

// receive returns n vectors that the DSP offers.
func (q *dapQuery) receive(v vectors, n int) stock {
	return stock{v, q.ciphertexts(q.Recv(n * v.each() * q.Key.CiphertextSize()))}
}

// pick returns the vectors at the given places.
func (st stock) pick(places []int) stock {
	picked := stock{vectors: st.vectors}
	for _, i := range places {
		picked.cs = append(picked.cs, st.cs[i*st.each():][:st.each()]...)
	}
	return picked
}

// decrypt is the DAP's half of Share, for each stock.
func (q *dapQuery) decrypt(stocks ...stock) [][]mpc.Share {
	var cs []paillier.Ciphertext
	for _, st := range stocks {
		cs = append(cs, st.cs...)
	}
	var plaintexts []paillier.Plaintext
	if q.Err() == nil {
		var err error
		plaintexts, err = q.key.Decrypt(cs)
		q.Fail(err)
	}
	shares := make([][]mpc.Share, len(stocks))
	for i, st := range stocks {
		if q.Err() != nil {
			shares[i] = make([]mpc.Share, len(st.cs)/st.each()*st.length)
			continue
		}
		shares[i], plaintexts = st.read(plaintexts[:len(st.cs)]), plaintexts[len(st.cs):]
	}
	return shares
}

// A run is an offer of short vectors, each stored in a ciphertext of its own. The
// DSP packs some into one under Paillier, so that one decryption serves them all,
// and says how many.
type run struct {
	offer
	packed int
}

// packAndBlind offers vectors of the given width. Packing is a chain of squarings
// for each ciphertext that it makes, and the vector kernel runs eight chains in
// the time of one, so there it packs no tighter than leaves eight.
func (s Shape) packAndBlind(width int, cs []paillier.Ciphertext) (r run, err error) {
	g, n := guarded(s.Key), len(cs)
	r.packed = min(g.slots/width, (n+mont.Lanes()-1)/mont.Lanes())
	if r.packed > 1 {
		if cs, err = s.Key.Pack(slices.Collect(slices.Chunk(cs, r.packed)), width*guardedBits); err != nil {
			return r, err
		}
	}
	offers, err := s.blind(stock{vectors{g, r.packed * width}, cs})
	if err != nil {
		return r, err
	}
	r.offer = offer{offers[0].message, offers[0].shares[:n*width]}
	return r, nil
}

// sendRun returns the DSP's shares.
func (q *dspQuery) sendRun(r run) []mpc.Share {
	sendCount(q.Party, r.packed)
	q.Send(r.message)
	return r.shares
}

// acceptRun returns the DAP's shares of n vectors.
func (q *dapQuery) acceptRun(width, n int) []mpc.Share {
	g := guarded(q.Key)
	packed, err := recvCount(q.Party, g.slots/width)
	if err != nil {
		return make([]mpc.Share, n*width)
	}
	return q.decrypt(q.receive(vectors{g, packed * width}, (n+packed-1)/packed))[0][:n*width]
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
