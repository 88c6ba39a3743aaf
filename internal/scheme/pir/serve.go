package pir

// What the two clouds' servers share.

import (
	"errors"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
)

// PieceBytes is the most blocks in one message.
const PieceBytes = 1<<20 - MaxBlockSize

// Message returns n as it is sent.
func (n Name) Message() *pb.Blocks {
	return &pb.Blocks{Count: uint32(n.Blocks), Size: uint32(n.Size), Digest: n.Digest[:], Series: n.Series[:]}
}

// NameOf undoes Name.Message.
func NameOf(m *pb.Blocks) (n Name, _ error) {
	n.Shape = Shape{int(m.GetCount()), int(m.GetSize())}
	copy(n.Digest[:], m.GetDigest())
	copy(n.Series[:], m.GetSeries())
	if len(m.GetDigest()) != len(n.Digest) || len(m.GetSeries()) != len(n.Series) || !Class(1).Suits(n.Shape) {
		return n, status.Error(codes.InvalidArgument, "malformed name of blocks")
	}
	return n, nil
}

// Serve answers a request from the copy that find returns.
func Serve(req *pb.RetrieveRequest, stream grpc.ServerStreamingServer[pb.Cells], find func(Name) (*Copy, error)) error {
	name, err := NameOf(req.GetBlocks())
	if err != nil {
		return err
	}
	class, seed, bits := Class(req.GetClass()), req.GetSeed(), req.GetBits()
	if !class.Suits(name.Shape) || len(seed) != len(Seed{}) && len(bits) != name.Blocks {
		return status.Error(codes.InvalidArgument, "the class or the vectors do not fit the blocks")
	}
	blocks, err := find(name)
	if err != nil {
		return Status(err)
	}
	if len(bits) != name.Blocks {
		bits = Seed(seed).Expand(name.Blocks)
	}
	defer blocks.Release()
	err = Answer(stream.Context(), blocks.Blocks, name.Size, class, bits, func(piece []byte) error {
		return stream.Send(&pb.Cells{Data: piece})
	})
	if stopped := stream.Context().Err(); stopped != nil {
		return status.FromContextError(stopped).Err()
	}
	return err
}

// Status gives a cache's error its code. Others pass through.
func Status(err error) error {
	switch {
	case errors.Is(err, ErrNoRoom):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, ErrDigest):
		return status.Error(codes.DataLoss, err.Error())
	}
	return err
}
