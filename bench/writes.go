package main

import (
	"context"
	"fmt"
	"os"
	"time"
)

// writes times one-row inserts, and queries on a table that inserts have grown.
func (b *bench) writes(ctx context.Context) error {
	sync, err := b.syncTime()
	if err != nil {
		return err
	}
	b.targetHeader()
	for _, n := range []int{b.rows, b.largeRows} {
		err := b.apart(ctx, func(c *cluster) error {
			points := uniform(n + n/10).points
			if _, err := c.load(ctx, points[:n], ""); err != nil {
				return err
			}
			inserts := min(b.queries, n/10-1)
			took, err := medianTime(inserts, func(i int) error {
				_, err := c.Exec(ctx, "INSERT INTO points VALUES ($1, $2, $3, $4)", rowValues(n+i, points[n+i])...)
				return err
			})
			if err != nil {
				return err
			}
			b.target("One-row INSERT, "+number(n)+" rows, median", duration(took)+" = "+multipleOfT(b.inT(took)),
				"3 T + a sync of "+duration(sync), took <= 3*b.t+sync)
			return b.afterInserts(ctx, c, points, n+inserts)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// afterInserts adds points[from:], and compares queries before and after a rebuild.
func (b *bench) afterInserts(ctx context.Context, c *cluster, points []point, from int) error {
	if _, err := c.grow(ctx, points, from); err != nil {
		return err
	}
	windows := defaultShape.windows(points, b.queries)
	grown, err := c.median(ctx, selectWindow, windows)
	if err != nil {
		return err
	}
	if err := c.exec(ctx, "REINDEX TABLE points"); err != nil {
		return err
	}
	fresh, err := c.median(ctx, selectWindow, windows)
	if err != nil {
		return err
	}
	ratio := float64(grown) / float64(fresh)
	b.target("Default window after 10% inserts, over a fresh build", fmt.Sprintf("%s / %s = %s×", duration(grown), duration(fresh), number(ratio)), "1.3×", ratio <= 1.3)
	return nil
}

// grow adds points[from:] in commits of 2% of the table, each of which updates
// the index in place, and returns how long that took.
func (s session) grow(ctx context.Context, points []point, from int) (total time.Duration, err error) {
	for step := len(points) / 50; from < len(points); from += step {
		took, err := s.copyRows(ctx, points[:min(from+step, len(points))], from)
		if err != nil {
			return 0, err
		}
		total += took
	}
	return total, nil
}

// syncTime returns how long the disk takes to make one page durable.
func (b *bench) syncTime() (time.Duration, error) {
	file, err := os.CreateTemp(b.workDir, "")
	if err != nil {
		return 0, err
	}
	defer file.Close()
	page := make([]byte, 4096)
	return medianTime(21, func(int) error {
		if _, err := file.WriteAt(page, 0); err != nil {
			return err
		}
		return file.Sync()
	})
}
