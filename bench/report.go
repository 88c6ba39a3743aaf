package main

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

// A report prints Markdown as the figures come.
type report struct {
	out     io.Writer
	plotDir string
}

func (r *report) text(format string, args ...any) { fmt.Fprintf(r.out, "\n"+format+"\n", args...) }

// header starts a table.
func (r *report) header(columns ...string) {
	fmt.Fprintln(r.out)
	r.row(columns...)
	fmt.Fprintln(r.out, strings.Repeat("|---", len(columns))+"|")
}

func (r *report) row(cells ...string) { fmt.Fprintf(r.out, "| %s |\n", strings.Join(cells, " | ")) }

// plot writes name.svg, if the run has a folder for plots.
func (r *report) plot(name string, c plot.Chart) error {
	if r.plotDir == "" {
		return nil
	}
	if err := os.MkdirAll(r.plotDir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(r.plotDir, name+".svg"), []byte(c.SVG()), 0o644)
}

func (r *report) targetHeader() { r.header("Measure", "Figure", "Target", "Met") }

func (r *report) target(name, figure, target string, met bool) {
	r.row(name, figure, target, verdict(met))
}

func verdict(met bool) string {
	if met {
		return "yes"
	}
	return "**no**"
}

// forKernel picks the target that applies to this processor.
func forKernel(ifma, portable float64) float64 {
	if mont.Lanes() > 1 {
		return ifma
	}
	return portable
}

// timeTarget reports a time that should be at most limit·T.
func (b *bench) timeTarget(name string, d time.Duration, limit float64) {
	b.target(name, duration(d)+" = "+multipleOfT(b.inT(d)), multipleOfT(limit), b.inT(d) <= limit)
}

// rateTarget reports rows in a time, which should be at least least per T.
func (b *bench) rateTarget(name string, rows float64, d time.Duration, least float64) {
	rate := rows / b.inT(d)
	b.target(name, fmt.Sprintf("%s in %s = %s per T", number(rows), duration(d), number(rate)), number(least)+" per T", rate >= least)
}

func (b *bench) inT(d time.Duration) float64 { return float64(d) / float64(b.t) }

func multipleOfT(x float64) string {
	if x < 0.2 {
		return "T/" + number(math.Round(1/x))
	}
	return number(x) + " T"
}

// number has three significant digits, or all those of a whole part that is longer.
func number[N int | int64 | float64](n N) string {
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
	return number(x) + " " + units[0]
}

func duration(d time.Duration) string { return scaled(float64(d), "ns", "µs", "ms", "s") }

func size(bytes int64) string { return scaled(float64(bytes), "B", "kB", "MB", "GB") }

// quantile returns the least value that the fraction q of xs do not exceed.
func quantile[T cmp.Ordered](xs []T, q float64) T {
	return slices.Sorted(slices.Values(xs))[max(int(math.Ceil(q*float64(len(xs))))-1, 0)]
}

func median[T cmp.Ordered](xs []T) T { return quantile(xs, 0.5) }

func medianOf[E any, T cmp.Ordered](items []E, field func(E) T) T {
	xs := make([]T, len(items))
	for i, item := range items {
		xs[i] = field(item)
	}
	return median(xs)
}

// timeEach returns how long f(0) to f(n-1) took, run back to back.
func timeEach(n int, f func(i int) error) ([]time.Duration, error) {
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

func medianTime(n int, f func(i int) error) (time.Duration, error) {
	times, err := timeEach(n, f)
	if err != nil {
		return 0, err
	}
	return median(times), nil
}
