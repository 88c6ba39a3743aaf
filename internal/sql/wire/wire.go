// Package wire reads and writes the messages of PostgreSQL's protocol, without
// decoding those that are only passed on.
package wire

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
)

// The types of a client's messages that the proxy looks for.
const (
	Bind         = 'B'
	Close        = 'C'
	Describe     = 'D'
	Execute      = 'E'
	FunctionCall = 'F'
	Parse        = 'P'
	Query        = 'Q'
	Sync         = 'S'
	Terminate    = 'X'
)

// The types of a server's messages that the proxy looks for.
const (
	CloseComplete = '3'
	Error         = 'E'
	CopyIn        = 'G'
	Ready         = 'Z'
)

const (
	headerSize = 5
	BufferSize = 32 << 10
)

// ErrSize means that a message's length is negative, or over the limit.
var ErrSize = errors.New("invalid message length")

// A Message is relayed as it came, and decoded only when the proxy needs it.
type Message struct {
	Kind byte
	Body []byte
}

// Encode lays out a message of the proxy's own. Each is small, so a failure is a bug.
func Encode(m pgproto3.Message) Message {
	b, err := m.Encode(nil)
	if err != nil {
		panic(err)
	}
	return Message{b[0], b[headerSize:]}
}

// Read returns a message that is valid until the next read from r.
func Read(r *bufio.Reader, limit int) (Message, error) {
	header, err := r.Peek(headerSize)
	if err != nil {
		return Message{}, err
	}
	kind, size := header[0], int(int32(binary.BigEndian.Uint32(header[1:])))-4
	if size < 0 || size > limit {
		return Message{}, ErrSize
	}
	_, _ = r.Discard(headerSize) // what was peeked is there
	if size <= r.Size() {
		body, err := r.Peek(size)
		_, _ = r.Discard(len(body))
		return Message{kind, body}, err
	}
	// Memory follows the bytes that arrive, not the length that was claimed.
	var body []byte
	for len(body) < size {
		have, step := len(body), min(size-len(body), max(len(body), BufferSize))
		body = slices.Grow(body, step)[:have+step]
		if _, err := io.ReadFull(r, body[have:]); err != nil {
			return Message{}, err
		}
	}
	return Message{kind, body}, nil
}

// Write leaves any error for w's Flush to report.
func Write(w *bufio.Writer, m Message) {
	header := append(w.AvailableBuffer(), m.Kind)
	_, _ = w.Write(binary.BigEndian.AppendUint32(header, uint32(4+len(m.Body))))
	_, _ = w.Write(m.Body)
}

// Append adds a message to b, as it is on the wire.
func Append(b []byte, m Message) []byte {
	b = binary.BigEndian.AppendUint32(append(b, m.Kind), uint32(4+len(m.Body)))
	return append(b, m.Body...)
}

// A FlushFirst flushes before each read that may block. Output thus leaves in
// as few writes as can be, and never waits on input.
type FlushFirst struct {
	io.Reader
	Flush func() error
}

func (f FlushFirst) Read(p []byte) (int, error) {
	if err := f.Flush(); err != nil {
		return 0, err
	}
	return f.Reader.Read(p)
}
