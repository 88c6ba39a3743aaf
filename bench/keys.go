package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
)

// keys times lookups and upserts by a primary key, through SQL.
func (b *bench) keys(ctx context.Context) error {
	sync, err := b.syncTime()
	if err != nil {
		return err
	}
	return b.Apart(ctx, func(c *rig.Cluster) error {
		n, rng := b.largeRows, workload.Seeded(3)
		points := workload.Uniform(n).Points
		if err := c.Run(ctx, "DROP TABLE IF EXISTS points", "CREATE TABLE points (id bigint PRIMARY KEY, x float8, y float8, note text) USING slrq"); err != nil {
			return err
		}
		if _, err := c.CopyRows(ctx, points, 0); err != nil {
			return err
		}
		b.TargetHeader()
		lookups, err := report.TimeEach(warmUp+b.queries, func(int) error {
			id := rng.IntN(n)
			return expectX(ctx, c, id, points[id][0])
		})
		if err != nil {
			return err
		}
		b.TimeTarget("Lookup by primary key, "+report.Number(n)+" rows, median", report.Median(lookups[warmUp:]), report.ForKernel(1.5, 1.6))

		const onConflict = " ON CONFLICT (id) DO UPDATE SET x = excluded.x"
		var id int
		took, err := report.MedianTime(b.queries, func(i int) error {
			id = rng.IntN(n) + i%2*n // every other one is new
			_, err := c.Exec(ctx, "INSERT INTO points VALUES ($1, $2, $3, $4)"+onConflict, rig.RowValues(id, workload.Point{2, 2})...)
			return err
		})
		if err == nil {
			err = expectX(ctx, c, id, 2)
		}
		if err != nil {
			return err
		}
		b.Target("One-row upsert, median", report.Duration(took)+" = "+report.MultipleOfT(b.InT(took)),
			"3 T + a sync of "+report.Duration(sync), b.InT(took-sync) <= 3)

		// Half replace rows all over the table, and half follow its last.
		many := min(10_000, n/10)
		ids := rng.Perm(n)[:many/2]
		for len(ids) < many {
			ids = append(ids, 2*n+len(ids))
		}
		start := time.Now()
		tag, err := c.Exec(ctx, "INSERT INTO points SELECT id, 3, 3, 'upserted' FROM unnest($1::bigint[]) id"+onConflict, ids)
		took = time.Since(start)
		if err == nil && tag.RowsAffected() != int64(many) {
			err = fmt.Errorf("an upsert of %d rows reported %q", many, tag)
		}
		if err == nil {
			err = expectX(ctx, c, ids[0], 3)
		}
		if err == nil {
			b.TimeTarget("Upsert of "+report.Number(many)+" rows", took, 2000)
		}
		return err
	})
}

func expectX(ctx context.Context, c *rig.Cluster, id int, want float64) error {
	rows, _ := c.Query(ctx, "SELECT x FROM points WHERE id = $1", id) // CollectRows has the error
	got, err := pgx.CollectRows(rows, pgx.RowTo[float64])
	if err == nil && !slices.Equal(got, []float64{want}) {
		err = fmt.Errorf("row %d has x = %v, not %v", id, got, want)
	}
	return err
}
