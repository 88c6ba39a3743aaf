package dsp

import (
	"context"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/block"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// A namedLink is the result of linking with one DAP, and that DAP's name for it.
type namedLink struct {
	*mpc.Link
	name []byte
}

// Query runs the query with the replica of the DAP that issued its ticket. The proxy
// may know that by another address, so all are tried.
func (s *service) Query(req *pb.QueryRequest, stream pb.DSP_QueryServer) error {
	ctx := stream.Context()
	v, err := s.version(ctx, req.GetVersion())
	if err != nil {
		return toStatus(err)
	}
	replicas := s.dap.InTurn()
	if i := slices.IndexFunc(replicas, func(r *rpc.Replica) bool { return r.Addr == req.GetDap() }); i >= 0 {
		replicas = replicas[i : i+1]
	}
	var failure error
	for _, r := range replicas {
		r.Wake(ctx)
		err := s.queryWith(r, v, req, stream)
		var refused refusal
		if !errors.As(err, &refused) {
			return err
		}
		elsewhere := status.Code(refused.error) == codes.NotFound
		if failure == nil || !elsewhere {
			failure = blame(ctx, r, refused.error)
		}
		if !elsewhere && !rpc.Lost(refused.error) {
			break
		}
	}
	return failure
}

// A refusal is the error of a DAP that has taken no part in the query.
type refusal struct{ error }

// queryWith runs the query with one replica, and links with it first if either of
// the two has no link.
func (s *service) queryWith(r *rpc.Replica, v *version, req *pb.QueryRequest, stream pb.DSP_QueryServer) error {
	s.mu.Lock()
	link := s.links[r]
	s.mu.Unlock()
	if link.Link != nil {
		var refused refusal
		if err := compute(r, link, v, req, stream); !errors.As(err, &refused) || status.Code(refused.error) != codes.OutOfRange {
			return err
		}
	}
	link, err := newLink(stream.Context(), r)
	if err != nil {
		return refusal{err}
	}
	s.mu.Lock()
	s.links[r] = link
	s.mu.Unlock()
	return compute(r, link, v, req, stream)
}

func newLink(ctx context.Context, r *rpc.Replica) (link namedLink, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn, err := open(ctx, r, &pb.Opening{})
	if err == nil {
		link.Link, err = mpc.LinkDSP(conn)
	}
	if err == nil {
		link.name, err = conn.Recv()
	}
	if status.Code(err) == codes.NotFound { // it looked for a ticket
		err = status.Error(codes.Unimplemented, "the DAP is of an older release; run the same release of pgslrq on the DSP and the DAP")
	}
	return link, err
}

// compute does not wait for the DAP to accept the opening: a refusal comes in place
// of its first message.
func compute(r *rpc.Replica, link namedLink, v *version, req *pb.QueryRequest, stream pb.DSP_QueryServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	nonce, keyID := []block.Block{mpc.RandomBlock()}, v.Key.ID()
	conn, err := open(ctx, r, &pb.Opening{
		Ticket: req.GetTicket(), KeyId: keyID[:], Link: link.name, Nonce: block.Bytes(nonce),
		Dims: uint32(v.Dims), BucketSize: uint32(v.BucketSize), CellSize: uint32(v.CellSize),
		Height: uint32(v.Root.Height), Boxes: req.GetBoxes(),
	})
	if err != nil {
		return refusal{err}
	}
	party := link.NewParty(conn, nonce[0], mpc.BlockOf(req.GetTicket()))
	defer party.Close()
	err = v.Query(ctx, party, req.GetTrapdoor(), int(req.GetBoxes()), func(r *protocol.DSPResult, t protocol.Times) error {
		if party.Fail(conn.Flush()); party.Err() != nil {
			return party.Err()
		}
		return stream.Send(&pb.DSPBatch{
			Box: uint32(r.Box), From: uint32(r.Range.From), To: uint32(r.Range.To),
			Buckets: pb.Convert[uint32](r.Buckets), Seed: block.Bytes([]block.Block{r.Seed}), Marks: r.Marks,
			SbpNs: int64(t.SBP), SpeNs: int64(t.SPE), FilterNs: int64(t.Filter),
			RoundTrips: uint32(conn.RoundTrips), BytesBetween: conn.Bytes,
		})
	})
	if _, fromDAP := status.FromError(party.Err()); party.Err() != nil && fromDAP {
		if !conn.answered {
			return refusal{party.Err()}
		}
		return blame(ctx, r, party.Err())
	}
	if err != nil {
		return toStatus(err)
	}
	// Returning now could cancel the stream before the DAP has the last message.
	if _, err := conn.Recv(); !errors.Is(err, io.ErrUnexpectedEOF) {
		return blame(ctx, r, err)
	}
	return nil
}

// A session is one stream to the DAP.
type session struct {
	rpc.Frames
	answered bool
}

func (s *session) Recv() ([]byte, error) {
	msg, err := s.Frames.Recv()
	s.answered = s.answered || err == nil
	return msg, err
}

func open(ctx context.Context, r *rpc.Replica, opening *pb.Opening) (*session, error) {
	stream, err := pb.NewDAPClient(r).Compute(ctx)
	if err != nil {
		return nil, err
	}
	if err := stream.Send(&pb.Frame{Opening: opening}); err != nil && !errors.Is(err, io.EOF) { // for io.EOF, Recv gives the cause
		return nil, err
	}
	return &session{Frames: rpc.Frames{Stream: stream}}, nil
}

// blame reports a failure of the DAP so that the proxy does not take it for the DSP's own.
func blame(ctx context.Context, dap *rpc.Replica, err error) error {
	st := status.Convert(err)
	switch {
	case ctx.Err() != nil:
		return toStatus(ctx.Err())
	case st.Code() == codes.FailedPrecondition, st.Code() == codes.DataLoss, st.Code() == codes.Canceled:
		return err
	}
	return status.Errorf(codes.Aborted, "%v is unreachable from the DSP, or refused it: %s", dap, st.Message())
}
