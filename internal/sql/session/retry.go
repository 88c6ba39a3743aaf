package session

import (
	"bytes"
	"io"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

const (
	// retryRoutine is the extension's function that raises a conflict with another engine,
	// if the statement is a whole transaction and has committed nothing.
	retryRoutine = "raise_conflict_of_whole_transaction"
	maxRetries   = 20
	// maxExchangeSize is small enough for an idle engine to take without blocking the writer.
	maxExchangeSize = 32 << 10
)

// An exchange holds what a client sent for one statement, so that the proxy can send it
// again. Under READ COMMITTED a client expects no 40001, but between engines there are no
// locks to wait for. So the proxy retries a statement that is a whole transaction, as long
// as the client has seen nothing of the answer.
type exchange struct {
	messages []byte
	// closes has a Close message for each statement that the messages prepare by name.
	closes     []byte
	closeCount int
	executed   bool // the last message was Execute
	complete   bool // it has asked for ReadyForQuery
	unfit      bool // it cannot be sent again
	retries    int
}

// record adds a client's message. first says that the session was idle before it.
func (e *exchange) record(m wire.Message, first bool) {
	if first {
		*e = exchange{messages: e.messages[:0], closes: e.closes[:0]}
	}
	// Anything but Sync after Execute could change what a second Execute would do.
	e.unfit = e.unfit || e.complete || e.executed && m.Kind != wire.Sync || len(e.messages)+len(m.Body) > maxExchangeSize
	if e.unfit {
		return
	}
	e.executed = m.Kind == wire.Execute
	e.messages = wire.Append(e.messages, m)
	e.complete = m.Kind == wire.Query || m.Kind == wire.Sync
	if name, _, _ := bytes.Cut(m.Body, []byte{0}); m.Kind == wire.Parse && len(name) > 0 {
		e.closes = wire.Append(e.closes, wire.Message{Kind: wire.Close, Body: []byte("S" + string(name) + "\x00")})
		e.closeCount++
	}
}

func (e *exchange) canRetry() bool { return e.complete && !e.unfit && e.retries < maxRetries }

// A clientWriter notes that a part of an answer has left for the client.
type clientWriter struct {
	io.Writer
	used bool
}

func (w *clientWriter) Write(p []byte) (int, error) {
	w.used = true
	return w.Writer.Write(p)
}

// invitesRetry reports whether an error is a conflict after which the engine will send
// ReadyForQuery without waiting for the client.
func (r *relay) invitesRetry(m wire.Message) bool {
	var e pgproto3.ErrorResponse
	if r.catchUp == nil || e.Decode(m.Body) != nil || e.Routine != retryRoutine {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.exchange.canRetry()
}

// retry sends the last exchange again, if it may. The caller has just had the
// ReadyForQuery that follows the conflict. retry returns how many CloseComplete messages
// the engine will send that the client has not asked for.
func (r *relay) retry() (extraCloses int, sent bool) {
	// The lock keeps the client's next message from overtaking these.
	r.mu.Lock()
	defer r.mu.Unlock()
	e := &r.exchange
	if r.ending || r.client.used || !e.canRetry() {
		return 0, false
	}
	e.retries++
	r.toClient.Reset(&r.client)
	r.catchUp()
	// If the engine is gone, copyToClient finds that out.
	_, _ = r.front.Engine.Write(append(bytes.Clone(e.closes), e.messages...))
	return e.closeCount, true
}
