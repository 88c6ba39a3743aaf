package main

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// TestSections keeps the harness working: one section that runs the parties
// apart, and one that runs them together and the baselines beside them.
func TestSections(t *testing.T) {
	var out strings.Builder
	b := &bench{scale: scale{rows: 1000, largeRows: 2000, trades: 3000, queries: 3}, report: report{out: &out}, only: regexp.MustCompile("")}
	chosen, err := choose([]string{"dashboard", "alternatives"})
	if err != nil {
		t.Fatal(err)
	}
	if err := b.run(t.Context(), chosen); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"| `SELECT count(*) FROM trades` |", "| Plain PostgreSQL with a B-tree |"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestBadArguments(t *testing.T) {
	for _, args := range [][]string{{"kernal"}, {"-rows", "5"}, {"-data", t.TempDir(), "sweeps"}} {
		if err := run(t.Context(), args, io.Discard); err == nil {
			t.Errorf("no error for %q", args)
		}
	}
}

func TestWindowCheck(t *testing.T) {
	w := newWindow([]point{{0, 0}, {1, 1}, {2, 1}, {3, 1}}, point{1, 0}, point{2, 1})
	for _, ids := range [][]int64{{2, 1}, {1}, {0, 3}, {1, 1}, {1, 2, 3}} {
		var got tally
		for _, id := range ids {
			got.add(id)
		}
		if accepted := w.check(got) == nil; accepted != slices.Equal(ids, []int64{2, 1}) {
			t.Errorf("rows %v: accepted = %v", ids, accepted)
		}
	}
}

func TestReadDataset(t *testing.T) {
	path := filepath.Join(t.TempDir(), "points.csv")
	if err := os.WriteFile(path, []byte("name,b,a\nx,1.5,-2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if d, err := readDataset("", path, "a", "b"); err != nil || !slices.Equal(d.points, []point{{-2, 1.5}}) {
		t.Errorf("got %v, %v", d.points, err)
	}
	for _, column := range []string{"name", "c"} {
		if _, err := readDataset("", path, "a", column); err == nil {
			t.Errorf("read the column %s", column)
		}
	}
}

func TestFormats(t *testing.T) {
	for got, want := range map[string]string{
		number(1234567): "1,234,567", number(999.6): "1,000", number(0.0025): "0.0025", size(999_700): "1 MB",
		duration(12345 * time.Microsecond): "12.3 ms", multipleOfT(0.04): "T/25", multipleOfT(1.5): "1.5 T",
		number(median([]int{9, 1, 5})): "5", number(quantile([]int{4, 3, 2, 1}, 0.95)): "4",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
