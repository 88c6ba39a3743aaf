package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// pointOf returns a row's point. It follows from the id, so no table is kept here.
func pointOf(id int) workload.Point {
	var pcg rand.PCG
	pcg.Seed(uint64(id)*0x9e3779b97f4a7c15, uint64(id))
	return workload.Point{float64(pcg.Uint64()>>11) / (1 << 53), float64(pcg.Uint64()>>11) / (1 << 53)}
}

// smallWindows returns windows of about 50 of n rows, each in its own strip.
func smallWindows(n, count int) []workload.Window {
	side, rng := min(math.Sqrt(50/float64(n)), 1/float64(count)), workload.Seeded(2)
	windows := make([]workload.Window, count)
	for i := range windows {
		lo := workload.Point{float64(i) / float64(count), rng.Float64() * (1 - side)}
		windows[i] = workload.Window{Lo: lo, Hi: workload.Point{lo[0] + side*0.999, lo[1] + side}}
	}
	for id := range n {
		p := pointOf(id)
		if w := &windows[int(p[0]*float64(count))]; w.Lo[0] <= p[0] && p[0] <= w.Hi[0] && w.Lo[1] <= p[1] && p[1] <= w.Hi[1] {
			w.Want.Add(int64(id))
		}
	}
	return windows
}

// size loads a table far larger than memory, and holds small work on it against the
// same on the large table. The two take turns, so that both meet the same noise.
func (b *bench) size(ctx context.Context) error {
	b.TargetHeader()
	if err := b.Apart(ctx, func(c *rig.Cluster) error { return b.loadAndGroup(ctx, c, b.hugeRows*2/5) }); err != nil {
		return err
	}
	return b.Apart(ctx, func(c *rig.Cluster) error {
		sizes, names := [2]int{b.largeRows, b.hugeRows}, [2]string{"large", "huge"}
		var windows [2][]workload.Window
		for i, n := range sizes {
			took, err := copyPoints(ctx, c.Session, names[i], n)
			if err != nil {
				return err
			}
			peaks, err := c.PeakMemory()
			if err != nil {
				return err
			}
			limit := [2]float64{report.ForKernel(600, 1000), report.ForKernel(800, 1200)}[i]
			b.TimeTarget("COPY and build, for each 1,000,000 of "+report.Number(n)+" rows", time.Duration(float64(took)*1e6/float64(n)), limit)
			b.Target("The proxy's peak memory", report.Size(peaks[role.Proxy]), "1 GB", peaks[role.Proxy] < 1e9)
			windows[i] = smallWindows(n, b.queries)
		}
		for _, work := range []struct {
			name string
			run  func(table, i int) error
		}{
			{"A window of 50 rows", func(t, i int) error { return c.Window(ctx, rig.SelectWindowOf(names[t]), windows[t][i]) }},
			{"A one-row INSERT", func(t, i int) error {
				_, err := c.Exec(ctx, "INSERT INTO "+names[t]+" VALUES ($1, $2, $3, $4)", rig.RowValues(sizes[t]+i, pointOf(sizes[t]+i))...)
				return err
			}},
		} {
			times, err := report.TimeEach(2*b.queries, func(i int) error { return work.run(i%2, i/2) })
			if err != nil {
				return err
			}
			var each [2][]time.Duration
			for i, took := range times {
				each[i%2] = append(each[i%2], took)
			}
			large, huge := report.Median(each[0]), report.Median(each[1])
			ratio := float64(huge) / float64(large)
			b.Target(work.name+", huge over large, median", fmt.Sprintf("%s / %s = %s×", report.Duration(huge), report.Duration(large), report.Number(ratio)), "1.5×", ratio <= 1.5)
		}
		return nil
	})
}

// copyPoints makes a table, and times one COPY of n rows into it.
func copyPoints(ctx context.Context, s rig.Session, table string, n int) (time.Duration, error) {
	if err := s.Run(ctx, "CREATE TABLE "+table+" "+rig.TableColumns+" USING slrq WITH (range_columns = 'x, y')"); err != nil {
		return 0, err
	}
	return s.CopyInto(ctx, table, 0, n, pointOf)
}

func (b *bench) loadAndGroup(ctx context.Context, c *rig.Cluster, n int) error {
	peak := c.WatchMemory()
	var rows, ids int
	_, err := copyPoints(ctx, c.Session, "points", n)
	if err == nil {
		err = c.QueryRow(ctx, "SELECT sum(n)::bigint, sum(ids)::bigint FROM (SELECT count(*) n, sum(id) ids FROM points GROUP BY floor(1000 * x)) g").Scan(&rows, &ids)
	}
	memory := peak()
	if err != nil {
		return err
	}
	if rows != n || ids != n*(n-1)/2 {
		return fmt.Errorf("the groups have %d rows whose ids add up to %d, of a table of %d", rows, ids, n)
	}
	b.Target("All parties and the engine, through a load and a GROUP BY of "+report.Number(n)+" rows", report.Size(memory), "1.5 GB", memory < 1.5e9)
	return nil
}
