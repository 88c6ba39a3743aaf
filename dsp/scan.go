package dsp

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A scan's messages grow from the first size to the second, so that a preview
// gets its rows at once. The second, with its tag, fills one of gRPC's buffers.
const (
	firstScanBytes = 64 << 10
	maxScanBytes   = 1<<20 - 8
)

// Scan shows the DSP the buckets that are asked for, and where the proxy stopped reading.
func (s *service) Scan(req *pb.ScanRequest, stream pb.DSP_ScanServer) error {
	v, err := s.version(stream.Context(), req.GetVersion())
	if err != nil {
		return toStatus(err)
	}
	runs := pb.Convert[int](req.GetRuns())
	if len(runs) == 0 {
		runs = []int{0, v.Root.Buckets}
	}
	for i, edge := range runs {
		if len(runs)%2 != 0 || edge > v.Root.Buckets || i > 0 && edge <= runs[i-1] {
			return status.Error(codes.InvalidArgument, "the runs of buckets do not rise within the table")
		}
	}
	var refs []layout.Ref
	var cells []byte
	for size := firstScanBytes; len(runs) > 0; size = min(2*size, maxScanBytes) {
		refs = refs[:0]
		for want := max(1, size/v.CellsSize()); len(refs) < want && len(runs) > 0; {
			leaf, at := v.Root.Locate(runs[0])
			for ; at < leaf.Buckets && runs[0] < runs[1] && len(refs) < want; at, runs[0] = at+1, runs[0]+1 {
				refs = append(refs, leaf.Bucket(at))
			}
			if runs[0] == runs[1] {
				runs = runs[2:]
			}
		}
		if cells, err = s.appendCells(stream.Context(), cells[:0], v, refs); err != nil {
			return toStatus(err)
		}
		if err := stream.Send(&pb.Cells{Data: cells}); err != nil { // which has copied them
			return err
		}
	}
	return nil
}

func (s *service) appendCells(ctx context.Context, out []byte, v *version, buckets []layout.Ref) ([]byte, error) {
	err := store.Lend(ctx, s.store, storeRefs(buckets), func(_ int, data []byte) error {
		payload, err := layout.Unwrap(data)
		if err != nil {
			return err
		}
		_, cells, err := v.SplitBucket(payload)
		out = append(out, cells...)
		return err
	})
	return out, err
}
