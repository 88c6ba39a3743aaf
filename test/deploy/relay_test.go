package deploy

import (
	"io"
	"net"
	"sync"
	"testing"
)

// A relay is the network in front of a node: it forwards TCP, until told to fail.
type relay struct {
	addr string

	// gate holds back all traffic while trip runs.
	gate sync.Mutex

	mu     sync.Mutex
	target string // "" while the node is down
	conns  map[net.Conn]bool
	budget int // bytes still to pass before trip runs
	trip   func()
}

func newRelay(t *testing.T) *relay {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	r := &relay{addr: l.Addr().String(), conns: map[net.Conn]bool{}}
	t.Cleanup(func() {
		l.Close()
		r.cut()
	})
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go r.serve(conn)
		}
	}()
	return r
}

// forwardTo returns the target that it replaces.
func (r *relay) forwardTo(target string) (old string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, r.target = r.target, target
	return old
}

// cut closes every connection.
func (r *relay) cut() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for conn := range r.conns {
		conn.Close()
	}
}

// after runs f once n more bytes have come, either way, and before the last of
// them go on. That puts a fault in the middle of a query on a machine of any speed.
func (r *relay) after(n int, f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.budget, r.trip = n, f
}

// Write counts bytes for after.
func (r *relay) Write(b []byte) (int, error) {
	r.gate.Lock()
	defer r.gate.Unlock()
	r.mu.Lock()
	var trip func()
	if r.budget -= len(b); r.budget <= 0 {
		trip, r.trip = r.trip, nil
	}
	r.mu.Unlock()
	if trip != nil {
		trip()
	}
	return len(b), nil
}

func (r *relay) serve(client net.Conn) {
	defer client.Close()
	r.mu.Lock()
	server, err := net.Dial("tcp", r.target)
	if err == nil {
		r.conns[client] = true
	}
	r.mu.Unlock()
	if err != nil {
		return
	}
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, io.TeeReader(from, r)) // either end's failure is the other's to notice
		to.Close()
	}
	go pipe(server, client)
	pipe(client, server)
	r.mu.Lock()
	delete(r.conns, client)
	r.mu.Unlock()
}
