// Package transfer moves one version of a store between the DSP and the trusted side.
// The DSP learns that a backup or a restore is being made, and nothing else.
//
//	Export   DSP      holds commits off, fixes the version, and sends an empty chunk
//	         caller   fixes its engine's snapshot, and answers
//	         DSP      says whether the store is still at that version, lets commits
//	                  go on, and sends the parts and then the ending
//	Import   caller   sends the parts and then the ending
//	         DSP      writes the root last, reads all back, and answers
//
// Either may be long silent on a large store, so only a lost connection ends one.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
)

const (
	chunkBytes = 1 << 20
	// maxPause bounds how long an export holds commits off.
	maxPause = 3 * time.Second
)

// A Server is the DSP's half.
type Server struct {
	pb.UnimplementedTransferServer
	Store store.Store
	// Status gives an error its gRPC code.
	Status func(error) error

	commits sync.RWMutex
}

// Committing must bracket each commit to the store.
func (s *Server) Committing() (done func()) {
	s.commits.RLock()
	return s.commits.RUnlock
}

// Export implements the RPC.
func (s *Server) Export(stream pb.Transfer_ExportServer) error {
	ctx := stream.Context()
	s.commits.Lock()
	resume := sync.OnceFunc(s.commits.Unlock)
	defer resume()
	defer time.AfterFunc(maxPause, resume).Stop()
	before, err := s.Store.Root(ctx)
	if err != nil {
		return s.Status(err)
	}
	// The first chunk shows that the version is fixed. Another replica may still commit.
	greet := sync.OnceValue(func() error {
		defer resume()
		if err := stream.Send(&pb.Chunk{}); err != nil {
			return err
		}
		if _, err := stream.Recv(); err != nil {
			return err
		}
		after, err := s.Store.Root(ctx)
		if err != nil {
			return err
		}
		return stream.Send(&pb.Chunk{Still: after.Seq == before.Seq})
	})
	return s.Status(send(ctx, func(ctx context.Context, visit func(store.Part) error) (store.Summary, store.Root, error) {
		summary, root, err := store.Export(ctx, s.Store, func(p store.Part) error {
			if err := greet(); err != nil {
				return err
			}
			return visit(p)
		})
		if err == nil {
			err = greet()
		}
		return summary, root, err
	}, stream.Send))
}

// Import implements the RPC.
func (s *Server) Import(stream pb.Transfer_ImportServer) error {
	_, err := store.Import(stream.Context(), s.Store, receive(stream.Recv))
	if errors.Is(err, store.ErrNotEmpty) {
		return status.Error(codes.AlreadyExists, err.Error())
	}
	if err != nil {
		return s.Status(err)
	}
	return stream.SendAndClose(&pb.Empty{})
}

// Export has a DSP fix its version, and then calls meanwhile. It reports whether
// the store was at that version all through the call. The stream ends with ctx.
func Export(ctx context.Context, dsp *rpc.Replica, meanwhile func() error) (version store.Source, still bool, _ error) {
	stream, err := pb.NewTransferClient(dsp).Export(ctx)
	if err != nil {
		return nil, false, blame(dsp, err)
	}
	recv := func() (*pb.Chunk, error) {
		chunk, err := stream.Recv()
		return chunk, blame(dsp, err)
	}
	if _, err := recv(); err != nil {
		return nil, false, err
	}
	if err := meanwhile(); err != nil {
		return nil, false, err
	}
	_ = stream.Send(&pb.Empty{}) // Recv gives the cause of a failure
	chunk, err := recv()
	return receive(recv), chunk.GetStill(), err
}

// Import fills a DSP's store, which must be empty.
func Import(ctx context.Context, dsp *rpc.Replica, version store.Source) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dsp.Pulse(ctx)
	stream, err := pb.NewTransferClient(dsp).Import(ctx)
	if err != nil {
		return blame(dsp, err)
	}
	if err := send(ctx, version, stream.Send); err != nil && !errors.Is(err, io.EOF) { // after io.EOF, the answer has the cause
		return err
	}
	_, err = stream.CloseAndRecv()
	return blame(dsp, err)
}

func blame(dsp *rpc.Replica, err error) error {
	switch st := status.Convert(err); st.Code() {
	case codes.OK:
		return nil
	case codes.AlreadyExists:
		return fmt.Errorf("%v: %w", dsp, store.ErrNotEmpty)
	case codes.Unimplemented:
		return fmt.Errorf("%v is of an older release, and cannot take part in a backup: upgrade it (%s)", dsp, st.Message())
	default:
		return fmt.Errorf("%v: %s", dsp, st.Message())
	}
}

func send(ctx context.Context, version store.Source, out func(*pb.Chunk) error) error {
	chunk, size := &pb.Chunk{}, 0
	summary, root, err := version(ctx, func(p store.Part) error {
		if size > 0 && size+len(p.Data) > chunkBytes {
			if err := out(chunk); err != nil {
				return err
			}
			chunk, size = &pb.Chunk{}, 0
		}
		chunk.Parts = append(chunk.Parts, &pb.Part{Ref: &pb.Ref{Id: p.ID[:], Part: p.Part}, Data: p.Data})
		size += len(p.Data)
		return nil
	})
	if err == nil {
		err = out(chunk)
	}
	if err != nil {
		return err
	}
	return out(&pb.Chunk{Ending: &pb.Ending{Seq: root.Seq, Root: root.Data, Objects: int64(summary.Objects), Bytes: summary.Bytes, Digest: summary.Digest[:]}})
}

// receive takes the sender's word for the summary, which store.Import then checks.
func receive(in func() (*pb.Chunk, error)) store.Source {
	return func(_ context.Context, visit func(store.Part) error) (summary store.Summary, root store.Root, _ error) {
		for {
			chunk, err := in()
			if err != nil {
				return summary, root, err
			}
			for _, p := range chunk.GetParts() {
				id := p.GetRef().GetId()
				if len(id) != len(store.ID{}) || len(p.GetData()) == 0 {
					return summary, root, fmt.Errorf("%w: a part that was sent is malformed", store.ErrDamaged)
				}
				if err := visit(store.Part{Ref: store.Ref{ID: store.ID(id), Part: p.GetRef().GetPart()}, Data: p.GetData()}); err != nil {
					return summary, root, err
				}
			}
			if end := chunk.GetEnding(); end != nil {
				summary = store.Summary{Seq: end.GetSeq(), Objects: int(end.GetObjects()), Bytes: end.GetBytes()}
				copy(summary.Digest[:], end.GetDigest())
				return summary, store.Root{Seq: end.GetSeq(), Data: end.GetRoot()}, nil
			}
		}
	}
}
