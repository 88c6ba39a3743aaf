package slrq

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
)

// A CloudStatus is the state of one replica.
type CloudStatus struct {
	Role string // "DSP" or "DAP"
	Addr string
	// Err is nil if the replica answers and its keys, or its store's, match the client's.
	// A DSP must also have every commit that the client has seen.
	Err error
}

// Status asks every replica of both clouds, the DSP's first.
func (c *Client) Status(ctx context.Context) []CloudStatus {
	replicas := slices.Concat(c.dsp.cloud.Replicas, c.dap.Replicas)
	statuses := make([]CloudStatus, len(replicas))
	var wg sync.WaitGroup
	for i, r := range replicas {
		wg.Go(func() { statuses[i] = CloudStatus{r.Role.String(), r.Addr, c.check(ctx, r)} })
	}
	wg.Wait()
	return statuses
}

func (c *Client) check(ctx context.Context, r *rpc.Replica) error {
	call, cancel := context.WithTimeout(ctx, c.dsp.timeout)
	defer cancel()
	r.Wake(call)
	if r.Role == role.DSP {
		_, _, err := c.owner.Current(ctx, func(ctx context.Context, known []byte) (owner.Root, error) {
			root, err := rootOf(call, pb.NewDSPClient(r), known)
			return root, fromCloud(ctx, r, err)
		})
		return err
	}
	reply, err := pb.NewDAPClient(r).Keys(call, &pb.Empty{})
	if err != nil {
		return fromCloud(ctx, r, err)
	}
	for _, key := range c.ring {
		id := key.Public.ID()
		if !slices.ContainsFunc(reply.GetIds(), func(held []byte) bool { return bytes.Equal(held, id[:]) }) {
			return fmt.Errorf("%w: %v does not hold key %x", ErrWrongKey, r, id)
		}
	}
	return nil
}
