package rpc

import (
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

	spoke bool
}

// Send sends a message. gRPC has encoded it by the time it returns.
func (f *Frames) Send(msg []byte) error {
	f.Bytes += int64(len(msg))
	f.spoke = true
	err := f.Stream.Send(&pb.Frame{Data: msg})
	for errors.Is(err, io.EOF) { // a client learns why a stream ended only by reading to its end
		if _, cause := f.Recv(); cause != nil {
			return cause
		}
	}
	return err
}

// Recv receives a message.
func (f *Frames) Recv() ([]byte, error) {
	if f.spoke {
		f.RoundTrips++
		f.spoke = false
	}
	frame, err := f.Stream.Recv()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	f.Bytes += int64(len(frame.GetData()))
	return frame.GetData(), err
}
