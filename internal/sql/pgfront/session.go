package pgfront

import (
	"context"
	"crypto/rand"
	"io"
	"maps"
	"net"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Session is a client that has logged in, and its own engine connection.
// Neither connection has a deadline, or has had a byte read ahead.
type Session struct {
	// Client has had AuthenticationOk, and waits for [Session.Ready].
	Client net.Conn
	// Engine is idle: its ReadyForQuery has been read.
	Engine net.Conn
	// User is the role that logged in.
	User string
	// Database is the one that the client logged in to.
	Database string
	// PID is that of the engine's backend.
	PID uint32
	// Params are the client's run-time parameters, as it sent them.
	Params map[string]string
	// Status is what the engine reported. It may be edited before Ready.
	Status map[string]string

	link      *engineLink
	notices   []pgproto3.Message
	key       cancelKey // the client's
	engineKey pgproto3.BackendKeyData
}

// A cancelKey has the engine's pid, which the client can also get from
// pg_backend_pid(), and a secret that the engine does not know.
type cancelKey struct {
	pid    uint32
	secret [4]byte
}

// Ready ends the login: it sends the client Status, its cancel key and
// ReadyForQuery. A handler may send a fatal error in its place.
func (s *Session) Ready() error {
	msgs := s.notices
	for _, name := range slices.Sorted(maps.Keys(s.Status)) {
		msgs = append(msgs, &pgproto3.ParameterStatus{Name: name, Value: s.Status[name]})
	}
	return send(s.Client, append(msgs,
		&pgproto3.BackendKeyData{ProcessID: s.key.pid, SecretKey: s.key.secret[:]},
		&pgproto3.ReadyForQuery{TxStatus: 'I'})...)
}

// Exec runs statements of the proxy's own, before Ready. The client gets their warnings,
// which are about its settings, and nothing else.
func (s *Session) Exec(ctx context.Context, sql string) error {
	defer interruptOn(ctx, s.Engine)()
	err := send(s.Engine, &pgproto3.Query{String: sql})
	for err == nil {
		var kind byte
		var body []byte
		kind, body, err = readMessage(s.Engine, maxEngineMessage)
		switch {
		case err != nil:
		case kind == 'Z':
			return nil
		case kind == 'E':
			err = decodeError(body)
		case kind == 'N':
			notice := &pgproto3.NoticeResponse{}
			err = notice.Decode(body)
			if notice.SeverityUnlocalized == "WARNING" {
				s.notices = append(s.notices, notice)
			}
		}
	}
	return err
}

// CancelEngine cancels the statement that the engine is running for this
// session, if any. It returns once the engine has signalled its backend.
func (s *Session) CancelEngine(ctx context.Context) error {
	conn, err := s.link.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer interruptOn(ctx, conn)()
	if err := send(conn, &pgproto3.CancelRequest{ProcessID: s.engineKey.ProcessID, SecretKey: s.engineKey.SecretKey}); err != nil {
		return err
	}
	// The answer is that it hangs up, which over TLS reads as an error.
	_, _ = io.Copy(io.Discard, conn)
	return ctx.Err()
}

// register gives s its place and its cancel key.
func (d *Door) register(s *Session) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.sessions) >= d.cfg.MaxConnections {
		return d.refusal()
	}
	s.key.pid = s.engineKey.ProcessID
	rand.Read(s.key.secret[:])
	d.sessions[s.key] = s
	return nil
}

func (d *Door) unregister(s *Session) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.sessions, s.key)
}

// cancel serves a cancel request. A key that no session has is ignored.
func (d *Door) cancel(ctx context.Context, key cancelKey) error {
	d.mu.Lock()
	s := d.sessions[key]
	d.mu.Unlock()
	if s == nil {
		return nil
	}
	return s.CancelEngine(ctx)
}
