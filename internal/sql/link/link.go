// Package link is a session's connection to the engine. A [Link] keeps the engine's
// answers in step with the requests, and an [Engine] runs the proxy's own statements over it.
package link

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// A Status is the state of a session's transaction, as ReadyForQuery gives it.
type Status byte

const (
	NoBlock     Status = 'I'
	InBlock     Status = 'T'
	FailedBlock Status = 'E'
)

// errSkipped stands for an error that the client already has.
var errSkipped = errors.New("skipped until Sync")

// Cause returns the first of several errors that is not merely that of a skipped request.
func Cause(errs ...error) error {
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil && !errors.Is(err, errSkipped) }); i >= 0 {
		return errs[i]
	}
	return cmp.Or(errs...)
}

// A request is a message that the engine has yet to answer in full.
type request struct {
	kind  byte
	reply *Reply        // takes the answer; nil if that is for the client
	done  func(ok bool) // optional; runs under the link's lock
}

// answeredBy reports whether a message of the given type, not an error, is the
// last of the answer.
func (r request) answeredBy(kind byte) bool {
	switch kind {
	case wire.Parsed, wire.Bound, wire.Closed, wire.Ready:
		return true
	case wire.RowDescription, wire.NoData:
		return r.kind == wire.Describe
	case wire.Complete, wire.EmptyQuery, wire.Suspended:
		return r.kind == wire.Execute
	}
	return false
}

func (r request) endsInReady() bool {
	return r.kind == wire.Sync || r.kind == wire.Query || r.kind == wire.Function
}

// A Link is a session's connection to the engine. The session's goroutine
// writes requests, the client's and its own. The pump matches the engine's
// answers to them, in order. After wait, nothing is in flight, so what the
// session then tells the client overtakes nothing.
type Link struct {
	in     *bufio.Reader
	out    *bufio.Writer
	client *wire.Client
	hooks  Hooks

	mu       sync.Mutex
	changed  sync.Cond
	queue    []request
	status   Status
	settings map[string]string // as the engine has reported them
	unsynced bool              // a message of the extended protocol was sent since the last Sync
	skipping bool              // after an error, the engine ignores all up to Sync
	lost     bool              // the pump has stopped
}

// Hooks are called by the pump.
type Hooks struct {
	// Reword improves an error or a notice. It may drop a notice, by returning nil.
	Reword func(wire.Message) *wire.Message
	// Idle says that a transaction has ended and nothing is in flight.
	Idle func()
}

// New returns a link over an idle connection that has reported the given settings.
func New(conn io.ReadWriter, client *wire.Client, settings map[string]string, hooks Hooks) *Link {
	l := &Link{
		in:  bufio.NewReaderSize(wire.FlushFirst{Reader: conn, Flush: client.Flush}, wire.BufferSize),
		out: bufio.NewWriterSize(conn, wire.BufferSize), client: client, hooks: hooks,
		status: NoBlock, settings: maps.Clone(settings),
	}
	l.changed.L = &l.mu
	return l
}

// Post writes a message that has no answer.
func (l *Link) Post(kind byte, parts ...[]byte) { wire.Write(l.out, kind, parts...) }

// Flush sends what is queued. If the engine is gone, the pump finds out why.
func (l *Link) Flush() { _ = l.out.Flush() }

// send queues a request, whose body is the parts joined.
func (l *Link) send(r request, parts ...[]byte) {
	l.mu.Lock()
	if l.skipping && r.kind != wire.Sync {
		r.skip()
		l.mu.Unlock()
		return
	}
	l.skipping, l.unsynced = false, !r.endsInReady()
	l.queue = append(l.queue, r)
	l.mu.Unlock()
	wire.Write(l.out, r.kind, parts...)
}

func (r request) skip() {
	if r.reply != nil {
		r.reply.Fail(errSkipped)
	}
	if r.done != nil {
		r.done(false)
	}
}

// Relay passes on a message of the client's, which gets the answer.
func (l *Link) Relay(m wire.Message) { l.send(request{kind: m.Kind}, m.Body) }

// RelayThen is Relay, and calls done under the link's lock once the engine has
// answered the message or skipped it.
func (l *Link) RelayThen(m wire.Message, done func(ok bool)) {
	l.send(request{kind: m.Kind, done: done}, m.Body)
}

