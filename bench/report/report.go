// Package report times work, and prints the figures as Markdown beside their targets.
package report

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/bench/plot"
	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

// A Report prints Markdown as the figures come.
type Report struct {
	Out     io.Writer
	PlotDir string
	T       time.Duration // T, measured before the current section
}

func (r *Report) Text(format string, args ...any) { fmt.Fprintf(r.Out, "\n"+format+"\n", args...) }

// Header starts a table.
func (r *Report) Header(columns ...string) {
	fmt.Fprintln(r.Out)
	r.Row(columns...)
	fmt.Fprintln(r.Out, strings.Repeat("|---", len(columns))+"|")
}

func (r *Report) Row(cells ...string) { fmt.Fprintf(r.Out, "| %s |\n", strings.Join(cells, " | ")) }

// Plot writes name.svg, if the run has a folder for plots.
func (r *Report) Plot(name string, c plot.Chart) error {
	if r.PlotDir == "" {
		return nil
	}
	if err := os.MkdirAll(r.PlotDir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(r.PlotDir, name+".svg"), []byte(c.SVG()), 0o644)
}

func (r *Report) TargetHeader() { r.Header("Measure", "Figure", "Target", "Met") }

func (r *Report) Target(name, figure, target string, met bool) {
	r.Row(name, figure, target, Verdict(met))
}

func Verdict(met bool) string {
	if met {
		return "yes"
	}
	return "**no**"
}

// ForKernel picks the target that applies to this processor.
func ForKernel(ifma, portable float64) float64 {
	if mont.Lanes() > 1 {
		return ifma
	}
	return portable
}

// TimeTarget reports a time that should be at most limit·T.
func (r *Report) TimeTarget(name string, d time.Duration, limit float64) {
	r.Target(name, Duration(d)+" = "+MultipleOfT(r.InT(d)), MultipleOfT(limit), r.InT(d) <= limit)
}

// RateTarget reports rows in a time, which should be at least least per T.
func (r *Report) RateTarget(name string, rows float64, d time.Duration, least float64) {
	rate := rows / r.InT(d)
	r.Target(name, fmt.Sprintf("%s in %s = %s per T", Number(rows), Duration(d), Number(rate)), Number(least)+" per T", rate >= least)
}

func (r *Report) InT(d time.Duration) float64 { return float64(d) / float64(r.T) }

func MultipleOfT(x float64) string {
	if x < 0.2 {
		return "T/" + Number(math.Round(1/x))
	}
	return Number(x) + " T"
}

// Number has three significant digits, or all those of a whole part that is longer.
func Number[N int | int64 | float64](n N) string {
	x := float64(n)
	if x < 999.5 {
		return strconv.FormatFloat(x, 'g', 3, 64)
	}
	digits := strconv.FormatFloat(x, 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func scaled(x float64, units ...string) string {
	for len(units) > 1 && x >= 999.5 {
		x, units = x/1000, units[1:]
	}
	return Number(x) + " " + units[0]
}

func Duration(d time.Duration) string { return scaled(float64(d), "ns", "µs", "ms", "s") }

func Size(bytes int64) string { return scaled(float64(bytes), "B", "kB", "MB", "GB") }

// Quantile returns the least value that the fraction q of xs do not exceed.
func Quantile[T cmp.Ordered](xs []T, q float64) T {
	return slices.Sorted(slices.Values(xs))[max(int(math.Ceil(q*float64(len(xs))))-1, 0)]
}

func Median[T cmp.Ordered](xs []T) T { return Quantile(xs, 0.5) }

func MedianOf[E any, T cmp.Ordered](items []E, field func(E) T) T {
	xs := make([]T, len(items))
	for i, item := range items {
		xs[i] = field(item)
	}
	return Median(xs)
}

// TimeEach returns how long f(0) to f(n-1) took, run back to back.
func TimeEach(n int, f func(i int) error) ([]time.Duration, error) {
	times := make([]time.Duration, n)
	for i := range times {
		start := time.Now()
		if err := f(i); err != nil {
			return nil, err
		}
		times[i] = time.Since(start)
	}
	return times, nil
}

func MedianTime(n int, f func(i int) error) (time.Duration, error) {
	times, err := TimeEach(n, f)
	if err != nil {
		return 0, err
	}
	return Median(times), nil
}
