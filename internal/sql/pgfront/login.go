package pgfront

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// The requests that take a protocol version's place in a first packet.
const (
	cancelRequest = 1234<<16 | 5678
	sslRequest    = 1234<<16 | 5679
	gssEncRequest = 1234<<16 | 5680
)

// maxName is the length of PostgreSQL's longest name, in bytes.
const maxName = 63

// farewellWait bounds the sending of a refusal.
const farewellWait = time.Second

// A login is one connection on its way in.
type login struct {
	door      *Door
	client    net.Conn
	encrypted bool
	user      string
	session   *Session
}

// run returns no session and no error for a cancel request.
func (l *login) run() (*Session, error) {
	d := l.door
	ctx, cancel := context.WithTimeout(d.draining, d.cfg.LoginTimeout)
	defer cancel()
	stop := interruptOn(ctx, l.client)
	s, err := l.converse(ctx)
	switch {
	case stop():
		return s, err
	case d.draining.Err() != nil:
		return nil, d.refusal()
	}
	return nil, fatal(codeProtocolViolation, fmt.Sprintf("login was not completed within %s", d.cfg.LoginTimeout), "")
}

func (l *login) converse(ctx context.Context) (*Session, error) {
	d := l.door
	version, body, err := l.negotiateEncryption()
	if err != nil {
		return nil, err
	}
	if version == cancelRequest {
		if len(body) != 8 {
			return nil, nil
		}
		return nil, d.cancel(ctx, cancelKey{binary.BigEndian.Uint32(body), [4]byte(body[4:])})
	}
	params, err := l.negotiateVersion(version, body)
	if err != nil {
		return nil, err
	}
	l.user = params["user"]
	if err := l.vet(params); err != nil {
		return nil, err
	}
	key, err := l.authenticate(ctx)
	if err != nil {
		return nil, err
	}
	// Only a client that has logged in learns the database's name.
	database := cmp.Or(params["database"], l.user)
	if served := d.engine.database; database != served && !d.cfg.AllDatabases {
		return nil, fatal(codeNoSuchDatabase, fmt.Sprintf("database %q is not served by this proxy", database), fmt.Sprintf("Connect to database %q.", served))
	}
	if len(database) > maxName { // the engine would cut it down to another's
		return nil, fatal(codeNoSuchDatabase, fmt.Sprintf("database %q does not exist", database), "")
	}
	for _, name := range []string{"user", "database", "replication"} {
		delete(params, name)
	}
	s := &Session{Client: l.client, User: l.user, Database: database, Params: maps.Clone(params), Status: map[string]string{}, link: d.engine}
	if d.cfg.Startup != nil {
		if err := d.cfg.Startup(params); err != nil {
			return nil, err
		}
	}
	if s.Engine, err = d.engine.dial(ctx); err != nil {
		return nil, err
	}
	l.session = s
	if err := s.logInToEngine(ctx, params, key); err != nil {
		return nil, err
	}
	return s, d.register(s)
}

// negotiateEncryption returns the first packet that does not ask for encryption.
func (l *login) negotiateEncryption() (version uint32, body []byte, err error) {
	first, err := readByte(l.client)
	if err != nil {
		return 0, nil, err
	}
	r := io.MultiReader(bytes.NewReader([]byte{first}), l.client)
	if first == tlsHandshake && l.door.tls != nil {
		state, err := l.startTLS(rewoundConn{l.client, r})
		if err != nil {
			return 0, nil, err
		}
		if state.NegotiatedProtocol != alpnName {
			return 0, nil, violation("received direct SSL connection request without ALPN protocol negotiation extension")
		}
		r = l.client
	}
	for asked := map[uint32]bool{}; ; r = l.client {
		if body, err = readPacket(r, maxLoginMessage); err != nil {
			return 0, nil, err
		}
		if len(body) < 4 {
			return 0, nil, violation("invalid length of startup packet")
		}
		version, body = binary.BigEndian.Uint32(body), body[4:]
		if (version != sslRequest && version != gssEncRequest) || asked[version] || l.encrypted {
			return version, body, nil
		}
		asked[version] = true
		if version == gssEncRequest || l.door.tls == nil {
			_, err = l.client.Write([]byte{'N'})
		} else if _, err = l.client.Write([]byte{'S'}); err == nil {
			_, err = l.startTLS(l.client)
		}
		if err != nil {
			return 0, nil, err
		}
	}
}

