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

	"github.com/pgslrq/pgslrq/slrq"
)

// warmUp is how many searches come before the timed ones. They use up the
// randomisers that the proxy and the DSP made while they were idle.
const warmUp = 80

// window times the paper's window by SLRQ, with each party in a process.
func (b *bench) window(ctx context.Context) error {
	b.targetHeader()
	var costs [][]string
	for i, n := range []int{b.rows, b.largeRows} {
		err := b.apart(ctx, func(c *cluster) error {
			points := uniform(n).points
			if _, err := c.load(ctx, points, ""); err != nil {
				return err
			}
			windows := defaultShape.windows(points, b.queries)
			limit := []float64{forKernel(1, 1.3), forKernel(1.5, 1.6)}[i]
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
	b.header("Rows", "Through the proxy", "95th percentile", "By the library", "Buckets scanned", "Trapdoor", "SBP", "SPE", "Filter", "Return", "To the proxy")
	for _, cells := range costs {
		b.row(cells...)
	}
	return nil
}

// windowTargets returns a row of the windows' median costs.
func (b *bench) windowTargets(ctx context.Context, c *cluster, rows int, windows []window, limit float64) ([]string, error) {
	warm := slices.Repeat(windows, warmUp)[:warmUp]
	var times []time.Duration
	err := c.under(ctx, "index", func() (err error) {
		times, err = c.times(ctx, selectWindow, append(warm, windows...))
		return err
	})
	if err != nil {
		return nil, err
	}
	var stats []slrq.Stats
	info, err := c.info(ctx)
	if err != nil {
		return nil, err
	}
	direct, err := timeEach(warmUp+len(windows), func(i int) error {
		w := windows[i%len(windows)]
		tx := c.client.Begin()
		defer tx.Rollback()
		s, err := drain(tx.Query(ctx, info.Name, slrq.Box{
			slrq.Between(slrq.Float(w.lo[0]), slrq.Float(w.hi[0])), slrq.Between(slrq.Float(w.lo[1]), slrq.Float(w.hi[1])),
		}))
		if stats = append(stats, s); err == nil && s.Rows != w.want.rows {
			err = fmt.Errorf("a search gave %d rows, not %d", s.Rows, w.want.rows)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	times, direct, stats = times[warmUp:], direct[warmUp:], stats[warmUp:]
	b.timeTarget("Default window, "+number(rows)+" rows, median", median(times), limit)
	trips, bytes := medianOf(stats, roundTrips), medianOf(stats, bytesBetween)
	b.target("Between the clouds for it", number(trips)+" round trips, "+size(bytes), "12, 500 kB", trips <= 12 && bytes <= 500e3)
	phase := func(of func(slrq.Stats) time.Duration) string { return duration(medianOf(stats, of)) }
	return []string{
		number(rows), duration(median(times)), duration(quantile(times, 0.95)), duration(median(direct)),
		number(medianOf(stats, func(s slrq.Stats) int { return s.Buckets })),
		phase(func(s slrq.Stats) time.Duration { return s.Trapdoor }),
		phase(func(s slrq.Stats) time.Duration { return s.SBP }),
		phase(func(s slrq.Stats) time.Duration { return s.SPE }),
		phase(func(s slrq.Stats) time.Duration { return s.Filter }),
		phase(func(s slrq.Stats) time.Duration { return s.Return }),
		size(medianOf(stats, bytesToProxy)),
	}, nil
}

// clientTargets compares the queries a second of one client and of sixteen.
func (b *bench) clientTargets(ctx context.Context, c *cluster, windows []window) error {
	var rates [2]float64
	var busy float64
	for i, clients := range []int{1, 16} {
		sessions := make([]session, clients)
		for j := range sessions {
			var err error
			if sessions[j], err = connect(ctx, c.dsn); err != nil {
				return err
			}
			defer sessions[j].Close(ctx)
			if _, err := sessions[j].times(ctx, selectWindow, windows[:1]); err != nil {
				return err
			}
		}
		var wg sync.WaitGroup
		errs, share := make([]error, clients), slices.Collect(slices.Chunk(slices.Repeat(windows, 16), len(windows)/(1+3*i)+1))
		start, used, queries := time.Now(), c.processorTime(), 0
		for j, s := range sessions {
			mine := share[j%len(share)]
			queries += 1 + len(mine)
			wg.Go(func() { _, errs[j] = s.times(ctx, selectWindow, mine) })
		}
		wg.Wait()
		if err := errors.Join(errs...); err != nil {
			return err
		}
		took := time.Since(start)
		rates[i], busy = float64(queries)/took.Seconds(), float64(c.processorTime()-used)/float64(took)
	}
	b.target("Windows a second, with 1 client and with 16", fmt.Sprintf("%s and %s, with %s cores busy", number(rates[0]), number(rates[1]), number(busy)),
		"2×, or all cores busy", rates[1] >= 2*rates[0] || busy >= 0.9*float64(runtime.NumCPU()))
	return nil
}

// bulk times the queries that touch many rows.
func (b *bench) bulk(ctx context.Context) error {
	return b.apart(ctx, func(c *cluster) error {
		points := uniform(b.largeRows).points
		if _, err := c.load(ctx, points, ""); err != nil {
			return err
		}
		scan, err := c.scanStats(ctx)
		if err != nil {
			return err
		}
		// One value of the second column: a long β range, with few buckets hit.
		var thin []window
		for _, p := range points[:5] {
			thin = append(thin, newWindow(points, point{0, p[1]}, point{1, p[1]}))
		}
		stats, err := c.stats(ctx, thin)
		if err != nil {
			return err
		}
		scanned := float64(medianOf(stats, func(s slrq.Stats) int { return s.Buckets })) / float64(scan.Buckets)
		some, half, all := newWindow(points, point{0.4, 0.4}, point{0.55, 0.55}), newWindow(points, point{0, 0}, point{0.5, 1}), newWindow(points, point{0, 0}, point{1, 1})
		b.targetHeader()
		for _, m := range []struct {
			name, strategy string
			windows        []window
			rows, least    float64
		}{
			{"Rows of the β range scanned", "index", thin, math.Round(scanned * float64(len(points))), forKernel(2000, 1000)},
			{"Rows delivered by `index`", "index", []window{some}, float64(some.want.rows), forKernel(300, 150)},
			{"Rows delivered by `scan`", "scan", []window{all, all, all}, float64(all.want.rows), 10_000},
			{"Rows delivered by `fetch`", "fetch", []window{half, half, half}, float64(half.want.rows), 10_000},
		} {
			took, err := c.medianUnder(ctx, m.strategy, m.windows)
			if err != nil {
				return err
			}
			b.rateTarget(m.name, m.rows, took, m.least)
		}
		return nil
	})
}

func (s session) medianUnder(ctx context.Context, strategy string, windows []window) (took time.Duration, err error) {
	err = s.under(ctx, strategy, func() (err error) {
		took, err = s.median(ctx, selectWindow, windows)
		return err
	})
	return took, err
}
