package slrq

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pgslrq/pgslrq/internal/rpc"
	"github.com/pgslrq/pgslrq/internal/table"
)

// An attempt is one try at a query or a scan, on one replica of each cloud.
type attempt struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	timeout time.Duration
}

// start opens the Rows' source. Until the first batch has come, a lost replica
// costs only another attempt; after it, rows would come twice.
func (r *Rows) start(open func(*attempt) (source, error)) error {
	spare := len(r.client.dsp.cloud.Replicas) + len(r.client.dap.Replicas) - 2
	var a *attempt
	var next source
	again := func(err error) bool {
		if spare--; spare < 0 || r.stats.Buckets > 0 || !errors.Is(err, ErrUnavailable) {
			return false
		}
		a.cancel(nil)
		return true
	}
	try := func() (err error) {
		for first := true; first || again(err); first = false {
			a = &attempt{timeout: r.client.dsp.timeout}
			a.ctx, a.cancel = context.WithCancelCause(r.ctx)
			if next, err = open(a); err == nil {
				break
			}
		}
		return err
	}
	if err := try(); err != nil {
		return err
	}
	r.source = func() ([]table.Row, error) {
		for {
			rows, err := next()
			if err == nil || !again(err) {
				return rows, err
			}
			if err := try(); err != nil {
				return nil, err
			}
		}
	}
	return nil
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
