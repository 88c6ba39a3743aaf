package protocol

// SPE, secure point extraction, and the point filter. The DSP permutes a box's
// β range and cuts it into batches. For each, in four round trips:
//
//	Share      the MBRs
//	SQP        whether each MBR meets the box
//	DSP → DAP  its share of those bits; the masked points; the padded cells
//	DAP → DSP  how many buckets it picks: the hits, and others up to a coarse size
//	Compact    lines up the shares of the picked buckets' points
//	SQP        marks each of those points; the marks stay shared
//
// The DAP learns how many buckets were hit, at places that are uniformly random.
// The DSP learns the padded count.

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A batch is the DSP's work on some buckets that needs no word from the DAP.
type batch struct {
	DSPResult
	mbrs   run
	points offer
	cells  []byte
	waited time.Duration
	err    error
}

// prepare yields the batches of all ranges. It works one batch ahead, so that
// the DSP encrypts while the DAP decrypts.
func (q *dspQuery) prepare(ctx context.Context, ranges []Range) iter.Seq[*batch] {
	return func(yield func(*batch) bool) {
		ctx, cancel := context.WithCancel(ctx)
		ready := make(chan *batch)
		go func() {
			defer close(ready)
			for box, r := range ranges {
				order := permutation(r.Len(), mpc.RandomBlock())
				for _, n := range q.batches(r.Len()) {
					if ctx.Err() != nil {
						return
					}
					b := &batch{DSPResult: DSPResult{Box: box, Range: r, Seed: mpc.RandomBlock()}}
					for _, i := range order[:n] {
						b.Buckets = append(b.Buckets, r.From+i)
					}
					order = order[n:]
					b.err = q.load(ctx, b)
					ready <- b
				}
			}
		}()
		defer func() {
			cancel()
			for range ready { // the worker must not outlive the query
			}
		}()
		start := time.Now()
		for b := range ready {
			if b.waited = time.Since(start); !yield(b) {
				return
			}
			start = time.Now()
		}
	}
}

func (x *Index) load(ctx context.Context, b *batch) error {
	refs := make([]layout.Ref, len(b.Buckets))
	for i, bucket := range b.Buckets {
		leaf, at := x.Root.Locate(bucket)
		refs[i] = leaf.Bucket(at)
	}
	payloads, err := x.Get(ctx, refs)
	if err != nil {
		return err
	}
	var mbrs, points []paillier.Ciphertext
	cells := make([][]byte, len(payloads))
	for i, payload := range payloads {
		var encrypted []byte
		if encrypted, cells[i], err = x.SplitBucket(payload); err != nil {
			return err
		}
		cs := x.ciphertexts(encrypted)
		mbrs, points = append(mbrs, cs[0]), append(points, cs[1:]...)
	}
	b.cells = x.padCells(cells, b.Seed)
	// Packing a few MBRs is one chain of squarings, so the points go beside it.
	done := make(chan error)
	go func() {
		var err error
		b.mbrs, err = x.packAndBlind(2*x.Dims, mbrs)
		done <- err
	}()
	offers, err := x.blind(stock{x.points(), points})
	b.points = offers[0]
	if mbrErr := <-done; mbrErr != nil {
		return mbrErr
	}
	return err
}

func (q *dspQuery) extract(b *batch, box []mpc.Share) error {
	start, n := time.Now(), len(b.Buckets)
	q.OpenToDAP(q.hits(q.Party, q.sendRun(b.mbrs), box))
	q.Send(b.points.message)
	q.Send(b.cells)
	k, err := recvCount(q.Party, n)
	if err != nil {
		return err
	}
	candidates := mpc.CompactDSP[uint32](q.Party, n, k, q.points().length, func() []mpc.Share { return b.points.shares })
	q.times.SPE += b.waited + time.Since(start)

	start = time.Now()
	b.Marks = q.marks(q.Party, candidates, box)
	q.times.Filter += time.Since(start)
	return q.Err()
}

func (q *dapQuery) extract(n, leastPicks int, box []mpc.Share) *DAPResult {
	mbrs := q.acceptRun(2*q.Dims, n)
	var hits []int
	for i, hit := range q.OpenToDAP(q.hits(q.Party, mbrs, box)) {
		if hit == 1 {
			hits = append(hits, i)
		}
	}
	r := &DAPResult{Hits: len(hits), Picks: padAtRandom(hits, leastPicks, n)}
	points := q.receive(q.points(), n)
	r.Cells = q.Recv(n * q.CellsSize())
	sendCount(q.Party, len(r.Picks))
	candidates := mpc.CompactDAP[uint32](q.Party, n, r.Picks, q.points().length, func() []mpc.Share {
		// The padding is decrypted too, or the time taken would show the hits.
		return q.decrypt(points.pick(r.Picks))[0]
	})
	r.Marks = q.marks(q.Party, candidates, box)
	return r
}

// hits tests MBRs against a box. They are few, so it spends bytes to save steps.
func (s Shape) hits(p *mpc.Party, mbrs, box []mpc.Share) []mpc.Bit {
	p.Turn(mpc.DAP)
	return p.SQPAtOnce(s.distances(p, mbrs, 2*s.Dims, box), 2*s.Dims, guardedBits)
}

// marks tests points against a box.
func (s Shape) marks(p *mpc.Party, points, box []mpc.Share) []byte {
	return mpc.PackBits(p.SQP(s.distances(p, points, s.Dims, box), 2*s.Dims, guardedBits))
}

// distances returns 2d values for each item, none of them negative if it meets the
// box. An item of 2d codes is an MBR, and one of d a point, which is both corners
// of its own. The items' shares are guarded, so the box's faces are put at 2·lo and
// 2·hi + 1.
func (s Shape) distances(p *mpc.Party, items []mpc.Share, width int, box []mpc.Share) []mpc.Share {
	d, one := s.Dims, p.Const(1)
	distances := make([]mpc.Share, 0, len(items)/width*2*d)
	for item := range slices.Chunk(items, width) {
		lo, hi := item[:d], item[width-d:]
		for a := range d {
			distances = append(distances, hi[a]-2*box[a], 2*box[d+a]+one-lo[a])
		}
	}
	return distances
}
