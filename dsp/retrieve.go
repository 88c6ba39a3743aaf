package dsp

// The DSP's part in reading oblivious tables; package pir has the protocol. It reads
// its store only to fill its cache, and then reads an index's blocks whole.

import (
	"context"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
)

// partsPerRead is how many parts of blocks are read from the store at once.
const partsPerRead = 16

// Retrieve shows the DSP the index and the size class.
func (s *service) Retrieve(req *pb.RetrieveRequest, stream pb.DSP_RetrieveServer) error {
	return toStatus(pir.Serve(req, stream, func(name pir.Name) (*pir.Copy, error) {
		return s.copyOf(stream.Context(), req.GetObject(), name, func() { _ = stream.Send(&pb.Cells{}) }) // the answer meets the same fault
	}))
}

func (s *service) copyOf(ctx context.Context, object []byte, name pir.Name, beat func()) (*pir.Copy, error) {
	var ids idReader
	stored := layout.Blocks{ID: layout.ID(ids.id(object)), Count: name.Blocks, Size: name.Size}
	if ids.err != nil {
		return nil, ids.err
	}
	return s.blocks.Fill(ctx, name, func(w io.Writer) error {
		for refs := range slices.Chunk(stored.Parts(), partsPerRead) {
			payloads, err := s.get(ctx, refs)
			for i := 0; i < len(payloads) && err == nil; i++ {
				_, err = w.Write(payloads[i])
			}
			if err != nil {
				return err
			}
		}
		return nil
	}, beat)
}

// Share sends blocks to the replica of the DAP that a proxy has asked for them. The
// proxy may know that by another address, so all are tried.
func (s *service) Share(req *pb.ShareRequest, stream pb.DSP_ShareServer) error {
	ctx, beat := stream.Context(), func() { _ = stream.Send(&pb.Empty{}) } // a failure ends ctx
	name, err := pir.NameOf(req.GetBlocks())
	if err != nil {
		return err
	}
	blocks, err := s.copyOf(ctx, req.GetObject(), name, beat)
	if err != nil {
		return toStatus(pir.Status(err))
	}
	defer blocks.Release()
	replicas := s.dap.InTurn()
	if i := slices.IndexFunc(replicas, func(r *rpc.Replica) bool { return r.Addr == req.GetDap() }); i >= 0 {
		replicas = replicas[i : i+1]
	}
	var failure error
	shared := false
	for _, r := range replicas {
		r.Wake(ctx)
		switch err := fill(ctx, r, name, blocks.Blocks, beat); status.Code(err) {
		case codes.OK:
			shared = true
		case codes.NotFound: // no proxy has asked there
		case codes.ResourceExhausted:
			failure = err
		default:
			failure = blame(ctx, r, err)
		}
	}
	if shared {
		return nil
	}
	return failure
}

func fill(ctx context.Context, dap *rpc.Replica, name pir.Name, blocks []byte, beat func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := pb.NewDAPClient(dap).Fill(ctx)
	if err == nil {
		err = stream.Send(&pb.Piece{Blocks: name.Message()})
	}
	for err == nil || errors.Is(err, io.EOF) { // for io.EOF, Recv gives the cause
		var reply *pb.FillReply
		if reply, err = stream.Recv(); errors.Is(err, io.EOF) {
			return nil
		}
		for beat(); reply.GetSend() && len(blocks) > 0 && err == nil; beat() {
			n := min(len(blocks), pir.PieceBytes)
			err, blocks = stream.Send(&pb.Piece{Data: blocks[:n]}), blocks[n:]
		}
	}
	return err
}
