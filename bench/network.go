package main

import (
	"context"
	"time"
)

// network slows the links down, and sets the index beside downloading the table.
func (b *bench) network(ctx context.Context) error {
	if err := b.cloudDelay(ctx); err != nil {
		return err
	}
	return b.indexOrScan(ctx)
}

func (b *bench) cloudDelay(ctx context.Context) error {
	points := uniform(b.rows).points
	b.header("Added round trip between the clouds", "Default window, "+number(b.rows)+" rows")
	for _, roundTrip := range []time.Duration{0, time.Millisecond, 10 * time.Millisecond} {
		err := b.inProcess(ctx, setup{bits: defaultBits, cloudLink: &link{roundTrip: roundTrip}}, func(d deployment) error {
			if _, err := d.load(ctx, points, ""); err != nil {
				return err
			}
			took, err := d.median(ctx, selectWindow, defaultShape.windows(points, b.sweep))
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

// indexOrScan finds where downloading wins, by the table's size and the window's.
func (b *bench) indexOrScan(ctx context.Context) error {
	const megabits = 100e6
	proxyLink := new(link)
	b.header("Rows", "Window", "Result rows", "Index", "`scan`", "Index, 100 Mbit/s", "`scan`, 100 Mbit/s", "Index, bytes to the proxy", "`scan`, bytes", "Index, between the clouds")
	return b.inProcess(ctx, setup{bits: defaultBits, proxyLink: proxyLink}, func(d deployment) error {
		for _, n := range []int{b.rows / 10, b.rows, b.largeRows} {
			points := uniform(n).points
			if _, err := d.load(ctx, points, ""); err != nil {
				return err
			}
			scan, err := d.scanStats(ctx)
			if err != nil {
				return err
			}
			for _, area := range []float64{defaultShape.area, 0.001, 0.01, 0.1} {
				windows := affordable(shape{area, defaultShape.aspect}.windows(points, b.sweep))
				stats, err := d.stats(ctx, windows)
				if err != nil {
					return err
				}
				cells := []string{number(n), percent(area), number(medianRows(windows))}
				for _, rate := range []float64{0, megabits} {
					proxyLink.setRate(rate)
					byIndex, err := d.median(ctx, selectWindow, windows)
					if err != nil {
						return err
					}
					byScan, err := d.medianByScan(ctx, windows[:1])
					if err != nil {
						return err
					}
					cells = append(cells, duration(byIndex), duration(byScan))
				}
				proxyLink.setRate(0)
				b.row(append(cells, size(medianOf(stats, bytesToProxy)), size(bytesToProxy(scan)), size(medianOf(stats, bytesBetween)))...)
			}
		}
		return nil
	})
}

func percent(fraction float64) string { return number(100*fraction) + "%" }
