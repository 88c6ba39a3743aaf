package wire

import (
	"bufio"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Client is the connection to a client. One goroutine reads; any may write.
type Client struct {
	conn  net.Conn
	in    *bufio.Reader
	limit int

	outMu sync.Mutex
	out   *bufio.Writer
	ended bool // a fatal error has been sent

	wakeMu         sync.Mutex
	waiting, woken bool
}

// NewClient returns a client whose messages may have up to limit bytes. It calls
// idle before each read that may block.
func NewClient(conn net.Conn, limit int, idle func() error) *Client {
	return &Client{
		conn: conn, limit: limit,
		in:  bufio.NewReaderSize(FlushFirst{conn, idle}, BufferSize),
		out: bufio.NewWriterSize(conn, BufferSize),
	}
}

// Write queues a message.
func (c *Client) Write(m Message) {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	Write(c.out, m.Kind, m.Body)
}

// End sends a fatal error, unless one has been sent.
func (c *Client) End(m Message) {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	if !c.ended {
		c.ended = true
		Write(c.out, m.Kind, m.Body)
		_ = c.out.Flush() // the session is over either way
	}
}

func (c *Client) Send(m pgproto3.BackendMessage) { c.Write(Encode(m)) }

func (c *Client) Flush() error {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	return c.out.Flush()
}

// Next returns the next message, or ErrWoken, between two messages, after wake.
func (c *Client) Next() (Message, error) {
	if c.in.Buffered() == 0 {
		c.wakeMu.Lock()
		woken := c.woken
		c.waiting, c.woken = !woken, false
		c.wakeMu.Unlock()
		if woken {
			return Message{}, ErrWoken
		}

		_, err := c.in.Peek(1)

		c.wakeMu.Lock()
		c.waiting = false
		if c.woken {
			_ = c.conn.SetReadDeadline(time.Time{}) // a closed connection fails the next read
			if errors.Is(err, os.ErrDeadlineExceeded) {
				c.woken, err = false, ErrWoken
			}
		}
		c.wakeMu.Unlock()
		if err != nil {
			return Message{}, err
		}
	}
	return Read(c.in, c.limit)
}

// Wake ends a wait in Next, or else the next one.
func (c *Client) Wake() {
	c.wakeMu.Lock()
	defer c.wakeMu.Unlock()
	c.woken = true
	if c.waiting {
		_ = c.conn.SetReadDeadline(time.Unix(1, 0)) // a closed connection wakes the reader too
	}
}

// SyncIsNext reports whether the next message has arrived, and is Sync.
func (c *Client) SyncIsNext() bool {
	if c.in.Buffered() == 0 {
		return false
	}
	kind, _ := c.in.Peek(1)
	return kind[0] == Sync
}
