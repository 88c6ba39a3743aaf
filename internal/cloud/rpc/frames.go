package rpc

import (
	"bytes"
	"errors"
	"io"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
)

// Frames is either end of a Compute stream, as a connection for the two-party
// primitives. It counts the traffic.
type Frames struct {
	Stream interface {
		Send(*pb.Frame) error
		Recv() (*pb.Frame, error)
	}
	Bytes      int64
	RoundTrips int

	spoke    bool
	held     [][]byte // not yet sent
	heldSize int
	unread   [][]byte
}

// flightBytes bounds what is held back. A frame costs both sides a system call and a
// wake-up, which is more than a small message's share of the computation.
const flightBytes = 64 << 10

// Send sends a message, by the next Recv or Flush. It does not keep msg.
func (f *Frames) Send(msg []byte) error {
	f.Bytes += int64(len(msg))
	f.spoke = true
	if f.heldSize += len(msg); f.heldSize < flightBytes {
		f.held = append(f.held, bytes.Clone(msg))
		return nil
	}
	f.held = append(f.held, msg)
	return f.Flush()
}

// Flush sends what is held back. Call it before waiting for anything but Recv.
func (f *Frames) Flush() error {
	if len(f.held) == 0 {
		return nil
	}
	err := f.Stream.Send(&pb.Frame{Data: f.held})
	f.held, f.heldSize = nil, 0
	for errors.Is(err, io.EOF) { // a client learns why a stream ended only by reading to its end
		if _, cause := f.Recv(); cause != nil {
			return cause
		}
	}
	return err
}

// Recv receives a message.
func (f *Frames) Recv() ([]byte, error) {
	if err := f.Flush(); err != nil {
		return nil, err
	}
	if f.spoke {
		f.RoundTrips++
		f.spoke = false
	}
	for len(f.unread) == 0 {
		frame, err := f.Stream.Recv()
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, err
		}
		f.unread = frame.GetData()
	}
	msg := f.unread[0]
	f.unread = f.unread[1:]
	f.Bytes += int64(len(msg))
	return msg, nil
}
