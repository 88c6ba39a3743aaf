package main

import (
	"context"
	"time"

	"github.com/pgslrq/pgslrq/bench/link"
	"github.com/pgslrq/pgslrq/bench/plot"
)

// cloudDelay slows the link between the clouds down.
func (b *bench) cloudDelay(ctx context.Context) error {
	points := uniform(b.rows).points
	b.header("Added round trip between the clouds", "Default window, "+number(b.rows)+" rows")
	for _, roundTrip := range []time.Duration{0, time.Millisecond, 10 * time.Millisecond} {
		err := b.inProcess(ctx, setup{bits: defaultBits, cloudLink: &link.Link{RoundTrip: roundTrip}}, func(d deployment) error {
			if _, err := d.load(ctx, points, ""); err != nil {
				return err
			}
			took, err := d.medianUnder(ctx, "index", defaultShape.windows(points, b.sweep))
			if err == nil {
				b.row(number(roundTrip.Milliseconds())+" ms", duration(took))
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
	return b.inProcess(ctx, setup{bits: defaultBits, proxyLink: proxyLink}, func(d deployment) error {
		points := uniform(b.largeRows).points
		if _, err := d.load(ctx, points, ""); err != nil {
			return err
		}
		for _, l := range []struct {
			name, plot string
			rate       float64
		}{{"a fast link", "strategies-fast", 0}, {"100 Mbit/s", "strategies-slow", 100e6}} {
			proxyLink.SetRate(l.rate)
			title := number(len(points)) + " rows, " + l.name
			b.text("%s:", title)
			c, err := b.bySelectivity(ctx, d, points)
			if c.Title = "Median query time: " + title; err == nil {
				err = b.plot(l.plot, c)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (b *bench) bySelectivity(ctx context.Context, d deployment, points []point) (plot.Chart, error) {
	c := plot.Chart{XLabel: "Window, part of the space", YLabel: "ms", Logarithmic: true}
	header := []string{"Window", "Result rows"}
	for _, strategy := range []string{"auto", "index", "fetch", "scan"} {
		header, c.Series = append(header, "`"+strategy+"`"), append(c.Series, plot.Series{Name: strategy})
	}
	b.header(header...)
	for _, area := range []float64{defaultShape.area, 0.0002, 0.001, 0.01, 0.1} {
		windows := affordable(shape{area, defaultShape.aspect}.windows(points, b.sweep))
		cells := []string{percent(area), number(medianRows(windows))}
		for i, s := range c.Series {
			some := windows
			if s.Name == "scan" {
				some = windows[:1]
			}
			took, err := d.medianUnder(ctx, s.Name, some)
			if err != nil {
				return c, err
			}
			cells, c.Series[i].Values = append(cells, duration(took)), append(s.Values, took.Seconds()*1000)
		}
		c.Categories = append(c.Categories, percent(area))
		b.row(cells...)
	}
	return c, nil
}

func percent(fraction float64) string { return number(100*fraction) + "%" }
