package access

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

// A quietCatalog stands for an engine in which nothing happens.
type quietCatalog struct{}

func (quietCatalog) EngineID() string                        { return "test" }
func (quietCatalog) Counter(c schema.Column) string          { return c.Name }
func (quietCatalog) Horizon(context.Context) (uint32, error) { return 0, nil }
func (quietCatalog) Nudge()                                  {}
func (quietCatalog) Report(context.Context, string, map[string]uint32) ([]byte, error) {
	return nil, nil
}

// newServer returns a server, and a function that counts its panics.
func newServer(t testing.TB) (*Server, func() float64) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		t.Fatal(err)
	}
	client, err := slrq.NewClient(testcloud.Start(t, keys, dsp.Config{}, dapKey))
	if err != nil {
		t.Fatal(err)
	}
	registry := prometheus.NewRegistry()
	log, err := audit.New(slog.New(slog.DiscardHandler), registry)
	if err != nil {
		t.Fatal(err)
	}
	server := New(Config{Store: stored.Open(client), Log: log, Catalog: quietCatalog{}})
	t.Cleanup(func() {
		server.Close()
		client.Close()
	})
	return server, func() (panics float64) {
		families, _ := registry.Gather()
		for _, family := range families {
			if family.GetName() == "pgslrq_proxy_panics_total" {
				panics = family.GetMetric()[0].GetCounter().GetValue()
			}
		}
		return panics
	}
}

func message(kind channel.Kind, fields func(*channel.Encoder)) []byte {
	var e channel.Encoder
	e.Begin(kind)
	fields(&e)
	return e.Message()
}

// aboutTable starts a request with the handle 0 and the epoch 1.
func aboutTable(kind channel.Kind, fields func(*channel.Encoder)) []byte {
	return message(kind, func(e *channel.Encoder) {
		e.Uint32(0)
		e.Uint32(1)
		fields(e)
	})
}

// openRequest describes a new table with one integer column, which is unique.
var openRequest = message(channel.Open, func(e *channel.Encoder) {
	e.Uint32(0)
	e.String("")
	e.String("public.numbers")
	*e = append(*e, make([]byte, 1+4+4)...) // not oblivious, and not registered
	e.Uint32(1)
	e.Bool(false)
	e.Uint32(pgtype.Int4OID)
	e.Bool(true)
	e.Value(nil)
	e.Uint32(1)
	e.Uint32(77)
	e.String("numbers_key")
	*e = append(*e, 1, 0, 0, 0, 0, 1, 1, 0) // unique, ordered and built
	e.Uint32(1)
	e.Uint16(1)
	e.Uint32(pgtype.Int4OID)
	e.Byte(1)
	e.String("")
})

func reserveRequest(count uint32) []byte {
	return aboutTable(channel.Reserve, func(e *channel.Encoder) {
		e.Uint32(count)
		e.Uint32(100)
	})
}

func insertRequest(tid uint64, value uint32) []byte {
	return aboutTable(channel.Insert, func(e *channel.Encoder) {
		e.Uint32(100)
		e.Uint32(0)
		e.Uint64(tid)
		e.Uint32(5)
		e.Byte(5)
		e.Uint32(value)
	})
}

// readRequestFor asks for the column of all rows, as read number 1.
func readRequestFor(flags byte) []byte {
	return aboutTable(channel.Read, func(e *channel.Encoder) {
		e.Uint32(1)
		e.Byte(readRows)
		e.Byte(flags)
		e.Byte(0)
		e.Uint32(1)
		e.Uint32(1)
		*e = append(*e, make([]byte, 1+4+4+4)...) // the snapshot sees no other transaction
		e.Uint32(1)
		e.Uint16(1)
		e.Value(nil)
		e.Uint32(0)
	})
}

func batchRequest(number uint32) []byte {
	return message(channel.Batch, func(e *channel.Encoder) {
		e.Uint32(1)
		e.Uint32(number)
	})
}

var checkRequest = aboutTable(channel.CheckKeys, func(e *channel.Encoder) { e.Uint32(0) })

// A backend is the extension's end of a connection.
type backend struct {
	*testing.T
	conn net.Conn
	in   *bufio.Reader
}

