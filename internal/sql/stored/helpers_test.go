package stored

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var ctx = context.Background()

func newKeys() (*slrq.Keys, []byte) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		panic(err)
	}
	return keys, dapKey
}

var shortKeys = sync.OnceValues(newKeys)

func clouds(t testing.TB) slrq.Config {
	keys, dapKey := shortKeys()
	return testcloud.Start(t, keys, dsp.Config{}, dapKey)
}

func open(t testing.TB, cfg slrq.Config) *Store {
	t.Helper()
	c, err := slrq.NewClient(cfg)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return Open(c)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// bothKinds runs a test on a table of SLS-indexes and on an oblivious table.
func bothKinds(t *testing.T, test func(t *testing.T, oblivious bool)) {
	t.Run("slrq", func(t *testing.T) { test(t, false) })
	t.Run("oblivious", func(t *testing.T) { test(t, true) })
}

// A test's row is a number. Its data spells the number out, and its keys follow from it.
// Key 0 is the number itself. The others repeat, and are sometimes NULL.
func keyOf(n, key int) slrq.Key {
	switch {
	case key == 0:
		return slrq.Int(int64(n))
	case (n+key)%17 == 0:
		return slrq.Key{}
	}
	return slrq.Int(int64(n * (2*key + 1) % (40 + key)))
}

func dataOf(n int) []byte {
	padding := 20
	if n%101 == 7 { // a row in several cells
		padding = 900
	}
	return fmt.Appendf(nil, "%d:%*s", n, padding, "")
}

func numberOf(data []byte) int {
	digits, _, _ := strings.Cut(string(data), ":")
	n, err := strconv.Atoi(digits)
	if err != nil || string(data) != string(dataOf(n)) {
		panic(fmt.Sprintf("%q is not a row's data", data))
	}
	return n
}

func keysOf(_ RowID, data []byte, keys []slrq.Key) error {
	for key := range keys {
		keys[key] = keyOf(numberOf(data), key)
	}
	return nil
}

// rowSet is rows by their numbers.
type rowSet map[int]RowID

func newRows(from, to int) rowSet {
	rows := rowSet{}
	for n := from; n < to; n++ {
		rows[n] = rowset.NewRowID()
	}
	return rows
}

func (rows rowSet) pick(numbers ...int) rowSet {
	picked := rowSet{}
	for _, n := range numbers {
		picked[n] = rows[n]
	}
	return picked
}

func (rows rowSet) apply(inserts, deletes rowSet) {
	maps.Copy(rows, inserts)
	for n := range deletes {
		delete(rows, n)
	}
}

// in is the oracle: it tests every row.
func (rows rowSet) in(boxes ...slrq.Box) rowSet {
	found := rowSet{}
	for n, id := range rows {
		for _, box := range boxes {
			if box.Contains(rowOf(n, id, len(box)).Keys) {
				found[n] = id
			}
		}
	}
	return found
}

func rowOf(n int, id RowID, keys int) Row {
	r := Row{ID: id, Keys: make([]slrq.Key, keys), Data: dataOf(n)}
	for key := range keys {
		r.Keys[key] = keyOf(n, key)
	}
	return r
}

func (rows rowSet) source(keys int) RowSource {
	return RowSource{Open: func() func() (Row, bool, error) {
		left := slices.Sorted(maps.Keys(rows))
		return func() (Row, bool, error) {
			if len(left) == 0 {
				return Row{}, false, nil
			}
			n := left[0]
			left = left[1:]
			return rowOf(n, rows[n], keys), true, nil
		}
	}}
}

func index(name string, columns ...int) slrq.Index { return slrq.Index{Name: name, Columns: columns} }

var primary = slrq.Index{Name: "primary", Columns: []int{0}, Unique: true}

// specOf has small leaves, so that a few hundred rows make a tree.
func specOf(oblivious bool, keys int, indexes ...slrq.Index) *slrq.TableSpec {
	return &slrq.TableSpec{Name: "t", RangeColumns: keys, BucketSize: 4, LeafSize: 16, Indexes: append([]slrq.Index{}, indexes...), Oblivious: oblivious}
}

// commit commits one change, and returns its table as the commit left it.
func commit(t testing.TB, s *Store, ch Change) *Table {
	t.Helper()
	snap, err := s.Commit(ctx, []Change{ch})
	must(t, err)
	t.Cleanup(snap.Release)
	table, err := snap.Table(ctx, ch.ID)
	must(t, err)
	return table
}

func tryCommit(s *Store, changes ...Change) error {
	snap, err := s.Commit(ctx, changes)
	if snap != nil {
		snap.Release()
	}
	return err
}

func create(t testing.TB, s *Store, spec *slrq.TableSpec, rows rowSet) *Table {
	t.Helper()
	return commit(t, s, Change{ID: NewTableID(), Spec: spec, Inserts: rows.source(spec.RangeColumns)})
}

func write(base *Table, inserts, deletes rowSet) Change {
	return Change{ID: base.ID, Base: base, Inserts: inserts.source(base.Keys), Deletes: deletes.source(base.Keys)}
}

func reindex(base *Table, keys int, indexes ...slrq.Index) Change {
	return Change{ID: base.ID, Base: base, Spec: specOf(base.Oblivious, keys, indexes...), KeysOf: keysOf}
}

func newest(t testing.TB, s *Store, id string) *Table {
	t.Helper()
	snap, err := s.Snapshot(ctx)
	must(t, err)
	t.Cleanup(snap.Release)
	table, err := snap.Table(ctx, id)
	must(t, err)
	return table
}

// drain returns a read's rows, none of which may come twice.
func drain(t testing.TB, rows *Rows) rowSet {
	t.Helper()
	got := rowSet{}
	for rows.Next() {
		n := numberOf(rows.Data())
		if _, twice := got[n]; twice {
			t.Fatalf("row %d came twice", n)
		}
		got[n] = rows.ID()
	}
	must(t, rows.Err())
	return got
}

func read(t testing.TB, table *Table, strategy slrq.Strategy, boxes ...slrq.Box) rowSet {
	t.Helper()
	rows, err := table.Read(ctx, slrq.Search{Boxes: boxes, Strategy: strategy})
	must(t, err)
	return drain(t, rows)
}

func boxOn(keys, key int, r slrq.Range) slrq.Box {
	box := make(slrq.Box, keys)
	box[key] = r
	return box
}

func sameRows(t testing.TB, got, want rowSet) {
	t.Helper()
	if !maps.Equal(got, want) {
		t.Fatalf("got %d rows, which are not the %d wanted", len(got), len(want))
	}
}

// check verifies a table's newest version, and reads it whole and by each index.
func check(t testing.TB, s *Store, id string, want rowSet) {
	t.Helper()
	table := newest(t, s, id)
	must(t, s.client.Verify(ctx, table.Name))
	if table.Rows != int64(len(want)) {
		t.Fatalf("the table counts %d rows, not %d", table.Rows, len(want))
	}
	sameRows(t, read(t, table, slrq.Auto, make(slrq.Box, table.Keys)), want)
	for _, x := range table.Indexes {
		box := boxOn(table.Keys, x.Columns[0], slrq.Between(slrq.Int(5), slrq.Int(20)))
		sameRows(t, read(t, table, slrq.ByFetch, box), want.in(box))
	}
}
