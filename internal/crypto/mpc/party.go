// Package mpc has the semi-honest two-party primitives that the DSP and the DAP
// run on shares: SIC, SM, SReLU, SQP and Compact, over OT extension, table
// lookups and half-gates garbling.
//
// Both sides call the same methods in the same order, each with its own shares. A
// primitive takes a whole batch, and shows neither side anything but the batch's
// size; results stay shared until one is opened.
//
// A primitive is made of steps. In a step the receiver sends OTs for the bits of
// its shares, and the sender answers. The sender knows its share of the result
// without a further word, so the sides take turns: the answer and the next step's
// OTs leave together, and a step costs half a round trip.
package mpc

import (
	"errors"
	"fmt"
	"sync"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
)

// A Share is one side's part of a value: the two parts add up to it modulo 2^64,
// or modulo the smaller power of two that its maker states.
type Share uint64

// A Bit is one side's part of a bit: the two parts XOR to it.
type Bit uint8

// A Side is one of the two clouds.
type Side bool

// The sides.
const (
	DSP Side = true
	DAP Side = false
)

// A Conn carries whole messages to and from the other side, in order. Send does
// not keep its argument.
type Conn interface {
	Send([]byte) error
	Recv() ([]byte, error)
}

// ErrMessage is wrapped by the error for a message that the protocol does not
// allow at that point.
var ErrMessage = errors.New("malformed message")

// A Party is one side of one query's computation.
//
// Its first error sticks: nothing more is sent, results are meaningless, and Err
// reports it. Check Err before acting on anything that was received or opened.
type Party struct {
	conn Conn
	err  error

	link   *Link
	sender Side          // of the next step
	hash   *block.Cipher // under the query's own key
	tweak  uint64        // no two streams, gates or transfers share one

	*buffers
}

// buffers are what one step after another, and one query after another, reuses.
type buffers struct {
	message, labels, tables, zero, one scratch

	sums   block.Sums
	hashes [4][strip]block.Block
}

var spareBuffers = sync.Pool{New: func() any { return new(buffers) }}

// Close hands the party's memory on to a later one. Only Err may follow it.
func (p *Party) Close() {
	spareBuffers.Put(p.buffers)
	p.buffers = nil
}

// Turn makes a side the sender of the next step.
func (p *Party) Turn(sender Side) { p.sender = sender }

func (p *Party) sends() bool { return p.sender == p.link.side }

// pass ends a step.
func (p *Party) pass() { p.sender = !p.sender }

// tweaks returns the first of n tweaks that nothing has used.
func (p *Party) tweaks(n int) uint64 {
	p.tweak += uint64(n)
	return p.tweak - uint64(n)
}

// Err returns the party's first error.
func (p *Party) Err() error { return p.err }

// Fail records err, if it is the first.
func (p *Party) Fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

// Send sends a message.
func (p *Party) Send(msg []byte) {
	if p.err == nil {
		p.err = p.conn.Send(msg)
	}
}

// Recv receives a message of the given size. After an error it returns zeros.
func (p *Party) Recv(size int) []byte {
	if p.err == nil {
		var msg []byte
		if msg, p.err = recvSized(p.conn, size); p.err == nil {
			return msg
		}
	}
	return make([]byte, size)
}

func recvSized(conn Conn, size int) ([]byte, error) {
	msg, err := conn.Recv()
	if err == nil && len(msg) != size {
		return nil, fmt.Errorf("%w: %d bytes where %d are due", ErrMessage, len(msg), size)
	}
	return msg, err
}

// Const returns this side's share of a public value.
func (p *Party) Const(v int64) Share {
	if p.link.side == DSP {
		return Share(v)
	}
	return 0
}

// OpenToDSP shows the DSP the bits, and returns nil to the DAP.
func (p *Party) OpenToDSP(bits []Bit) []Bit { return p.open(bits, DSP) }

// OpenToDAP shows the DAP the bits, and returns nil to the DSP.
func (p *Party) OpenToDAP(bits []Bit) []Bit { return p.open(bits, DAP) }

func (p *Party) open(bits []Bit, to Side) []Bit {
	packed := PackBits(bits)
	if p.link.side != to {
		p.Send(packed)
		return nil
	}
	theirs := p.Recv(len(packed))
	opened := make([]Bit, len(bits))
	for i := range opened {
		opened[i] = bits[i] ^ BitAt(theirs, i)
	}
	return opened
}

// PackBits packs bits eight to a byte, lowest first.
func PackBits(bits []Bit) []byte {
	packed := make([]byte, (len(bits)+7)/8)
	for i, b := range bits {
		packed[i/8] |= byte(b) << (i % 8)
	}
	return packed
}

// BitAt returns bit i of what PackBits made.
func BitAt(packed []byte, i int) Bit { return Bit(packed[i/8] >> (i % 8) & 1) }

// A scratch is a buffer that one step after another reuses.
type scratch []block.Block

func (s *scratch) get(n int) []block.Block {
	if cap(*s) < n {
		*s = make(scratch, n)
	}
	return (*s)[:n]
}
