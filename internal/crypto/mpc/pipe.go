package mpc

import (
	"bytes"
	"io"
)

// A PipeEnd is one end of an in-memory Conn, for tests and benchmarks.
type PipeEnd struct {
	in  <-chan []byte
	out chan<- []byte
}

// Pipe returns two connected ends.
func Pipe() (a, b *PipeEnd) {
	const backlog = 64 // more than either side sends before it listens
	ab, ba := make(chan []byte, backlog), make(chan []byte, backlog)
	return &PipeEnd{ba, ab}, &PipeEnd{ab, ba}
}

// Send implements Conn.
func (e *PipeEnd) Send(msg []byte) error {
	e.out <- bytes.Clone(msg)
	return nil
}

// Recv implements Conn. It returns io.EOF once the other end is closed.
func (e *PipeEnd) Recv() ([]byte, error) {
	msg, ok := <-e.in
	if !ok {
		return nil, io.EOF
	}
	return msg, nil
}

// Close ends what this end sends.
func (e *PipeEnd) Close() { close(e.out) }
