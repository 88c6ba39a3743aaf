package link

import (
	"io"
	"net"
	"testing"
	"time"
)

// A busy machine only adds to the time, so the lower bound is safe to test.
func TestLinkDelays(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	const bytes = 100_000
	go func() {
		if conn, err := l.Accept(); err == nil {
			_, _ = io.CopyN(io.Discard, conn, bytes) // a failure shows as a missing reply
			_, _ = conn.Write([]byte("ok"))
			conn.Close()
		}
	}()
	conn, err := (&Link{RoundTrip: 40 * time.Millisecond, bitsPerSecond: 10e6}).Dial(t.Context(), l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	start := time.Now()
	if _, err := conn.Write(make([]byte, bytes)); err != nil {
		t.Fatal(err)
	}
	reply, err := io.ReadAll(conn)
	if took := time.Since(start); err != nil || string(reply) != "ok" || took < 120*time.Millisecond {
		t.Errorf("got %q, %v after %v; want 80 ms of sending and 40 of delay", reply, err, took)
	}
}
