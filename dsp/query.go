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

// A namedLink is the base OTs with one DAP, and that DAP's name for them.
type namedLink struct {
	*mpc.Link
	name []byte
}

// A session is one query's stream to the DAP.
type session struct {
	*mpc.Party
	dap  *rpc.Replica
	conn *rpc.Frames
}

func (s *service) Query(req *pb.QueryRequest, stream pb.DSP_QueryServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	v, err := s.version(ctx, req.GetVersion())
	if err != nil {
		return toStatus(err)
	}
	ses, err := s.findDAP(ctx, v, req)
	if err != nil {
		return err
	}
	err = v.Query(ctx, ses.Party, req.GetTrapdoor(), int(req.GetBoxes()), func(r *protocol.DSPResult, t protocol.Times) error {
		return stream.Send(&pb.DSPBatch{
			Box: uint32(r.Box), From: uint32(r.Range.From), To: uint32(r.Range.To),
			Buckets: pb.Convert[uint32](r.Buckets), Seed: block.Bytes([]block.Block{r.Seed}), Marks: r.Marks,
			SbpNs: int64(t.SBP), SpeNs: int64(t.SPE), FilterNs: int64(t.Filter),
			RoundTrips: uint32(ses.conn.RoundTrips), BytesBetween: ses.conn.Bytes,
		})
	})
	if _, fromDAP := status.FromError(ses.Err()); ses.Err() != nil && fromDAP {
		return blame(ctx, ses.dap, ses.Err())
	}
	if err != nil {
		return toStatus(err)
	}
	// Returning now would cancel the stream before the DAP has the last message.
	if _, err := ses.conn.Recv(); !errors.Is(err, io.ErrUnexpectedEOF) {
		return blame(ctx, ses.dap, err)
	}
	return nil
}

// findDAP opens a session with the replica that issued the query's ticket. The
// proxy may know it by another address, so all are tried.
func (s *service) findDAP(ctx context.Context, v *version, req *pb.QueryRequest) (*session, error) {
	replicas := s.dap.InTurn()
	if i := slices.IndexFunc(replicas, func(r *rpc.Replica) bool { return r.Addr == req.GetDap() }); i >= 0 {
		replicas = replicas[i : i+1]
	}
	var failure error
	for _, r := range replicas {
		r.Wake(ctx)
		ses, err := s.open(ctx, r, v, req)
		if err == nil {
			return ses, nil
		}
		elsewhere := status.Code(err) == codes.NotFound
		if failure == nil || !elsewhere {
			failure = blame(ctx, r, err)
		}
		if !elsewhere && !rpc.Lost(err) {
			break
		}
	}
	return nil, failure
}

func (s *service) open(ctx context.Context, r *rpc.Replica, v *version, req *pb.QueryRequest) (*session, error) {
	stream, err := pb.NewDAPClient(r).Compute(ctx)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	link := s.links[r]
	s.mu.Unlock()
	nonce, keyID := []block.Block{mpc.RandomBlock()}, v.Key.ID()
	err = stream.Send(&pb.Frame{Opening: &pb.Opening{
		Ticket: req.GetTicket(), KeyId: keyID[:], Link: link.name, Nonce: block.Bytes(nonce),
		Dims: uint32(v.Dims), BucketSize: uint32(v.BucketSize), CellSize: uint32(v.CellSize),
		Height: uint32(v.Root.Height), Boxes: req.GetBoxes(),
	}})
	if err != nil && !errors.Is(err, io.EOF) { // for io.EOF, Recv gives the cause
		return nil, err
	}
	conn := &rpc.Frames{Stream: stream, RoundTrips: 1}
	reply, err := conn.Recv()
	if err != nil {
		return nil, err
	}
	if link.Link == nil || !slices.Equal(reply, []byte{0}) {
		if link.Link, err = mpc.LinkDSP(conn); err != nil {
			return nil, err
		}
		s.mu.Lock()
		s.links[r] = namedLink{link.Link, block.Bytes(nonce)}
		s.mu.Unlock()
	}
	return &session{link.NewParty(conn, nonce[0], mpc.BlockOf(req.GetTicket())), r, conn}, nil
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
