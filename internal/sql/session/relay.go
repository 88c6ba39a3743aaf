package session

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/pgfront"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// farewellTimeout bounds each thing that is done for a session that is ending.
const farewellTimeout = 2 * time.Second

var (
	errEngineLost = pgerr.New(pgerr.ConnectionFailure, "the connection to the engine was lost")
	errShutdown   = pgerr.New(pgerr.Shutdown, "terminating connection because the proxy is shutting down")
)

// A relay copies whole messages between a client and its backend, with a goroutine for
// each direction. To end the session it stops reading from the client, and tells the
// backend to exit. So the proxy's own error never overtakes an answer.
type relay struct {
	front *pgfront.Session
	limit int // on a client's message
	// catalogFailure, if not nil, says why the engine may lack some encrypted tables.
	catalogFailure func() error
	// catchUp, if not nil, brings other engines' DDL into this engine.
	catchUp  func()
	client   clientWriter
	toClient *bufio.Writer // writes to client

	mu       sync.Mutex
	activity activity
	exchange exchange
	draining bool
	ending   bool
	reason   *pgerr.Error // why the session is ending; nil if the client has gone
}

func newRelay(front *pgfront.Session, limit int) *relay {
	r := &relay{front: front, limit: limit, client: clientWriter{Writer: front.Client}}
	r.toClient = bufio.NewWriterSize(&r.client, wire.BufferSize)
	return r
}

// run returns when the backend has exited, or has been told to and has not.
func (r *relay) run(draining <-chan struct{}) {
	backendGone := make(chan struct{})
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer close(backendGone)
	helpers.Go(func() {
		select {
		case <-draining:
			r.update(func() { r.draining = true })
		case <-backendGone:
		}
	})
	helpers.Go(func() { r.copyToEngine(backendGone) })

	told := r.copyToClient()
	r.end(errEngineLost)
	r.front.Engine.Close()
	reason := r.whyEnding()
	if !told && reason != nil {
		r.tellClient(reason)
	}
}

// update changes the relay's state, and ends a session that is idle and draining. It
// returns false if the session is ending.
func (r *relay) update(change func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	if r.draining && r.activity.idle() {
		r.endLocked(errShutdown)
	}
	return !r.ending
}

// end stops the reading from the client. The first reason counts.
func (r *relay) end(reason *pgerr.Error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.endLocked(reason)
}

func (r *relay) endLocked(reason *pgerr.Error) {
	if r.ending {
		return
	}
	r.ending, r.reason = true, reason
	// These fail only if the connection is closed, which has the same effect.
	_ = r.front.Client.SetReadDeadline(time.Now())
	_ = r.front.Client.SetWriteDeadline(time.Now().Add(3 * farewellTimeout))
	_ = r.front.Engine.SetWriteDeadline(time.Now().Add(farewellTimeout))
}

func (r *relay) whyEnding() *pgerr.Error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reason
}

// copyToEngine relays the client's messages, and then sees to it that the backend exits.
func (r *relay) copyToEngine(backendGone <-chan struct{}) {
	out := bufio.NewWriterSize(r.front.Engine, wire.BufferSize)
	flush := func() error {
		_ = out.Flush() // if the engine is gone, copyToClient finds out why
		return nil
	}
	in := bufio.NewReaderSize(wire.FlushFirst{Reader: r.front.Client, Flush: flush}, wire.BufferSize)
	for {
		m, err := wire.Read(in, r.limit)
		if errors.Is(err, wire.ErrSize) {
			r.end(pgerr.New(pgerr.LimitExceeded, "message is malformed, or longer than the limit of %d bytes", r.limit).
				WithHint("Send large data with COPY, or raise the proxy's limit on a message."))
		}
		m = keepRowOutOfCatalog(m)
		if err != nil || m.Kind == wire.Terminate || !r.update(func() { r.noteSent(m) }) {
			break
		}
		wire.Write(out, m)
	}
	r.end(nil)
	wire.Write(out, wire.Message{Kind: wire.Terminate})
	_ = flush()

	// What the client sent before it left gets a moment to finish.
	select {
	case <-backendGone:
	case <-time.After(farewellTimeout):
		ctx, cancel := context.WithTimeout(context.Background(), farewellTimeout)
		defer cancel()
		_ = r.front.CancelEngine(ctx) // if this fails, the backend exits at its next write
		_ = r.front.Engine.SetReadDeadline(time.Now().Add(farewellTimeout))
	}
}

func (r *relay) noteSent(m wire.Message) {
	r.exchange.record(m, r.activity.idle())
	r.activity.sent(m.Kind)
}

// copyToClient relays the engine's messages until the backend exits. The backend may need
// the proxy until then, to drop its temporary tables. It reports whether the client has
// had a fatal error.
func (r *relay) copyToClient() (told bool) {
	// While the statement may still be retried, its answer is held back.
	mayRetry, extraCloses := false, 0
	flush := func() error {
		if !mayRetry && r.toClient.Flush() != nil {
			r.end(nil)
		}
		return nil
	}
	in := bufio.NewReaderSize(wire.FlushFirst{Reader: r.front.Engine, Flush: flush}, wire.BufferSize)
	for {
		m, err := wire.Read(in, math.MaxInt32)
		if err != nil {
			return told
		}
		if mayRetry && m.Kind == wire.Ready {
			var sent bool
			if extraCloses, sent = r.retry(); sent {
				mayRetry = false
				continue
			}
		}
		// Any other message, such as a notification, must not be dropped with the answer.
		mayRetry = false
		switch {
		case told:
			continue
		case m.Kind == wire.CloseComplete && extraCloses > 0:
			extraCloses--
			continue
		case m.Kind == wire.Ready || m.Kind == wire.CopyIn:
			r.update(func() { r.activity.received(m) })
		case m.Kind == wire.Error:
			mayRetry = r.invitesRetry(m)
			m, told = r.reviewError(m)
		}
		wire.Write(r.toClient, m)
		if m.Kind == wire.Ready {
			_ = flush()
			r.client.used = false
		}
	}
}

// reviewError adds to an error of the engine's what only the proxy knows.
func (r *relay) reviewError(m wire.Message) (_ wire.Message, fatal bool) {
	var e pgproto3.ErrorResponse
	if e.Decode(m.Body) != nil {
		return m, false
	}
	reason := r.whyEnding()
	if reason != nil && (e.Code == pgerr.ProtocolViolation || e.Code == pgerr.Canceled) {
		return fatalMessage(reason), true // the proxy has cut the statement short
	}
	if e.Code == pgerr.NoTable && e.Detail == "" && r.catalogFailure != nil {
		failure := r.catalogFailure()
		if failure != nil {
			e.Detail = fmt.Sprintf("It may be an encrypted table, but their list cannot be read: %v.", failure)
			m = wire.Encode(&e)
		}
	}
	return m, e.SeverityUnlocalized == "FATAL" || e.SeverityUnlocalized == "PANIC"
}

func fatalMessage(e *pgerr.Error) wire.Message {
	response := e.ErrorResponse
	response.Severity, response.SeverityUnlocalized = "FATAL", "FATAL"
	return wire.Encode(&response)
}

// tellClient sends the error that ends the session.
func (r *relay) tellClient(e *pgerr.Error) {
	_ = r.front.Client.SetWriteDeadline(time.Now().Add(farewellTimeout))
	wire.Write(r.toClient, fatalMessage(e))
	_ = r.toClient.Flush() // the session is over either way
}
