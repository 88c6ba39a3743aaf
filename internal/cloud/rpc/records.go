package rpc

// crypto/tls makes a system call for each record of 16 kB, and each wakes the peer.
// These connections move all the records of one write in one call.

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc/credentials"
)

// gathering is TLS over a records.
type gathering struct {
	credentials.TransportCredentials
}

func newCredentials(own *tls.Config) credentials.TransportCredentials {
	return gathering{credentials.NewTLS(mutual(own))}
}

func (g gathering) Clone() credentials.TransportCredentials {
	return gathering{g.TransportCredentials.Clone()}
}

func (g gathering) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	r := newRecords(raw)
	return r.beneath(g.TransportCredentials.ClientHandshake(ctx, authority, r))
}

func (g gathering) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	r := newRecords(raw)
	return r.beneath(g.TransportCredentials.ServerHandshake(r))
}

// A records is the connection beneath TLS.
type records struct {
	net.Conn
	in *bufio.Reader

	gathering atomic.Bool // a write above TLS is under way
	mu        sync.Mutex
	out       []byte
}

func newRecords(raw net.Conn) *records {
	return &records{Conn: raw, in: bufio.NewReaderSize(raw, bufferSize)}
}

func (r *records) Read(b []byte) (int, error) { return r.in.Read(b) }

func (r *records) Write(b []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.gathering.Load() {
		return r.Conn.Write(b)
	}
	r.out = append(r.out, b...)
	return len(b), nil
}

func (r *records) flush() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, err := r.Conn.Write(r.out)
	r.out = r.out[:0]
	r.gathering.Store(false)
	return err
}

func (r *records) beneath(secure net.Conn, info credentials.AuthInfo, err error) (net.Conn, credentials.AuthInfo, error) {
	if err != nil {
		return nil, nil, err
	}
	return &gatherer{Conn: secure, records: r}, info, nil
}

// A gatherer is the connection above TLS.
type gatherer struct {
	net.Conn
	records *records
	writing sync.Mutex
}

func (g *gatherer) Write(b []byte) (int, error) {
	g.writing.Lock()
	defer g.writing.Unlock()
	g.records.gathering.Store(true)
	n, err := g.Conn.Write(b)
	if flushErr := g.records.flush(); flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// Close cuts off a write under way, as TLS would, and does not wait behind it.
func (g *gatherer) Close() error {
	if g.records.gathering.Load() {
		return g.records.Close()
	}
	return g.Conn.Close()
}
