package main

// The library's share of loading and writing, without SQL. It runs in this process,
// and each cloud in its own.

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// pointOf returns a row's point. It follows from the id, so no table is kept here.
func pointOf(id int) workload.Point {
	var pcg rand.PCG
	pcg.Seed(uint64(id)*0x9e3779b97f4a7c15, uint64(id))
	return workload.Point{float64(pcg.Uint64()>>11) / (1 << 53), float64(pcg.Uint64()>>11) / (1 << 53)}
}

// dataOf returns about what the proxy stores of a row of the benchmarks' table.
func dataOf(id int) []byte {
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, 56), uint64(id)), "two floats here, and a note of about this length"...)
}

func pointRow(id int) slrq.Row {
	p := pointOf(id)
	return slrq.Row{Keys: []slrq.Key{slrq.Float(p[0]), slrq.Float(p[1])}, Data: dataOf(id)}
}

func keyRow(id int) slrq.Row {
	return slrq.Row{Keys: []slrq.Key{slrq.Int(int64(id))}, Data: dataOf(id)}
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
	return b.Apart(ctx, func(c *rig.Cluster) error {
		sizes, names := [2]int{b.largeRows, b.hugeRows}, [2]string{"large", "huge"}
		var windows [2][]workload.Window
		for i, n := range sizes {
			debug.FreeOSMemory()
			peak := watchOwnMemory()
			took, err := c.Fill(ctx, slrq.TableSpec{Name: names[i], RangeColumns: 2}, n, pointRow)
			memory := peak()
			if err != nil {
				return err
			}
			// A third of the whole target is left to the engine's COPY.
			limit := [2]float64{report.ForKernel(600, 1000), report.ForKernel(800, 1200)}[i] * 2 / 3
			b.TimeTarget("Insert and build, for each 1,000,000 of "+report.Number(n)+" rows", time.Duration(float64(took)*1e6/float64(n)), math.Round(limit))
			b.Target("Its peak memory in the library", report.Size(memory), "1 GB", memory < 1e9)
			windows[i] = smallWindows(n, b.queries)
		}
		for _, work := range []struct {
			name string
			run  func(table, i int) error
		}{
			{"A window of 50 rows", func(t, i int) error { return c.Search(ctx, names[t], windows[t][i]) }},
			{"A one-row insert", func(t, i int) error {
				return c.Commit(ctx, func(tx *slrq.Tx) error { return tx.Insert(ctx, names[t], pointRow(sizes[t]+i)) })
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

// watchOwnMemory samples this process's anonymous memory until peak is called.
func watchOwnMemory() (peak func() int64) {
	return rig.Watch(func() []string { return []string{"self"} })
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
