package main

import (
	"encoding/csv"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

// A point is a row's two range columns. A row's id is its place in its dataset.
type point [2]float64

// A dataset is points in a random order, so that any prefix is a sample.
type dataset struct {
	name   string
	points []point
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 1)) }

func generate(name string, n int, draw func(*rand.Rand) point) dataset {
	d, rng := dataset{name, make([]point, n)}, seeded(1)
	for i := range d.points {
		d.points[i] = draw(rng)
	}
	return d
}

func uniform(n int) dataset {
	return generate("UNI", n, func(r *rand.Rand) point { return point{r.Float64(), r.Float64()} })
}

func normal(n int) dataset {
	return generate("NOR", n, func(r *rand.Rand) point { return point{r.NormFloat64(), r.NormFloat64()} })
}

// skewed raises the last coordinate of uniform points to the fourth power.
func skewed(n int) dataset {
	return generate("SKE", n, func(r *rand.Rand) point { return point{r.Float64(), math.Pow(r.Float64(), 4)} })
}

// datasets returns the synthetic ones with n points, and the real ones whole.
func (b *bench) datasets(n int) ([]dataset, error) {
	all := []dataset{uniform(n)}
	if b.full {
		all = append(all, normal(n), skewed(n))
	}
	if b.dataDir == "" {
		return all, nil
	}
	zip, err := readDataset("ZIP", filepath.Join(b.dataDir, "zipcodes.csv"), "longitude", "latitude")
	if err != nil {
		return nil, err
	}
	ticks, err := readDataset("TICKS", filepath.Join(b.dataDir, "ticks.csv"), "price", "volume")
	return append(all, zip, ticks), err
}

func readDataset(name, path string, columns ...string) (dataset, error) {
	file, err := os.Open(path)
	if err != nil {
		return dataset{}, err
	}
	defer file.Close()
	records, err := csv.NewReader(file).ReadAll()
	if err != nil {
		return dataset{}, fmt.Errorf("%s: %w", path, err)
	}
	if len(records) < 2 {
		return dataset{}, fmt.Errorf("%s has no rows", path)
	}
	d := dataset{name, make([]point, len(records)-1)}
	for axis, column := range columns {
		field := slices.Index(records[0], column)
		if field < 0 {
			return dataset{}, fmt.Errorf("%s has no column %s", path, column)
		}
		for i, record := range records[1:] {
			if d.points[i][axis], err = strconv.ParseFloat(record[field], 64); err != nil {
				return dataset{}, fmt.Errorf("%s, line %d: %w", path, i+2, err)
			}
		}
	}
	seeded(1).Shuffle(len(d.points), func(i, j int) { d.points[i], d.points[j] = d.points[j], d.points[i] })
	return d, nil
}

// A tally stands for a set of rows.
type tally struct {
	rows   int
	digest uint64
}

func (t *tally) add(id int64) {
	x := uint64(id+1) * 0x9e3779b97f4a7c15
	t.rows, t.digest = t.rows+1, t.digest+(x^x>>29)
}

// A window is a query with its right answer.
type window struct {
	lo, hi point
	want   tally
}

func (w window) contains(p point) bool {
	return w.lo[0] <= p[0] && p[0] <= w.hi[0] && w.lo[1] <= p[1] && p[1] <= w.hi[1]
}

func (w window) check(got tally) error {
	if got != w.want {
		return fmt.Errorf("the window from %v to %v gave %d rows that are not the %d in it", w.lo, w.hi, got.rows, w.want.rows)
	}
	return nil
}

func newWindow(points []point, lo, hi point) window {
	w := window{lo: lo, hi: hi}
	for id, p := range points {
		if w.contains(p) {
			w.want.add(int64(id))
		}
	}
	return w
}

// A shape is a window's part of the data's bounding box, and its width over its height.
type shape struct{ area, aspect float64 }

// defaultShape is the paper's default window.
var defaultShape = shape{area: 0.0025 / 100, aspect: 0.25}

// windows returns n windows, each centred on one of the points.
func (s shape) windows(points []point, n int) []window {
	lo, hi := points[0], points[0]
	for _, p := range points {
		lo, hi = point{min(lo[0], p[0]), min(lo[1], p[1])}, point{max(hi[0], p[0]), max(hi[1], p[1])}
	}
	dx, dy := (hi[0]-lo[0])*math.Sqrt(s.area*s.aspect)/2, (hi[1]-lo[1])*math.Sqrt(s.area/s.aspect)/2
	windows, rng := make([]window, n), seeded(2)
	for i := range windows {
		c := points[rng.IntN(len(points))]
		windows[i] = newWindow(points, point{c[0] - dx, c[1] - dy}, point{c[0] + dx, c[1] + dy})
	}
	return windows
}

func medianRows(windows []window) int {
	return medianOf(windows, func(w window) int { return w.want.rows })
}

// affordable keeps fewer windows if their results are large.
func affordable(windows []window) []window {
	switch rows := medianRows(windows); {
	case rows > 20_000:
		return windows[:1]
	case rows > 200:
		return windows[:min(5, len(windows))]
	}
	return windows
}
