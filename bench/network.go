package main

import (
	"context"
	"time"

	"github.com/pgslrq/pgslrq/bench/link"
	"github.com/pgslrq/pgslrq/bench/plot"
	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
)

// cloudDelay slows the link between the clouds down.
func (b *bench) cloudDelay(ctx context.Context) error {
	points := workload.Uniform(b.rows).Points
	b.Header("Added round trip between the clouds", "Default window, "+report.Number(b.rows)+" rows")
	for _, roundTrip := range []time.Duration{0, time.Millisecond, 10 * time.Millisecond} {
		err := b.InProcess(ctx, rig.Setup{Bits: rig.DefaultBits, CloudLink: &link.Link{RoundTrip: roundTrip}}, func(d rig.Deployment) error {
			if _, err := d.Load(ctx, points, ""); err != nil {
				return err
			}
			took, err := d.MedianUnder(ctx, "index", workload.DefaultShape.Windows(points, b.sweep))
			if err == nil {
				b.Row(report.Number(roundTrip.Milliseconds())+" ms", report.Duration(took))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// strategies sets auto beside each forced strategy, by the part of the table that a
// window holds, on a fast link to the clouds and on a slow one.
func (b *bench) strategies(ctx context.Context) error {
	proxyLink := new(link.Link)
	return b.InProcess(ctx, rig.Setup{Bits: rig.DefaultBits, ProxyLink: proxyLink}, func(d rig.Deployment) error {
		points := workload.Uniform(b.largeRows).Points
		if _, err := d.Load(ctx, points, ""); err != nil {
			return err
		}
		for _, l := range []struct {
			name, plot string
			rate       float64
		}{{"a fast link", "strategies-fast", 0}, {"100 Mbit/s", "strategies-slow", 100e6}} {
			proxyLink.SetRate(l.rate)
			title := report.Number(len(points)) + " rows, " + l.name
			b.Text("%s:", title)
			c, err := b.bySelectivity(ctx, d, points)
			if c.Title = "Median query time: " + title; err == nil {
				err = b.Plot(l.plot, c)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (b *bench) bySelectivity(ctx context.Context, d rig.Deployment, points []workload.Point) (plot.Chart, error) {
	c := plot.Chart{XLabel: "Window, part of the space", YLabel: "ms", Logarithmic: true}
	header := []string{"Window", "Result rows"}
	for _, strategy := range []string{"auto", "index", "fetch", "scan"} {
		header, c.Series = append(header, "`"+strategy+"`"), append(c.Series, plot.Series{Name: strategy})
	}
	b.Header(header...)
	for _, area := range []float64{workload.DefaultShape.Area, 0.0002, 0.001, 0.01, 0.1} {
		windows := workload.Affordable(workload.Shape{Area: area, Aspect: workload.DefaultShape.Aspect}.Windows(points, b.sweep))
		cells := []string{percent(area), report.Number(workload.MedianRows(windows))}
		for i, s := range c.Series {
			some := windows
			if s.Name == "scan" {
				some = windows[:1]
			}
			took, err := d.MedianUnder(ctx, s.Name, some)
			if err != nil {
				return c, err
			}
			cells, c.Series[i].Values = append(cells, report.Duration(took)), append(s.Values, took.Seconds()*1000)
		}
		c.Categories = append(c.Categories, percent(area))
		b.Row(cells...)
	}
	return c, nil
}

func percent(fraction float64) string { return report.Number(100*fraction) + "%" }
