package rpc

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/pgslrq/pgslrq/internal/cloud/pki"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

type countedWrites struct {
	net.Conn
	writes atomic.Int32
}

func (c *countedWrites) Write(b []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(b)
}

func TestRecordsLeaveTogetherAndCloseDoesNotWaitForThem(t *testing.T) {
	ca, err := pki.NewAuthority("test", time.Now())
	if err != nil {
		t.Fatal(err)
	}
	credentialsOf := func(r role.Role) credentials.TransportCredentials {
		id, err := ca.Party(r)
		if err != nil {
			t.Fatal(err)
		}
		cfg, err := id.TLS()
		if err != nil {
			t.Fatal(err)
		}
		cfg.SessionTicketsDisabled = true // nobody would read them from the pipe
		return newCredentials(cfg)
	}
	near, far := net.Pipe()
	defer far.Close()
	sent, received := make([]byte, bufferSize), make([]byte, bufferSize)
	rand.Read(sent)
	done, ofServer := make(chan error), credentialsOf(role.DAP)
	go func() {
		server, _, err := ofServer.ServerHandshake(far)
		if err == nil {
			_, err = io.ReadFull(server, received)
		}
		done <- err
	}()
	raw := &countedWrites{Conn: near}
	client, _, err := credentialsOf(role.DSP).ClientHandshake(t.Context(), role.DAP.DNSName(), raw)
	if err != nil {
		t.Fatal(err)
	}
	raw.writes.Store(0)
	if _, err := client.Write(sent); err != nil || <-done != nil || !bytes.Equal(sent, received) || raw.writes.Load() != 1 {
		t.Fatalf("%d writes, %v", raw.writes.Load(), err)
	}

	// Nobody reads this one.
	go func() {
		_, err := client.Write(sent)
		done <- err
	}()
	for raw.writes.Load() < 2 {
		time.Sleep(time.Millisecond)
	}
	if client.Close(); <-done == nil {
		t.Error("a write that was cut off reported no error")
	}
}
