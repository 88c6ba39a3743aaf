package protocol

// A query, between the two clouds. The DAP has been told the table's Shape, its
// tree's height and the number of boxes.
//
//	SBP        all corners at once; it leaves them shared            sbp.go
//	DSP → DAP  the length of each box's β range
//	SPE and the point filter, box by box and batch by batch          spe.go
//
// After each batch both clouds hold their part of Return (return.go).

import (
	"context"
	"fmt"
	"time"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// maxRange bounds the β range that the DAP will take part in.
const maxRange = 1 << 30

// An Index is a version of a table as the DSP holds it.
type Index struct {
	Shape
	Root  *layout.Node
	Dummy []byte
	// Get returns the payloads of parts.
	Get func(context.Context, []layout.Ref) ([][]byte, error)
}

// Times are the DSP's time in each phase so far.
type Times struct{ SBP, SPE, Filter time.Duration }

type dspQuery struct {
	*Index
	*mpc.Party
	times Times
}

type dapQuery struct {
	Shape
	*mpc.Party
	key Decrypter
}

// Query runs the DSP's half, and gives emit its part of each batch's result.
func (x *Index) Query(ctx context.Context, p *mpc.Party, trapdoor []byte, boxes int, emit func(*DSPResult, Times) error) error {
	if boxes < 1 || boxes > MaxBoxes || len(trapdoor) != x.TrapdoorSize(boxes) {
		return fmt.Errorf("%w: trapdoor", mpc.ErrMessage)
	}
	q := &dspQuery{Index: x, Party: p}
	start := time.Now()
	cs, packed := x.ciphertexts(trapdoor), x.corners(boxes).each()
	ranges, corners, err := q.sbp(ctx, stock{x.corners(boxes), cs[:packed]}, cs[packed:])
	if err != nil {
		return err
	}
	for _, r := range ranges {
		sendCount(p, r.Len())
	}
	q.times.SBP = time.Since(start)

	for b := range q.prepare(ctx, ranges) {
		if b.err != nil {
			return b.err
		}
		if err := q.extract(b, corners[b.Box*2*x.Dims:][:2*x.Dims]); err != nil {
			return err
		}
		if err := emit(&b.DSPResult, q.times); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Assist runs the DAP's half, and gives emit its part of each batch's result.
func (s Shape) Assist(p *mpc.Party, key Decrypter, height, boxes int, emit func(*DAPResult) error) error {
	if !s.Valid() || height < 1 || height > layout.MaxHeight || boxes < 1 || boxes > MaxBoxes {
		return fmt.Errorf("%w: sizes out of range", mpc.ErrMessage)
	}
	q := &dapQuery{Shape: s, Party: p, key: key}
	corners := q.sbp(boxes, height)
	lengths := make([]int, boxes)
	for i := range lengths {
		var err error
		if lengths[i], err = recvCount(p, maxRange); err != nil {
			return err
		}
	}
	for box, length := range lengths {
		least := minPicks
		for _, n := range s.batches(length) {
			result := q.extract(n, least, corners[box*2*s.Dims:][:2*s.Dims])
			if err := p.Err(); err != nil {
				return err
			}
			// The DSP knows which buckets are in which batch. A count that never
			// falls tells it far less than one that follows each batch's hits.
			least = padded(result.Hits, least, maxBatchBuckets)
			if err := emit(result); err != nil {
				return err
			}
		}
	}
	return nil
}