func connect(t *testing.T, server *Server) *backend {
	ours, theirs := net.Pipe()
	served := make(chan struct{})
	go func() {
		defer close(served)
		server.Serve(context.Background(), theirs, Backend{})
	}()
	t.Cleanup(func() {
		ours.Close()
		<-served
	})
	return &backend{t, ours, bufio.NewReader(ours)}
}

// call sends requests, of which only the last has a reply.
func (b *backend) call(want channel.Kind, requests ...[]byte) *channel.Decoder {
	b.Helper()
	if _, err := b.conn.Write(slices.Concat(requests...)); err != nil {
		b.Fatal(err)
	}
	kind, body, err := channel.ReadMessage(b.in)
	if err != nil || kind != want {
		b.Fatalf("got the reply %q %q, with error %v", kind, body, err)
	}
	return channel.NewDecoder(slices.Clone(body))
}

func TestAKeptReadReturnsAnyBatchAgain(t *testing.T) {
	const rows = 10_000
	server, _ := newServer(t)
	b := connect(t, server)
	b.call(channel.OK, openRequest)
	b.call(channel.OK, reserveRequest(rows))
	var requests [][]byte
	for n := range uint32(rows) {
		requests = append(requests, insertRequest(uint64(n), n))
	}
	first := b.call(channel.OK, append(requests, readRequestFor(flagKeep))...)
	first.Count()
	batches := [][]byte{first.Rest()}
	total := uint64(0)
	for {
		batch := channel.NewDecoder(batches[len(batches)-1])
		total += batch.Uint64()
		if batch.Bool() {
			break
		}
		batches = append(batches, b.call(channel.OK, batchRequest(uint32(len(batches)))).Rest())
	}
	if total != rows || len(batches) < 3 {
		t.Fatalf("got %d rows in %d batches", total, len(batches))
	}
	for number, want := range slices.Backward(batches) {
		if !slices.Equal(b.call(channel.OK, batchRequest(uint32(number))).Rest(), want) {
			t.Errorf("batch %d differs the second time", number)
		}
	}
}

func TestADuplicateIsNamedByItsIndexAndTID(t *testing.T) {
	server, _ := newServer(t)
	b := connect(t, server)
	b.call(channel.OK, openRequest)
	b.call(channel.OK, reserveRequest(3))
	reply := b.call(channel.OK, insertRequest(0, 5), insertRequest(1, 6), insertRequest(2, 5), checkRequest)
	if index, tid := reply.Uint32(), reply.Uint64(); index != 77 || tid != 2 {
		t.Errorf("got index %d and TID %d", index, tid)
	}
}

func TestARowThatCannotBeRecordedEndsTheConnection(t *testing.T) {
	server, _ := newServer(t)
	b := connect(t, server)
	b.call(channel.OK, openRequest)
	if _, err := b.conn.Write(insertRequest(0, 5)); err != nil {
		t.Fatal(err)
	}
	if _, err := b.in.ReadByte(); err != io.EOF {
		t.Errorf("after a row with a TID that was not reserved, got %v", err)
	}
}

func FuzzServe(f *testing.F) {
	markRequest := aboutTable(channel.Mark, func(e *channel.Encoder) { *e = append(*e, make([]byte, 8+4+4+4+3)...) })
	defineRequest := message(channel.Define, func(e *channel.Encoder) {
		*e = append(*e, make([]byte, 4+4+4)...)
		e.String(`{"name":"numbers","columns":[{"name":"n","local":{"number":1}}]}`)
		*e = append(*e, make([]byte, 4+1)...)
	})
	f.Add(slices.Concat(openRequest, reserveRequest(2), insertRequest(0, 5), checkRequest, readRequestFor(flagIdentity), batchRequest(0)))
	f.Add(slices.Concat(openRequest, reserveRequest(2), insertRequest(1, 5), markRequest, defineRequest))
	server, panics := newServer(f)
	f.Fuzz(func(t *testing.T, requests []byte) {
		ours, theirs := net.Pipe()
		go func() {
			_, _ = ours.Write(requests) // the server may hang up first
			_, _ = ours.Write([]byte{0})
			ours.Close()
		}()
		go func() { _, _ = io.Copy(io.Discard, ours) }()
		server.Serve(context.Background(), theirs, Backend{})
		if panics() > 0 {
			t.Fatal("the server panicked")
		}
	})
}
