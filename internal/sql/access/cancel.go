package access

import (
	"bufio"
	"context"
	"errors"
	"net"
	"os"
	"time"
)

// watchDelay is how long a request runs before the connection is watched. Most requests
// take microseconds, and would be slowed by a second goroutine.
const watchDelay = 5 * time.Millisecond

// A cancelWatch cancels a request when the backend stops waiting for it. A backend that
// waits sends nothing, so any byte or the end of the connection means that it has stopped.
type cancelWatch struct {
	life context.Context
	conn net.Conn
	in   *bufio.Reader

	timer   *time.Timer
	watched chan struct{}
	// ctx serves one request after another, until it has been cancelled.
	ctx    context.Context
	cancel context.CancelFunc
}

func newCancelWatch(life context.Context, conn net.Conn, in *bufio.Reader) *cancelWatch {
	w := &cancelWatch{life: life, conn: conn, in: in, watched: make(chan struct{}, 1)}
	w.timer = time.AfterFunc(time.Hour, w.watch)
	w.timer.Stop()
	return w
}

// start returns the context of a request. The caller must not read from the connection
// until it has called stop.
func (w *cancelWatch) start() context.Context {
	if w.ctx == nil || w.ctx.Err() != nil {
		w.ctx, w.cancel = context.WithCancel(w.life)
	}
	w.timer.Reset(watchDelay)
	return w.ctx
}

func (w *cancelWatch) watch() {
	if _, err := w.in.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
		w.cancel()
	}
	w.watched <- struct{}{}
}

func (w *cancelWatch) stop() {
	if w.timer.Stop() {
		return
	}
	// Setting a deadline fails only if the connection is closed, which also ends the watch.
	_ = w.conn.SetReadDeadline(time.Unix(1, 0))
	<-w.watched
	_ = w.conn.SetReadDeadline(time.Time{})
}
