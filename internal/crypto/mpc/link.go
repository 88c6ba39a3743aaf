package mpc

// Linking, once for each pair of servers, gives each side its seeds for OT
// extension in both directions. First come 128 base OTs:
//
//	DAP → DSP  128 points A
//	DSP → DAP  128 points B, each hiding a bit of the DSP's Δ
//	DAP → DSP  128 pairs of sealed keys
//	DAP → DSP  its seeds, each under four keys that its number's bits pick
//
// The DSP holds the key opposite to each bit of Δ, and so opens all seeds of a
// group but one. Then 128 extended OTs stand in for base OTs the other way:
//
//	DAP → DSP  an OT for each bit of the DAP's Δ
//	DSP → DAP  its seeds, likewise

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/cloudflare/circl/group"
	"github.com/cloudflare/circl/ot/simot"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

const (
	pointSize  = 32
	sealedSize = 12 + 16 + 16 // nonce, key, tag
)

var curve = group.Ristretto255

// A Link is one side's result of linking. Any number of parties, also at once, may
// start from it.
type Link struct {
	side Side
	// As the sender: the secret of the OTs, which is also the free-XOR offset, and
	// the other side's seeds, with zero for each that is lacking.
	delta      block.Block
	deltaMasks [kappa]uint64
	punctured  block.Seeds
	// As the receiver.
	whole block.Seeds
}

func newLink(side Side) *Link {
	l := &Link{side: side, delta: RandomBlock()}
	l.delta[0] |= 1 // a wire's two labels differ in their lowest bit
	for i := range l.deltaMasks {
		l.deltaMasks[i] = -bitOf(l.delta, i)
	}
	rand.Read(block.Bytes(l.whole[:]))
	return l
}

// LinkDSP runs the DSP's half of linking.
func LinkDSP(conn Conn) (*Link, error) {
	l := newLink(DSP)
	keys, err := chooseBase(conn, block.Block{^l.delta[0], ^l.delta[1]})
	if err != nil {
		return nil, err
	}
	p := l.linking(conn)
	defer p.Close()
	p.openSeeds(keys)
	labels := p.extend(newChoices(kappa))
	p.sealSeeds(p.pads(labels, 1, p.tweaks(kappa)))
	return l, p.err
}

// LinkDAP runs the DAP's half of linking.
func LinkDAP(conn Conn) (*Link, error) {
	l := newLink(DAP)
	zero, one, err := offerBase(conn)
	if err != nil {
		return nil, err
	}
	p := l.linking(conn)
	defer p.Close()
	p.sealSeeds(zero, one)
	labels := p.extend(choices{{^l.delta[0], ^l.delta[1]}})
	keys, _ := p.pads(labels, 1, p.tweaks(kappa))
	p.openSeeds(keys)
	return l, p.err
}

// linking returns a party whose key no query has.
func (l *Link) linking(conn Conn) *Party { return l.newParty(conn, "pgslrq mpc link", nil) }

// NewParty starts a computation. Both sides give the same two random nonces, one
// drawn by each. Every stream and pad is keyed by their hash, so a side whose own
// nonce is fresh repeats none, however the other picks its nonce.
func (l *Link) NewParty(conn Conn, dspNonce, dapNonce block.Block) *Party {
	return l.newParty(conn, "pgslrq mpc query", []block.Block{dspNonce, dapNonce})
}

func (l *Link) newParty(conn Conn, purpose string, nonces []block.Block) *Party {
	key := sha256.Sum256(slices.Concat([]byte(purpose), block.Bytes(nonces)))
	return &Party{conn: conn, link: l, sender: DSP, hash: block.NewCipher(BlockOf(key[:])), buffers: spareBuffers.Get().(*buffers)}
}

// sealSeeds sends, for each base OT, its group's seeds. Each is under the key that
// this OT's bit of its number picks.
func (p *Party) sealSeeds(zero, one []block.Block) {
	sealed := make([]block.Block, kappa*leaves)
	for i := range kappa {
		keys := [2]*block.Cipher{block.NewCipher(zero[i]), block.NewCipher(one[i])}
		for x := range leaves {
			pad := sealed[i*leaves+x:][:1]
			keys[x>>(i/groups)&1].Stream(pad, uint64(x))
			block.XorEach(pad, pad, p.link.whole[x*groups+i%groups])
		}
	}
	p.Send(block.Bytes(sealed))
}

