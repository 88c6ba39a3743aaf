package dap

// The DAP's part in reading oblivious tables; package pir has the protocol. It holds
// the sealed blocks in a cache, and takes only those that a proxy has asked for, under
// the digest that the proxy gave.

import (
	"io"
	"maps"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
)

// A proxy's word for some blocks lasts long enough for the DSP to read them.
const (
	vouchedFor = time.Hour
	maxVouched = 4096
)

// A mirror is the DAP's copies of blocks.
type mirror struct {
	*pir.Cache
	mu      sync.Mutex
	vouched map[pir.Name]time.Time
}

func (m *mirror) vouch(name pir.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.vouched, func(_ pir.Name, at time.Time) bool {
		return time.Since(at) > vouchedFor || len(m.vouched) >= maxVouched
	})
	m.vouched[name] = time.Now()
}

func (m *mirror) wants(name pir.Name) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.vouched[name]) <= vouchedFor
}

// Retrieve shows the DAP the index and the size class.
func (s *service) Retrieve(req *pb.RetrieveRequest, stream pb.DAP_RetrieveServer) error {
	return pir.Serve(req, stream, func(name pir.Name) (*pir.Copy, error) {
		if found := s.blocks.Find(name); found != nil {
			return found, nil
		}
		if err := s.blocks.Fits(name.Shape); err != nil {
			return nil, err
		}
		s.blocks.vouch(name)
		return nil, status.Error(codes.Aborted, "the DAP has no copy of the blocks")
	})
}

func (s *service) Fill(stream pb.DAP_FillServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	name, err := pir.NameOf(first.GetBlocks())
	if err != nil {
		return err
	}
	if !s.blocks.wants(name) {
		return status.Error(codes.NotFound, "no proxy has asked here for those blocks")
	}
	blocks, err := s.blocks.Fill(stream.Context(), name, func(w io.Writer) error {
		err := stream.Send(&pb.FillReply{Send: true})
		for left := name.Bytes(); left > 0 && err == nil; {
			var piece *pb.Piece
			if piece, err = stream.Recv(); err == nil {
				left -= int64(len(piece.GetData()))
				_, err = w.Write(piece.GetData())
			}
		}
		return err
	}, func() { _ = stream.Send(&pb.FillReply{}) }) // a failure ends the context
	if err != nil {
		return pir.Status(err)
	}
	blocks.Release()
	return nil
}
