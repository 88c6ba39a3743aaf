package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

// keys times lookups and upserts by a primary key, through SQL.
func (b *bench) keys(ctx context.Context) error {
	sync, err := b.syncTime()
	if err != nil {
		return err
	}
	return b.apart(ctx, func(c *cluster) error {
		n, rng := b.largeRows, seeded(3)
		points := uniform(n).points
		if err := c.exec(ctx, "DROP TABLE IF EXISTS points", "CREATE TABLE points (id bigint PRIMARY KEY, x float8, y float8, note text) USING slrq"); err != nil {
			return err
		}
		if _, err := c.copyRows(ctx, points, 0); err != nil {
			return err
		}
		b.targetHeader()
		lookups, err := timeEach(warmUp+b.queries, func(int) error {
			id := rng.IntN(n)
			return c.expectX(ctx, id, points[id][0])
		})
		if err != nil {
			return err
		}
		b.timeTarget("Lookup by primary key, "+number(n)+" rows, median", median(lookups[warmUp:]), forKernel(1.5, 1.6))

		const onConflict = " ON CONFLICT (id) DO UPDATE SET x = excluded.x"
		var id int
		took, err := medianTime(b.queries, func(i int) error {
			id = rng.IntN(n) + i%2*n // every other one is new
			_, err := c.Exec(ctx, "INSERT INTO points VALUES ($1, $2, $3, $4)"+onConflict, rowValues(id, point{2, 2})...)
			return err
		})
		if err == nil {
			err = c.expectX(ctx, id, 2)
		}
		if err != nil {
			return err
		}
		b.target("One-row upsert, median", duration(took)+" = "+multipleOfT(b.inT(took)),
			"3 T + a sync of "+duration(sync), b.inT(took-sync) <= 3)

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
			err = c.expectX(ctx, ids[0], 3)
		}
		if err == nil {
			b.timeTarget("Upsert of "+number(many)+" rows", took, 2000)
		}
		return err
	})
}

func (s session) expectX(ctx context.Context, id int, want float64) error {
	rows, _ := s.Query(ctx, "SELECT x FROM points WHERE id = $1", id) // CollectRows has the error
	got, err := pgx.CollectRows(rows, pgx.RowTo[float64])
	if err == nil && !slices.Equal(got, []float64{want}) {
		err = fmt.Errorf("row %d has x = %v, not %v", id, got, want)
	}
	return err
}
