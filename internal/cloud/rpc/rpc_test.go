package rpc

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// A mockDSP takes anything, sends as many bytes as a Ref's part says, and never commits.
type mockDSP struct{ pb.UnimplementedDSPServer }

func (mockDSP) Stage(context.Context, *pb.StageRequest) (*pb.Empty, error) { return &pb.Empty{}, nil }

func (mockDSP) Get(_ context.Context, req *pb.GetRequest) (*pb.GetReply, error) {
	return &pb.GetReply{Data: [][]byte{make([]byte, req.GetRefs()[0].GetPart())}}, nil
}

func (mockDSP) Commit(ctx context.Context, _ *pb.CommitRequest) (*pb.Empty, error) {
	<-ctx.Done()
	return nil, status.FromContextError(ctx.Err()).Err()
}

// A link has buffers without end, as a real one's may seem.
type link struct {
	rate    int // bytes a second, each way; 0 for no limit
	stalled sync.RWMutex
}

func (l *link) carry(to, from net.Conn) {
	queue := make(chan []byte, 1<<16)
	go func() {
		defer close(queue)
		for {
			b := make([]byte, 8<<10)
			n, err := from.Read(b)
			if err != nil {
				return
			}
			queue <- b[:n]
		}
	}()
	defer to.Close()
	for b := range queue {
		if l.rate > 0 {
			time.Sleep(time.Duration(len(b)) * time.Second / time.Duration(l.rate))
		}
		l.stalled.RLock()
		_, _ = to.Write(b) // the other direction notices a failure
		l.stalled.RUnlock()
	}
}

func (l *link) connect(t *testing.T) *Replica {
	server, err := NewServer(ServerConfig{Role: role.DSP, Caller: func(string) role.Role { return role.Proxy }, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	pb.RegisterDSPServer(server, mockDSP{})
	port, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(port) }()
	t.Cleanup(func() { server.Shutdown(t.Context()) })
	cloud, err := Dial(role.DSP, []string{port.Addr().String()}, nil, func(_ context.Context, addr string) (net.Conn, error) {
		far, err := net.Dial("tcp", addr)
		if err != nil {
			return nil, err
		}
		ours, near := net.Pipe()
		go l.carry(far, near)
		go l.carry(near, far)
		return ours, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cloud.Close)
	return cloud.Replicas[0]
}

func send(t *testing.T, r *Replica, limit time.Duration, size int) error {
	return r.Call(t.Context(), limit, func(ctx context.Context) error {
		_, err := pb.NewDSPClient(r).Stage(ctx, &pb.StageRequest{Parts: []*pb.Part{{Data: make([]byte, size)}}})
		return err
	})
}

func fetch(t *testing.T, r *Replica, limit time.Duration, size int) error {
	return r.Call(t.Context(), limit, func(ctx context.Context) error {
		_, err := pb.NewDSPClient(r).Get(ctx, &pb.GetRequest{Refs: []*pb.Ref{{Part: uint32(size)}}})
		return err
	})
}

var directions = map[string]func(*testing.T, *Replica, time.Duration, int) error{"up": send, "down": fetch}

// The message takes longer than a ping may, and a small call waits behind it.
func TestASlowLinkIsNotSilence(t *testing.T) {
	t.Parallel()
	const rate, limit = 125_000, 3 * time.Second
	const length = pingAfter + pingTimeout + 3*time.Second
	r := map[string]*Replica{}
	for name := range directions {
		r[name] = (&link{rate: rate}).connect(t)
	}
	var wg sync.WaitGroup
	for name, move := range directions {
		for i, size := range []int{int(length.Seconds()) * rate, 1} {
			wg.Go(func() {
				time.Sleep(time.Duration(i) * time.Second)
				if err := move(t, r[name], limit, size); err != nil {
					t.Errorf("%d bytes %s: %v", size, name, err)
				}
			})
		}
	}
	wg.Wait()
}

// The stall outlasts the wait for a ping, and much of that for its answer.
func TestAStallPassesAndSilenceDoesNot(t *testing.T) {
	t.Parallel()
	l := &link{}
	r := l.connect(t)
	if err := send(t, r, time.Minute, 1); err != nil {
		t.Fatal(err)
	}
	l.stalled.Lock()
	time.AfterFunc(pingTimeout-5*time.Second, l.stalled.Unlock)
	for name, move := range directions {
		if err := move(t, r, time.Second, 1<<20); status.Code(err) != codes.DeadlineExceeded {
			t.Errorf("%s, with less patience than the stall: %v", name, err)
		}
	}
	if err := send(t, r, time.Minute, 1<<20); err != nil {
		t.Errorf("with more patience than the stall: %v", err)
	}
}

func TestTrafficDoesNotHideAStuckCall(t *testing.T) {
	t.Parallel()
	r := new(link).connect(t)
	stuck := make(chan error, 1)
	go func() {
		stuck <- r.Call(t.Context(), time.Second, func(ctx context.Context) error {
			_, err := pb.NewDSPClient(r).Commit(ctx, &pb.CommitRequest{})
			return err
		})
	}()
	for range 600 {
		select {
		case err := <-stuck:
			if status.Code(err) != codes.DeadlineExceeded {
				t.Errorf("got %v", err)
			}
			return
		case <-time.After(100 * time.Millisecond):
		}
		if err := fetch(t, r, time.Minute, 2*progressBytes); err != nil {
			t.Fatal(err)
		}
	}
	t.Error("the call is still waiting")
}

func TestTooLarge(t *testing.T) {
	t.Parallel()
	r := new(link).connect(t)
	for name, move := range directions {
		if err := move(t, r, time.Minute, MaxMessageSize); !TooLarge(err) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if TooLarge(status.Error(codes.ResourceExhausted, "store: out of space")) {
		t.Error("a full store is taken for a large message")
	}
}
