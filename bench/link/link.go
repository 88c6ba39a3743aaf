// Package link makes loopback as slow as a real network.
package link

import (
	"context"
	"io"
	"net"
	"sync"
	"time"
)

// A Link slows down the connections that are dialled through it. They share
// its bandwidth, in each direction.
type Link struct {
	RoundTrip     time.Duration
	bitsPerSecond float64 // 0 is no limit

	mu   sync.Mutex
	free [2]time.Time // when each direction will have sent all that it was given
}

// arrival returns when n bytes that are sent now reach the other end.
func (l *Link) arrival(direction, n int) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	sent := time.Now()
	if l.bitsPerSecond > 0 {
		if l.free[direction].After(sent) {
			sent = l.free[direction]
		}
		sent = sent.Add(time.Duration(float64(8*n) / l.bitsPerSecond * float64(time.Second)))
		l.free[direction] = sent
	}
	return sent.Add(l.RoundTrip / 2)
}

// Dial opens a connection through the link.
func (l *Link) Dial(ctx context.Context, addr string) (net.Conn, error) {
	far, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	near, inner := net.Pipe()
	go l.carry(0, far, inner)
	go l.carry(1, inner, far)
	return near, nil
}

// carry delivers what it reads from src when it is due, and closes dst at the end.
func (l *Link) carry(direction int, dst io.WriteCloser, src io.Reader) {
	type packet struct {
		data []byte
		due  time.Time
	}
	const packetSize, inFlight = 64 << 10, 256
	packets := make(chan packet, inFlight)
	go func() {
		defer close(packets)
		buffer := make([]byte, packetSize)
		for {
			n, err := src.Read(buffer)
			if err != nil {
				return
			}
			packets <- packet{append([]byte(nil), buffer[:n]...), l.arrival(direction, n)}
		}
	}()
	defer dst.Close()
	for p := range packets {
		sleepUntil(p.due)
		if _, err := dst.Write(p.data); err != nil {
			dst.Close() // the other direction then closes src, which ends this loop
		}
	}
}

// SetRate limits the bandwidth; 0 is no limit.
func (l *Link) SetRate(bitsPerSecond float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bitsPerSecond = bitsPerSecond
}
