package proxy

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// The types of the messages that a client sends.
const (
	msgBind     = 'B'
	msgClose    = 'C'
	msgCopyData = 'd'
	msgCopyDone = 'c'
	msgCopyFail = 'f'
	msgDescribe = 'D'
	msgExecute  = 'E'
	msgFlush    = 'H'
	msgFunction = 'F'
	msgParse    = 'P'
	msgQuery    = 'Q'
	msgSync     = 'S'
	msgGoodbye  = 'X'
)

// The types of the messages that a server sends, besides CopyData and CopyDone.
const (
	msgParsed         = '1'
	msgBound          = '2'
	msgClosed         = '3'
	msgNotification   = 'A'
	msgComplete       = 'C'
	msgDataRow        = 'D'
	msgError          = 'E'
	msgCopyIn         = 'G'
	msgCopyOut        = 'H'
	msgEmptyQuery     = 'I'
	msgNotice         = 'N'
	msgStatus         = 'S'
	msgRowDescription = 'T'
	msgReady          = 'Z'
	msgNoData         = 'n'
	msgSuspended      = 's'
	msgParameters     = 't'
)

// What Describe and Close apply to.
const (
	objectStatement = 'S'
	objectPortal    = 'P'
)

const (
	headerSize = 5
	bufferSize = 32 << 10
)

var (
	errMessageSize = errors.New("invalid message length")
	errWoken       = errors.New("woken while waiting for the client")
)

// A message is relayed as it came, and decoded only when the proxy needs it.
type message struct {
	kind byte
	body []byte
}

// encode lays out a message of the proxy's own. Each has counts that the engine
// has accepted, and a size below MaxHeldBytes, so a failure is a bug.
func encode(m pgproto3.Message) message {
	b, err := m.Encode(nil)
	if err != nil {
		panic(err)
	}
	return message{b[0], b[headerSize:]}
}

// readMessage returns a message that is valid until the next read from r.
func readMessage(r *bufio.Reader, limit int) (message, error) {
	header, err := r.Peek(headerSize)
	if err != nil {
		return message{}, err
	}
	kind, size := header[0], int(int32(binary.BigEndian.Uint32(header[1:])))-4
	if size < 0 || size > limit {
		return message{}, errMessageSize
	}
	_, _ = r.Discard(headerSize) // what was peeked is there
	if size <= r.Size() {
		body, err := r.Peek(size)
		_, _ = r.Discard(len(body))
		return message{kind, body}, err
	}
	// Memory follows the bytes that arrive, not the length that was claimed.
	var body []byte
	for len(body) < size {
		have, step := len(body), min(size-len(body), max(len(body), bufferSize))
		body = slices.Grow(body, step)[:have+step]
		if _, err := io.ReadFull(r, body[have:]); err != nil {
			return message{}, err
		}
	}
	return message{kind, body}, nil
}

// writeMessage leaves any error for w's Flush to report.
func writeMessage(w *bufio.Writer, kind byte, parts ...[]byte) {
	size := 4
	for _, part := range parts {
		size += len(part)
	}
	_, _ = w.Write(binary.BigEndian.AppendUint32(append(w.AvailableBuffer(), kind), uint32(size)))
	for _, part := range parts {
		_, _ = w.Write(part)
	}
}

// A flushFirst flushes before each read that may block. Output thus leaves in
// as few writes as can be, and never waits on input.
type flushFirst struct {
	io.Reader
	flush func() error
}

func (f flushFirst) Read(p []byte) (int, error) {
	if err := f.flush(); err != nil {
		return 0, err
	}
	return f.Reader.Read(p)
}

// A client is the connection to a client. One goroutine reads; any may write.
type client struct {
	conn  net.Conn
	in    *bufio.Reader
	limit int

	outMu sync.Mutex
	out   *bufio.Writer
	ended bool // a fatal error has been sent

	wakeMu         sync.Mutex
	waiting, woken bool
}

func (c *client) write(m message) {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	writeMessage(c.out, m.kind, m.body)
}

// end sends a fatal error, unless one has been sent.
func (c *client) end(m message) {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	if !c.ended {
		c.ended = true
		writeMessage(c.out, m.kind, m.body)
		_ = c.out.Flush() // the session is over either way
	}
}

func (c *client) send(m pgproto3.BackendMessage) { c.write(encode(m)) }

func (c *client) flush() error {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	return c.out.Flush()
}

// next returns the next message, or errWoken, between two messages, after wake.
func (c *client) next() (message, error) {
	if c.in.Buffered() == 0 {
		c.wakeMu.Lock()
		woken := c.woken
		c.waiting, c.woken = !woken, false
		c.wakeMu.Unlock()
		if woken {
			return message{}, errWoken
		}

		_, err := c.in.Peek(1)

		c.wakeMu.Lock()
		c.waiting = false
		if c.woken {
			_ = c.conn.SetReadDeadline(time.Time{}) // a closed connection fails the next read
			if errors.Is(err, os.ErrDeadlineExceeded) {
				c.woken, err = false, errWoken
			}
		}
		c.wakeMu.Unlock()
		if err != nil {
			return message{}, err
		}
	}
	return readMessage(c.in, c.limit)
}

func (c *client) wake() {
	c.wakeMu.Lock()
	defer c.wakeMu.Unlock()
	c.woken = true
	if c.waiting {
		_ = c.conn.SetReadDeadline(time.Unix(1, 0)) // a closed connection wakes the reader too
	}
}

// syncIsNext reports whether the next message has arrived, and is Sync.
func (c *client) syncIsNext() bool {
	if c.in.Buffered() == 0 {
		return false
	}
	kind, _ := c.in.Peek(1)
	return kind[0] == msgSync
}
