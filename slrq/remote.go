package slrq

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/gcm"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// fromCloud turns a call's error into one of this package's, naming the cloud.
func fromCloud(ctx context.Context, r *rpc.Replica, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return stopped(ctx)
	}
	st := status.Convert(err)
	if rpc.TooLarge(err) {
		return fmt.Errorf("%w: a message to or from %v is over %d MiB", ErrLimit, r, rpc.MaxMessageSize>>20)
	}
	switch st.Code() {
	case codes.NotFound:
		return ErrStale
	case codes.DataLoss:
		return fmt.Errorf("%w: %v says: %s", ErrCorrupt, r, strings.TrimPrefix(st.Message(), ErrCorrupt.Error()+": "))
	case codes.FailedPrecondition:
		return fmt.Errorf("%w: %s", ErrWrongKey, st.Message())
	case codes.ResourceExhausted:
		return fmt.Errorf("%w: %v says: %s", ErrStoreFull, r, st.Message())
	case codes.Aborted: // one cloud reports the other
		return fmt.Errorf("%w: %s", ErrUnavailable, st.Message())
	case codes.DeadlineExceeded:
		return fmt.Errorf("%w: %v did not answer in time", ErrUnavailable, r)
	}
	return fmt.Errorf("%w: %v: %s", ErrUnavailable, r, st.Message())
}

// stopped returns why ctx ended: this package's own reason, or else the context's.
func stopped(ctx context.Context) error {
	if cause := context.Cause(ctx); errors.Is(cause, ErrUnavailable) {
		return cause
	}
	return ctx.Err()
}

// A dspStore is the DSP's storage calls. Each is safe to repeat, and so moves on to
// another replica when one is lost.
type dspStore struct {
	cloud   *rpc.Cloud
	timeout time.Duration
	link    *retrieve.Link
}

func (s *dspStore) try(ctx context.Context, call func(context.Context, pb.DSPClient) error) (*rpc.Replica, error) {
	return s.cloud.Try(ctx, func(r *rpc.Replica) error {
		return r.Call(ctx, s.timeout, func(ctx context.Context) error { return call(ctx, pb.NewDSPClient(r)) })
	})
}

func (s *dspStore) call(ctx context.Context, call func(context.Context, pb.DSPClient) error) error {
	r, err := s.try(ctx, call)
	return fromCloud(ctx, r, err)
}

// Root implements owner.DSP.
func (s *dspStore) Root(ctx context.Context, known []byte) (root owner.Root, err error) {
	err = s.call(ctx, func(ctx context.Context, dsp pb.DSPClient) (err error) {
		start := time.Now()
		root, err = rootOf(ctx, dsp, known)
		if err == nil {
			s.link.ObserveCall(time.Since(start))
		}
		return err
	})
	return root, err
}

// rootOf asks for the root, which the DSP need not send if it is the known one. A sealed
// root ends in a tag that tells it from every other.
func rootOf(ctx context.Context, dsp pb.DSPClient, known []byte) (owner.Root, error) {
	reply, err := dsp.Root(ctx, &pb.RootRequest{KnownTail: known[max(0, len(known)-gcm.TagSize):]})
	root := owner.Root{Seq: reply.GetSeq(), Data: reply.GetData(), Retention: time.Duration(reply.GetRetentionNs())}
	if reply.GetKnown() {
		root.Data = known
	}
	return root, err
}

// Hold implements owner.DSP.
func (s *dspStore) Hold(ctx context.Context, holder layout.ID, seq uint64) error {
	return s.call(ctx, func(ctx context.Context, dsp pb.DSPClient) error {
		_, err := dsp.Hold(ctx, &pb.HoldRequest{Holder: holder[:], Seq: seq})
		return err
	})
}

// Get implements table.Store.
func (s *dspStore) Get(ctx context.Context, refs []layout.Ref) ([][]byte, error) {
	req := &pb.GetRequest{}
	for _, ref := range refs {
		req.Refs = append(req.Refs, toRef(ref))
	}
	var reply *pb.GetReply
	err := s.call(ctx, func(ctx context.Context, dsp pb.DSPClient) (err error) {
		reply, err = dsp.Get(ctx, req)
		return err
	})
	if err != nil {
		return nil, err
	}
	if len(reply.GetData()) != len(refs) {
		return nil, fmt.Errorf("%w: the DSP left out a part", ErrCorrupt)
	}
	return layout.UnwrapAll(reply.GetData())
}

// Stage implements table.Store.
func (s *dspStore) Stage(ctx context.Context, parts []layout.Part) error {
	return s.call(ctx, func(ctx context.Context, dsp pb.DSPClient) error {
		_, err := dsp.Stage(ctx, &pb.StageRequest{Parts: toParts(parts)})
		return err
	})
}

// refusals are the answers to a commit that say that nothing was written.
var refusals = []codes.Code{codes.Aborted, codes.NotFound, codes.ResourceExhausted, codes.InvalidArgument, codes.PermissionDenied, codes.Unimplemented}

// Swap implements owner.DSP. If an answer is lost, the store may or may not have the
// commit; sending it again settles that, because only one can follow a given root.
func (s *dspStore) Swap(ctx context.Context, next *owner.Catalog, delta *table.Delta) error {
	req := &pb.CommitRequest{Base: next.Seq - 1, Root: next.Root, Put: toParts(delta.Put), Adopt: toIDs(delta.Adopt), Retire: toIDs(delta.Retire)}
	unsure := false
	r, err := s.try(ctx, func(ctx context.Context, dsp pb.DSPClient) error {
		_, err := dsp.Commit(ctx, req)
		unsure = unsure || !slices.Contains(refusals, status.Code(err))
		return err
	})
	switch {
	case err == nil:
		return nil
	case status.Code(err) == codes.Aborted:
		return owner.ErrMoved
	case !unsure:
		return fromCloud(ctx, r, err)
	}
	return fmt.Errorf("%w: %v: %s", ErrOutcomeUnknown, r, status.Convert(err).Message())
}

func toRef(ref layout.Ref) *pb.Ref { return &pb.Ref{Id: ref.ID[:], Part: ref.Part} }

func toParts(parts []layout.Part) []*pb.Part {
	out := make([]*pb.Part, len(parts))
	for i, p := range parts {
		out[i] = &pb.Part{Ref: toRef(p.Ref), Data: p.Data}
	}
	return out
}

func toIDs(ids []layout.ID) [][]byte {
	out := make([][]byte, len(ids))
	for i := range ids {
		out[i] = ids[i][:]
	}
	return out
}