func (p *Party) openSeeds(keys []block.Block) {
	sealed, pads := make([]block.Block, kappa*leaves), make([]block.Block, leaves)
	p.recvBlocks(sealed)
	for i, key := range keys {
		block.NewCipher(key).Stream(pads, 0)
		block.Xor(pads, pads, sealed[i*leaves:])
		for x, seed := range pads {
			if uint64(x>>(i/groups)&1) != bitOf(p.link.delta, i) {
				p.link.punctured[x*groups+i%groups] = seed
			}
		}
	}
}

// chooseBase is the receiver's half of the base OTs.
func chooseBase(conn Conn, choice block.Block) ([]block.Block, error) {
	offers, err := recvPoints(conn)
	if err != nil {
		return nil, err
	}
	var receivers [kappa]simot.Receiver
	answers := make([]group.Element, kappa)
	for i := range receivers {
		answers[i] = receivers[i].Round1Receiver(curve, int(bitOf(choice, i)), i, offers[i])
	}
	if err := sendPoints(conn, answers); err != nil {
		return nil, err
	}
	sealed, err := recvSized(conn, kappa*2*sealedSize)
	if err != nil {
		return nil, err
	}
	keys := make([]block.Block, kappa)
	for i := range receivers {
		pair := sealed[i*2*sealedSize:][:2*sealedSize]
		if err := receivers[i].Round3Receiver(pair[:sealedSize], pair[sealedSize:], int(bitOf(choice, i))); err != nil {
			return nil, fmt.Errorf("%w: base OT: %w", ErrMessage, err)
		}
		keys[i] = BlockOf(receivers[i].Returnmc())
	}
	return keys, nil
}

// offerBase is the sender's half, on random keys.
func offerBase(conn Conn) (zero, one []block.Block, err error) {
	var senders [kappa]simot.Sender
	offers := make([]group.Element, kappa)
	for i := range senders {
		pair := []block.Block{RandomBlock(), RandomBlock()}
		zero, one = append(zero, pair[0]), append(one, pair[1])
		offers[i] = senders[i].InitSender(curve, block.Bytes(pair[:1]), block.Bytes(pair[1:]), i)
	}
	if err := sendPoints(conn, offers); err != nil {
		return nil, nil, err
	}
	answers, err := recvPoints(conn)
	if err != nil {
		return nil, nil, err
	}
	var sealed []byte
	for i := range senders {
		e0, e1 := senders[i].Round2Sender(answers[i])
		sealed = append(append(sealed, e0...), e1...)
	}
	return zero, one, conn.Send(sealed)
}

func sendPoints(conn Conn, points []group.Element) error {
	var msg []byte
	for _, e := range points {
		b, err := e.MarshalBinaryCompress()
		if err != nil {
			return err
		}
		msg = append(msg, b...)
	}
	return conn.Send(msg)
}

func recvPoints(conn Conn) ([]group.Element, error) {
	msg, err := recvSized(conn, kappa*pointSize)
	if err != nil {
		return nil, err
	}
	points := make([]group.Element, kappa)
	for i := range points {
		points[i] = curve.NewElement()
		if err := points[i].UnmarshalBinary(msg[i*pointSize:][:pointSize]); err != nil || points[i].IsIdentity() {
			return nil, fmt.Errorf("%w: base OT: not a point", ErrMessage)
		}
	}
	return points, nil
}

func bitOf(b block.Block, i int) uint64 { return b[i/64] >> (i % 64) & 1 }

// RandomBlock returns a block from crypto/rand.
func RandomBlock() block.Block {
	var b [16]byte
	rand.Read(b[:])
	return BlockOf(b[:])
}

// BlockOf returns the block that b starts with.
func BlockOf(b []byte) block.Block {
	var out [1]block.Block
	copy(block.Bytes(out[:]), b)
	return out[0]
}
