package dap

import (
	"bytes"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// maxLinks bounds the base OTs kept. A DSP whose link was dropped makes another.
const maxLinks = 256

func (s *service) Compute(stream pb.DAP_ComputeServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	opening := first.GetOpening()
	c := s.claim(mpc.BlockOf(opening.GetTicket()))
	if c == nil {
		return status.Error(codes.NotFound, "no proxy is waiting here for that query")
	}
	c.err = status.Error(codes.Aborted, "the DSP was lost in the middle of the query")
	defer close(c.results)

	switch err = s.assist(stream, opening, c); {
	case err == nil:
		c.err = nil
	case errors.Is(err, paillier.ErrCiphertext):
		err = status.Error(codes.DataLoss, "the index holds a ciphertext that does not decrypt")
	case errors.Is(err, mpc.ErrMessage):
		err = status.Error(codes.InvalidArgument, err.Error())
	}
	return err
}

func (s *service) assist(stream pb.DAP_ComputeServer, o *pb.Opening, c *collector) error {
	key := s.key(o.GetKeyId())
	if key == nil {
		return status.Errorf(codes.FailedPrecondition, "the DAP does not hold the table's key, %.16x", o.GetKeyId())
	}
	conn := &rpc.Frames{Stream: stream}
	link, err := s.link(conn, o)
	if err != nil {
		return err
	}
	c.shape = protocol.Shape{
		Sizes: layout.Sizes{Dims: int(o.GetDims()), BucketSize: int(o.GetBucketSize()), CellSize: int(o.GetCellSize())},
		Key:   key.Public(),
	}
	party := link.NewParty(conn, mpc.BlockOf(o.GetNonce()), mpc.BlockOf(o.GetTicket()))
	return c.shape.Assist(party, key, int(o.GetHeight()), int(o.GetBoxes()), func(r *protocol.DAPResult) error {
		select {
		case c.results <- r:
			return nil
		case <-c.ctx.Done():
		case <-stream.Context().Done():
		}
		return status.Error(codes.Canceled, "the query was stopped")
	})
}

func (s *service) key(id []byte) *secret.Key {
	for _, key := range s.keys {
		if own := key.Public().ID(); bytes.Equal(id, own[:]) {
			return key
		}
	}
	return nil
}

// link returns the base OTs that the opening names, or runs new ones. New ones
// are named by the query's nonce, so that a name never has two meanings.
func (s *service) link(conn mpc.Conn, o *pb.Opening) (*mpc.Link, error) {
	s.mu.Lock()
	link := s.links[mpc.BlockOf(o.GetLink())]
	s.mu.Unlock()
	if link != nil {
		return link, conn.Send([]byte{0})
	}
	if err := conn.Send([]byte{1}); err != nil {
		return nil, err
	}
	link, err := mpc.LinkDAP(conn)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.links) >= maxLinks {
		clear(s.links)
	}
	s.links[mpc.BlockOf(o.GetNonce())] = link
	return link, nil
}
