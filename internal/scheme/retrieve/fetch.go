package retrieve

// fetch, and scan, which is a fetch of every leaf.
//
//	proxy → DSP  runs of buckets, which add up to whole leaves
//	DSP → proxy  their sealed cells, in order
//
// The DSP learns the leaves, and where the proxy stopped. Each cell is sealed to
// its place, and the manifest says how many there are, so it can leave none out
// unnoticed.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

const (
	// maxAhead bounds the messages that are being unsealed ahead of the reader.
	maxAhead = 8
	// maxFinishing is how many downloads may go on without a reader before the
	// next one of their kind waits.
	maxFinishing = 4

	// The DSP sends what was asked for whether it is read or not, up to a stream's window.
	// So a download asks for a small portion first, and a reader that pauses early, as a
	// cursor or a merge does, holds little memory. Each later portion is larger.
	firstPortion  = 1 << 20
	portionGrowth = 8
)

var errCells = fmt.Errorf("%w: the DSP sent the wrong number of cells", layout.ErrCorrupt)

// A download receives cells in one goroutine, and unseals each message in another.
type download struct {
	*Clouds
	v    *table.Version
	runs []protocol.Range // of the present request, and not yet received
	// eager is closed once the reader is past a quarter of the first portion.
	eager chan struct{}

	reader  context.Context // ends when the rows are no longer wanted
	toEnd   bool
	left    bool // the reader has left, and the download goes on
	chunks  chan *chunk
	free    chan []byte
	stopped chan struct{}
	err     error // set before chunks is closed
}

// A chunk is one message's cells.
type chunk struct {
	cells    []byte
	err      error
	unsealed chan struct{}
}

// Fetch downloads runs of buckets. If toEnd, the download goes on to its end when
// the reader leaves, so that the DSP does not see where that was. It calls release,
// perhaps from another goroutine, once it needs the version no more.
func (c *Clouds) Fetch(ctx context.Context, v *table.Version, runs []protocol.Range, toEnd bool, cost *Cost, release func()) Source {
	ahead := min(runtime.GOMAXPROCS(0), maxAhead)
	d := &download{
		Clouds: c, v: v, runs: slices.Clone(runs), reader: ctx, toEnd: toEnd,
		chunks: make(chan *chunk, ahead), free: make(chan []byte, ahead+2), stopped: make(chan struct{}), eager: make(chan struct{}),
	}
	go func() {
		defer close(d.stopped)
		defer release()
		defer close(d.chunks)
		d.err = d.run()
	}()

	reader := v.NewReader()
	var rows []table.Row
	var inUse []byte
	taken := 0
	eager := sync.OnceFunc(func() { close(d.eager) })
	return func() (_ []table.Row, err error) {
		defer func(start time.Time) { cost.Return += time.Since(start) }(time.Now())
		if taken >= firstPortion/4 {
			eager()
		}
		var next *chunk
		select {
		case next = <-d.chunks:
		case <-ctx.Done():
		}
		switch {
		case ctx.Err() != nil: // a download that goes on drops chunks
			return nil, ctx.Err()
		case next == nil && d.err != nil:
			return nil, d.err
		case next == nil:
			return nil, cmp.Or(reader.Done(), io.EOF)
		}
		if <-next.unsealed; next.err != nil {
			return nil, next.err
		}
		d.recycle(inUse)
		inUse = next.cells
		taken += len(inUse)
		cost.BytesFromDSP += int64(len(inUse))
		cost.Buckets += len(inUse) / v.CellsSize()
		rows, err = reader.Rows(rows[:0], inUse)
		return rows, err
	}
}

func (d *download) run() error {
	meter := d.Link.meter()
	defer meter.finish()
	if d.toEnd {
		if err := d.admit(d.reader); err != nil {
			return err
		}
		// One request, which says nothing of how far the reader gets.
		return d.persist(d.Life, func(a *attempt) error { return d.receive(a, meter) })
	}
	rest := d.runs
	for size := firstPortion; ; size *= portionGrowth {
		d.runs, rest = cutRuns(rest, max(1, size/d.v.CellsSize()))
		err := d.persist(d.reader, func(a *attempt) error { return d.receive(a, meter) })
		if err != nil || len(rest) == 0 {
			return err
		}
		select {
		case <-d.eager:
			meter.resumed()
		case <-d.reader.Done():
			return d.reader.Err()
		case <-d.Life.Done():
			return d.Life.Err()
		}
	}
}

