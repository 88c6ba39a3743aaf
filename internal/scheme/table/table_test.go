package table_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/testkit/tabletest"
)

var small = index.Params{Dims: 1, BucketSize: 4, LeafSize: 32}

func rowsFrom(first, n int) []table.Row {
	rows := make([]table.Row, n)
	for i := range rows {
		rows[i] = tabletest.Row(first + i)
	}
	return rows
}

func update(t *testing.T, s tabletest.Store, v *table.Version, inserts, deletes []table.Row) (*table.Version, table.Delta) {
	t.Helper()
	next, delta := s.Commit(t, v, func(w *table.Writer) (*table.Version, error) {
		return w.Update(t.Context(), v, inserts, deletes, table.Memo{})
	})
	if err := next.Verify(t.Context(), s); err != nil {
		t.Fatal(err)
	}
	return next, delta
}

func storedIDs(t *testing.T, s tabletest.Store, v *table.Version) map[table.RowID]bool {
	t.Helper()
	var rows []table.Row
	reader := v.NewReader()
	for bucket := range v.Root.Buckets {
		leaf, at := v.Root.Locate(bucket)
		payloads, err := s.Get(t.Context(), []layout.Ref{leaf.Bucket(at)})
		if err == nil {
			rows, err = reader.Bucket(rows, bucket, payloads[0][v.IndexSize():])
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return table.IDs(rows)
}

// What the DSP sees of a write: one leaf and the manifest replaced, with the same
// sizes for an insert and a delete, and no byte of the old leaf kept.
func TestAWriteReplacesOnlyItsLeafWhole(t *testing.T) {
	rows := rowsFrom(0, 1000)
	s, v := tabletest.Build(t, small, rows)
	old := map[string]bool{}
	for _, data := range s {
		old[string(data[1:17])], old[string(data[len(data)-16:])] = true, true
	}
	var shapes []string
	for _, write := range [][2][]table.Row{{rowsFrom(500, 1), nil}, {nil, rows[500:501]}} {
		_, delta := update(t, s, v, write[0], write[1])
		if len(delta.Retire) != 2 {
			t.Errorf("%d objects were retired", len(delta.Retire))
		}
		var sizes []int
		for i, p := range delta.Put {
			sizes = append(sizes, len(p.Data))
			if i < len(delta.Put)-1 && (old[string(p.Data[1:17])] || old[string(p.Data[len(p.Data)-16:])]) {
				t.Error("a part of the leaf was not encrypted anew")
			}
		}
		shapes = append(shapes, fmt.Sprint(sizes))
	}
	if shapes[0] != shapes[1] {
		t.Errorf("an insert writes %s, and a delete %s", shapes[0], shapes[1])
	}
}

func TestStoredSizesSayNothingOfTheValues(t *testing.T) {
	var shapes []string
	for _, key := range []func(int) string{
		func(int) string { return "x" },
		func(i int) string { return fmt.Sprint(i * i) },
		func(i int) string { return fmt.Sprintf("secret value %09d", i) },
	} {
		rows := make([]table.Row, 500+len(shapes))
		for i := range rows {
			rows[i] = table.Row{ID: table.NewRowID(), Body: table.AppendKey(nil, key(i))}
		}
		s, v := tabletest.Build(t, small, rows)
		var sizes []int
		var total int64
		for _, data := range s {
			sizes, total = append(sizes, len(data)), total+int64(len(data))
			if strings.Contains(string(data), "secret") {
				t.Fatal("a value is stored in the clear")
			}
		}
		if reported, _ := v.Size(); reported != total {
			t.Errorf("Size() = %d, and the store has %d bytes", reported, total)
		}
		slices.Sort(sizes)
		shapes = append(shapes, fmt.Sprint(sizes))
	}
	if len(slices.Compact(shapes)) != 1 {
		t.Errorf("the parts' sizes differ:\n%s", strings.Join(shapes, "\n"))
	}
}

func TestLeavesSplitEmptyAndDrift(t *testing.T) {
	rows := rowsFrom(0, 600)
	s, v := tabletest.Build(t, small, rows)
	height := v.Root.Height
	for i := range 30 {
		if v.Drifted() != (i*20 > 300) {
			t.Fatalf("after %d inserts, Drifted() = %v", i*20, v.Drifted())
		}
		rows = append(rows, rowsFrom(len(rows), 20)...)
		v, _ = update(t, s, v, rows[len(rows)-20:], nil)
	}
	for _, l := range v.Root.AllLeaves() {
		if l.Points > 2*small.LeafSize || v.Root.Height > height+1 {
			t.Fatalf("a leaf has %d points, in a tree of height %d that was %d", l.Points, v.Root.Height, height)
		}
	}
	v, _ = update(t, s, v, nil, rows[1:])
	if leaves := len(v.Root.AllLeaves()); v.Root.Buckets != leaves*index.Block || !maps.Equal(storedIDs(t, s, v), table.IDs(rows[:1])) {
		t.Errorf("%d buckets are left in %d leaves", v.Root.Buckets, leaves)
	}
	if _, err := table.NewWriter(s).Update(t.Context(), v, nil, rows[:2], table.Memo{}); !errors.Is(err, table.ErrRowGone) {
		t.Errorf("deleting a row twice: %v", err)
	}
}

func TestARebuildCatchesUpWithWrites(t *testing.T) {
	rows, added := rowsFrom(0, 300), rowsFrom(1000, 80)
	s, first := tabletest.Build(t, small, rows)
	second, _ := update(t, s, first, added, rows[:10])
	key, _ := tabletest.Keys()
	catchUp := func(w *table.Writer, deletes []table.Row) (*table.Version, error) {
		draft, err := w.Rebuild(t.Context(), key, first, nil, deletes)
		if err != nil {
			t.Fatal(err)
		}
		return w.CatchUp(t.Context(), draft, first, second)
	}
	v, _ := s.Commit(t, second, func(w *table.Writer) (*table.Version, error) { return catchUp(w, rows[10:20]) })
	if err := v.Verify(t.Context(), s); err != nil || !maps.Equal(storedIDs(t, s, v), table.IDs(slices.Concat(rows[20:], added))) {
		t.Errorf("the rows differ: %v", err)
	}
	if _, err := catchUp(table.NewWriter(s), rows[9:11]); !errors.Is(err, table.ErrRowGone) {
		t.Errorf("deleting a row that was deleted meanwhile: %v", err)
	}
}

func TestARetriedUpdateRedoesOnlyTheLeavesThatChanged(t *testing.T) {
	rows := rowsFrom(0, 1000)
	s, first := tabletest.Build(t, small, rows)
	inserts := append(rowsFrom(2000, 70), tabletest.Row(100), tabletest.Row(300), tabletest.Row(500)) // the seventy split a leaf
	other := []table.Row{tabletest.Row(300)}
	second, _ := update(t, s, first, other, nil)
	memo := table.Memo{}
	var lost *table.Version
	v, _ := s.Commit(t, second, func(w *table.Writer) (_ *table.Version, err error) {
		if lost, err = w.Update(t.Context(), first, inserts, rows[:1], memo); err != nil {
			return nil, err
		}
		return w.Update(t.Context(), second, inserts, rows[:1], memo)
	})
	if err := v.Verify(t.Context(), s); err != nil || !maps.Equal(storedIDs(t, s, v), table.IDs(slices.Concat(rows[1:], inserts, other))) {
		t.Errorf("the rows differ: %v", err)
	}
	for key, want := range map[int]bool{0: true, 100: true, 300: false, 500: true} {
		before, _ := lost.Root.Route(v.Point(tabletest.Row(key)))
		if after, _ := v.Root.Route(v.Point(tabletest.Row(key))); (before == after) != want {
			t.Errorf("the leaf of %d was kept: %v", key, !want)
		}
	}
}

type spy struct {
	tabletest.Store
	asked []layout.Ref
}

func (s *spy) Get(ctx context.Context, refs []layout.Ref) ([][]byte, error) {
	s.asked = append(s.asked, refs...)
	return s.Store.Get(ctx, refs)
}

// An UPDATE must not show whether a value rose or fell.
func TestLeavesAreFetchedInAnOrderThatHidesTheRows(t *testing.T) {
	rows := rowsFrom(0, 300)
	s, v := tabletest.Build(t, small, rows)
	var asked [2][]layout.Ref
	for i, move := range [][2]int{{10, 290}, {290, 10}} {
		dsp := &spy{Store: s}
		if _, err := table.NewWriter(dsp).Update(t.Context(), v, rowsFrom(move[1], 1), rows[move[0]:][:1], table.Memo{}); err != nil {
			t.Fatal(err)
		}
		asked[i] = dsp.asked
	}
	if len(asked[0]) == 0 || !slices.Equal(asked[0], asked[1]) {
		t.Error("the two moves fetch differently")
	}
}

func TestEveryStoredPartIsVerified(t *testing.T) {
	s, v := tabletest.Build(t, small, rowsFrom(0, 40))
	key, _ := tabletest.Keys()
	for ref, data := range s {
		for _, at := range []int{1, len(data) / 2, len(data) - 1} {
			data[at] ^= 1
			opened, err := table.Open(t.Context(), s, table.Keyring{key}, table.Entry{ID: v.Table, Version: v.ID}, nil)
			if err == nil {
				err = opened.Verify(t.Context(), s)
			}
			if !errors.Is(err, layout.ErrCorrupt) && !errors.Is(err, table.ErrWrongKey) {
				t.Errorf("byte %d of %d in part %d was changed: %v", at, len(data), ref.Part, err)
			}
			data[at] ^= 1
		}
	}
}
