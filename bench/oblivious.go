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
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
)

// obliviousTables times an oblivious table through the proxy, without and with a primary key.
func (b *bench) obliviousTables(ctx context.Context) error {
	points := workload.Uniform(b.largeRows).Points
	b.TargetHeader()
	var notes []string
	for _, key := range []string{"", ", PRIMARY KEY (id)"} {
		err := b.Apart(ctx, func(c *rig.Cluster) error {
			err := c.Run(ctx, "CREATE TABLE points "+strings.TrimSuffix(rig.TableColumns, ")")+key+") USING slrq_oblivious WITH (range_columns = 'x, y')")
			if err != nil {
				return err
			}
			took, err := c.CopyRows(ctx, points, 0)
			if err != nil {
				return err
			}
			info, err := c.Info(ctx)
			with := "with a primary key"
			if key == "" {
				with = "with no key"
				err = errors.Join(err, b.obliviousWindows(ctx, c, points), b.passes(ctx, info.Bytes))
			}
			notes = append(notes, fmt.Sprintf("The table %s loaded in %s, and has %s.", with, report.Duration(took), report.Size(info.Bytes)))
			return errors.Join(err, b.obliviousInserts(ctx, c, len(points), with))
		})
		if err != nil {
			return err
		}
	}
	b.Text("%s", strings.Join(notes, " "))
	return nil
}

func (b *bench) obliviousWindows(ctx context.Context, c *rig.Cluster, points []workload.Point) error {
	windows := workload.DefaultShape.Windows(points, b.queries)
	times, err := report.TimeEach(1+len(windows), func(i int) error { return c.Window(ctx, rig.SelectWindow, windows[max(i-1, 0)]) })
	if err != nil {
		return err
	}
	stats, err := c.Stats(ctx, windows)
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
func (b *bench) obliviousInserts(ctx context.Context, c *rig.Cluster, firstID int, with string) error {
	const stride = 16 // inserts between looks at the table
	var stored int64
	start, rows := time.Now(), 0
	for rebuilds := 0; rebuilds < 2; {
		for range stride {
			if _, err := c.Exec(ctx, "INSERT INTO points VALUES ($1, $2, $3, $4)", rig.RowValues(firstID+rows, pointOf(rows))...); err != nil {
				return err
			}
			rows++
		}
		info, err := c.Info(ctx)
		if err != nil {
			return err
		}
		// Only a rebuild makes a table smaller, or its blocks larger.
		if stored > 0 && (info.Bytes < stored || info.Bytes > stored+stride*16<<10) {
			rebuilds++
		}
		stored = info.Bytes
	}
	b.TimeTarget(fmt.Sprintf("One-row INSERT %s, mean of %s with 2 rebuilds", with, report.Number(rows)), time.Since(start)/time.Duration(rows), 3)
	return nil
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
		took, err = report.MedianTime(15, func(int) error {
			return pir.Answer(ctx, held.Blocks, blockSize, class, bits, func([]byte) error { return nil })
		})
		b.Target(fmt.Sprintf("A cloud's pass over %s on one core, class %d", report.Size(shape.Bytes()), class), report.Duration(took)+" = "+rate(took), "half of "+rate(reading), took <= 2*reading)
	}
	return err
}
