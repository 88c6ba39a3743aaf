package retrieve

// The proxy's calls for a private retrieval; package pir has the protocol. If the DAP
// has no copy of the blocks, the proxy has the DSP send it one, and asks again. That
// happens whatever was sought.

import (
	"cmp"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

const (
	// maxShares is how often a retrieval has the DAP's copy made, which others may push out.
	maxShares = 3
	// largeVectors is the size from which vectors may be long on their way.
	largeVectors = 64 << 10
)

var errNoCopy = errors.New("no copy of the blocks")

// Retrieve implements oblivious.Clouds.
func (c *Clouds) Retrieve(ctx context.Context, object layout.ID, name pir.Name, q *pir.Query) (answer []byte, err error) {
	size := q.Class.Slots() * name.Size
	err = c.persist(ctx, func(a *attempt) error {
		dsp, dap := c.DSP.InTurn()[0], c.DAP.InTurn()[0]
		var other []byte
		fromDSP := make(chan error, 1)
		go func() {
			var err error
			other, err = a.ask(dsp, size, func(ctx context.Context) (grpc.ClientStream, error) {
				req := &pb.RetrieveRequest{Blocks: name.Message(), Class: uint32(q.Class), Object: object[:], Seed: q.Seed[:]}
				return pb.NewDSPClient(dsp).Retrieve(ctx, req, intoBuffers)
			})
			fromDSP <- err
		}()
		var err error
		for shares := 0; ; shares++ {
			answer, err = a.ask(dap, size, func(ctx context.Context) (grpc.ClientStream, error) {
				if len(q.Bits) >= largeVectors {
					dap.Pulse(ctx)
				}
				return pb.NewDAPClient(dap).Retrieve(ctx, &pb.RetrieveRequest{Blocks: name.Message(), Class: uint32(q.Class), Bits: q.Bits}, intoBuffers)
			})
			if !errors.Is(err, errNoCopy) {
				break
			}
			if shares == maxShares {
				err = fmt.Errorf("%w: %v has been sent the blocks, and still has %w", c.Unavailable, dap, errNoCopy)
			} else if err = a.share(dsp, dap, &pb.ShareRequest{Blocks: name.Message(), Object: object[:], Dap: dap.Addr}); err == nil {
				continue
			}
			break
		}
		if err = cmp.Or(<-fromDSP, err); err == nil {
			subtle.XORBytes(answer, answer, other)
		}
		return err
	})
	return answer, err
}

// ask returns one cloud's answer, which has so many bytes.
func (a *attempt) ask(cloud *rpc.Replica, size int, call func(context.Context) (grpc.ClientStream, error)) ([]byte, error) {
	answer := make([]byte, 0, size)
	err := a.each(cloud, nil, call, func(piece []byte) bool {
		answer = append(answer, piece...)
		return len(answer) <= size
	})
	if err == nil && len(answer) != size {
		err = fmt.Errorf("%w: the answer of %v has the wrong size", layout.ErrCorrupt, cloud)
	}
	return answer, err
}

func (a *attempt) share(dsp, dap *rpc.Replica, req *pb.ShareRequest) error {
	return a.each(dsp, dap, func(ctx context.Context) (grpc.ClientStream, error) {
		return pb.NewDSPClient(dsp).Share(ctx, req, intoBuffers)
	}, func([]byte) bool { return true })
}

// each makes a call, and visits the bytes of each reply for as long as more are wanted.
func (a *attempt) each(cloud, partner *rpc.Replica, call func(context.Context) (grpc.ClientStream, error), visit func([]byte) bool) error {
	ctx, cancel := context.WithCancel(a.ctx)
	defer cancel()
	cloud.Wake(ctx)
	var stream grpc.ClientStream
	var piece buffer
	var refusal error
	for {
		err := a.await(cloud, partner, func() (err error) {
			if stream == nil {
				if stream, err = call(ctx); err != nil {
					return err
				}
			}
			switch err = stream.RecvMsg(&piece); {
			case status.Code(err) == codes.Aborted && partner == nil:
				refusal = errNoCopy
			case status.Code(err) == codes.ResourceExhausted:
				refusal = pir.ErrNoRoom
			}
			return err
		})
		switch {
		case refusal != nil:
			return refusal
		case errors.Is(err, io.EOF):
			return nil
		case err != nil || !visit(piece):
			return err
		}
	}
}

// Privately reads from an oblivious table. It returns once every block has come and has
// been verified. The caller must close the result.
func (p *Plan) Privately(ctx context.Context, h *oblivious.Host, t *table.Table, cost *Cost) (*oblivious.Result, error) {
	start, shape := time.Now(), p.Index.Blocks.Shape()
	result, err := h.Read(ctx, t, p.Index.Blocks, p.Runs, p.Class)
	if cost.Return = time.Since(start); err != nil {
		return nil, err
	}
	if result.NoRoom {
		p.Strategy, p.Reason = ByScan, "the table is oblivious, and a cloud has no room for a copy of its blocks"
	}
	if cost.Buckets = shape.Blocks; p.Strategy == ByPIR {
		cost.Buckets = p.Class.Slots()
		cost.BytesFromDAP = int64(cost.Buckets * shape.Size)
	}
	cost.BytesFromDSP = int64(cost.Buckets)*int64(shape.Size) + t.Blocks.LogBytes()
	return result, nil
}
