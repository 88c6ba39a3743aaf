package table_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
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

func changes(inserts, deletes []table.Row) table.Changes {
	return table.Changes{Inserts: rowset.Of(inserts...), Deletes: rowset.Of(deletes...)}
}

func verify(t *testing.T, s table.Source, stored *table.Table) error {
	key, _ := tabletest.Keys()
	opened, err := table.Open(t.Context(), s, seal.Keyring{key}, stored.Entry(""), nil)
	if err != nil {
		return err
	}
	return opened.Verify(t.Context(), s, func(int64) {})
}

func update(t *testing.T, s tabletest.Store, v *table.Table, inserts, deletes []table.Row) (*table.Table, *table.Delta) {
	t.Helper()
	next, delta := s.Commit(t, v, func(w *table.Writer) (*table.Version, error) {
		return w.Update(t.Context(), v.Trees[0], changes(inserts, deletes), nil)
	})
	if err := verify(t, s, next); err != nil {
		t.Fatal(err)
	}
	return next, delta
}

func ids(rows []table.Row) map[table.RowID]bool {
	set := map[table.RowID]bool{}
	for _, r := range rows {
		set[r.ID] = true
	}
	return set
}

func storedIDs(t *testing.T, s tabletest.Store, stored *table.Table) map[table.RowID]bool {
	t.Helper()
	v := stored.Trees[0]
	var rows []table.Row
	reader := v.NewReader()
	for bucket := range v.Root.Buckets {
		leaf, at := v.Root.Locate(bucket)
		payloads, err := s.Get(t.Context(), []layout.Ref{leaf.Bucket(at)})
		if err == nil {
			err = v.Unseal(bucket, payloads[0][v.IndexSize():])
		}
		if err == nil {
			rows, err = reader.Rows(rows, payloads[0][v.IndexSize():])
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return ids(rows)
}

// What the DSP sees of a write: one leaf, the manifest and the head replaced, with the same
// sizes for an insert and a delete, and no byte of the old leaf kept.
func TestAWriteReplacesOnlyItsLeafWhole(t *testing.T) {
	rows := rowsFrom(0, 1000)
	s, v := tabletest.BuildTable(t, small, rows)
	old := map[string]bool{}
	for _, data := range s {
		old[string(data[1:17])], old[string(data[len(data)-16:])] = true, true
	}
	var shapes []string
	for _, write := range [][2][]table.Row{{rowsFrom(500, 1), nil}, {nil, rows[500:501]}} {
		_, delta := update(t, s, v, write[0], write[1])
		if len(delta.Retire) != 3 {
			t.Errorf("%d objects were retired", len(delta.Retire))
		}
		var sizes []int
		for i, p := range delta.Put {
			sizes = append(sizes, len(p.Data))
			if i < len(delta.Put)-2 && (old[string(p.Data[1:17])] || old[string(p.Data[len(p.Data)-16:])]) {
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
			rows[i] = table.Row{ID: rowset.NewRowID(), Body: rowset.AppendKey(nil, key(i))}
		}
		s, v := tabletest.BuildTable(t, small, rows)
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
	s, v := tabletest.BuildTable(t, small, rows)
	height := v.Trees[0].Root.Height
	for i := range 30 {
		if v.Drifted() != (i*20 > 300) {
			t.Fatalf("after %d inserts, Drifted() = %v", i*20, v.Drifted())
		}
		rows = append(rows, rowsFrom(len(rows), 20)...)
		v, _ = update(t, s, v, rows[len(rows)-20:], nil)
	}
	for _, l := range v.Trees[0].Root.AllLeaves() {
		if l.Points > 2*small.LeafSize || v.Trees[0].Root.Height > height+1 {
			t.Fatalf("a leaf has %d points, in a tree of height %d that was %d", l.Points, v.Trees[0].Root.Height, height)
		}
	}
	v, _ = update(t, s, v, nil, rows[1:])
	if leaves := len(v.Trees[0].Root.AllLeaves()); v.Trees[0].Root.Buckets != leaves*index.Block || !maps.Equal(storedIDs(t, s, v), ids(rows[:1])) {
		t.Errorf("%d buckets are left in %d leaves", v.Trees[0].Root.Buckets, leaves)
	}
	if _, err := table.NewWriter(s, tabletest.Pool).Update(t.Context(), v.Trees[0], changes(nil, rows[:2]), nil); !errors.Is(err, table.ErrRowGone) {
		t.Errorf("deleting a row twice: %v", err)
	}
}

func TestARetriedUpdateRedoesOnlyTheLeavesThatChanged(t *testing.T) {
	rows := rowsFrom(0, 1000)
	s, first := tabletest.BuildTable(t, small, rows)
	inserts := append(rowsFrom(2000, 70), tabletest.Row(100), tabletest.Row(300), tabletest.Row(500)) // the seventy split a leaf
	other := []table.Row{tabletest.Row(300)}
	second, _ := update(t, s, first, other, nil)
	memo := table.Memo{}
	var lost *table.Version
	v, _ := s.Commit(t, second, func(w *table.Writer) (_ *table.Version, err error) {
		if lost, err = w.Update(t.Context(), first.Trees[0], changes(inserts, rows[:1]), memo); err != nil {
			return nil, err
		}
		return w.Update(t.Context(), second.Trees[0], changes(inserts, rows[:1]), memo)
	})
	if err := verify(t, s, v); err != nil || !maps.Equal(storedIDs(t, s, v), ids(slices.Concat(rows[1:], inserts, other))) {
		t.Errorf("the rows differ: %v", err)
	}
	for key, want := range map[int]bool{0: true, 100: true, 300: false, 500: true} {
		before, _ := lost.Root.Route(v.Trees[0].Point(tabletest.Row(key)))
		if after, _ := v.Trees[0].Root.Route(v.Trees[0].Point(tabletest.Row(key))); (before == after) != want {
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
	s, v := tabletest.BuildTable(t, small, rows)
	var asked [2][]layout.Ref
	for i, move := range [][2]int{{10, 290}, {290, 10}} {
		dsp := &spy{Store: s}
		if _, err := table.NewWriter(dsp, tabletest.Pool).Update(t.Context(), v.Trees[0], changes(rowsFrom(move[1], 1), rows[move[0]:][:1]), nil); err != nil {
			t.Fatal(err)
		}
		asked[i] = dsp.asked
	}
	if len(asked[0]) == 0 || !slices.Equal(asked[0], asked[1]) {
		t.Error("the two moves fetch differently")
	}
}

func TestEveryStoredPartIsVerified(t *testing.T) {
	s, v := tabletest.BuildTable(t, small, rowsFrom(0, 40))
	for ref, data := range s {
		for _, at := range []int{1, len(data) / 2, len(data) - 1} {
			data[at] ^= 1
			if err := verify(t, s, v); !errors.Is(err, layout.ErrCorrupt) && !errors.Is(err, seal.ErrWrongKey) {
				t.Errorf("byte %d of %d in part %d was changed: %v", at, len(data), ref.Part, err)
			}
			data[at] ^= 1
		}
	}
}

// deep makes a tree of two levels of pages out of few rows.
var deep = index.Params{Dims: 1, BucketSize: 2, LeafSize: 2}

func TestAWriteToALargeTreeMovesOnlyThePagesOnItsPath(t *testing.T) {
	s, first := tabletest.BuildTable(t, deep, rowsFrom(0, 2000))
	pages := layout.Pages{}.Add(first.Trees[0].Root)
	second, delta := update(t, s, first, rowsFrom(700, 1), nil)
	if len(pages) < 4 || len(delta.Retire) != 4 {
		t.Fatalf("of a tree of %d pages, %d objects were retired, not a leaf, a page, the manifest and the head", len(pages), len(delta.Retire))
	}
	key, _ := tabletest.Keys()
	dsp := &spy{Store: s}
	opened, err := table.Open(t.Context(), dsp, seal.Keyring{key}, second.Entry(""), first)
	if err != nil || len(dsp.asked) != 3 || !slices.Equal(opened.Trees[0].Root.AllLeaves(), second.Trees[0].Root.AllLeaves()) {
		t.Errorf("the next version took %d parts to read: %v", len(dsp.asked), err)
	}
	for id := range (layout.Pages{}).Add(second.Trees[0].Root) {
		data := s[layout.Ref{ID: id}]
		for _, at := range []int{1, len(data) - 20} {
			data[at] ^= 1
			if _, err := table.Open(t.Context(), s, seal.Keyring{key}, second.Entry(""), nil); !errors.Is(err, layout.ErrCorrupt) {
				t.Errorf("a page was changed: %v", err)
			}
			data[at] ^= 1
		}
	}
}

// With little memory, builds and updates deal their rows out through spills.
func TestLargeWritesInLittleMemory(t *testing.T) {
	defer func(roomy *spill.Pool) { tabletest.Pool = roomy }(tabletest.Pool)
	rng, p := rand.New(rand.NewPCG(1, 2)), index.Params{Dims: 2, BucketSize: 16, LeafSize: 32}
	draw := func(n int, key func() int) (rows []table.Row) {
		for range n {
			rows = append(rows, tabletest.Row(key(), key()))
		}
		return rows
	}
	scattered := func() int { return rng.IntN(1e6) }
	rows := slices.Concat(draw(9000, scattered), draw(2000, func() int { return 7 }))
	_, whole := tabletest.Build(t, p, rows)
	tabletest.Pool = spill.NewPool(t.TempDir(), 0)
	s, v := tabletest.BuildTable(t, p, rows)
	if root := v.Trees[0].Root; root.Height > whole.Root.Height+1 || root.Buckets > whole.Root.Buckets*11/10 {
		t.Errorf("height %d and %d buckets, against %d and %d in memory", root.Height, root.Buckets, whole.Root.Height, whole.Root.Buckets)
	}
	for _, inserts := range [][]table.Row{draw(1500, scattered), draw(3000, func() int { return 2e6 + scattered() })} {
		rng.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
		if err := v.Trees[0].Holds(t.Context(), s, tabletest.Pool, rowset.Of(rows...)); err != nil {
			t.Fatal(err)
		}
		next, delta := update(t, s, v, inserts, rows[:1000])
		if err := next.Trees[0].Holds(t.Context(), s, tabletest.Pool, rowset.Of(rows[999:]...)); !errors.Is(err, table.ErrRowGone) {
			t.Fatalf("a deleted row is held: %v", err)
		}
		v, rows = next, append(rows[1000:], inserts...)
		// Exactly what the version needs is left.
		var total int64
		for ref, data := range s {
			if slices.Contains(delta.Retire, ref.ID) {
				delete(s, ref)
			} else {
				total += int64(len(data))
			}
		}
		if size, _ := v.Size(); size != total || verify(t, s, v) != nil || !maps.Equal(storedIDs(t, s, v), ids(rows)) {
			t.Fatalf("the store has %d bytes for a version of %d, or the rows differ", total, size)
		}
	}
}

func TestAGrowingKeyKeepsTheTreeLevel(t *testing.T) {
	p := index.Params{Dims: 1, BucketSize: 4, LeafSize: 4}
	for name, place := range map[string]func(i int) int{
		"rising":  func(i int) int { return 1e6 + 800*3000 + i*100 },
		"falling": func(i int) int { return 1e6 - i*100 },
		"inside":  func(i int) int { return 2e6 + i*2 },
	} {
		var rows []table.Row
		for i := range 800 {
			rows = append(rows, tabletest.Row(1e6+i*3000))
		}
		s, v := tabletest.BuildTable(t, p, rows)
		built := v.Trees[0].Root.Height
		for _, n := range append(slices.Repeat([]int{24}, 50), 800) {
			var inserts []table.Row
			for i := range n {
				inserts = append(inserts, tabletest.Row(place(len(rows)+i)))
			}
			rows = append(rows, inserts...)
			v, _ = s.Commit(t, v, func(w *table.Writer) (*table.Version, error) {
				return w.Update(t.Context(), v.Trees[0], changes(inserts, nil), nil)
			})
		}
		if err := verify(t, s, v); err != nil || v.Trees[0].Root.Height > built+2 || !maps.Equal(storedIDs(t, s, v), ids(rows)) {
			t.Errorf("%s: the height went from %d to %d: %v", name, built, v.Trees[0].Root.Height, err)
		}
	}
}

func TestACommitCannotBringBackARetiredObject(t *testing.T) {
	s, first := tabletest.BuildTable(t, small, rowsFrom(0, 100))
	second, _ := update(t, s, first, rowsFrom(5, 1), nil)
	if _, err := table.NewWriter(s, tabletest.Pool).Delta(table.Diff(second, first)); err == nil {
		t.Error("the old version was let through")
	}
}
