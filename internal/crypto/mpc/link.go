package mpc

// The base OTs, once for each pair of servers. The roles are the reverse of the
// extension's:
//
//	DAP → DSP  128 points A
//	DSP → DAP  128 points B, each hiding a bit of Δ
//	DAP → DSP  128 pairs of sealed seeds
//
// The DSP learns one seed of each pair, and the DAP nothing.

import (
	"crypto/rand"
	"fmt"

	"github.com/cloudflare/circl/group"
	"github.com/cloudflare/circl/ot/simot"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

const (
	kappa      = 128
	pointSize  = 32
	sealedSize = 12 + 16 + 16 // nonce, seed, tag
)

var curve = group.Ristretto255

// A Link is one side's result of the base OTs. Any number of parties, also at
// once, may start from it.
type Link struct {
	delta block.Block
	seeds [][kappa]*block.Cipher
}

// LinkDSP runs the DSP's half of the base OTs.
func LinkDSP(conn Conn) (*Link, error) {
	l := &Link{delta: RandomBlock(), seeds: make([][kappa]*block.Cipher, 1)}
	l.delta[0] |= 1 // a wire's two labels differ in their lowest bit
	offers, err := recvPoints(conn)
	if err != nil {
		return nil, err
	}
	var receivers [kappa]simot.Receiver
	answers := make([]group.Element, kappa)
	for i := range receivers {
		answers[i] = receivers[i].Round1Receiver(curve, int(bitOf(l.delta, i)), i, offers[i])
	}
	if err := sendPoints(conn, answers); err != nil {
		return nil, err
	}
	sealed, err := recvSized(conn, kappa*2*sealedSize)
	if err != nil {
		return nil, err
	}
	for i := range receivers {
		pair := sealed[i*2*sealedSize:][:2*sealedSize]
		if err := receivers[i].Round3Receiver(pair[:sealedSize], pair[sealedSize:], int(bitOf(l.delta, i))); err != nil {
			return nil, fmt.Errorf("%w: base OT: %w", ErrMessage, err)
		}
		l.seeds[0][i] = block.NewCipher(BlockOf(receivers[i].Returnmc()))
	}
	return l, nil
}

// LinkDAP runs the DAP's half of the base OTs.
func LinkDAP(conn Conn) (*Link, error) {
	l := &Link{seeds: make([][kappa]*block.Cipher, 2)}
	var senders [kappa]simot.Sender
	offers := make([]group.Element, kappa)
	for i := range senders {
		pair := []block.Block{RandomBlock(), RandomBlock()}
		l.seeds[0][i], l.seeds[1][i] = block.NewCipher(pair[0]), block.NewCipher(pair[1])
		offers[i] = senders[i].InitSender(curve, block.Bytes(pair[:1]), block.Bytes(pair[1:]), i)
	}
	if err := sendPoints(conn, offers); err != nil {
		return nil, err
	}
	answers, err := recvPoints(conn)
	if err != nil {
		return nil, err
	}
	var sealed []byte
	for i := range senders {
		e0, e1 := senders[i].Round2Sender(answers[i])
		sealed = append(append(sealed, e0...), e1...)
	}
	return l, conn.Send(sealed)
}

// NewParty starts a computation. Both sides give the same two random nonces, one
// drawn by each, so that neither relies on the other for fresh streams.
func (l *Link) NewParty(conn Conn, dspNonce, dapNonce block.Block) *Party {
	nonce := xor(dspNonce, dapNonce)
	p := &Party{conn: conn, dsp: len(l.seeds) == 1, delta: l.delta, hash: block.NewCipher(nonce)}
	p.columns = make([][kappa]*block.Cipher, len(l.seeds))
	key := make([]block.Block, 1)
	for side := range l.seeds {
		for i, seed := range l.seeds[side] {
			key[0] = nonce
			seed.Hash(key, key, 0)
			p.columns[side][i] = block.NewCipher(key[0])
		}
	}
	return p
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
