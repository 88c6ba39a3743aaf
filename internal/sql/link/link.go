package proxy

import (
	"bufio"
	"errors"
	"math"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A txStatus is the state of a session's transaction, as ReadyForQuery gives it.
type txStatus byte

const (
	noBlock     txStatus = 'I'
	inBlock     txStatus = 'T'
	failedBlock txStatus = 'E'
)

var (
	errEngineLost = errors.New("the connection to the engine was lost")
	// errSkipped stands for an error that the client already has.
	errSkipped = errors.New("skipped until Sync")
)

// A request is a message that the engine has yet to answer in full.
type request struct {
	kind  byte
	reply *reply        // takes the answer; nil if that is for the client
	done  func(ok bool) // optional; runs under the link's lock
}

// answeredBy reports whether a message of the given type, not an error, is the
// last of the answer.
func (r request) answeredBy(kind byte) bool {
	switch kind {
	case msgParsed, msgBound, msgClosed, msgReady:
		return true
	case msgRowDescription, msgNoData:
		return r.kind == msgDescribe
	case msgComplete, msgEmptyQuery, msgSuspended:
		return r.kind == msgExecute
	}
	return false
}

func (r request) endsInReady() bool {
	return r.kind == msgSync || r.kind == msgQuery || r.kind == msgFunction
}

// A link is a session's connection to the engine. The session's goroutine
// writes requests, the client's and its own. The pump matches the engine's
// answers to them, in order. After wait, nothing is in flight, so what the
// session then tells the client overtakes nothing.
type link struct {
	in      *bufio.Reader
	out     *bufio.Writer
	client  *client
	explain func(message) message // improves an error
	onIdle  func()                // called when a transaction has ended and nothing is in flight

	mu       sync.Mutex
	changed  sync.Cond
	queue    []request
	status   txStatus
	settings map[string]string // as the engine has reported them
	unsynced bool              // a message of the extended protocol was sent since the last Sync
	skipping bool              // after an error, the engine ignores all up to Sync
	lost     bool              // the pump has stopped
}

// send queues a request, whose body is the parts joined.
func (l *link) send(r request, parts ...[]byte) {
	l.mu.Lock()
	if l.skipping && r.kind != msgSync {
		r.skip()
		l.mu.Unlock()
		return
	}
	l.skipping, l.unsynced = false, !r.endsInReady()
	l.queue = append(l.queue, r)
	l.mu.Unlock()
	writeMessage(l.out, r.kind, parts...)
}

func (r request) skip() {
	if r.reply != nil {
		r.reply.fail(errSkipped)
	}
	if r.done != nil {
		r.done(false)
	}
}

// relay passes on a message of the client's, which gets the answer.
func (l *link) relay(m message) { l.send(request{kind: m.kind}, m.body) }

// wait returns when every request has been answered.
func (l *link) wait() error { return l.waitFor(func() bool { return false }) }

// waitFor is wait, but also returns once early is true. That runs under the lock.
func (l *link) waitFor(early func() bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) > 0 {
		unsynced := l.unsynced
		l.mu.Unlock()
		if unsynced {
			writeMessage(l.out, msgFlush)
		}
		_ = l.out.Flush() // if the engine is gone, the pump finds out why
		l.mu.Lock()
	}
	for len(l.queue) > 0 && !l.lost && !early() {
		l.changed.Wait()
	}
	if l.lost {
		return errEngineLost
	}
	return nil
}

// waitLost returns when the pump has stopped.
func (l *link) waitLost() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.lost {
		l.changed.Wait()
	}
}

// A linkState is a link's state at one moment.
type linkState struct {
	status                   txStatus
	busy, unsynced, skipping bool
}

func (l *link) state() linkState {
	l.mu.Lock()
	defer l.mu.Unlock()
	return linkState{l.status, len(l.queue) > 0, l.unsynced, l.skipping}
}

// setStatus records what a statement did to the transaction, ahead of the next
// ReadyForQuery.
func (l *link) setStatus(status txStatus) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.status = status
}

func (l *link) setting(name string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.settings[name]
}

func (l *link) noteSetting(m message) {
	var status pgproto3.ParameterStatus
	if status.Decode(m.body) == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.settings[status.Name] = status.Value
	}
}

// pump delivers the engine's messages until either connection fails.
func (l *link) pump() {
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.lost = true
		l.changed.Broadcast()
	}()
	for {
		m, err := readMessage(l.in, math.MaxInt32)
		if err != nil {
			return
		}
		var head request
		l.mu.Lock()
		if len(l.queue) > 0 {
			head = l.queue[0]
		}
		l.mu.Unlock()

		if m.kind == msgError {
			m = l.explain(m)
		}
		switch {
		case m.kind == msgError && isFatal(m):
			l.client.end(m)
			return
		case m.kind == msgStatus:
			l.noteSetting(m)
			l.client.write(m)
		case head.reply != nil && m.kind != msgNotification:
			if head.reply.receive(m); head.reply.copying && head.reply.err != nil {
				l.client.wake() // the session is waiting for COPY's data
			}
		default:
			l.client.write(m)
		}
		if head.kind != 0 && m.kind != msgDataRow && l.advance(head, m) {
			l.onIdle()
		}
	}
}

// advance drops the requests that m settles. It reports whether the session is
// now idle.
func (l *link) advance(head request, m message) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case m.kind == msgCopyIn && head.reply != nil:
		head.reply.copying = true
		l.changed.Broadcast()
		return false
	case m.kind == msgError && !head.endsInReady():
		for len(l.queue) > 0 && l.queue[0].kind != msgSync {
			l.pop().skip()
		}
		l.skipping = len(l.queue) == 0
	case head.answeredBy(m.kind):
		if m.kind == msgReady {
			l.status = txStatus(m.body[0])
		}
		if l.pop(); head.done != nil {
			head.done(true)
		}
	}
	if len(l.queue) > 0 {
		return false
	}
	l.changed.Broadcast()
	return l.status == noBlock && !l.unsynced
}

func (l *link) pop() request {
	r := l.queue[0]
	l.queue[0] = request{}
	l.queue = l.queue[1:]
	return r
}
