package pgfront

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	// maxLoginMessage caps a client's message before login, as PostgreSQL does.
	maxLoginMessage = 10000
	// maxEngineMessage caps the engine's messages during a login.
	maxEngineMessage = 1 << 20
)

// The SQLSTATEs of a refused login.
const (
	codeConnectionFailure  = "08006"
	codeProtocolViolation  = "08P01"
	codeNotSupported       = "0A000"
	codeInvalidLogin       = "28000"
	codeInvalidPassword    = "28P01"
	codeNoSuchDatabase     = "3D000"
	codeTooManyConnections = "53300"
	codeCannotConnectNow   = "57P03"
)

// fatal makes an error that is fit to be sent to the client.
func fatal(code, message, hint string) error {
	return &pgconn.PgError{Severity: "FATAL", Code: code, Message: message, Hint: hint}
}

func violation(format string, args ...any) error {
	return fatal(codeProtocolViolation, fmt.Sprintf(format, args...), "")
}

// errorResponse tells the client of err. Only a PgError's text is for its eyes.
func errorResponse(err error) *pgproto3.ErrorResponse {
	e := &pgconn.PgError{Code: codeConnectionFailure, Message: "the proxy could not reach its engine", Hint: "Try again. The proxy's log has the cause."}
	errors.As(err, &e)
	return &pgproto3.ErrorResponse{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: e.Code, Message: e.Message, Detail: e.Detail, Hint: e.Hint}
}

// send writes messages in one piece.
func send(w io.Writer, msgs ...pgproto3.Message) (err error) {
	var buf []byte
	for _, msg := range msgs {
		if buf, err = msg.Encode(buf); err != nil {
			return err
		}
	}
	_, err = w.Write(buf)
	return err
}

// readPacket reads a length and its body, and not a byte more: what follows
// belongs to TLS or to the session.
func readPacket(r io.Reader, limit uint32) ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	n := binary.BigEndian.Uint32(header[:])
	if n < 4 || n-4 > limit {
		return nil, violation("invalid message length %d: the limit before login is %d bytes", n, limit)
	}
	body := make([]byte, n-4)
	_, err := io.ReadFull(r, body)
	return body, err
}

func readByte(r io.Reader) (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}

func readMessage(r io.Reader, limit uint32) (kind byte, body []byte, err error) {
	if kind, err = readByte(r); err != nil {
		return 0, nil, err
	}
	body, err = readPacket(r, limit)
	return kind, body, err
}

// parseParams decodes the names and values of a startup message. pgproto3 would
// refuse the versions that are to be negotiated down.
func parseParams(body []byte) (map[string]string, error) {
	params := map[string]string{}
	for rest := string(body); rest != "\x00"; {
		fields := strings.SplitN(rest, "\x00", 3)
		if len(fields) < 3 || fields[0] == "" {
			return nil, violation("invalid startup packet layout: expected terminator as last byte")
		}
		params[fields[0]], rest = fields[1], fields[2]
	}
	return params, nil
}

// interruptOn makes conn's reads and writes fail when ctx ends. The function it
// returns undoes that, and reports whether it was in time.
func interruptOn(ctx context.Context, conn net.Conn) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
}
