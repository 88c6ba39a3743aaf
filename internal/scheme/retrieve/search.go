package retrieve

// The proxy's part of SLRQ: Trapdoor, and then Return for each batch. The messages
// are in package protocol.

import (
	"context"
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
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// holdBytes bounds the rows that a search holds back to put them in order.
const holdBytes = 32 << 20

// A search is one run of SLRQ.
type search struct {
	ctx      context.Context
	v        *table.Version
	codes    []index.Box
	trapdoor []byte
	cost     *Cost
	spare    int // attempts left

	*attempt
	dsp, dap *rpc.Replica
	batches  pb.DSP_QueryClient
	collect  pb.DAP_CollectClient

	reader *table.Reader // of the last box alone, so that no other's fragments count
	seen   []bool        // which buckets of the last range have come
	left   int           // how many have not

	room int // bytes of rows that may yet be held back
	done bool
}

// Search runs SLRQ. The clouds send buckets in a random order. If ordered, the
// rows are held back, up to holdBytes, and come in the order that Fetch gives.
func (c *Clouds) Search(ctx context.Context, v *table.Version, codes []index.Box, ordered bool, cost *Cost) (Source, error) {
	start := time.Now()
	s := &search{ctx: ctx, v: v, codes: codes, trapdoor: v.Trapdoor(codes), cost: cost, spare: c.spare()}
	cost.Boxes, cost.Trapdoor = len(codes), time.Since(start)
	if ordered {
		s.room = holdBytes
	}
	return s.next, s.connect(c)
}

func (s *search) connect(c *Clouds) error {
	for {
		s.attempt = c.attempt(s.ctx)
		if err := s.open(); !s.abandons(err) {
			return err
		}
	}
}

// abandons ends the attempt, and reports true, if err calls for another. After the
// first batch it never does, because rows would come twice.
func (s *search) abandons(err error) bool {
	if s.spare == 0 || s.cost.Buckets > 0 || !errors.Is(err, s.Unavailable) {
		return false
	}
	s.spare--
	s.cancel(nil)
	return true
}

func (s *search) open() error {
	ticket, err := s.ticket()
	if err != nil {
		return err
	}
	ctx := s.attempt.ctx
	req := &pb.QueryRequest{Version: s.v.ID[:], Boxes: uint32(len(s.codes)), Trapdoor: s.trapdoor, Ticket: ticket, Dap: s.dap.Addr}
	s.dsp, err = s.DSP.Try(ctx, func(dsp *rpc.Replica) (err error) {
		s.batches, err = pb.NewDSPClient(dsp).Query(ctx, req)
		return err
	})
	return s.Explain(ctx, s.dsp, err)
}

// ticket opens the stream on which one of the DAP's replicas will deliver.
func (s *search) ticket() ([]byte, error) {
	s.dap = s.DAP.InTurn()[0]
	s.dap.Wake(s.attempt.ctx)
	err := s.await(s.dap, nil, func() (err error) {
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
	if s.done {
		return nil, io.EOF
	}
	var found []placed
	for {
		more, err := s.batch()
		if s.abandons(err) {
			if err = s.connect(s.Clouds); err == nil {
				continue
			}
		}
		if s.done = errors.Is(err, io.EOF); err != nil && !s.done {
			return nil, err
		}
		for _, p := range more {
			s.room -= len(p.Body) + s.v.CellSize
		}
		if found = append(found, more...); s.done || s.room <= 0 {
			break
		}
	}
	slices.SortFunc(found, func(a, b placed) int { return a.place - b.place })
	rows := make([]table.Row, len(found))
	for i, p := range found {
		rows[i] = p.Row
	}
	return rows, nil
}

// placed is a row with the number, in the whole index, of its last cell.
type placed struct {
	table.Row
	place int
}

func (s *search) batch() ([]placed, error) {
	var batch *pb.DSPBatch
	err := s.await(s.dsp, s.dap, func() (err error) {
		batch, err = s.batches.Recv()
		return err
	})
	switch {
	case errors.Is(err, io.EOF) && (s.left > 0 || len(s.cost.Ranges) < len(s.codes)):
		return nil, errShort
	case err != nil:
		return nil, err
	}
	defer func(start time.Time) { s.cost.Return += time.Since(start) }(time.Now())
	fromDSP, err := s.admit(batch)
	if err != nil {
		return nil, err
	}

	picked, err := s.fromDAP(nil)
	if err != nil {
		return nil, err
	}
	fromDAP := &protocol.DAPResult{Picks: pb.Convert[int](picked.GetBatch().GetPicks()), Marks: picked.GetBatch().GetMarks()}
	req, err := s.v.Join(fromDSP, fromDAP)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", layout.ErrCorrupt, err)
	}
	cells, err := s.fromDAP(&pb.Fetch{Places: pb.Convert[uint32](req.Places)})
	if err != nil {
		return nil, err
	}
	s.cost.Hit += int(picked.GetBatch().GetHits())
	s.cost.Picked += len(fromDAP.Picks)
	s.cost.Cells += len(req.Places)

	var rows []placed
	err = req.Open(cells.GetCells(), func(at protocol.Slot, cell []byte) error {
		whole, err := s.reader.Cell(nil, at.Bucket, at.Cell, cell)
		if len(whole) > 0 && s.owner(whole[0]) == fromDSP.Box {
			rows = append(rows, placed{whole[0], s.reader.Place()})
		}
		return err
	})
	switch {
	case errors.Is(err, mpc.ErrMessage):
		err = fmt.Errorf("%w: %w", layout.ErrCorrupt, err)
	case err == nil && s.left == 0:
		err = s.reader.Done()
	}
	return rows, err
}

// owner returns the first box that holds a row's codes, or -1. The row counts for
// that box alone, whatever the marks say: a cloud can flip them.
func (s *search) owner(row table.Row) int {
	p := s.v.Point(row)
	return slices.IndexFunc(s.codes, func(b index.Box) bool { return b.Contains(p) })
}

var errShort = fmt.Errorf("%w: the DSP's batches do not add up to the query's ranges", layout.ErrCorrupt)

// admit checks that a batch is the one due, and that its range ends in the leaves
// where the plaintext predictors put the box's corners.
func (s *search) admit(b *pb.DSPBatch) (*protocol.DSPResult, error) {
	c := s.cost
	r := &protocol.DSPResult{
		Box: int(b.GetBox()), Range: protocol.Range{From: int(b.GetFrom()), To: int(b.GetTo())},
		Buckets: pb.Convert[int](b.GetBuckets()), Seed: mpc.BlockOf(b.GetSeed()), Marks: b.GetMarks(),
	}
	if s.left == 0 && len(c.Ranges) < len(s.codes) {
		if !s.v.Spans(s.codes[len(c.Ranges)], r.Range) {
			return nil, errShort
		}
		c.Ranges, s.seen, s.left, s.reader = append(c.Ranges, r.Range), make([]bool, r.Range.Len()), r.Range.Len(), s.v.NewReader()
	}
	if r.Box != len(c.Ranges)-1 || r.Range != c.Ranges[r.Box] {
		return nil, errShort
	}
	for _, bucket := range r.Buckets {
		if bucket < r.Range.From || bucket >= r.Range.To || s.seen[bucket-r.Range.From] {
			return nil, errShort
		}
		s.seen[bucket-r.Range.From] = true
		s.left--
	}
	c.Buckets += len(r.Buckets)
	c.BytesFromDSP += int64(proto.Size(b))
	c.SBP, c.SPE, c.Filter = time.Duration(b.GetSbpNs()), time.Duration(b.GetSpeNs()), time.Duration(b.GetFilterNs())
	c.RoundTrips, c.BytesBetween = int(b.GetRoundTrips()), b.GetBytesBetween()
	return r, nil
}

// fromDAP sends a request, unless it is nil, and returns the DAP's next message.
func (s *search) fromDAP(req *pb.Fetch) (msg *pb.Collected, err error) {
	err = s.await(s.dap, s.dsp, func() (err error) {
		if req != nil {
			if err := s.collect.Send(req); err != nil && !errors.Is(err, io.EOF) { // for io.EOF, Recv gives the cause
				return err
			}
		}
		msg, err = s.collect.Recv()
		return err
	})
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%w: %v ended its answer early", s.Unavailable, s.dap)
	}
	s.cost.BytesFromDAP += int64(proto.Size(msg))
	return msg, err
}