// cutRuns removes up to so many buckets from the front of runs, which it changes.
func cutRuns(runs []protocol.Range, buckets int) (front, rest []protocol.Range) {
	for buckets > 0 && len(runs) > 0 {
		r := &runs[0]
		some := min(buckets, r.Len())
		front = append(front, protocol.Range{From: r.From, To: r.From + some})
		r.From += some
		buckets -= some
		if r.Len() == 0 {
			runs = runs[1:]
		}
	}
	return front, runs
}

// receive asks one replica for what is still to come of d.runs.
func (d *download) receive(a *attempt, meter *meter) error {
	if len(d.runs) == 0 {
		return nil
	}
	req := &pb.ScanRequest{Version: d.v.ID[:]}
	for _, r := range d.runs {
		req.Runs = append(req.Runs, uint32(r.From), uint32(r.To))
	}
	var stream pb.DSP_ScanClient
	dsp, err := d.DSP.Try(a.ctx, func(dsp *rpc.Replica) (err error) {
		stream, err = pb.NewDSPClient(dsp).Scan(a.ctx, req, intoBuffers)
		return err
	})
	if err != nil {
		return d.Explain(a.ctx, dsp, err)
	}
	for {
		var cells buffer
		select {
		case cells = <-d.free:
		default:
		}
		err := a.await(dsp, nil, func() error { return stream.RecvMsg(&cells) })
		switch {
		case errors.Is(err, io.EOF) && len(d.runs) > 0:
			return errCells
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
		runs, ok := d.take(len(cells))
		if !ok {
			return errCells
		}
		meter.received(len(cells))
		if err := d.hand(a.ctx, d.unseal(cells, runs)); err != nil {
			return err
		}
		meter.resumed()
	}
}

// take removes the buckets that so many bytes of cells stand for from those to come.
func (d *download) take(size int) (runs []protocol.Range, ok bool) {
	n := size / d.v.CellsSize()
	runs, d.runs = cutRuns(d.runs, n)
	for _, r := range runs {
		n -= r.Len()
	}
	return runs, n == 0 && size > 0 && size%d.v.CellsSize() == 0
}

func (d *download) unseal(cells []byte, runs []protocol.Range) *chunk {
	c := &chunk{cells: cells, unsealed: make(chan struct{})}
	go func() {
		defer close(c.unsealed)
		for _, r := range runs {
			size := r.Len() * d.v.CellsSize()
			if c.err = d.v.Unseal(r.From, cells[:size]); c.err != nil {
				return
			}
			cells = cells[size:]
		}
	}()
	return c
}

// hand gives a chunk to the reader. One that nobody reads is still unsealed, and
// a broken seal stops nothing, so that neither pace nor failure marks the place.
func (d *download) hand(ctx context.Context, c *chunk) error {
	if !d.left {
		select {
		case d.chunks <- c:
			return nil
		case <-d.Life.Done():
			return d.Life.Err()
		case <-d.reader.Done():
		}
		if !d.toEnd {
			return d.reader.Err()
		}
		d.left = true
		d.mu.Lock()
		d.finishing = append(d.finishing, d.stopped)
		d.mu.Unlock()
	}
	<-c.unsealed
	d.recycle(c.cells)
	return ctx.Err()
}

func (d *download) recycle(cells []byte) {
	select {
	case d.free <- cells:
	default:
	}
}

// admit waits until few enough downloads are going on without a reader.
func (c *Clouds) admit(ctx context.Context) error {
	for ctx.Err() == nil {
		var oldest <-chan struct{}
		c.mu.Lock()
		c.finishing = slices.DeleteFunc(c.finishing, func(stopped <-chan struct{}) bool {
			select {
			case <-stopped:
				return true
			default:
				return false
			}
		})
		if len(c.finishing) >= maxFinishing {
			oldest = c.finishing[0]
		}
		c.mu.Unlock()
		if oldest == nil {
			return nil
		}
		select {
		case <-oldest:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
