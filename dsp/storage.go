package dsp

// The calls by which a proxy reads and writes objects. A write shows the DSP
// which leaves were rewritten, and their new padded size.

import (
	"bytes"
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
)

// holdPeriods is how many retention periods a hold lasts unless it is renewed.
const holdPeriods = 4

func (s *service) Root(ctx context.Context, req *pb.RootRequest) (*pb.RootReply, error) {
	root, err := s.store.Root(ctx)
	reply := &pb.RootReply{Seq: root.Seq, Data: root.Data, RetentionNs: int64(s.retention)}
	// A root grows with the number of tables, and most calls find it unchanged.
	if tail := req.GetKnownTail(); len(tail) > 0 && bytes.HasSuffix(root.Data, tail) {
		reply.Data, reply.Known = nil, true
	}
	return reply, toStatus(err)
}

func (s *service) Get(ctx context.Context, req *pb.GetRequest) (*pb.GetReply, error) {
	var ids idReader
	refs := make([]store.Ref, len(req.GetRefs()))
	for i, r := range req.GetRefs() {
		refs[i] = ids.ref(r)
	}
	if ids.err != nil {
		return nil, ids.err
	}
	data, err := s.store.Get(ctx, refs)
	return &pb.GetReply{Data: data}, toStatus(err)
}

func (s *service) Stage(ctx context.Context, req *pb.StageRequest) (*pb.Empty, error) {
	var ids idReader
	parts := ids.parts(req.GetParts())
	if ids.err != nil {
		return nil, ids.err
	}
	return &pb.Empty{}, toStatus(s.store.Stage(ctx, parts, time.Now()))
}

func (s *service) Commit(ctx context.Context, req *pb.CommitRequest) (*pb.Empty, error) {
	var ids idReader
	c := store.Commit{Base: req.GetBase(), Root: req.GetRoot(), Put: ids.parts(req.GetPut()), Adopt: ids.list(req.GetAdopt()), Retire: ids.list(req.GetRetire())}
	if ids.err != nil {
		return nil, ids.err
	}
	defer s.transfer.Committing()()
	return &pb.Empty{}, toStatus(s.store.Commit(ctx, c, time.Now()))
}

func (s *service) Hold(ctx context.Context, req *pb.HoldRequest) (*pb.Empty, error) {
	var ids idReader
	holder := ids.id(req.GetHolder())
	if ids.err != nil {
		return nil, ids.err
	}
	return &pb.Empty{}, toStatus(s.store.Hold(ctx, holder, req.GetSeq(), time.Now().Add(holdPeriods*s.retention)))
}

// sweep reclaims old versions. It waits a whole period first, in which readers
// that outlived a restart renew their holds.
func (s *service) sweep() {
	ticker := time.NewTicker(s.retention)
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return
		case now := <-ticker.C:
			if _, err := s.store.Sweep(s.life, now, now.Add(-s.retention), now.Add(-s.abandonAfter)); err != nil && s.life.Err() == nil {
				s.log.Warn("old versions were not reclaimed", "error", err)
			}
		}
	}
}

// An idReader checks a request's ids as it converts them.
type idReader struct{ err error }

func (r *idReader) id(b []byte) (id store.ID) {
	if copy(id[:], b); len(b) != len(id) {
		r.err = status.Error(codes.InvalidArgument, "an object's id has the wrong length")
	}
	return id
}

func (r *idReader) list(ids [][]byte) []store.ID {
	out := make([]store.ID, len(ids))
	for i, b := range ids {
		out[i] = r.id(b)
	}
	return out
}

func (r *idReader) ref(ref *pb.Ref) store.Ref {
	return store.Ref{ID: r.id(ref.GetId()), Part: ref.GetPart()}
}

func (r *idReader) parts(parts []*pb.Part) []store.Part {
	out := make([]store.Part, len(parts))
	for i, p := range parts {
		out[i] = store.Part{Ref: r.ref(p.GetRef()), Data: p.GetData()}
	}
	return out
}
