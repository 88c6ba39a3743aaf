package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
)

// writes times one-row inserts, and queries on a table that inserts have grown.
func (b *bench) writes(ctx context.Context) error {
	sync, err := b.syncTime()
	if err != nil {
		return err
	}
	b.TargetHeader()
	for _, n := range []int{b.rows, b.largeRows} {
		err := b.Apart(ctx, func(c *rig.Cluster) error {
			points := workload.Uniform(n + n/10).Points
			if _, err := c.Load(ctx, points[:n], ""); err != nil {
				return err
			}
			inserts := min(b.queries, n/10-1)
			took, err := report.MedianTime(inserts, func(i int) error {
				_, err := c.Exec(ctx, "INSERT INTO points VALUES ($1, $2, $3, $4)", rig.RowValues(n+i, points[n+i])...)
				return err
			})
			if err != nil {
				return err
			}
			b.Target("One-row INSERT, "+report.Number(n)+" rows, median", report.Duration(took)+" = "+report.MultipleOfT(b.InT(took)),
				"3 T + a sync of "+report.Duration(sync), took <= 3*b.T+sync)
			return b.afterInserts(ctx, c, points, n+inserts)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// afterInserts adds points[from:], and compares queries before and after a rebuild.
func (b *bench) afterInserts(ctx context.Context, c *rig.Cluster, points []workload.Point, from int) error {
	if _, err := c.Grow(ctx, points, from); err != nil {
		return err
	}
	windows := workload.DefaultShape.Windows(points, b.queries)
	grown, err := c.Median(ctx, rig.SelectWindow, windows)
	if err != nil {
		return err
	}
	if err := c.Run(ctx, "REINDEX TABLE points"); err != nil {
		return err
	}
	fresh, err := c.Median(ctx, rig.SelectWindow, windows)
	if err != nil {
		return err
	}
	ratio := float64(grown) / float64(fresh)
	b.Target("Default window after 10% inserts, over a fresh build", fmt.Sprintf("%s / %s = %s×", report.Duration(grown), report.Duration(fresh), report.Number(ratio)), "1.3×", ratio <= 1.3)
	return nil
}

// syncTime returns how long the disk takes to make one page durable.
func (b *bench) syncTime() (time.Duration, error) {
	file, err := os.CreateTemp(b.WorkDir, "")
	if err != nil {
		return 0, err
	}
	defer file.Close()
	page := make([]byte, 4096)
	return report.MedianTime(21, func(int) error {
		if _, err := file.WriteAt(page, 0); err != nil {
			return err
		}
		return file.Sync()
	})
}
