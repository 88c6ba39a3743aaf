package dsp

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A scan's messages grow from the first size to the second, so that a preview
// gets its rows at once.
const (
	firstScanBytes = 64 << 10
	maxScanBytes   = 1 << 20
)

// Scan shows the DSP the table, and where the proxy stopped reading.
func (s *service) Scan(req *pb.ScanRequest, stream pb.DSP_ScanServer) error {
	v, err := s.version(stream.Context(), req.GetVersion())
	if err != nil {
		return toStatus(err)
	}
	for next, size := 0, firstScanBytes; next < v.Root.Buckets; size = min(2*size, maxScanBytes) {
		n := min(v.Root.Buckets-next, max(1, size/v.CellsSize()))
		cells, err := readCells(stream.Context(), v, next, n)
		if err != nil {
			return toStatus(err)
		}
		if err := stream.Send(&pb.Cells{Data: cells}); err != nil {
			return err
		}
		next += n
	}
	return nil
}

func readCells(ctx context.Context, v *version, first, n int) ([]byte, error) {
	refs := make([]layout.Ref, n)
	for i := range refs {
		leaf, at := v.Root.Locate(first + i)
		refs[i] = leaf.Bucket(at)
	}
	payloads, err := v.Get(ctx, refs)
	if err != nil {
		return nil, err
	}
	out := make([]byte, 0, n*v.CellsSize())
	for _, payload := range payloads {
		_, cells, err := v.SplitBucket(payload)
		if err != nil {
			return nil, err
		}
		out = append(out, cells...)
	}
	return out, nil
}
