package dap

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/crypto/block"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// A collector joins a proxy's Collect call to the DSP's Compute call that shows
// its ticket. Compute sets shape before the first result, and err before it
// closes the results.
type collector struct {
	ctx     context.Context
	shape   protocol.Shape
	results chan *protocol.DAPResult
	err     error
}

func (s *service) Collect(stream pb.DAP_CollectServer) error {
	// One result may wait, and no more: a slow client slows both clouds.
	c := &collector{ctx: stream.Context(), results: make(chan *protocol.DAPResult, 1)}
	ticket := mpc.RandomBlock()
	s.mu.Lock()
	s.tickets[ticket] = c
	s.mu.Unlock()
	defer s.claim(ticket)

	if err := stream.Send(&pb.Collected{Kind: &pb.Collected_Ticket{Ticket: block.Bytes([]block.Block{ticket})}}); err != nil {
		return err
	}
	for {
		select {
		case <-c.ctx.Done():
			return status.FromContextError(c.ctx.Err()).Err()
		case result, ok := <-c.results:
			if !ok {
				return c.err
			}
			if err := c.deliver(stream, result); err != nil {
				return err
			}
		}
	}
}

func (c *collector) deliver(stream pb.DAP_CollectServer, r *protocol.DAPResult) error {
	batch := &pb.DAPBatch{Hits: uint32(r.Hits), Picks: pb.Convert[uint32](r.Picks), Marks: r.Marks}
	if err := stream.Send(&pb.Collected{Kind: &pb.Collected_Batch{Batch: batch}}); err != nil {
		return err
	}
	fetch, err := stream.Recv()
	if err != nil {
		return err
	}
	cells, err := c.shape.Cells(r, pb.Convert[int](fetch.GetPlaces()))
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return stream.Send(&pb.Collected{Kind: &pb.Collected_Cells{Cells: cells}})
}

// claim returns a ticket's collector, once.
func (s *service) claim(ticket block.Block) *collector {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.tickets[ticket]
	delete(s.tickets, ticket)
	return c
}
