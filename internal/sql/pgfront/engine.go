package pgfront

import (
	"context"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgxpool"
)

// An engineLink knows the way to the engine, and its roles.
type engineLink struct {
	config   *pgconn.Config
	database string
	roles    *pgxpool.Pool
	decoys   decoys
}

func newEngineLink(ctx context.Context, url string) (*engineLink, error) {
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, fmt.Errorf("the engine's URL: %w", err)
	}
	e := &engineLink{config: cfg.ConnConfig.Config.Copy()}
	for _, other := range e.config.Fallbacks {
		if other.Host != e.config.Host || other.Port != e.config.Port {
			return nil, errors.New("the engine's URL must name one host")
		}
	}
	cfg.MaxConns = 2
	cfg.ConnConfig.RuntimeParams["search_path"] = "pg_catalog, pg_temp"
	// A login must not fail because the engine has restarted since the last one.
	cfg.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return true }
	if e.roles, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), cfg); err != nil {
		return nil, err
	}
	if err = e.introduce(ctx); err == nil {
		_, err = e.verifier(ctx, e.config.User)
	}
	if err != nil {
		e.close()
		return nil, fmt.Errorf("the engine: %w", err)
	}
	return e, nil
}

// introduce learns the database's name, and how to make decoys.
//
// A decoy's salt must stay the same from one start to the next, as a real one does.
// So it follows from the cluster's identifier, which only those who can list the
// roles can read. That is a time to the microsecond and a pid, and is stretched.
func (e *engineLink) introduce(ctx context.Context) error {
	var cluster string
	err := e.roles.QueryRow(ctx, `SELECT current_database(), system_identifier::text,
		coalesce(current_setting('scram_iterations', true)::integer, 4096) FROM pg_control_system()`,
	).Scan(&e.database, &cluster, &e.decoys.iterations)
	if err == nil {
		e.decoys.secret, err = pbkdf2.Key(sha256.New, cluster, []byte("pgslrq decoy salts"), 1<<16, sha256.Size)
	}
	return err
}

func (e *engineLink) close() { e.roles.Close() }

// verifier returns a decoy for a role that is missing, has no SCRAM password, or
// has one that has expired.
func (e *engineLink) verifier(ctx context.Context, role string) (verifier, error) {
	// As text, a long name is not cut down to another role's.
	const query = `SELECT rolpassword FROM pg_authid
		WHERE rolname = $1::text AND rolpassword IS NOT NULL AND (rolvaliduntil IS NULL OR rolvaliduntil > now())`
	var text string
	if utf8.ValidString(role) {
		if err := e.roles.QueryRow(ctx, query, role).Scan(&text); err != nil && !errors.Is(err, pgx.ErrNoRows) {
			// Not wrapped: this error is for the log, and a PgError would go to the client.
			return verifier{}, errors.New("cannot read pg_authid, which checking passwords needs: " + err.Error())
		}
	}
	if v, ok := parseVerifier(text); ok {
		return v, nil
	}
	return e.decoys.verifier(role), nil
}

// dial connects, with TLS or without as the URL's sslmode allows.
func (e *engineLink) dial(ctx context.Context) (net.Conn, error) {
	conn, err := e.dialWith(ctx, e.config.TLSConfig)
	for _, next := range e.config.Fallbacks {
		if err != nil {
			conn, err = e.dialWith(ctx, next.TLSConfig)
		}
	}
	return conn, err
}

func (e *engineLink) dialWith(ctx context.Context, config *tls.Config) (net.Conn, error) {
	network, addr := pgconn.NetworkAddress(e.config.Host, e.config.Port)
	conn, err := e.config.DialFunc(ctx, network, addr)
	if err != nil || config == nil {
		return conn, err
	}
	defer interruptOn(ctx, conn)()
	if e.config.SSLNegotiation != "direct" {
		err = requestTLS(conn)
	}
	secured := tls.Client(conn, config)
	if err == nil {
		err = secured.Handshake()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("TLS to the engine: %w", err)
	}
	return secured, nil
}

func requestTLS(conn net.Conn) error {
	if err := send(conn, &pgproto3.SSLRequest{}); err != nil {
		return err
	}
	answer, err := readByte(conn)
	if err == nil && answer != 'S' {
		err = errors.New("declined")
	}
	return err
}

// logInToEngine takes s.Engine from its startup message to its first ReadyForQuery.
func (s *Session) logInToEngine(ctx context.Context, params map[string]string, key *loginKey) error {
	defer interruptOn(ctx, s.Engine)()
	params["user"], params["database"] = s.User, s.Database
	err := send(s.Engine, &pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion30, Parameters: params})
	auth := engineAuth{conn: s.Engine, channelBinding: s.link.config.ChannelBinding, scram: scramClient{key: key}}
	for err == nil {
		var kind byte
		var body []byte
		if kind, body, err = readMessage(s.Engine, maxEngineMessage); err != nil {
			break
		}
		switch kind {
		case 'R':
			err = auth.answer(body)
		case 'S':
			var status pgproto3.ParameterStatus
			err = status.Decode(body)
			s.Status[status.Name] = status.Value
		case 'K':
			err = s.engineKey.Decode(body)
			s.PID = s.engineKey.ProcessID
		case 'N':
			notice := &pgproto3.NoticeResponse{}
			err = notice.Decode(body)
			s.notices = append(s.notices, notice)
		case 'E':
			err = decodeError(body)
		case 'Z':
			if auth.done {
				return nil
			}
			fallthrough
		default:
			err = fmt.Errorf("the engine sent message type %q during login", kind)
		}
	}
	return err
}

// decodeError returns the error that an ErrorResponse holds.
func decodeError(body []byte) error {
	var response pgproto3.ErrorResponse
	err := response.Decode(body)
	if err != nil {
		return err
	}
	return pgconn.ErrorResponseToPgError(&response)
}

// engineAuth answers the engine's authentication requests.
type engineAuth struct {
	conn           net.Conn
	channelBinding string // disable, prefer or require
	scram          scramClient

	started, verified, done bool
}

func (a *engineAuth) answer(body []byte) error {
	if len(body) < 4 {
		return errors.New("the engine's authentication request is malformed")
	}
	switch data := string(body[4:]); binary.BigEndian.Uint32(body) {
	case pgproto3.AuthTypeSASL:
		var offer pgproto3.AuthenticationSASL
		if err := offer.Decode(body); err != nil {
			return err
		}
		if c, ok := a.conn.(*tls.Conn); ok && a.channelBinding != "disable" && slices.Contains(offer.AuthMechanisms, scramPlus) {
			a.scram.binding = endPointBinding(c.ConnectionState().PeerCertificates[0])
		}
		a.started = true
		mechanism, first := a.scram.first()
		return send(a.conn, &pgproto3.SASLInitialResponse{AuthMechanism: mechanism, Data: []byte(first)})
	case pgproto3.AuthTypeSASLContinue:
		final, err := a.scram.final(data)
		if err != nil {
			return err
		}
		return send(a.conn, &pgproto3.SASLResponse{Data: []byte(final)})
	case pgproto3.AuthTypeSASLFinal:
		a.verified = true
		return a.scram.verify(data)
	case pgproto3.AuthTypeOk:
		// An engine that asks for nothing is fine: the client has proved itself to us.
		if a.started != a.verified || (a.channelBinding == "require" && a.scram.binding == nil) {
			return errors.New("the engine did not prove itself as its URL requires")
		}
		a.done = true
		return nil
	}
	return fatal(codeInvalidLogin, "the engine asks this role for a login method other than SCRAM",
		"Give the proxy's connections the method scram-sha-256 in the engine's pg_hba.conf.")
}
