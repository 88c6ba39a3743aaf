package slrq

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A search is the client's part of SLRQ: Trapdoor, and then Return for each batch.
type search struct {
	*Rows
	attempt  *attempt
	codes    []index.Box
	dsp, dap *rpc.Replica
	batches  pb.DSP_QueryClient
	collect  pb.DAP_CollectClient
	reader   *table.Reader
	seen     []bool // which buckets of the last range have come
	left     int    // how many have not
}

// search waits for a place among the running searches, and starts.
func (r *Rows) search(codes []index.Box) error {
	select {
	case r.client.searches <- struct{}{}:
		r.cleanup = append(r.cleanup, func() { <-r.client.searches })
	case <-r.ctx.Done():
		return r.ctx.Err()
	}
	start := time.Now()
	trapdoor := r.stored.Trapdoor(codes)
	r.stats.Boxes, r.stats.Trapdoor = len(codes), time.Since(start)
	return r.start(func(a *attempt) (source, error) {
		s := &search{Rows: r, attempt: a, codes: codes, reader: r.stored.NewReader()}
		ticket, err := s.ticket()
		if err != nil {
			return nil, err
		}
		req := &pb.QueryRequest{Version: r.stored.ID[:], Boxes: uint32(len(codes)), Trapdoor: trapdoor, Ticket: ticket, Dap: s.dap.Addr}
		s.dsp, err = r.client.dsp.cloud.Try(a.ctx, func(dsp *rpc.Replica) (err error) {
			s.batches, err = pb.NewDSPClient(dsp).Query(a.ctx, req)
			return err
		})
		return s.next, fromCloud(a.ctx, s.dsp, err)
	})
}

// ticket opens the stream on which one of the DAP's replicas will deliver.
func (s *search) ticket() ([]byte, error) {
	s.dap = s.client.dap.InTurn()[0]
	s.dap.Wake(s.attempt.ctx)
	err := s.attempt.await(s.dap, nil, func() (err error) {
		s.collect, err = pb.NewDAPClient(s.dap).Collect(s.attempt.ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	first, err := s.fromDAP(nil)
	return first.GetTicket(), err
}

func (s *search) next() ([]table.Row, error) {
	var batch *pb.DSPBatch
	err := s.attempt.await(s.dsp, s.dap, func() (err error) {
		batch, err = s.batches.Recv()
		return err
	})
	switch {
	case errors.Is(err, io.EOF) && s.left == 0 && len(s.ranges) == len(s.codes):
		return nil, end(s.reader)
	case errors.Is(err, io.EOF):
		return nil, errShort
	case err != nil:
		return nil, err
	}
	defer func(start time.Time) { s.stats.Return += time.Since(start) }(time.Now())
	fromDSP, err := s.admit(batch)
	if err != nil {
		return nil, err
	}

	picked, err := s.fromDAP(nil)
	if err != nil {
		return nil, err
	}
	fromDAP := &protocol.DAPResult{Picks: pb.Convert[int](picked.GetBatch().GetPicks()), Marks: picked.GetBatch().GetMarks()}
	req, err := s.stored.Join(fromDSP, fromDAP)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	cells, err := s.fromDAP(&pb.Fetch{Places: pb.Convert[uint32](req.Places)})
	if err != nil {
		return nil, err
	}
	s.stats.Hit += int(picked.GetBatch().GetHits())
	s.stats.Picked += len(fromDAP.Picks)
	s.stats.Candidates += len(fromDAP.Picks) * s.stored.BucketSize
	s.stats.Cells += len(req.Places)

	var rows []table.Row
	err = req.Open(cells.GetCells(), func(at protocol.Slot, cell []byte) (err error) {
		rows, err = s.reader.Cell(rows, at.Bucket, at.Cell, cell)
		return err
	})
	if errors.Is(err, mpc.ErrMessage) {
		err = fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	// A row belongs to the first box that holds its codes.
	if earlier := s.codes[:fromDSP.Box]; len(earlier) > 0 {
		rows = slices.DeleteFunc(rows, func(row table.Row) bool {
			p := s.stored.Point(row)
			return slices.ContainsFunc(earlier, func(b index.Box) bool { return b.Contains(p) })
		})
	}
	return rows, err
}

var errShort = fmt.Errorf("%w: the DSP's batches do not add up to the query's ranges", ErrCorrupt)

// admit checks that a batch is the one due, and that its range ends in the leaves
// where the plaintext predictors put the box's corners.
func (s *search) admit(b *pb.DSPBatch) (*protocol.DSPResult, error) {
	r := &protocol.DSPResult{
		Box: int(b.GetBox()), Range: protocol.Range{From: int(b.GetFrom()), To: int(b.GetTo())},
		Buckets: pb.Convert[int](b.GetBuckets()), Seed: mpc.BlockOf(b.GetSeed()), Marks: b.GetMarks(),
	}
	if s.left == 0 && len(s.ranges) < len(s.codes) {
		if !s.stored.Spans(s.codes[len(s.ranges)], r.Range) {
			return nil, errShort
		}
		s.ranges, s.seen, s.left = append(s.ranges, r.Range), make([]bool, r.Range.Len()), r.Range.Len()
	}
	if r.Box != len(s.ranges)-1 || r.Range != s.ranges[r.Box] {
		return nil, errShort
	}
	for _, bucket := range r.Buckets {
		if bucket < r.Range.From || bucket >= r.Range.To || s.seen[bucket-r.Range.From] {
			return nil, errShort
		}
		s.seen[bucket-r.Range.From] = true
		s.left--
	}
	s.stats.Buckets += len(r.Buckets)
	s.stats.BytesFromDSP += int64(proto.Size(b))
	s.stats.SBP, s.stats.SPE, s.stats.Filter = time.Duration(b.GetSbpNs()), time.Duration(b.GetSpeNs()), time.Duration(b.GetFilterNs())
	s.stats.RoundTrips, s.stats.BytesBetween = int(b.GetRoundTrips()), b.GetBytesBetween()
	return r, nil
}

// fromDAP sends a request, unless it is nil, and returns the DAP's next message.
func (s *search) fromDAP(req *pb.Fetch) (msg *pb.Collected, err error) {
	err = s.attempt.await(s.dap, s.dsp, func() (err error) {
		if req != nil {
			if err := s.collect.Send(req); err != nil && !errors.Is(err, io.EOF) { // for io.EOF, Recv gives the cause
				return err
			}
		}
		msg, err = s.collect.Recv()
		return err
	})
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%w: %v ended its answer early", ErrUnavailable, s.dap)
	}
	s.stats.BytesFromDAP += int64(proto.Size(msg))
	return msg, err
}
