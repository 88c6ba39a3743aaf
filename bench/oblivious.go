package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"runtime"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/slrq"
)

// obliviousTables times an oblivious table through the library, with each party in a process.
func (b *bench) obliviousTables(ctx context.Context) error {
	points := workload.Uniform(b.largeRows).Points
	row := func(id int) slrq.Row {
		p := points[id%len(points)]
		return slrq.Row{Keys: []slrq.Key{slrq.Float(p[0]), slrq.Float(p[1]), slrq.Int(int64(id))}, Data: record(id, 52)}
	}
	plane, key := slrq.Index{Columns: []int{0, 1}}, slrq.Index{Columns: []int{2}, Unique: true}
	b.TargetHeader()
	var notes []string
	err := b.Apart(ctx, func(c *rig.Cluster) error {
		for name, indexes := range [][]slrq.Index{{plane}, {plane, key}} {
			spec, start := slrq.TableSpec{Name: fmt.Sprint(name), RangeColumns: 3, Indexes: indexes, Oblivious: true}, time.Now()
			if err := fill(ctx, c.Client, spec, len(points), row); err != nil {
				return err
			}
			took, info := time.Since(start), slrq.TableInfo{}
			err := transact(ctx, c.Client, func(tx *slrq.Tx) (err error) { info, err = tx.Table(ctx, spec.Name); return err })
			notes = append(notes, fmt.Sprintf("With %d of the two indexes, the load took %s, and the table has %s.", len(indexes), report.Duration(took), report.Size(info.Bytes)))
			if err == nil && len(indexes) == 1 {
				err = errors.Join(b.obliviousWindows(ctx, c.Client, spec.Name, points), b.passes(ctx, info.Bytes))
			}
			if err == nil {
				err = b.obliviousInserts(ctx, c.Client, spec, func(i int) slrq.Row { return row(len(points) + i) })
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	for _, note := range notes {
		b.Text("%s", note)
	}
	return err
}

func transact(ctx context.Context, client *slrq.Client, f func(*slrq.Tx) error) error {
	tx := client.Begin()
	defer tx.Rollback()
	if err := f(tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}

func (b *bench) obliviousWindows(ctx context.Context, client *slrq.Client, table string, points []workload.Point) error {
	windows := workload.DefaultShape.Windows(points, b.queries)
	var stats []slrq.Stats
	times, err := report.TimeEach(1+len(windows), func(i int) error {
		w := windows[max(i-1, 0)]
		between := func(axis int) slrq.Range { return slrq.Between(slrq.Float(w.Lo[axis]), slrq.Float(w.Hi[axis])) }
		got, s, err := gather(ctx, client, table, slrq.Search{Boxes: []slrq.Box{{between(0), between(1), {}}}})
		stats = append(stats, s)
		return errors.Join(err, w.Check(got))
	})
	if err != nil {
		return err
	}
	b.TimeTarget("Default window, "+report.Number(len(points))+" rows, median", report.Median(times[1:]), 3)
	b.Row("From both clouds for it", report.Size(report.MedianOf(stats, rig.BytesToProxy)), "", "")
	b.Row("The first, which fills both clouds' copies", report.Duration(times[0]), "", "")
	return nil
}

// obliviousInserts commits one row at a time, until the log has filled and the table has
// been rebuilt twice.
func (b *bench) obliviousInserts(ctx context.Context, client *slrq.Client, spec slrq.TableSpec, row func(int) slrq.Row) error {
	var stored int64
	start, rows := time.Now(), 0
	for rebuilds := 0; rebuilds < 2; rows++ {
		err := transact(ctx, client, func(tx *slrq.Tx) error {
			// Only a rebuild makes a table smaller, or its blocks larger.
			info, err := tx.Table(ctx, spec.Name)
			if rows > 0 && (info.Bytes < stored || info.Bytes > stored+16<<10) {
				rebuilds++
			}
			stored = info.Bytes
			return errors.Join(err, tx.Insert(ctx, spec.Name, row(rows)), tx.CheckUnique(ctx, spec.Name))
		})
		if err != nil {
			return err
		}
	}
	took := time.Since(start)
	name := fmt.Sprintf("One-row insert, mean of %s with 2 rebuilds", report.Number(rows))
	if len(spec.Indexes) > 1 {
		name += ", with a second, unique index"
	}
	b.TimeTarget(name, took/time.Duration(rows), 3)
	return transact(ctx, client, func(tx *slrq.Tx) error { return tx.DropTable(ctx, spec.Name) })
}

// passes times a cloud's pass over blocks in its cache, beside plain reads of as much
// memory. Both are on one core.
func (b *bench) passes(ctx context.Context, tableBytes int64) error {
	const blockSize = 4096
	shape := pir.Shape{Blocks: max(int(tableBytes/blockSize), 3*pir.Classes.Slots()), Size: blockSize}
	blocks := make([]byte, shape.Bytes())
	rand.Read(blocks)
	cache := pir.NewCache(b.WorkDir, 0)
	defer cache.Clear()
	held, err := cache.Fill(ctx, pir.Name{Shape: shape, Digest: sha256.Sum256(blocks)}, func(w io.Writer) error {
		_, err := w.Write(blocks)
		return err
	}, func() {})
	if err != nil {
		return err
	}
	defer held.Release()
	for i := range blocks {
		blocks[i] |= 1
	}

	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	reading, err := report.MedianTime(15, func(int) error {
		if bytes.IndexByte(blocks, 0) >= 0 { // the widest loads that the library has
			return errors.New("a byte is zero")
		}
		return nil
	})
	rate := func(d time.Duration) string { return report.Size(int64(float64(len(blocks))/d.Seconds())) + "/s" }
	for class := pir.Class(1); class <= pir.Classes && err == nil; class++ {
		var took time.Duration
		bits := pir.NewQuery(shape, class, nil).Bits
		took, err = report.MedianTime(15, func(int) error { _, err := pir.Answer(ctx, held.Blocks, blockSize, class, bits); return err })
		b.Target(fmt.Sprintf("A cloud's pass over %s on one core, class %d", report.Size(shape.Bytes()), class), report.Duration(took)+" = "+rate(took), "half of "+rate(reading), took <= 2*reading)
	}
	return err
}
