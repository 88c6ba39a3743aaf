package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/bench/paper"
	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/rtree"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// paperParams are the paper's default b and m.
var paperParams = index.Params{Dims: 2, BucketSize: 8, LeafSize: 300}

// ranked maps a point of UNI to rank space, which for uniform data is a scaling.
func ranked(p workload.Point) (codes index.Point) {
	for axis, v := range p {
		codes[axis] = index.Null + 1 + index.Code(min(max(v, 0), 1)*float64(index.MaxCode-index.Null-1))
	}
	return codes
}

func rankedEntries(points []workload.Point) []index.Entry {
	entries := make([]index.Entry, len(points))
	for id, p := range points {
		entries[id] = index.Entry{Point: ranked(p), Ref: uint32(id)}
	}
	return entries
}

func rankedBox(w workload.Window) index.Box { return index.Box{Lo: ranked(w.Lo), Hi: ranked(w.Hi)} }

// checkRefs drops the points that only share a code with a bound, as the proxy does.
func checkRefs(w workload.Window, points []workload.Point, refs []uint32) error {
	var got workload.Tally
	for _, id := range refs {
		if w.Contains(points[id]) {
			got.Add(int64(id))
		}
	}
	return w.Check(got)
}

// baselines sets the product beside the paper's algorithms at the same key size.
func (b *bench) baselines(ctx context.Context) error {
	points := workload.Uniform(b.rows).Points
	b.Header("Key bits", "The paper's algorithms", "Their round trips", "Their bytes", "Their index", "pgslrq", "Faster by", "At least 20×")
	for _, bits := range []int{1024, rig.DefaultBits} {
		key, err := paper.GenerateKey(bits)
		if err != nil {
			return err
		}
		theirs := paper.Build(key, rankedEntries(points), paperParams)

		// A window that straddles a split takes the paper's algorithms minutes,
		// so both sides get the few whose β range is the median.
		windows, n := workload.DefaultShape.Windows(points, b.queries), 1
		slices.SortStableFunc(windows, func(v, w workload.Window) int {
			return cmp.Compare(theirs.Span(rankedBox(v)), theirs.Span(rankedBox(w)))
		})
		if b.full {
			n = 3
		}
		windows = windows[(len(windows)-n)/2:][:n]

		ids := map[index.Point]uint32{}
		for _, e := range rankedEntries(points) {
			ids[e.Point] = e.Ref
		}
		var traffic []paper.Traffic
		theirTime, err := report.MedianTime(n, func(i int) error {
			found, t := theirs.Query(rankedBox(windows[i]))
			var refs []uint32
			for _, p := range found {
				refs = append(refs, ids[p])
			}
			traffic = append(traffic, t)
			return cmp.Or(ctx.Err(), checkRefs(windows[i], points, refs))
		})
		if err != nil {
			return err
		}
		var ourTime time.Duration
		err = b.InProcess(ctx, rig.Setup{Bits: bits}, func(d rig.Deployment) (err error) {
			if _, err = d.Load(ctx, points, ""); err == nil {
				ourTime, err = d.MedianUnder(ctx, "index", slices.Repeat(windows, 11))
			}
			return err
		})
		if err != nil {
			return err
		}
		bytes := func(ciphertexts int) string { return report.Size(int64(ciphertexts * bits / 4)) }
		ratio := float64(theirTime) / float64(ourTime)
		b.Row(report.Number(bits), report.Duration(theirTime), report.Number(report.MedianOf(traffic, func(t paper.Traffic) int { return t.RoundTrips })),
			bytes(report.MedianOf(traffic, func(t paper.Traffic) int { return t.Ciphertexts })),
			fmt.Sprintf("%s ciphertexts, %s", report.Number(theirs.Ciphertexts), bytes(theirs.Ciphertexts)),
			report.Duration(ourTime), report.Number(ratio)+"×", report.Verdict(ratio >= 20))
	}
	return nil
}

// onOurPrimitives times SRQ_b, and the point filter with no index on one window.
func onOurPrimitives(points []workload.Point, windows []workload.Window) (srqb, noIndex time.Duration, err error) {
	key, err := secret.Generate(rig.DefaultBits)
	if err != nil {
		return 0, 0, err
	}
	tree, err := rtree.Build(key, rankedEntries(points))
	if err != nil {
		return 0, 0, err
	}
	timed := func(n int, query func(index.Box) ([]uint32, error)) (time.Duration, error) {
		return report.MedianTime(n, func(i int) error {
			refs, err := query(rankedBox(windows[i]))
			return cmp.Or(err, checkRefs(windows[i], points, refs))
		})
	}
	if srqb, err = timed(len(windows), tree.Query); err != nil {
		return 0, 0, err
	}
	noIndex, err = timed(1, tree.FilterAll)
	return srqb, noIndex, err
}
