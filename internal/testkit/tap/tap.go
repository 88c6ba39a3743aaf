// Package tap stands before a cloud on loopback, to watch its calls or to make it lie.
package tap

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/pgslrq/pgslrq/internal/cloud/pb" // registers the messages
)

// Hooks are called with a method's short name, from many goroutines. Each may be nil.
type Hooks struct {
	// Request and Reply may change a message, or end the call with an error.
	Request, Reply func(method string, m proto.Message) error
	// End gets a call's outcome.
	End func(method string, err error)
}

// Start relays to the cloud at addr until the test ends, and returns its own address.
func Start(t testing.TB, addr string, h Hooks) string {
	t.Helper()
	own, stop, err := Listen(addr, h)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(stop)
	return own
}

// Listen is Start outside a test. It relays until stop is called.
func Listen(addr string, h Hooks) (own string, stop func(), err error) {
	const most = 64 << 20
	conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(most)))
	if err != nil {
		return "", nil, err
	}
	pings := grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true})
	server := grpc.NewServer(pings, grpc.MaxRecvMsgSize(most), grpc.WaitForHandlers(true), grpc.UnknownServiceHandler(func(_ any, in grpc.ServerStream) error {
		return h.relay(in, conn)
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		conn.Close()
		return "", nil, err
	}
	go func() { _ = server.Serve(l) }()
	return l.Addr().String(), func() {
		server.Stop()
		conn.Close()
	}, nil
}

func (h Hooks) relay(in grpc.ServerStream, conn *grpc.ClientConn) (err error) {
	full, _ := grpc.MethodFromServerStream(in)
	found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(strings.ReplaceAll(full[1:], "/", ".")))
	if err != nil {
		return err
	}
	method := found.(protoreflect.MethodDescriptor)
	name := string(method.Name())
	if h.End != nil {
		defer func() { h.End(name, err) }()
	}
	md, _ := metadata.FromIncomingContext(in.Context())
	ctx, cancel := context.WithCancelCause(metadata.NewOutgoingContext(in.Context(), md))
	defer cancel(nil)
	out, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, full)
	if err != nil {
		return err
	}
	go func() {
		if err := pass(in, out, name, method.Input(), h.Request); err != nil {
			cancel(err)
		} else {
			_ = out.CloseSend() // it never fails
		}
	}()
	if err = pass(out, in, name, method.Output(), h.Reply); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

type stream interface {
	SendMsg(any) error
	RecvMsg(any) error
}

func pass(from, to stream, method string, kind protoreflect.MessageDescriptor, hook func(string, proto.Message) error) error {
	typ, err := protoregistry.GlobalTypes.FindMessageByName(kind.FullName())
	for err == nil {
		m := typ.New().Interface()
		if err = from.RecvMsg(m); err == nil && hook != nil {
			err = hook(method, m)
		}
		if err == nil {
			err = to.SendMsg(m)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