// Submit passes on a message of the client's, and has r take the answer.
func (l *Link) Submit(r *Reply, m wire.Message) { l.send(request{kind: m.Kind, reply: r}, m.Body) }

// Wait returns when every request has been answered.
func (l *Link) Wait() error { return l.waitFor(func() bool { return false }) }

// waitFor is wait, but also returns once early is true. That runs under the lock.
func (l *Link) waitFor(early func() bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) > 0 {
		unsynced := l.unsynced
		l.mu.Unlock()
		if unsynced {
			wire.Write(l.out, wire.Flush)
		}
		l.Flush()
		l.mu.Lock()
	}
	for len(l.queue) > 0 && !l.lost && !early() {
		l.changed.Wait()
	}
	if l.lost {
		return pgerr.ErrEngineLost
	}
	return nil
}

// StartCopy says that r's statement waits for COPY's data, by another way than this link.
func (l *Link) StartCopy(r *Reply) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r.copying.Store(true)
	l.changed.Broadcast()
}

// WaitLost returns when the pump has stopped.
func (l *Link) WaitLost() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.lost {
		l.changed.Wait()
	}
}

// A State is a link's state at one moment.
type State struct {
	Status                   Status
	Busy, Unsynced, Skipping bool
}

// State returns the present state.
func (l *Link) State() State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return State{l.status, len(l.queue) > 0, l.unsynced, l.skipping}
}

// SetStatus records what a statement did to the transaction, ahead of the next
// ReadyForQuery.
func (l *Link) SetStatus(status Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.status = status
}

// Setting returns one that the engine reports.
func (l *Link) Setting(name string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.settings[name]
}

func (l *Link) noteSetting(m wire.Message) {
	var status pgproto3.ParameterStatus
	if status.Decode(m.Body) == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.settings[status.Name] = status.Value
	}
}

// Pump delivers the engine's messages until either connection fails.
func (l *Link) Pump() {
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.lost = true
		l.changed.Broadcast()
	}()
	for {
		m, err := wire.Read(l.in, math.MaxInt32)
		if err != nil {
			return
		}
		var head request
		l.mu.Lock()
		if len(l.queue) > 0 {
			head = l.queue[0]
		}
		l.mu.Unlock()

		if m.Kind == wire.Error || m.Kind == wire.Notice && (head.reply == nil || !head.reply.Raw) {
			reworded := l.hooks.Reword(m)
			if reworded == nil {
				continue
			}
			m = *reworded
		}
		switch {
		case m.Kind == wire.Error && wire.IsFatal(m):
			l.client.End(m)
			return
		case m.Kind == wire.Status:
			l.noteSetting(m)
			l.client.Write(m)
		case m.Kind == wire.Error && head.kind == wire.Close: // nobody waits for this answer
			l.client.Write(m)
		case head.reply != nil && m.Kind != wire.Notification:
			if head.reply.receive(m); head.reply.copying.Load() && head.reply.Err != nil {
				l.client.Wake() // the session is waiting for COPY's data
			}
		default:
			l.client.Write(m)
		}
		if head.kind != 0 && m.Kind != wire.DataRow && l.advance(head, m) {
			l.hooks.Idle()
		}
	}
}

// advance drops the requests that m settles. It reports whether the session is
// now idle.
func (l *Link) advance(head request, m wire.Message) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case m.Kind == wire.CopyIn && head.reply != nil:
		head.reply.copying.Store(true)
		l.changed.Broadcast()
		return false
	case m.Kind == wire.Error && !head.endsInReady():
		for len(l.queue) > 0 && l.queue[0].kind != wire.Sync {
			l.pop().skip()
		}
		l.skipping = len(l.queue) == 0
	case head.answeredBy(m.Kind):
		if m.Kind == wire.Ready {
			l.status = Status(m.Body[0])
		}
		if l.pop(); head.done != nil {
			head.done(true)
		}
	}
	if len(l.queue) > 0 {
		return false
	}
	l.changed.Broadcast()
	return l.status == NoBlock && !l.unsynced
}

func (l *Link) pop() request {
	r := l.queue[0]
	l.queue[0] = request{}
	l.queue = l.queue[1:]
	return r
}
