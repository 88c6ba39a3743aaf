package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// warmUp is how many searches come before the timed ones. They use up the
// randomisers that the proxy and the DSP made while they were idle.
const warmUp = 80

// window times the paper's window by SLRQ, with each party in a process.
func (b *bench) window(ctx context.Context) error {
	b.TargetHeader()
	var costs [][]string
	for i, n := range []int{b.rows, b.largeRows} {
		err := b.Apart(ctx, func(c *rig.Cluster) error {
			points := workload.Uniform(n).Points
			if _, err := c.Load(ctx, points, ""); err != nil {
				return err
			}
			windows := workload.DefaultShape.Windows(points, b.queries)
			limit := []float64{report.ForKernel(1, 1.3), report.ForKernel(1.5, 1.6)}[i]
			cells, err := b.windowTargets(ctx, c, n, windows, limit)
			if costs = append(costs, cells); err != nil || i == 0 {
				return err
			}
			return b.clientTargets(ctx, c, windows)
		})
		if err != nil {
			return err
		}
	}
	b.Header("Rows", "Through the proxy", "95th percentile", "By the library", "Buckets scanned", "Trapdoor", "SBP", "SPE", "Filter", "Return", "To the proxy")
	for _, cells := range costs {
		b.Row(cells...)
	}
	return nil
}

// windowTargets returns a row of the windows' median costs.
func (b *bench) windowTargets(ctx context.Context, c *rig.Cluster, rows int, windows []workload.Window, limit float64) ([]string, error) {
	warm := slices.Repeat(windows, warmUp)[:warmUp]
	var times []time.Duration
	err := c.Under(ctx, "index", func() (err error) {
		times, err = c.Times(ctx, rig.SelectWindow, append(warm, windows...))
		return err
	})
	if err != nil {
		return nil, err
	}
	var stats []slrq.Stats
	info, err := c.Info(ctx)
	if err != nil {
		return nil, err
	}
	direct, err := report.TimeEach(warmUp+len(windows), func(i int) error {
		w := windows[i%len(windows)]
		tx := c.Client.Begin()
		defer tx.Rollback()
		s, err := rig.Drain(tx.Query(ctx, info.Name, slrq.Box{
			slrq.Between(slrq.Float(w.Lo[0]), slrq.Float(w.Hi[0])), slrq.Between(slrq.Float(w.Lo[1]), slrq.Float(w.Hi[1])),
		}))
		if stats = append(stats, s); err == nil && s.Rows != w.Want.Rows {
			err = fmt.Errorf("a search gave %d rows, not %d", s.Rows, w.Want.Rows)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	times, direct, stats = times[warmUp:], direct[warmUp:], stats[warmUp:]
	b.TimeTarget("Default window, "+report.Number(rows)+" rows, median", report.Median(times), limit)
	trips, bytes := report.MedianOf(stats, rig.RoundTrips), report.MedianOf(stats, rig.BytesBetween)
	b.Target("Between the clouds for it", report.Number(trips)+" round trips, "+report.Size(bytes), "12, 500 kB", trips <= 12 && bytes <= 500e3)
	phase := func(of func(slrq.Stats) time.Duration) string { return report.Duration(report.MedianOf(stats, of)) }
	return []string{
		report.Number(rows), report.Duration(report.Median(times)), report.Duration(report.Quantile(times, 0.95)), report.Duration(report.Median(direct)),
		report.Number(report.MedianOf(stats, func(s slrq.Stats) int { return s.Buckets })),
		phase(func(s slrq.Stats) time.Duration { return s.Trapdoor }),
		phase(func(s slrq.Stats) time.Duration { return s.SBP }),
		phase(func(s slrq.Stats) time.Duration { return s.SPE }),
		phase(func(s slrq.Stats) time.Duration { return s.Filter }),
		phase(func(s slrq.Stats) time.Duration { return s.Return }),
		report.Size(report.MedianOf(stats, rig.BytesToProxy)),
	}, nil
}

// clientTargets compares the queries a second of one client and of sixteen.
func (b *bench) clientTargets(ctx context.Context, c *rig.Cluster, windows []workload.Window) error {
	var rates [2]float64
	var busy float64
	for i, clients := range []int{1, 16} {
		sessions := make([]rig.Session, clients)
		for j := range sessions {
			var err error
			if sessions[j], err = rig.Connect(ctx, c.DSN); err != nil {
				return err
			}
			defer sessions[j].Close(ctx)
			if _, err := sessions[j].Times(ctx, rig.SelectWindow, windows[:1]); err != nil {
				return err
			}
		}
		var wg sync.WaitGroup
		errs, share := make([]error, clients), slices.Collect(slices.Chunk(slices.Repeat(windows, 16), len(windows)/(1+3*i)+1))
		start, used, queries := time.Now(), c.ProcessorTime(), 0
		for j, s := range sessions {
			mine := share[j%len(share)]
			queries += 1 + len(mine)
			wg.Go(func() { _, errs[j] = s.Times(ctx, rig.SelectWindow, mine) })
		}
		wg.Wait()
		if err := errors.Join(errs...); err != nil {
			return err
		}
		took := time.Since(start)
		rates[i], busy = float64(queries)/took.Seconds(), float64(c.ProcessorTime()-used)/float64(took)
	}
	b.Target("Windows a second, with 1 client and with 16", fmt.Sprintf("%s and %s, with %s cores busy", report.Number(rates[0]), report.Number(rates[1]), report.Number(busy)),
		"2×, or all cores busy", rates[1] >= 2*rates[0] || busy >= 0.9*float64(runtime.NumCPU()))
	return nil
}

// bulk times the queries that touch many rows.
func (b *bench) bulk(ctx context.Context) error {
	return b.Apart(ctx, func(c *rig.Cluster) error {
		points := workload.Uniform(b.largeRows).Points
		if _, err := c.Load(ctx, points, ""); err != nil {
			return err
		}
		scan, err := c.ScanStats(ctx)
		if err != nil {
			return err
		}
		// One value of the second column: a long β range, with few buckets hit.
		var thin []workload.Window
		for _, p := range points[:5] {
			thin = append(thin, workload.NewWindow(points, workload.Point{0, p[1]}, workload.Point{1, p[1]}))
		}
		stats, err := c.Stats(ctx, thin)
		if err != nil {
			return err
		}
		scanned := float64(report.MedianOf(stats, func(s slrq.Stats) int { return s.Buckets })) / float64(scan.Buckets)
		some, half, all := workload.NewWindow(points, workload.Point{0.4, 0.4}, workload.Point{0.55, 0.55}), workload.NewWindow(points, workload.Point{0, 0}, workload.Point{0.5, 1}), workload.NewWindow(points, workload.Point{0, 0}, workload.Point{1, 1})
		b.TargetHeader()
		for _, m := range []struct {
			name, strategy string
			windows        []workload.Window
			rows, least    float64
		}{
			{"Rows of the β range scanned", "index", thin, math.Round(scanned * float64(len(points))), report.ForKernel(2000, 1000)},
			{"Rows delivered by `index`", "index", []workload.Window{some}, float64(some.Want.Rows), report.ForKernel(300, 150)},
			{"Rows delivered by `scan`", "scan", []workload.Window{all, all, all}, float64(all.Want.Rows), 10_000},
			{"Rows delivered by `fetch`", "fetch", []workload.Window{half, half, half}, float64(half.Want.Rows), 10_000},
		} {
			took, err := c.MedianUnder(ctx, m.strategy, m.windows)
			if err != nil {
				return err
			}
			b.RateTarget(m.name, m.rows, took, m.least)
		}
		return nil
	})
}
