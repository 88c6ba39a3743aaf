package access

import (
	"bufio"
	"context"
	"errors"
	"net"

	"github.com/pgslrq/pgslrq/internal/host/bug"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// keptBufferSize is the most that a session keeps of the buffers that a large row has needed.
const keptBufferSize = 2 << 20

// A Backend is the engine's process that serves one client.
type Backend struct {
	PID  uint32
	Role string // that the client logged in as
}

// A session serves one backend's connection.
type session struct {
	server  *Server
	backend Backend
	life    context.Context

	// transaction is nil between transactions.
	*transaction
	// trace is that of the running statement, and lastTrace that of a statement which
	// is a whole transaction, until that has ended. Either may be nil.
	trace, lastTrace *audit.Trace
}

// Serve answers a backend's requests until the connection closes or ctx ends. An open
// transaction is then rolled back, unless the DSP has committed it.
func (srv *Server) Serve(ctx context.Context, conn net.Conn, backend Backend) {
	defer conn.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	s := &session{server: srv, backend: backend, life: ctx}
	defer s.recoverPanic()
	defer s.close()

	in := bufio.NewReaderSize(conn, channel.BufferSize)
	watch := newCancelWatch(ctx, conn, in)
	var body []byte
	var out channel.Encoder
	for {
		kind, message, err := channel.ReadMessage(in)
		if err != nil {
			return
		}
		if !kind.HasReply() {
			if errors.Is(s.servePosted(kind, channel.NewDecoder(message)), channel.ErrMalformed) {
				return
			}
			continue
		}
		// The watch reads from the connection, which would overwrite the message.
		body = append(body[:0], message...)
		out.Begin(channel.OK)
		err = s.serveCall(watch.start(), kind, channel.NewDecoder(body), &out)
		watch.stop()
		if err != nil {
			s.encodeError(&out, err)
		}
		reply := out.Message()
		if _, err := conn.Write(reply); err != nil {
			return
		}
		if cap(body)+cap(reply) > keptBufferSize {
			body, out = nil, channel.Encoder{}
		}
	}
}

// recoverPanic keeps a bug from ending more than one connection. The backend's
// statement fails, and its next transaction connects again.
func (s *session) recoverPanic() {
	if p := recover(); p != nil {
		s.server.reportPanic(p)
	}
}

var errPanic = errors.New("internal error in the proxy")

func (srv *Server) reportPanic(p any) {
	srv.log.Panics.Inc()
	srv.log.Error("a session panicked", bug.Attr(p))
}

func (s *session) close() {
	if s.trace != nil {
		s.trace.Command, s.trace.SQLState = "UNKNOWN", pgerr.ConnectionFailure
	}
	s.endTransaction()
}

// serveCall serves a request that has a reply.
func (s *session) serveCall(ctx context.Context, kind channel.Kind, in *channel.Decoder, out *channel.Encoder) error {
	switch kind {
	case channel.Hello:
		return hello(in)
	case channel.Catalog:
		return s.reportCatalog(ctx, in, out)
	case channel.End:
		s.endAndDrop(ctx)
		return in.Finish()
	}
	s.begin()
	if s.failure != nil {
		return s.failure
	}
	switch kind {
	case channel.Open:
		return s.open(in, out)
	case channel.Batch:
		return s.batch(ctx, in, out)
	case channel.Report:
		return s.report(in, out)
	case channel.Define:
		return s.define(in, out)
	case channel.Commit:
		return s.commit(ctx, in)
	}
	t, err := s.table(in)
	if err != nil {
		return err
	}
	switch kind {
	case channel.Planner:
		return s.planner(ctx, t.Table, in, out)
	case channel.Explain:
		return s.explain(ctx, t, in, out)
	case channel.Read:
		return s.read(ctx, t, in, out)
	case channel.Fetch:
		return s.fetch(ctx, t, in, out)
	case channel.Reserve:
		return s.reserve(ctx, t, in, out)
	case channel.Mark:
		return s.mark(t, in, out)
	case channel.CheckKeys:
		return s.checkKeys(ctx, t, in, out)
	}
	return channel.ErrMalformed
}

// servePosted serves a request that has no reply. If a change cannot be recorded, every
// later call of the transaction fails, and so does its commit.
func (s *session) servePosted(kind channel.Kind, in *channel.Decoder) error {
	switch kind {
	case channel.Cancel:
		// It has done its work by arriving.
		return in.Finish()
	case channel.Forget:
		s.forget(in.Bool())
		return in.Finish()
	case channel.StatementEnd:
		return s.endStatement(in)
	}
	s.begin()
	switch kind {
	case channel.CloseRead:
		s.closeRead(in.Uint32())
		return in.Finish()
	case channel.RollbackTo:
		s.tx.RollbackTo(in.Uint32())
		return in.Finish()
	}
	t, err := s.table(in)
	if err != nil || s.failure != nil {
		return err
	}
	switch kind {
	case channel.Insert:
		s.failure = s.insert(t, in)
	case channel.SupplyKeys:
		s.failure = supplyKeys(t, in)
	case channel.Truncate:
		t.Truncate()
		s.failure = in.Finish()
	default:
		return channel.ErrMalformed
	}
	return s.failure
}

// hello is a connection's first request. It has the protocol's version.
func hello(in *channel.Decoder) error {
	if in.Uint32() != channel.Version {
		return pgerr.New(pgerr.ProtocolViolation, "this session has loaded the extension of another version of pgslrq").WithHint("Connect again.")
	}
	return in.Finish()
}

// reportCatalog has a topic, and returns the catalog's report on it.
func (s *session) reportCatalog(ctx context.Context, in *channel.Decoder, out *channel.Encoder) error {
	topic := in.String()
	if err := in.Finish(); err != nil {
		return err
	}
	report, err := s.server.catalog.Report(ctx, topic, s.server.Writers())
	out.Bytes(report)
	return err
}

// encodeError replaces the reply by an error's SQLSTATE, message, detail, hint, schema,
// table and constraint.
func (s *session) encodeError(out *channel.Encoder, err error) {
	e := pgerr.From(err)
	switch {
	case errors.Is(err, mvcc.ErrEngineBehind):
		s.server.catalog.Nudge()
	case errors.Is(err, channel.ErrMalformed):
		e.Code = pgerr.ProtocolViolation
	case errors.Is(err, context.Canceled) && e.Code == pgerr.Internal:
		e = pgerr.New(pgerr.Canceled, "canceling statement due to user request")
	}
	out.Begin(channel.Error)
	for _, field := range []string{e.Code, e.Message, e.Detail, e.Hint, e.SchemaName, e.TableName, e.ConstraintName} {
		out.String(field)
	}
}
