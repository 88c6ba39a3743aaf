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

	"github.com/pgslrq/pgslrq/slrq"
)

// pointOf returns a row's point. It follows from the id, so no table is kept here.
func pointOf(id int) point {
	var pcg rand.PCG
	pcg.Seed(uint64(id)*0x9e3779b97f4a7c15, uint64(id))
	return point{float64(pcg.Uint64()>>11) / (1 << 53), float64(pcg.Uint64()>>11) / (1 << 53)}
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

// commit runs f in a transaction.
func (d deployment) commit(ctx context.Context, f func(*slrq.Tx) error) error {
	tx := d.client.Begin()
	defer tx.Rollback()
	if err := f(tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}

// fill makes a table of n rows in one transaction, and returns how long that took.
func (d deployment) fill(ctx context.Context, spec slrq.TableSpec, n int, row func(id int) slrq.Row) (time.Duration, error) {
	const batch = 1000
	start := time.Now()
	err := d.commit(ctx, func(tx *slrq.Tx) error {
		err := tx.CreateTable(ctx, spec)
		rows := make([]slrq.Row, 0, batch)
		for id := 0; id < n && err == nil; id++ {
			if rows = append(rows, row(id)); len(rows) == batch || id == n-1 {
				err, rows = tx.Insert(ctx, spec.Name, rows...), rows[:0]
			}
		}
		return errors.Join(err, tx.CheckUnique(ctx, spec.Name))
	})
	return time.Since(start), err
}

// smallWindows returns windows of about 50 of n rows, each in its own strip.
func smallWindows(n, count int) []window {
	side, rng := min(math.Sqrt(50/float64(n)), 1/float64(count)), seeded(2)
	windows := make([]window, count)
	for i := range windows {
		lo := point{float64(i) / float64(count), rng.Float64() * (1 - side)}
		windows[i] = window{lo: lo, hi: point{lo[0] + side*0.999, lo[1] + side}}
	}
	for id := range n {
		p := pointOf(id)
		if w := &windows[int(p[0]*float64(count))]; w.lo[0] <= p[0] && p[0] <= w.hi[0] && w.lo[1] <= p[1] && p[1] <= w.hi[1] {
			w.want.add(int64(id))
		}
	}
	return windows
}

func (d deployment) search(ctx context.Context, name string, w window) error {
	tx := d.client.Begin()
	defer tx.Rollback()
	between := func(axis int) slrq.Range { return slrq.Between(slrq.Float(w.lo[axis]), slrq.Float(w.hi[axis])) }
	rows, err := tx.Query(ctx, name, slrq.Box{between(0), between(1)})
	if err != nil {
		return err
	}
	var got tally
	for rows.Next() {
		got.add(int64(binary.BigEndian.Uint64(rows.Data())))
	}
	return errors.Join(rows.Err(), w.check(got))
}

// size loads a table far larger than memory, and holds small work on it against the
// same on the large table. The two take turns, so that both meet the same noise.
func (b *bench) size(ctx context.Context) error {
	b.targetHeader()
	return b.apart(ctx, func(c *cluster) error {
		sizes, names := [2]int{b.largeRows, b.hugeRows}, [2]string{"large", "huge"}
		var windows [2][]window
		for i, n := range sizes {
			debug.FreeOSMemory()
			peak := watchOwnMemory()
			took, err := c.fill(ctx, slrq.TableSpec{Name: names[i], RangeColumns: 2}, n, pointRow)
			memory := peak()
			if err != nil {
				return err
			}
			// A third of the whole target is left to the engine's COPY.
			limit := [2]float64{forKernel(600, 1000), forKernel(800, 1200)}[i] * 2 / 3
			b.timeTarget("Insert and build, for each 1,000,000 of "+number(n)+" rows", time.Duration(float64(took)*1e6/float64(n)), math.Round(limit))
			b.target("Its peak memory in the library", size(memory), "1 GB", memory < 1e9)
			windows[i] = smallWindows(n, b.queries)
		}
		for _, work := range []struct {
			name string
			run  func(table, i int) error
		}{
			{"A window of 50 rows", func(t, i int) error { return c.search(ctx, names[t], windows[t][i]) }},
			{"A one-row insert", func(t, i int) error {
				return c.commit(ctx, func(tx *slrq.Tx) error { return tx.Insert(ctx, names[t], pointRow(sizes[t]+i)) })
			}},
		} {
			times, err := timeEach(2*b.queries, func(i int) error { return work.run(i%2, i/2) })
			if err != nil {
				return err
			}
			var each [2][]time.Duration
			for i, took := range times {
				each[i%2] = append(each[i%2], took)
			}
			large, huge := median(each[0]), median(each[1])
			ratio := float64(huge) / float64(large)
			b.target(work.name+", huge over large, median", fmt.Sprintf("%s / %s = %s×", duration(huge), duration(large), number(ratio)), "1.5×", ratio <= 1.5)
		}
		return nil
	})
}

// watchOwnMemory samples this process's anonymous memory until peak is called.
func watchOwnMemory() (peak func() int64) {
	return watch(func() []string { return []string{"self"} })
}

// updates times writes to a table with a unique index.
func (b *bench) updates(ctx context.Context) error {
	b.targetHeader()
	return b.apart(ctx, func(c *cluster) error {
		n, rng := b.largeRows, seeded(3)
		spec := slrq.TableSpec{Name: "keyed", RangeColumns: 1, Indexes: []slrq.Index{{Name: "key", Columns: []int{0}, Unique: true}}}
		took, err := c.fill(ctx, spec, n, keyRow)
		if err != nil {
			return err
		}
		b.timeTarget("Insert, check and build with a unique index, "+number(n)+" rows", took, math.Round(forKernel(400, 667)*float64(n)/1e6))
		took, err = medianTime(b.queries, func(i int) error {
			return c.commit(ctx, func(tx *slrq.Tx) error {
				return errors.Join(tx.Insert(ctx, spec.Name, keyRow(n+i)), tx.CheckUnique(ctx, spec.Name))
			})
		})
		if err != nil {
			return err
		}
		b.timeTarget("A one-row insert, checked, median", took, 2)
		ids := rng.Perm(n)[:n/100]
		start := time.Now()
		if err := c.commit(ctx, func(tx *slrq.Tx) error { return replace(ctx, tx, spec.Name, ids) }); err != nil {
			return err
		}
		b.timeTarget("Find, replace and check "+number(len(ids))+" scattered rows", time.Since(start), 2000*float64(n)/1e6)
		return c.client.Verify(ctx, spec.Name)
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
