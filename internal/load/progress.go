package load

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
)

// A Stage is a part of the work, named for a progress bar.
type Stage string

// The stages, in order. The proxy may name others in place of the last.
const (
	Opening    Stage = "opening"
	Reading    Stage = "reading"
	Checking   Stage = "checking"
	Sending    Stage = "sending"
	Encrypting Stage = "encrypting"
)

// Unknown is how much is done of a stage whose length is not known.
const Unknown = -1

const (
	progressQuery = "SELECT phase::text, coalesce(done::float8 / nullif(total, 0), $2) FROM slrq.progress WHERE pid = $1"
	pollInterval  = 500 * time.Millisecond
)

// A watcher reports the proxy's work on a session's rows. It asks on a
// connection of its own, and gives up at any failure: the load does not need it.
type watcher struct {
	start func()
	stop  func()
}

func (p *Plan) watch(ctx context.Context, conn *pgx.Conn) (*watcher, error) {
	if p.opts.Progress == nil {
		return &watcher{func() {}, func() {}}, nil
	}
	var pid int32
	if err := conn.QueryRow(ctx, "SELECT pg_catalog.pg_backend_pid()").Scan(&pid); err != nil {
		return nil, err
	}
	config := conn.Config()
	config.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.DeadlineContextWatcherHandler{Conn: conn.Conn()}
	}
	ctx, cancel := context.WithCancel(ctx)
	var polling sync.WaitGroup
	return &watcher{
		start: func() {
			p.progress(Encrypting, Unknown)
			polling.Go(func() { poll(ctx, config, pid, p.progress) })
		},
		stop: func() { cancel(); polling.Wait() },
	}, nil
}

func poll(ctx context.Context, config *pgx.ConnConfig, pid int32, report func(Stage, float64)) {
	wait := func() bool {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(pollInterval):
			return true
		}
	}
	if !wait() {
		return
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return
	}
	defer conn.Close(context.WithoutCancel(ctx))
	for more := true; more; more = wait() {
		stage, done := Encrypting, float64(Unknown)
		err := conn.QueryRow(ctx, progressQuery, pid, done).Scan(&stage, &done)
		if err != nil && !errors.Is(err, pgx.ErrNoRows) {
			return
		}
		report(stage, done)
	}
}

func (p *Plan) progress(stage Stage, done float64) {
	if p.opts.Progress != nil {
		p.opts.Progress(stage, done)
	}
}
