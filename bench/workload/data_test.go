package workload

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestWindowCheck(t *testing.T) {
	w := NewWindow([]Point{{0, 0}, {1, 1}, {2, 1}, {3, 1}}, Point{1, 0}, Point{2, 1})
	for _, ids := range [][]int64{{2, 1}, {1}, {0, 3}, {1, 1}, {1, 2, 3}} {
		var got Tally
		for _, id := range ids {
			got.Add(id)
		}
		if accepted := w.Check(got) == nil; accepted != slices.Equal(ids, []int64{2, 1}) {
			t.Errorf("rows %v: accepted = %v", ids, accepted)
		}
	}
}

func TestReadDataset(t *testing.T) {
	path := filepath.Join(t.TempDir(), "points.csv")
	if err := os.WriteFile(path, []byte("name,b,a\nx,1.5,-2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if d, err := ReadDataset("", path, "a", "b"); err != nil || !slices.Equal(d.Points, []Point{{-2, 1.5}}) {
		t.Errorf("got %v, %v", d.Points, err)
	}
	for _, column := range []string{"name", "c"} {
		if _, err := ReadDataset("", path, "a", column); err == nil {
			t.Errorf("read the column %s", column)
		}
	}
}
