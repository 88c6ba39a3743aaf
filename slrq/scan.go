package slrq

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// scan is the scan strategy. Each cell is sealed to its place, and the manifest
// says how many there are, so the DSP can leave none out unnoticed.
func (r *Rows) scan(a *attempt) (source, error) {
	v := r.stored
	var stream pb.DSP_ScanClient
	dsp, err := r.client.dsp.cloud.Try(a.ctx, func(dsp *rpc.Replica) (err error) {
		stream, err = pb.NewDSPClient(dsp).Scan(a.ctx, &pb.ScanRequest{Version: v.ID[:]})
		return err
	})
	if err != nil {
		return nil, fromCloud(a.ctx, dsp, err)
	}
	reader := v.NewReader()
	return func() (rows []table.Row, err error) {
		defer func(start time.Time) { r.stats.Return += time.Since(start) }(time.Now())
		var cells *pb.Cells
		err = a.await(dsp, nil, func() (err error) {
			cells, err = stream.Recv()
			return err
		})
		size, left := len(cells.GetData()), (v.Root.Buckets-r.stats.Buckets)*v.CellsSize()
		switch {
		case err != nil && !errors.Is(err, io.EOF):
			return nil, err
		case err != nil && left > 0, size > left, size%v.CellsSize() != 0:
			return nil, fmt.Errorf("%w: the DSP sent the wrong number of cells", ErrCorrupt)
		case err != nil:
			return nil, end(reader)
		}
		r.stats.BytesFromDSP += int64(size)
		rows = make([]table.Row, 0, size/v.CellSize)
		for bucket := range slices.Chunk(cells.GetData(), v.CellsSize()) {
			if rows, err = reader.Bucket(rows, r.stats.Buckets, bucket); err != nil {
				return nil, err
			}
			r.stats.Buckets++
		}
		return rows, nil
	}, nil
}

// end returns io.EOF if the reader has no row left half joined.
func end(reader *table.Reader) error {
	if err := reader.Done(); err != nil {
		return err
	}
	return io.EOF
}
