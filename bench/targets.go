package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/slrq"
)

// A build is what loading a table took.
type build struct {
	time   time.Duration
	memory int64 // the peaks of the proxy and the DSP, added
}

func (c *cluster) build(ctx context.Context, points []point) (build, error) {
	took, err := c.load(ctx, points, "")
	if err != nil {
		return build{}, err
	}
	peaks, err := c.peakMemory()
	return build{took, peaks[role.Proxy] + peaks[role.DSP]}, err
}

// targets runs each party as a process, and queries through the proxy.
func (b *bench) targets(ctx context.Context) error {
	b.targetHeader()
	var costs [][]string
	var tenth build
	for _, step := range []func(*cluster) error{
		func(c *cluster) error {
			points := uniform(b.rows).points
			_, err := c.build(ctx, points)
			if err == nil {
				costs, err = b.windowTargets(ctx, c, points, costs)
			}
			return err
		},
		func(c *cluster) (err error) {
			tenth, err = c.build(ctx, uniform(b.largeRows/10).points)
			return err
		},
		func(c *cluster) (err error) {
			points := uniform(b.largeRows).points
			if err := b.buildTargets(ctx, c, points, tenth); err != nil {
				return err
			}
			// A restart, so that the peaks that follow are those of querying.
			c.stop(ctx)
			if err := c.start(ctx); err != nil {
				return err
			}
			if costs, err = b.windowTargets(ctx, c, points, costs); err != nil {
				return err
			}
			return b.bulkTargets(ctx, c, points)
		},
	} {
		if err := b.apart(ctx, step); err != nil {
			return err
		}
	}
	b.header("Rows", "Buckets scanned", "Trapdoor", "SBP", "SPE", "Filter", "Between the clouds", "From the DSP", "From the DAP")
	for _, cells := range costs {
		b.row(cells...)
	}
	return nil
}

func (b *bench) buildTargets(ctx context.Context, c *cluster, points []point, tenth build) error {
	whole, err := c.build(ctx, points)
	if err != nil {
		return err
	}
	n := float64(len(points))
	rows := number(n) + " rows"
	b.timeTarget("COPY and build, "+rows, whole.time, forKernel(4000, 8000)*n/1e6)
	b.target("Its peak memory, proxy plus DSP", size(whole.memory), "2 GB", whole.memory < 2e9)
	nLogN := 10 * math.Log(n) / math.Log(n/10)
	growth := func(name string, ratio float64) {
		b.target(fmt.Sprintf("Growth of its %s from %s rows", name, number(n/10)), number(ratio)+"×", number(nLogN)+"× (n log n)", ratio <= nLogN)
	}
	growth("time", float64(whole.time)/float64(tenth.time))
	growth("memory", float64(whole.memory)/float64(tenth.memory))
	info, err := c.info(ctx)
	if err != nil {
		return err
	}
	perRow := float64(info.IndexBytes) / n
	b.target("Index beyond the sealed rows", fmt.Sprintf("%s B a row, of %s B stored", number(perRow), number(float64(info.Bytes)/n)), "100 B a row", perRow <= 100)
	return nil
}

// windowTargets times the default window, and adds a row of its median costs to costs.
func (b *bench) windowTargets(ctx context.Context, c *cluster, points []point, costs [][]string) ([][]string, error) {
	windows := defaultShape.windows(points, b.queries)
	times, err := c.times(ctx, selectWindow, windows)
	if err != nil {
		return nil, err
	}
	stats, err := c.stats(ctx, windows)
	if err != nil {
		return nil, err
	}
	name := "Default window, " + number(len(points)) + " rows"
	if len(points) == b.rows {
		b.timeTarget(name+", median", median(times), forKernel(4, 12))
	} else {
		b.timeTarget(name+", median", median(times), forKernel(8, 30))
		b.timeTarget(name+", 95th percentile", quantile(times, 0.95), 30)
	}
	trips := medianOf(stats, roundTrips)
	b.target("Its DSP–DAP round trips, median", number(trips), "60", trips <= 60)
	return append(costs, []string{
		number(len(points)),
		number(medianOf(stats, func(s slrq.Stats) int { return s.Buckets })),
		duration(medianOf(stats, func(s slrq.Stats) time.Duration { return s.Trapdoor })),
		duration(medianOf(stats, func(s slrq.Stats) time.Duration { return s.SBP })),
		duration(medianOf(stats, func(s slrq.Stats) time.Duration { return s.SPE })),
		duration(medianOf(stats, func(s slrq.Stats) time.Duration { return s.Filter })),
		size(medianOf(stats, bytesBetween)),
		size(medianOf(stats, func(s slrq.Stats) int64 { return s.BytesFromDSP })),
		size(medianOf(stats, func(s slrq.Stats) int64 { return s.BytesFromDAP })),
	}), nil
}

// bulkTargets times the queries that touch many rows.
func (b *bench) bulkTargets(ctx context.Context, c *cluster, points []point) error {
	scan, err := c.scanStats(ctx)
	if err != nil {
		return err
	}
	// One value of the second column: a long β range, with few buckets hit.
	y := points[0][1]
	thin := []window{newWindow(points, point{0, y}, point{1, y})}
	took, err := c.median(ctx, selectWindow, thin)
	if err != nil {
		return err
	}
	stats, err := c.stats(ctx, thin)
	if err != nil {
		return err
	}
	scanned := math.Round(float64(stats[0].Buckets) / float64(scan.Buckets) * float64(len(points)))
	b.rateTarget("Rows of the β range scanned", scanned, took, forKernel(2000, 500))

	wide := []window{newWindow(points, point{0.3, 0.3}, point{0.6, 0.6})}
	if took, err = c.median(ctx, selectWindow, wide); err != nil {
		return err
	}
	b.rateTarget("Result rows by the index", float64(wide[0].want.rows), took, forKernel(300, 150))

	if took, err = c.medianByScan(ctx, []window{newWindow(points, point{0, 0}, point{1, 1})}); err != nil {
		return err
	}
	b.rateTarget("Result rows by `scan`", float64(len(points)), took, 4000)

	peaks, err := c.peakMemory()
	if err != nil {
		return err
	}
	for _, party := range parties {
		b.target("Peak memory of the "+party.String()+" in these queries", size(peaks[party]), "500 MB", peaks[party] < 500e6)
	}
	return nil
}
