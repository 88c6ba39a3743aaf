// Package channel is the framing of the protocol between the extension, which runs in
// an engine's backend, and the proxy.
//
// The backend sends requests, and the proxy answers those that need a reply, in order.
// A message is a kind byte, a big-endian 32-bit length and a body. The extension's
// protocol.h has the same constants.
package channel

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// Version changes whenever a message does. The proxy installs the extension, so the
// two differ only if a backend has outlived an upgrade.
const Version = 1

// A Kind says what a message is.
type Kind byte

// These requests have a reply.
const (
	Hello     Kind = 'H'
	Open      Kind = 'O'
	Reserve   Kind = 'N'
	Read      Kind = 'R'
	Batch     Kind = 'B'
	Report    Kind = 'W'
	Explain   Kind = 'X'
	Fetch     Kind = 'F'
	Mark      Kind = 'M'
	CheckKeys Kind = 'K'
	Define    Kind = 'D'
	Commit    Kind = 'C'
	End       Kind = 'E'
	Planner   Kind = 'P'
	Catalog   Kind = 'S'
)

// These requests have no reply.
const (
	Insert       Kind = 'i'
	SupplyKeys   Kind = 'k'
	Truncate     Kind = 't'
	CloseRead    Kind = 'c'
	StatementEnd Kind = 's'
	RollbackTo   Kind = 'r'
	Forget       Kind = 'e'
	Cancel       Kind = 'x'
)

// These are the replies.
const (
	OK    Kind = 'Y'
	Error Kind = 'Z'
)

// HasReply reports whether the backend waits for an answer to a request of this kind.
func (k Kind) HasReply() bool { return k >= 'A' && k <= 'Z' }

const (
	headerSize = 5
	// MaxMessageSize bounds a message's body.
	MaxMessageSize = 256 << 20
	// BufferSize is the size of reader that [ReadMessage] works best with.
	BufferSize = 128 << 10
)

// ErrMalformed says that a message is not what its kind requires.
var ErrMalformed = errors.New("the extension sent a malformed message")

// ReadMessage returns the next message. Its body is valid until the next read from r.
func ReadMessage(r *bufio.Reader) (Kind, []byte, error) {
	header, err := r.Peek(headerSize)
	if err != nil {
		return 0, nil, err
	}
	kind := Kind(header[0])
	size := int(binary.BigEndian.Uint32(header[1:]))
	if size > MaxMessageSize {
		return 0, nil, ErrMalformed
	}
	_, _ = r.Discard(headerSize) // the bytes were just peeked
	if size <= r.Size() {
		body, err := r.Peek(size)
		_, _ = r.Discard(len(body))
		return kind, body, err
	}
	// Memory follows the bytes that arrive, not the length that was claimed.
	var body []byte
	for len(body) < size {
		have := len(body)
		step := min(size-have, max(have, BufferSize))
		body = slices.Grow(body, step)[:have+step]
		if _, err := io.ReadFull(r, body[have:]); err != nil {
			return 0, nil, err
		}
	}
	return kind, body, nil
}

// Begin empties e, and starts a message in it.
func (e *Encoder) Begin(kind Kind) {
	*e = append((*e)[:0], byte(kind), 0, 0, 0, 0)
}

// Message completes the message that [Encoder.Begin] started, and returns it.
func (e *Encoder) Message() []byte {
	binary.BigEndian.PutUint32((*e)[1:], uint32(len(*e)-headerSize))
	return *e
}
