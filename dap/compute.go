package dap

import (
	"bytes"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/block"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// maxLinks bounds the links kept. A DSP whose link was dropped makes another.
const maxLinks = 256

func (s *service) Compute(stream pb.DAP_ComputeServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	opening := first.GetOpening()
	if len(opening.GetTicket()) == 0 && len(opening.GetLink()) == 0 {
		return s.link(&rpc.Frames{Stream: stream})
	}
	s.mu.Lock()
	link := s.links[mpc.BlockOf(opening.GetLink())]
	s.mu.Unlock()
	if link == nil {
		// A DSP of this release links again, and so nobody reads this but an older one's user.
		return status.Error(codes.OutOfRange, "the DAP has no such link; run the same release of pgslrq on the DSP and the DAP")
	}
	c := s.claim(mpc.BlockOf(opening.GetTicket()))
	if c == nil {
		return status.Error(codes.NotFound, "no proxy is waiting here for that query")
	}
	c.err = status.Error(codes.Aborted, "the DSP was lost in the middle of the query")
	defer close(c.results)

	switch err = s.assist(stream, opening, link, c); {
	case err == nil:
		c.err = nil
	case errors.Is(err, paillier.ErrCiphertext):
		err = status.Error(codes.DataLoss, "the index holds a ciphertext that does not decrypt")
	case errors.Is(err, mpc.ErrMessage):
		err = status.Error(codes.InvalidArgument, err.Error())
	}
	return err
}

func (s *service) assist(stream pb.DAP_ComputeServer, o *pb.Opening, link *mpc.Link, c *collector) error {
	key := s.key(o.GetKeyId())
	if key == nil {
		return status.Errorf(codes.FailedPrecondition, "the DAP does not hold the table's key, %.16x", o.GetKeyId())
	}
	c.shape = protocol.Shape{
		Sizes: layout.Sizes{Dims: int(o.GetDims()), BucketSize: int(o.GetBucketSize()), CellSize: int(o.GetCellSize())},
		Key:   key.Public(),
	}
	// The ticket is the DAP's nonce: it drew it, and honours it once.
	conn := &rpc.Frames{Stream: stream}
	party := link.NewParty(conn, mpc.BlockOf(o.GetNonce()), mpc.BlockOf(o.GetTicket()))
	defer party.Close()
	err := c.shape.Assist(party, key, int(o.GetHeight()), int(o.GetBoxes()), func(r *protocol.DAPResult) error {
		if err := conn.Flush(); err != nil {
			return err
		}
		select {
		case c.results <- r:
			return nil
		case <-c.ctx.Done():
		case <-stream.Context().Done():
		}
		return status.Error(codes.Canceled, "the query was stopped")
	})
	if err != nil {
		return err
	}
	return conn.Flush()
}

func (s *service) key(id []byte) *secret.Key {
	for _, key := range s.keys {
		if own := key.Public().ID(); bytes.Equal(id, own[:]) {
			return key
		}
	}
	return nil
}

// link links with a DSP, and tells it the link's name. The DAP draws that, so that
// no DSP can put its link in the place of another's.
func (s *service) link(conn *rpc.Frames) error {
	link, err := mpc.LinkDAP(conn)
	if err != nil {
		return err
	}
	name := mpc.RandomBlock()
	s.mu.Lock()
	if len(s.links) >= maxLinks {
		clear(s.links)
	}
	s.links[name] = link
	s.mu.Unlock()
	return errors.Join(conn.Send(block.Bytes([]block.Block{name})), conn.Flush())
}
