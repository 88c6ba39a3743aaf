package retrieve

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
)

// An attempt is one try at a read, on one replica of each cloud.
type attempt struct {
	*Clouds
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func (c *Clouds) attempt(ctx context.Context) *attempt {
	a := &attempt{Clouds: c}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	return a
}

// spare is how many attempts may follow the first: one for each further replica.
func (c *Clouds) spare() int { return len(c.DSP.Replicas) + len(c.DAP.Replicas) - 2 }

// persist makes attempts until one ends without losing a cloud.
func (c *Clouds) persist(ctx context.Context, try func(*attempt) error) error {
	for spare := c.spare(); ; spare-- {
		a := c.attempt(ctx)
		err := try(a)
		if a.cancel(nil); spare == 0 || !errors.Is(err, c.Unavailable) {
			return err
		}
	}
}

// await runs a step that waits on a cloud, and gives up if that is silent for too
// long. The cause may be its partner, which can be nil. It passes io.EOF on.
func (a *attempt) await(cloud, partner *rpc.Replica, step func() error) error {
	defer cloud.OnSilence(a.Timeout, func() {
		silent := cloud
		if partner != nil && !partner.Answers(a.ctx) {
			silent = partner
		}
		silent.Shun()
		a.cancel(fmt.Errorf("%w: %v has been silent for %v", a.Unavailable, silent, a.Timeout))
	})()
	err := step()
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	if rpc.Lost(err) && a.ctx.Err() == nil {
		cloud.Shun()
	}
	return a.Explain(a.ctx, cloud, err)
}
