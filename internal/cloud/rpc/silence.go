package rpc

// Telling a slow link from a silent peer. A large message may take minutes, and all
// else on its connection, pings too, waits behind it in the network's buffers. Only
// the receiving end sees that it is moving, so that end says so:
//
//	server to client   beats on the stream Pulse, which a client opens beside a large request
//	client to server   a health check, in place of the answer to a ping that is held up
//
// Neither tells anything that the connection's traffic does not.

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
)

const (
	// A link is moving when it brings progressBytes within a second. Less may be
	// no more than pings and polls.
	progressBytes = 4 << 10
	beatEvery     = 250 * time.Millisecond
	// largeRequest is the size from which a request gets a pulse.
	largeRequest = 64 << 10

	pulseMethod = "/pgslrq.v1.Link/Pulse"
	// patienceHeader says how long a server may work on a request that it has whole.
	patienceHeader = "pgslrq-patience"
)

var epoch = time.Now()

// A moment is when something last happened, by the monotonic clock.
type moment struct{ at atomic.Int64 }

func (m *moment) mark()              { m.at.Store(int64(time.Since(epoch))) }
func (m *moment) ago() time.Duration { return time.Since(epoch) - time.Duration(m.at.Load()) }

// A meter is a connection that notes when it was last moving.
type meter struct {
	net.Conn
	moved *moment
	wrote moment
	// unheard, if not nil, is called when the peer has long sent without an answer.
	unheard func()

	// The reader's alone.
	since time.Time
	bytes int
}

func (m *meter) Read(b []byte) (int, error) {
	n, err := m.Conn.Read(b)
	if now := time.Now(); now.Sub(m.since) > time.Second {
		m.since, m.bytes = now, 0
	}
	if m.bytes += n; m.bytes >= progressBytes {
		m.bytes = 0
		m.moved.mark()
		if m.unheard != nil && m.wrote.ago() > pingAfter/2 {
			m.wrote.mark()
			m.unheard()
		}
	}
	return n, err
}

func (m *meter) Write(b []byte) (int, error) {
	m.wrote.mark()
	return m.Conn.Write(b)
}

// A meteredAddr leads a server's handler to its connection's meter.
type meteredAddr struct {
	net.Addr
	moved *moment
}

func (m *meter) LocalAddr() net.Addr { return meteredAddr{m.Conn.LocalAddr(), m.moved} }

type meteredListener struct{ net.Listener }

func (l meteredListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &meter{Conn: conn, moved: new(moment)}, nil
}

// metered returns a dialer whose connections report to r.
func (r *Replica) metered(dial Dialer) Dialer {
	return func(ctx context.Context, addr string) (conn net.Conn, err error) {
		if dial != nil {
			conn, err = dial(ctx, addr)
		} else {
			conn, err = new(net.Dialer).DialContext(ctx, "tcp", addr)
		}
		if err != nil {
			return nil, err
		}
		return &meter{Conn: conn, moved: &r.moved, unheard: func() { go r.Answers(context.Background()) }}, nil
	}
}

var pulseStream = grpc.StreamDesc{StreamName: "Pulse", ServerStreams: true, ClientStreams: true, Handler: servePulse}

func servePulse(_ any, stream grpc.ServerStream) error {
	p, _ := peer.FromContext(stream.Context())
	moved := p.LocalAddr.(meteredAddr).moved
	ticker := time.NewTicker(beatEvery)
	defer ticker.Stop()
	for seen := moved.at.Load(); ; {
		select {
		case <-stream.Context().Done():
			return nil
		case <-ticker.C:
		}
		if now := moved.at.Load(); now != seen {
			seen = now
			if err := stream.SendMsg(&pb.Empty{}); err != nil {
				return err
			}
		}
	}
}

// Pulse makes what the replica receives count against its silence, until ctx ends.
// It must be called ahead of the sending, behind which it would wait.
func (r *Replica) Pulse(ctx context.Context) {
	stream, err := r.NewStream(ctx, &pulseStream, pulseMethod)
	if err != nil {
		return // the call that follows meets the same fault
	}
	go func() {
		for stream.RecvMsg(&pb.Empty{}) == nil {
			r.moved.mark()
		}
	}()
}

func (r *Replica) pulseIfLarge(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	if m, ok := req.(proto.Message); ok && proto.Size(m) >= largeRequest {
		pulse, stop := context.WithCancel(ctx)
		defer stop()
		r.Pulse(pulse)
	}
	return invoke(ctx, method, req, reply, cc, opts...)
}

// OnSilence calls f, on a goroutine of its own, once limit has passed both since
// now and since the link to the replica was last moving, unless stop is called first.
func (r *Replica) OnSilence(limit time.Duration, f func()) (stop func()) {
	var (
		mu      sync.Mutex
		timer   *time.Timer
		stopped bool
	)
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(limit, func() {
		mu.Lock()
		left, live := limit-r.moved.ago(), !stopped
		if live && left > 0 {
			timer.Reset(left)
		}
		mu.Unlock()
		if live && left <= 0 {
			f()
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		timer.Stop()
	}
}

var errSilent = status.Error(codes.DeadlineExceeded, "silent for too long")

// Call runs a unary call, which fails with DeadlineExceeded if the replica is silent
// for limit, or works on the request for that long. Time on the way does not count.
func (r *Replica) Call(ctx context.Context, limit time.Duration, call func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(metadata.AppendToOutgoingContext(ctx, patienceHeader, limit.String()))
	defer cancel(nil)
	defer r.OnSilence(limit, func() { cancel(errSilent) })()
	err := call(ctx)
	if status.Code(err) == codes.Canceled && context.Cause(ctx) == errSilent { //nolint:errorlint // never wrapped
		return errSilent
	}
	return err
}

// withPatience bounds a handler's work, since other calls' traffic may hide its silence.
func withPatience(ctx context.Context) (context.Context, context.CancelFunc) {
	for _, text := range metadata.ValueFromIncomingContext(ctx, patienceHeader) {
		if limit, err := time.ParseDuration(text); err == nil {
			return context.WithTimeout(ctx, limit)
		}
	}
	return ctx, func() {}
}
