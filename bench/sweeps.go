package main

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"time"

	"github.com/pgslrq/pgslrq/bench/plot"
	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// A trial is a point of a sweep: the defaults, with one of them changed.
type trial struct {
	label    string
	bits     int
	rows     int
	options  string // of CREATE TABLE
	shape    workload.Shape
	inserted float64 // rows added after the build, as a fraction of it
}

type sweep struct {
	name, parameter string
	trials          []trial
}

// An outcome is a trial's figures on one dataset.
type outcome struct {
	write time.Duration // the build, or the inserts if there are any
	query time.Duration
	table slrq.TableInfo
	stats []slrq.Stats
}

// paperSweeps are those of the paper's table of parameters.
func (b *bench) paperSweeps() []sweep {
	over := func(name, parameter string, values []float64, set func(*trial, float64)) sweep {
		s := sweep{name: name, parameter: parameter}
		for i, v := range values {
			if t := b.defaults(); b.full || i%2 == 0 {
				t.label = report.Number(v)
				set(&t, v)
				s.trials = append(s.trials, t)
			}
		}
		return s
	}
	return []sweep{
		over("rows", "Rows", []float64{1, 2, 3, 4, 5}, func(t *trial, v float64) { t.rows *= int(v); t.label = report.Number(t.rows) }),
		over("key", "Key bits", []float64{1024, 2048, 3072, 4096}, func(t *trial, v float64) { t.bits = int(v) }),
		over("bucket", "Bucket size b", []float64{4, 8, 16, 32, 64}, func(t *trial, v float64) { t.options = fmt.Sprint(", bucket_size = ", v) }),
		over("leaf", "Leaf size m", []float64{300, 500, 700, 900, 1100}, func(t *trial, v float64) { t.options = fmt.Sprint(", leaf_size = ", v) }),
		over("window", "Window, % of the space", []float64{0.0025, 0.005, 0.01, 0.02, 0.04}, func(t *trial, v float64) { t.shape.Area = v / 100 }),
		over("aspect", "Aspect ratio", []float64{0.25, 0.5, 1, 2, 4}, func(t *trial, v float64) { t.shape.Aspect = v }),
		over("inserts", "Inserted, %", []float64{2, 4, 6, 8, 10}, func(t *trial, v float64) { t.inserted = v / 100 }),
	}
}

// sweeps repeats the paper's experiments. Each table has the query time on
// every dataset, and the other costs on UNI.
func (b *bench) sweeps(ctx context.Context) error {
	datasets, err := b.datasets(5 * b.rows)
	if err != nil {
		return err
	}
	return b.InProcess(ctx, rig.Setup{Bits: rig.DefaultBits}, func(d rig.Deployment) error {
		if err := b.atDefaults(ctx, d, datasets); err != nil {
			return err
		}
		for _, s := range b.paperSweeps() {
			if err := b.runSweep(ctx, d, s, datasets); err != nil {
				return err
			}
		}
		b.Text("Every query returned exactly the rows in its window: recall is 1.")
		return nil
	})
}

func (s scale) defaults() trial {
	return trial{bits: rig.DefaultBits, rows: s.rows, shape: workload.DefaultShape}
}

func (b *bench) atDefaults(ctx context.Context, d rig.Deployment, datasets []workload.Dataset) error {
	b.Header("Dataset", "Build", "Stored", "Of that, index", "Query", "Result rows", "Between the clouds", "To the proxy")
	for _, data := range datasets {
		t := b.defaults()
		t.rows = min(t.rows, len(data.Points))
		o, err := b.runTrial(ctx, d, t, data.Points[:t.rows], true)
		if err != nil {
			return fmt.Errorf("%s: %w", data.Name, err)
		}
		b.Row(data.Name, report.Duration(o.write), report.Size(o.table.Bytes), report.Size(o.table.IndexBytes), report.Duration(o.query),
			report.Number(report.MedianOf(o.stats, func(s slrq.Stats) int { return s.Rows })),
			report.Size(report.MedianOf(o.stats, rig.BytesBetween)), report.Size(report.MedianOf(o.stats, rig.BytesToProxy)))
	}
	return nil
}

func (b *bench) runSweep(ctx context.Context, atDefault rig.Deployment, s sweep, datasets []workload.Dataset) error {
	c := plot.Chart{Title: "Median query time through the proxy", XLabel: s.parameter, YLabel: "ms"}
	header := []string{s.parameter}
	for _, data := range datasets {
		header, c.Series = append(header, data.Name), append(c.Series, plot.Series{Name: data.Name})
	}
	write := "Build"
	if s.trials[0].inserted > 0 {
		write = "Inserts"
	}
	b.Header(append(header, write, "Stored", "Between the clouds")...)
	for _, t := range s.trials {
		cells := []string{t.label}
		var first outcome
		onEach := func(d rig.Deployment) error {
			for i, data := range datasets {
				cell, value := "", math.NaN()
				if t.total() <= len(data.Points) {
					o, err := b.runTrial(ctx, d, t, data.Points[:t.total()], i == 0)
					if err != nil {
						return fmt.Errorf("%s %s on %s: %w", s.parameter, t.label, data.Name, err)
					}
					if cell, value = report.Duration(o.query), o.query.Seconds()*1000; i == 0 {
						first = o
					}
				}
				cells, c.Series[i].Values = append(cells, cell), append(c.Series[i].Values, value)
			}
			return nil
		}
		var err error
		if t.bits == rig.DefaultBits {
			err = onEach(atDefault)
		} else {
			err = b.InProcess(ctx, rig.Setup{Bits: t.bits}, onEach)
		}
		if err != nil {
			return err
		}
		c.Categories = append(c.Categories, t.label)
		b.Row(append(cells, report.Duration(first.write), report.Size(first.table.Bytes), report.Size(report.MedianOf(first.stats, rig.BytesBetween)))...)
	}
	return b.Plot(s.name, c)
}

func (t trial) total() int { return t.rows + int(t.inserted*float64(t.rows)) }

// runTrial measures sizes only if asked, since that repeats the queries.
func (b *bench) runTrial(ctx context.Context, d rig.Deployment, t trial, points []workload.Point, sizes bool) (o outcome, err error) {
	if o.write, err = d.Load(ctx, points[:t.rows], t.options); err != nil {
		return o, err
	}
	if t.inserted > 0 {
		if o.write, err = d.Grow(ctx, points, t.rows); err != nil {
			return o, err
		}
	}
	windows := workload.Affordable(t.shape.Windows(points, b.sweep))
	if o.query, err = d.MedianUnder(ctx, "index", windows); err != nil || !sizes {
		return o, err
	}
	if o.table, err = d.Info(ctx); err != nil {
		return o, err
	}
	o.stats, err = d.Stats(ctx, windows)
	return o, err
}

// datasets returns the synthetic ones with n points, and the real ones whole.
func (b *bench) datasets(n int) ([]workload.Dataset, error) {
	all := []workload.Dataset{workload.Uniform(n)}
	if b.full {
		all = append(all, workload.Normal(n), workload.Skewed(n))
	}
	if b.dataDir == "" {
		return all, nil
	}
	zip, err := workload.ReadDataset("ZIP", filepath.Join(b.dataDir, "zipcodes.csv"), "longitude", "latitude")
	if err != nil {
		return nil, err
	}
	ticks, err := workload.ReadDataset("TICKS", filepath.Join(b.dataDir, "ticks.csv"), "price", "volume")
	return append(all, zip, ticks), err
}