func (l *login) startTLS(conn net.Conn) (tls.ConnectionState, error) {
	c := tls.Server(conn, l.door.tls.config)
	l.client, l.encrypted = c, true
	err := c.Handshake()
	return c.ConnectionState(), err
}

// negotiateVersion brings the client down to protocol 3.0 with no extensions.
func (l *login) negotiateVersion(version uint32, body []byte) (map[string]string, error) {
	if version>>16 != 3 {
		return nil, fatal(codeNotSupported, fmt.Sprintf("unsupported frontend protocol %d.%d: server supports 3.0 to 3.0", version>>16, version&0xffff), "")
	}
	params, err := parseParams(body)
	if err != nil {
		return nil, err
	}
	var unknown []string
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if strings.HasPrefix(name, "_pq_.") {
			unknown = append(unknown, name)
			delete(params, name)
		}
	}
	if version != pgproto3.ProtocolVersion30 || unknown != nil {
		// Despite the field's name, PostgreSQL puts the whole version in it.
		err = send(l.client, &pgproto3.NegotiateProtocolVersion{NewestMinorProtocol: pgproto3.ProtocolVersion30, UnrecognizedOptions: unknown})
	}
	return params, err
}

// vet refuses what no password could make right.
func (l *login) vet(params map[string]string) error {
	replication, asked := params["replication"]
	switch {
	case !l.encrypted && !l.door.cfg.AllowPlaintext && !isLocal(l.client.RemoteAddr()):
		return fatal(codeInvalidLogin, "TLS is required for a connection that is not on loopback", "Connect with sslmode=verify-full.")
	case l.user == "":
		return fatal(codeInvalidLogin, "no PostgreSQL user name specified in startup packet", "")
	case asked && !slices.Contains([]string{"false", "off", "no", "0"}, strings.ToLower(replication)):
		return fatal(codeNotSupported, "replication connections are not supported", "Encrypted tables are backed up from the DSP's store.")
	}
	return nil
}

// authenticate runs the server's half of SCRAM.
func (l *login) authenticate(ctx context.Context) (*loginKey, error) {
	v, err := l.door.engine.verifier(ctx, l.user)
	if err != nil {
		return nil, err
	}
	x := scramServer{verifier: v}
	if l.encrypted {
		x.binding = l.door.tls.binding
	}
	body, err := l.ask(&pgproto3.AuthenticationSASL{AuthMechanisms: x.mechanisms()})
	if err != nil {
		return nil, err
	}
	var initial pgproto3.SASLInitialResponse
	if initial.Decode(body) != nil {
		return nil, errMalformedSCRAM
	}
	challenge, err := x.first(initial.AuthMechanism, string(initial.Data))
	if err != nil {
		return nil, err
	}
	if body, err = l.ask(&pgproto3.AuthenticationSASLContinue{Data: []byte(challenge)}); err != nil {
		return nil, err
	}
	signature, key, err := x.final(string(body))
	if errors.Is(err, errWrongProof) {
		return nil, fatal(codeInvalidPassword, fmt.Sprintf("password authentication failed for user %q", l.user), "")
	}
	if err != nil {
		return nil, err
	}
	return key, send(l.client, &pgproto3.AuthenticationSASLFinal{Data: []byte(signature)}, &pgproto3.AuthenticationOk{})
}

func (l *login) ask(question pgproto3.Message) ([]byte, error) {
	if err := send(l.client, question); err != nil {
		return nil, err
	}
	kind, body, err := readMessage(l.client, maxLoginMessage)
	if err == nil && kind != 'p' {
		err = violation("expected SASL response, got message type %d", kind)
	}
	return body, err
}

// refuse tells the client, and the log, why the login failed.
func (l *login) refuse(err error) {
	// A port probe hangs up, and so does psql when it must ask for a password.
	if errors.Is(err, io.EOF) && l.session == nil {
		return
	}
	cause := err.Error()
	// The engine's refusals may quote the client's settings.
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && l.session != nil {
		cause = "SQLSTATE " + e.Code
	}
	l.door.cfg.Logger.Warn("login refused", "client", l.client.RemoteAddr().String(), "role", l.user, "cause", cause)
	_ = l.client.SetWriteDeadline(time.Now().Add(farewellWait))
	_ = send(l.client, errorResponse(err)) // it may be gone
}

func (l *login) close() {
	if s := l.session; s != nil {
		l.door.unregister(s)
		s.Engine.Close()
	}
	l.client.Close()
}
