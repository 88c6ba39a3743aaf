package slrq

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// An attempt is one try at a query or a scan, on one replica of each cloud.
type attempt struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	timeout time.Duration
}

// A failover is a source that moves to other replicas. Until the first batch has
// come, a lost one costs only another attempt; after it, rows would come twice.
type failover struct {
	rows  *Rows
	open  func(*attempt) (source, error)
	spare int // attempts left

	attempt *attempt
	source  source
}

// start opens the Rows' source.
func (r *Rows) start(open func(*attempt) (source, error)) error {
	f := &failover{rows: r, open: open, spare: len(r.client.dsp.cloud.Replicas) + len(r.client.dap.Replicas) - 2}
	if err := f.connect(); err != nil {
		return err
	}
	r.source = f.next
	return nil
}

func (f *failover) connect() (err error) {
	for {
		f.attempt = &attempt{timeout: f.rows.client.dsp.timeout}
		f.attempt.ctx, f.attempt.cancel = context.WithCancelCause(f.rows.ctx)
		if f.source, err = f.open(f.attempt); !f.abandons(err) {
			return err
		}
	}
}

func (f *failover) next() ([]table.Row, error) {
	for {
		rows, err := f.source()
		if !f.abandons(err) {
			return rows, err
		}
		if err := f.connect(); err != nil {
			return nil, err
		}
	}
}

// abandons ends the attempt, and reports true, if err calls for another.
func (f *failover) abandons(err error) bool {
	if f.spare == 0 || f.rows.stats.Buckets > 0 || !errors.Is(err, ErrUnavailable) {
		return false
	}
	f.spare--
	f.attempt.cancel(nil)
	return true
}

// await runs a step that waits on a cloud, and gives up if that is silent for too
// long. The cause may be its partner, which can be nil. It passes io.EOF on.
func (a *attempt) await(cloud, partner *rpc.Replica, step func() error) error {
	timer := time.AfterFunc(a.timeout, func() {
		silent := cloud
		if partner != nil && !partner.Answers(a.ctx) {
			silent = partner
		}
		silent.Shun()
		a.cancel(fmt.Errorf("%w: %v has been silent for %v", ErrUnavailable, silent, a.timeout))
	})
	defer timer.Stop()
	err := step()
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	if rpc.Lost(err) && a.ctx.Err() == nil {
		cloud.Shun()
	}
	return fromCloud(a.ctx, cloud, err)
}
