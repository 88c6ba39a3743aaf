// Package workload has the benchmarks' points, and windows with their right answers.
package workload

import (
	"encoding/csv"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"

	"github.com/pgslrq/pgslrq/bench/report"
)

// A Point is a row's two range columns. A row's id is its place in its dataset.
type Point [2]float64

// A Dataset is points in a random order, so that any prefix is a sample.
type Dataset struct {
	Name   string
	Points []Point
}

func Seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 1)) }

func generate(name string, n int, draw func(*rand.Rand) Point) Dataset {
	d, rng := Dataset{name, make([]Point, n)}, Seeded(1)
	for i := range d.Points {
		d.Points[i] = draw(rng)
	}
	return d
}

func Uniform(n int) Dataset {
	return generate("UNI", n, func(r *rand.Rand) Point { return Point{r.Float64(), r.Float64()} })
}

func Normal(n int) Dataset {
	return generate("NOR", n, func(r *rand.Rand) Point { return Point{r.NormFloat64(), r.NormFloat64()} })
}

// Skewed raises the last coordinate of uniform points to the fourth power.
func Skewed(n int) Dataset {
	return generate("SKE", n, func(r *rand.Rand) Point { return Point{r.Float64(), math.Pow(r.Float64(), 4)} })
}

func ReadDataset(name, path string, columns ...string) (Dataset, error) {
	file, err := os.Open(path)
	if err != nil {
		return Dataset{}, err
	}
	defer file.Close()
	records, err := csv.NewReader(file).ReadAll()
	if err != nil {
		return Dataset{}, fmt.Errorf("%s: %w", path, err)
	}
	if len(records) < 2 {
		return Dataset{}, fmt.Errorf("%s has no rows", path)
	}
	d := Dataset{name, make([]Point, len(records)-1)}
	for axis, column := range columns {
		field := slices.Index(records[0], column)
		if field < 0 {
			return Dataset{}, fmt.Errorf("%s has no column %s", path, column)
		}
		for i, record := range records[1:] {
			if d.Points[i][axis], err = strconv.ParseFloat(record[field], 64); err != nil {
				return Dataset{}, fmt.Errorf("%s, line %d: %w", path, i+2, err)
			}
		}
	}
	Seeded(1).Shuffle(len(d.Points), func(i, j int) { d.Points[i], d.Points[j] = d.Points[j], d.Points[i] })
	return d, nil
}

// A Tally stands for a set of rows.
type Tally struct {
	Rows   int
	digest uint64
}

func (t *Tally) Add(id int64) {
	x := uint64(id+1) * 0x9e3779b97f4a7c15
	t.Rows, t.digest = t.Rows+1, t.digest+(x^x>>29)
}

// A Window is a query with its right answer.
type Window struct {
	Lo, Hi Point
	Want   Tally
}

func (w Window) Contains(p Point) bool {
	return w.Lo[0] <= p[0] && p[0] <= w.Hi[0] && w.Lo[1] <= p[1] && p[1] <= w.Hi[1]
}

func (w Window) Check(got Tally) error {
	if got != w.Want {
		return fmt.Errorf("the window from %v to %v gave %d rows that are not the %d in it", w.Lo, w.Hi, got.Rows, w.Want.Rows)
	}
	return nil
}

func NewWindow(points []Point, lo, hi Point) Window {
	w := Window{Lo: lo, Hi: hi}
	for id, p := range points {
		if w.Contains(p) {
			w.Want.Add(int64(id))
		}
	}
	return w
}

// A Shape is a window's part of the data's bounding box, and its width over its height.
type Shape struct{ Area, Aspect float64 }

// DefaultShape is the paper's default window.
var DefaultShape = Shape{Area: 0.0025 / 100, Aspect: 0.25}

// Windows returns n windows, each centred on one of the points.
func (s Shape) Windows(points []Point, n int) []Window {
	lo, hi := points[0], points[0]
	for _, p := range points {
		lo, hi = Point{min(lo[0], p[0]), min(lo[1], p[1])}, Point{max(hi[0], p[0]), max(hi[1], p[1])}
	}
	dx, dy := (hi[0]-lo[0])*math.Sqrt(s.Area*s.Aspect)/2, (hi[1]-lo[1])*math.Sqrt(s.Area/s.Aspect)/2
	windows, rng := make([]Window, n), Seeded(2)
	for i := range windows {
		c := points[rng.IntN(len(points))]
		windows[i] = NewWindow(points, Point{c[0] - dx, c[1] - dy}, Point{c[0] + dx, c[1] + dy})
	}
	return windows
}

func MedianRows(windows []Window) int {
	return report.MedianOf(windows, func(w Window) int { return w.Want.Rows })
}

// Affordable keeps fewer windows if their results are large.
func Affordable(windows []Window) []Window {
	switch rows := MedianRows(windows); {
	case rows > 20_000:
		return windows[:1]
	case rows > 200:
		return windows[:min(5, len(windows))]
	}
	return windows
}
