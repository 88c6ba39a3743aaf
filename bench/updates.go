package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// dataOf returns about what the proxy stores of a row of the benchmarks' table.
func dataOf(id int) []byte {
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, 56), uint64(id)), "two floats here, and a note of about this length"...)
}

func keyRow(id int) slrq.Row {
	return slrq.Row{Keys: []slrq.Key{slrq.Int(int64(id))}, Data: dataOf(id)}
}

// updates times writes to a table with a unique index.
func (b *bench) updates(ctx context.Context) error {
	b.TargetHeader()
	return b.Apart(ctx, func(c *rig.Cluster) error {
		n, rng := b.largeRows, workload.Seeded(3)
		spec := slrq.TableSpec{Name: "keyed", RangeColumns: 1, Indexes: []slrq.Index{{Name: "key", Columns: []int{0}, Unique: true}}}
		took, err := c.Fill(ctx, spec, n, keyRow)
		if err != nil {
			return err
		}
		b.TimeTarget("Insert, check and build with a unique index, "+report.Number(n)+" rows", took, math.Round(report.ForKernel(400, 667)*float64(n)/1e6))
		took, err = report.MedianTime(b.queries, func(i int) error {
			return c.Commit(ctx, func(tx *slrq.Tx) error {
				return errors.Join(tx.Insert(ctx, spec.Name, keyRow(n+i)), tx.CheckUnique(ctx, spec.Name))
			})
		})
		if err != nil {
			return err
		}
		b.TimeTarget("A one-row insert, checked, median", took, 2)
		ids := rng.Perm(n)[:n/100]
		start := time.Now()
		if err := c.Commit(ctx, func(tx *slrq.Tx) error { return replace(ctx, tx, spec.Name, ids) }); err != nil {
			return err
		}
		b.TimeTarget("Find, replace and check "+report.Number(len(ids))+" scattered rows", time.Since(start), 2000*float64(n)/1e6)
		return c.Client.Verify(ctx, spec.Name)
	})
}

// replace does to the rows with these keys what an upsert would.
func replace(ctx context.Context, tx *slrq.Tx, name string, ids []int) error {
	var search slrq.Search
	for _, id := range ids {
		search.Boxes = append(search.Boxes, slrq.Box{slrq.Equal(slrq.Int(int64(id)))})
	}
	rows, err := tx.Read(ctx, name, search)
	if err != nil {
		return err
	}
	var found []slrq.Row
	for rows.Next() {
		found = append(found, rows.Row())
		slices.Reverse(found[len(found)-1].Data[8:])
	}
	if rows.Err() != nil || len(found) != len(ids) {
		return errors.Join(rows.Err(), fmt.Errorf("found %d rows of %d", len(found), len(ids)))
	}
	return errors.Join(tx.Delete(ctx, name, found...), tx.Insert(ctx, name, found...), tx.CheckUnique(ctx, name))
}
