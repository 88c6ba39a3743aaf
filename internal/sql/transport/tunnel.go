package transport

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/extension"
)

// A frame is a CopyData message with a kind, a stream's number and a payload. The
// extension's tunnel.c has the same constants.
const (
	frameOpen        = 'O' // from the engine; has the backend's process id
	frameData        = 'D'
	frameAcknowledge = 'A' // has the number of bytes that were consumed
	frameClose       = 'C'

	frameHeaderSize = 5
	maxPayload      = 64 << 10
	// window is how many bytes of a stream may be unacknowledged in each direction.
	window = 1 << 20
)

var errBadFrame = errors.New("the engine sent an invalid frame through the tunnel")

// tunnelTo returns a function that opens a tunnel. A tunnel to another machine must be
// encrypted, and the engine must prove who it is, by its certificate or by SCRAM.
func (s *Server) tunnelTo(config *pgx.ConnConfig, allowPlaintext bool) (func(context.Context) (listener, error), error) {
	const advice = "give its URL sslmode=verify-full, or give --allow-plaintext if the network is trusted"
	isFar := func(other *pgconn.FallbackConfig) bool { return !isLocal(other.Host) }
	secure := !allowPlaintext && (!isLocal(config.Host) || slices.ContainsFunc(config.Fallbacks, isFar))
	if secure && !requireTLS(&config.Config) {
		return nil, errors.New("rows would cross the network to the engine without TLS: " + advice)
	}
	return func(ctx context.Context) (listener, error) {
		conn, err := extension.Connect(ctx, config, "pgslrq tunnel")
		if err != nil && secure {
			return nil, fmt.Errorf("%w; an engine on another machine needs TLS: %s", err, advice)
		}
		if err != nil {
			return nil, err
		}
		t, err := s.openTunnel(ctx, conn.PgConn())
		if err != nil {
			conn.Close(ctx)
			return nil, fmt.Errorf("open a tunnel: %w", err)
		}
		return t, nil
	}, nil
}

func isLocal(host string) bool {
	addr, err := netip.ParseAddr(host)
	return strings.HasPrefix(host, "/") || host == "localhost" || err == nil && addr.IsLoopback()
}

// requireTLS leaves config with only its attempt over TLS, and reports whether it has one.
func requireTLS(config *pgconn.Config) bool {
	attempts := []*tls.Config{config.TLSConfig}
	for _, fallback := range config.Fallbacks {
		attempts = append(attempts, fallback.TLSConfig)
	}
	first := slices.IndexFunc(attempts, func(c *tls.Config) bool { return c != nil })
	if first < 0 {
		return false
	}
	config.TLSConfig, config.Fallbacks = attempts[first], nil
	if config.TLSConfig.InsecureSkipVerify && config.TLSConfig.VerifyPeerCertificate == nil {
		config.ChannelBinding = "require"
	}
	return true
}

// A tunnel is a connection to a backend that listens on the proxy's socket.
type tunnel struct {
	conn    net.Conn
	deliver func(conn net.Conn, pid uint32)
	lost    chan struct{}

	writing sync.Mutex
	frame   []byte

	mu      sync.Mutex
	streams map[uint32]*stream
}

func newTunnel(conn net.Conn, deliver func(net.Conn, uint32)) *tunnel {
	return &tunnel{conn: conn, deliver: deliver, lost: make(chan struct{}), streams: map[uint32]*stream{}}
}

func (s *Server) openTunnel(ctx context.Context, conn *pgconn.PgConn) (*tunnel, error) {
	// No timeout may end the call, but the engine must notice a proxy that has vanished.
	err := conn.Exec(ctx, `SELECT set_config(name, value, false) FROM pg_settings JOIN (VALUES
		('transaction_timeout', '0'), ('tcp_keepalives_idle', '15'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '4')
		) wanted (name, value) USING (name)`).Close()
	if err != nil {
		return nil, err
	}
	conn.Frontend().Send(&pgproto3.Query{String: "CALL slrq.tunnel('" + s.id + "')"})
	err = conn.Frontend().Flush()
	for open := false; err == nil && !open; {
		var m pgproto3.BackendMessage
		m, err = conn.ReceiveMessage(ctx)
		switch m := m.(type) {
		case *pgproto3.CopyBothResponse:
			open = true
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		}
	}
	if err != nil {
		return nil, err
	}
	hijacked, err := conn.Hijack()
	if err != nil {
		return nil, err
	}
	t := newTunnel(hijacked.Conn, s.deliver)
	go func() {
		err := t.run(hijacked.Frontend)
		if !errors.Is(err, net.ErrClosed) {
			s.log.Warn("the tunnel to the engine was cut", "error", err)
		}
	}()
	return t, nil
}

// run reads frames until the tunnel fails, and then ends every stream. It never waits
// for a stream, or writes. So the engine can always finish a write.
func (t *tunnel) run(messages *pgproto3.Frontend) error {
	defer func() {
		close(t.lost)
		t.conn.Close()
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, st := range t.streams {
			st.end()
		}
	}()
	for {
		m, err := messages.Receive()
		switch m := m.(type) {
		case *pgproto3.CopyData:
			err = t.handle(m.Data)
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		}
		if err != nil {
			return err
		}
	}
}

func (t *tunnel) handle(frame []byte) error {
	if len(frame) < frameHeaderSize {
		return errBadFrame
	}
	kind, number, payload := frame[0], binary.BigEndian.Uint32(frame[1:]), frame[frameHeaderSize:]
	t.mu.Lock()
	defer t.mu.Unlock()
	st := t.streams[number]
	switch {
	case kind == frameOpen && st == nil && len(payload) == 4:
		var conn net.Conn
		t.streams[number], conn = startStream(t, number)
		t.deliver(conn, binary.BigEndian.Uint32(payload))
		return nil
	case st == nil:
		return errBadFrame
	case kind == frameData:
		return st.receive(payload)
	case kind == frameAcknowledge && len(payload) == 4:
		return st.acknowledged(binary.BigEndian.Uint32(payload))
	case kind == frameClose: // always a stream's last frame from the engine
		st.end()
		delete(t.streams, number)
		return nil
	}
	return errBadFrame
}

// send writes a frame. If that fails, run finds the tunnel closed.
func (t *tunnel) send(kind byte, number uint32, payload []byte) {
	t.writing.Lock()
	defer t.writing.Unlock()
	frame := append(t.frame[:0], 'd')
	frame = binary.BigEndian.AppendUint32(frame, uint32(4+frameHeaderSize+len(payload)))
	frame = append(frame, kind)
	frame = binary.BigEndian.AppendUint32(frame, number)
	t.frame = append(frame, payload...)
	_, err := t.conn.Write(t.frame)
	if err != nil {
		t.conn.Close()
	}
}

func (t *tunnel) works() bool {
	select {
	case <-t.lost:
		return false
	default:
		return true
	}
}

func (t *tunnel) close() {
	t.conn.Close()
	<-t.lost
}
