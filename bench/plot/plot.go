// Package plot draws line charts.
package plot

import (
	"fmt"
	"html"
	"math"
	"strconv"
	"strings"
)

// A Chart has a line for each series, over evenly spaced categories, on a
// linear scale from zero or a logarithmic one from 1.
type Chart struct {
	Title, XLabel, YLabel string
	Categories            []string
	Series                []Series
	Logarithmic           bool
}

// A Series has a value for each category; NaN is a gap.
type Series struct {
	Name   string
	Values []float64
}

// The Okabe-Ito colours, which stay apart for colour-blind readers.
var colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"}

// yAxis returns a round step, and how many of them reach the greatest value.
func (c Chart) yAxis() (step float64, steps int) {
	most := 1e-9
	for _, s := range c.Series {
		for _, v := range s.Values {
			if v > most {
				most = v
			}
		}
	}
	if c.Logarithmic {
		return 1, int(max(math.Ceil(math.Log10(most)), 1))
	}
	step = math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, factor := range []float64{2, 2.5, 2} {
		if most/step > 6 {
			step *= factor
		}
	}
	return step, int(math.Ceil(most / step))
}

// SVG draws the chart.
func (c Chart) SVG() string {
	const width, height, left, right, top, bottom = 600, 320, 64.0, 470.0, 40.0, 268.0
	step, steps := c.yAxis()
	x := func(i int) float64 { return left + (right-left)*(float64(i)+0.5)/float64(len(c.Categories)) }
	y := func(v float64) float64 {
		if c.Logarithmic {
			v = math.Log10(max(v, 1))
		}
		return bottom - (bottom-top)*v/(step*float64(steps))
	}

	var b strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	text := func(x, y float64, attributes, s string) {
		line(`<text x="%.0f" y="%.0f" %s>%s</text>`, x, y, attributes, html.EscapeString(s))
	}
	const centred = `text-anchor="middle"`
	line(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`, width, height)
	line(`<rect width="100%%" height="100%%" fill="white"/>`)
	text(left, 22, `font-size="14" font-weight="bold"`, c.Title)
	text((left+right)/2, height-12, centred, c.XLabel)
	text(-(top+bottom)/2, 18, centred+` transform="rotate(-90)"`, c.YLabel)
	for i := range steps + 1 {
		v := step * float64(i)
		if c.Logarithmic {
			v = math.Pow(10, v)
		}
		line(`<path d="M%.0f %.1fH%.0f" stroke="#ddd"/>`, left, y(v), right)
		text(left-8, y(v)+4, `text-anchor="end"`, strconv.FormatFloat(v, 'g', 6, 64))
	}
	for i, category := range c.Categories {
		text(x(i), bottom+18, centred, category)
	}
	for i, s := range c.Series {
		colour, points := colours[i%len(colours)], ""
		for j, v := range s.Values {
			if !math.IsNaN(v) {
				points += fmt.Sprintf("%.1f,%.1f ", x(j), y(v))
				line(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x(j), y(v), colour)
			}
		}
		line(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`, points, colour)
		legend := top + 18*float64(i)
		line(`<path d="M%.0f %.0fh16" stroke="%s" stroke-width="3"/>`, right+12, legend, colour)
		text(right+34, legend+4, "", s.Name)
	}
	line("</svg>")
	return b.String()
}
