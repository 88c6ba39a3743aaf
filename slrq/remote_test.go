package slrq_test

import (
	"context"
	"net"
	"testing"

	"google.golang.org/grpc"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/slrq"
)

type bloatedDSP struct{ pb.UnimplementedDSPServer }

func (bloatedDSP) Root(context.Context, *pb.RootRequest) (*pb.RootReply, error) {
	return &pb.RootReply{Data: make([]byte, rpc.MaxMessageSize)}, nil
}

func TestALargeMessageIsNotAFullStore(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer()
	pb.RegisterDSPServer(server, bloatedDSP{})
	go func() { _ = server.Serve(l) }()
	defer server.Stop()
	cfg := clouds(t, dsp.Config{})
	cfg.DSP = []string{l.Addr().String()}
	_, err = begin(t, connect(t, cfg)).Tables(ctx)
	wantError(t, err, slrq.ErrLimit, "64 MiB")
}
