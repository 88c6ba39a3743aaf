package slrq_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/slrq"
)

func keyed(name string, keys int, indexes ...slrq.Index) slrq.TableSpec {
	return slrq.TableSpec{Name: name, RangeColumns: keys, BucketSize: 4, LeafSize: 16, Indexes: append([]slrq.Index{}, indexes...)}
}

var primaryKey = slrq.Index{Name: "pk", Columns: []int{0}, Unique: true}

func wantDuplicate(t testing.TB, err error, index string, key slrq.Key) {
	t.Helper()
	wantError(t, err, slrq.ErrDuplicate)
	if d, ok := errors.AsType[*slrq.DuplicateError](err); !ok || d.Index != index || !slices.Contains(d.Row.Keys, key) {
		t.Fatalf("got %#v, want a duplicate in %s", d, index)
	}
}

func TestEveryIndexHasEveryWrite(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	c, rng := connect(t, cfg), rand.New(rand.NewPCG(1, 1))
	spec := keyed("t", slrq.MaxKeys, slrq.Index{Name: "wide", Columns: []int{63, 62, 61, 60, 59, 58, 57}})
	for i := range slrq.MaxIndexes - 1 {
		spec.Indexes = append(spec.Indexes, slrq.Index{Name: fmt.Sprint(i), Columns: []int{i * 8}})
	}
	spec.Oblivious = overOblivious(t)
	draw := func(n int) (rows []slrq.Row) {
		for range n {
			keys := make([]int64, slrq.MaxKeys)
			for i := range keys {
				keys[i] = rng.Int64N(100)
			}
			rows = append(rows, row("data", keys...))
		}
		return rows
	}
	create(t, c, spec, draw(100))
	var rows []slrq.Row
	update(t, c, func(tx *slrq.Tx) error {
		stored := scan(t, tx, "t")
		rows = append(draw(5), stored[5:]...)
		return errors.Join(tx.Delete(ctx, "t", stored[:5]...), tx.Insert(ctx, "t", rows[:5]...))
	})
	fresh := connect(t, cfg)
	must(t, fresh.Verify(ctx, "t"))
	tx := begin(t, fresh)
	info, err := tx.Table(ctx, "t")
	if err != nil || fmt.Sprint(info.TableSpec) != fmt.Sprint(spec) || len(info.BytesByIndex) != 8 || slices.Min(info.BytesByIndex) < info.Bytes/16 {
		t.Fatalf("%+v, %v", info, err)
	}
	for _, x := range spec.Indexes {
		box := make(slrq.Box, slrq.MaxKeys)
		box[x.Columns[0]] = between(10, 30)
		got, stats := query(t, tx, "t", box)
		want := x.Name
		if overOblivious(t) { // it is too small for a size class, and a scan reads the first index
			want = spec.Indexes[0].Name
		}
		if sameRows(t, got, filter(rows, box)); stats.Index != want {
			t.Errorf("index %q was read for %q", stats.Index, x.Name)
		}
	}
	spec.Name, spec.Indexes = "u", append(spec.Indexes, primaryKey)
	wantError(t, tx.CreateTable(ctx, spec), slrq.ErrLimit)
}

func TestTablesWithoutAnIndex(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	for keys, rows := range [][]slrq.Row{append(slices.Repeat([]slrq.Row{row("")}, 90), row("data")), series(100)} {
		name := fmt.Sprint(keys)
		create(t, c, keyed(name, keys), rows)
		update(t, c, func(tx *slrq.Tx) error {
			gone := scan(t, tx, name)[7]
			byRef, err := slrq.RowAt(gone.AppendRef(nil))
			return errors.Join(err, tx.Delete(ctx, name, byRef), tx.Insert(ctx, name, gone))
		})
		must(t, c.Verify(ctx, name))
		sameRows(t, scan(t, begin(t, c), name), rows)
	}
}

func TestUniqueKeys(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	// All these keys have one code, so only the tie-breaker spreads them over leaves.
	long := func(i int) slrq.Key { return slrq.Text(fmt.Sprint(strings.Repeat("x", 80), i)) }
	at := func(i int, also slrq.Key) slrq.Row { return slrq.Row{Keys: []slrq.Key{long(i), also}} }
	one, null := slrq.Int(1), slrq.Key{}
	var rows []slrq.Row
	for i := range 200 {
		rows = append(rows, at(i, one), at(0, null))
	}
	spec := keyed("t", 2, slrq.Index{Columns: []int{1}}, slrq.Index{Name: "key", Columns: []int{0}, Also: []int{1}, Unique: true})
	create(t, c, spec, rows)

	// Against stored rows: in an update, in a rebuild and in a build.
	for i := 0; i < 200; i += 20 {
		tx := begin(t, c)
		must(t, tx.Insert(ctx, "t", at(i, one)))
		wantDuplicate(t, tx.CheckUnique(ctx, "t"), "key", long(i))
		wantDuplicate(t, tx.Commit(ctx), "key", long(i))
	}
	tx := begin(t, c)
	must(t, tx.Insert(ctx, "t", append(slices.Repeat([]slrq.Row{at(0, null)}, 200), at(9, one))...))
	wantDuplicate(t, tx.Commit(ctx), "key", long(9))
	tx = begin(t, c)
	must(t, errors.Join(tx.Truncate(ctx, "t"), tx.Insert(ctx, "t", rows...), tx.CheckUnique(ctx, "t"), tx.Insert(ctx, "t", at(3, one))))
	err := tx.Commit(ctx)
	if wantDuplicate(t, err, "key", long(3)); strings.Contains(err.Error(), "xxx") {
		t.Errorf("the error quotes a key: %v", err)
	}

	// Against own writes, deletes and savepoints.
	update(t, c, func(tx *slrq.Tx) error {
		insert := func(rows ...slrq.Row) error {
			return errors.Join(tx.Insert(ctx, "t", rows...), tx.CheckUnique(ctx, "t"))
		}
		remove := func(i int) {
			got, _ := query(t, tx, "t", slrq.Box{slrq.Equal(long(i)), slrq.Equal(one)})
			must(t, tx.Delete(ctx, "t", got...))
		}
		before := tx.Savepoint()
		wantDuplicate(t, insert(at(500, one), at(500, one)), "key", long(500))
		must(t, tx.RollbackTo(before))
		must(t, insert(at(500, one), at(5, slrq.Int(2)), at(5, null), at(5, null)))
		after := tx.Savepoint()
		wantDuplicate(t, insert(at(500, one)), "key", long(500))
		must(t, tx.RollbackTo(after))
		remove(500)
		remove(5)
		must(t, insert(at(500, one), at(5, one)))
		must(t, tx.RollbackTo(before))
		remove(6)
		return insert(at(500, one), at(6, one))
	})
	must(t, c.Verify(ctx, "t"))
	sameRows(t, scan(t, begin(t, c), "t"), append(rows, at(500, one)))
}

func TestRacingWritersGetEachKeyOnce(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	clients := []*slrq.Client{connect(t, cfg), connect(t, cfg), connect(t, cfg)}
	create(t, clients[0], keyed("t", 1, primaryKey), series(40))
	var wins [30]atomic.Int32
	var wg sync.WaitGroup
	for w := range 6 {
		wg.Go(func() {
			for i := range wins {
				tx := clients[w%3].Begin()
				switch err := errors.Join(tx.Insert(ctx, "t", series(41 + i)[40+i]), tx.Commit(ctx)); {
				case err == nil:
					wins[i].Add(1)
				case !errors.Is(err, slrq.ErrDuplicate):
					t.Error(err)
				}
			}
		})
	}
	must(t, clients[1].Rebuild(ctx, "t"))
	wg.Wait()
	for i := range wins {
		if n := wins[i].Load(); n != 1 {
			t.Errorf("%d writers got key %d", n, 40+i)
		}
	}
	must(t, clients[0].Verify(ctx, "t"))
	sameRows(t, scan(t, begin(t, clients[0]), "t"), series(70))
}

func TestTwoUpdatesOfOneKeyConflict(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, keyed("t", 1, primaryKey), series(200))
	first, second := begin(t, c), begin(t, c)
	for _, tx := range []*slrq.Tx{first, second} {
		got, _ := query(t, tx, "t", slrq.Box{between(199, 199)})
		must(t, errors.Join(tx.Delete(ctx, "t", got...), tx.Insert(ctx, "t", row("moved", -1))))
	}
	must(t, first.Commit(ctx))
	second.Refresh()
	wantError(t, second.CheckUnique(ctx, "t"), slrq.ErrConflict)
	wantError(t, second.Commit(ctx), slrq.ErrConflict)
}

func TestLocks(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, keyed("t", 1, primaryKey), series(100))
	lock := func(key int64) *slrq.Tx {
		tx := begin(t, c)
		must(t, tx.Insert(ctx, "t", row("own", 1000)))
		got, _ := query(t, tx, "t", slrq.Box{between(key, key)}, slrq.Box{between(1000, 1000)})
		must(t, errors.Join(tx.Lock(ctx, "t", got...), tx.Delete(ctx, "t", got[1])))
		return tx
	}
	lost, kept, lostWriter := lock(7), lock(8), lock(7)
	must(t, lostWriter.Insert(ctx, "t", row("never", 500)))
	update(t, c, func(tx *slrq.Tx) error {
		got, _ := query(t, tx, "t", slrq.Box{between(7, 7)})
		return errors.Join(tx.Delete(ctx, "t", got...), tx.Insert(ctx, "t", got...))
	})
	must(t, c.Rebuild(ctx, "t"))
	wantError(t, lost.Commit(ctx), slrq.ErrConflict)
	wantError(t, lostWriter.Commit(ctx), slrq.ErrConflict)
	must(t, kept.Commit(ctx))
	sameRows(t, scan(t, begin(t, c), "t"), series(100))
}

func TestReshape(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, keyed("t", 1), series(50))
	var widened []slrq.Row
	for i, r := range series(51) {
		widened = append(widened, row(string(r.Data), int64(i), int64(-i)))
	}
	reshape := func(tx *slrq.Tx) error {
		rows, err := tx.Scan(ctx, "t")
		must(t, err)
		defer rows.Close()
		if err := tx.Reshape(ctx, "t", keyed("t", 2, primaryKey)); err != nil {
			return err
		}
		got, _, err := drain(rows, nil)
		return errors.Join(err, tx.Insert(ctx, "t", widened[:len(got)]...))
	}
	late, updater := begin(t, c), begin(t, c)
	must(t, reshape(late))
	gone := scan(t, updater, "t")[0]
	must(t, updater.Delete(ctx, "t", gone))
	update(t, c, func(tx *slrq.Tx) error {
		return errors.Join(tx.Delete(ctx, "t", gone), tx.Insert(ctx, "t", gone, series(51)[50]))
	})
	wantError(t, late.Commit(ctx), slrq.ErrConflict)
	updater.Refresh()
	wantError(t, reshape(updater), slrq.ErrConflict)

	tx, writer := begin(t, c), begin(t, c)
	before, err := tx.Table(ctx, "t")
	must(t, errors.Join(err, writer.Insert(ctx, "t", row("one key", 1)), reshape(tx), c.Rebuild(ctx, "t"), tx.Commit(ctx)))
	writer.Refresh()
	wantError(t, writer.Insert(ctx, "t", row("one key", 2)), slrq.ErrConflict)
	wantError(t, writer.Commit(ctx), slrq.ErrConflict)
	tx = begin(t, c)
	if after, err := tx.Table(ctx, "t"); err != nil || after.ID != before.ID {
		t.Errorf("%+v, %v", after, err)
	}
	sameRows(t, scan(t, tx, "t"), widened)
}

func TestCounters(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	c := connect(t, cfg)
	create(t, c, keyed("t", 1), series(5))
	create(t, c, keyed("dropped", 1), nil)
	high, low, reader := begin(t, c), begin(t, c), begin(t, c)
	must(t, errors.Join(high.Raise(ctx, "t", "id", 90), high.Raise(ctx, "t", "id", 80), high.Raise(ctx, "dropped", "id", 1)))
	must(t, errors.Join(low.Raise(ctx, "t", "id", 70), low.Raise(ctx, "t", "other", -5)))
	reader.Serializable()
	scan(t, reader, "t")
	must(t, errors.Join(reader.Reshape(ctx, "t", keyed("u", 0)), reader.DropTable(ctx, "dropped")))
	must(t, errors.Join(low.Commit(ctx), reader.Commit(ctx), high.Commit(ctx), c.Rebuild(ctx, "u")))
	update(t, c, func(tx *slrq.Tx) error { return errors.Join(tx.Raise(ctx, "u", "id", 10), tx.Truncate(ctx, "u")) })
	if info, err := begin(t, connect(t, cfg)).Table(ctx, "u"); err != nil || fmt.Sprint(info.Counters) != "map[id:90 other:-5]" {
		t.Errorf("%v, %v", info.Counters, err)
	}
}

func TestAViewIsFrozen(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, keyed("t", 1), series(5))
	create(t, c, keyed("read", 1), nil)
	tx := begin(t, c)
	tx.Serializable()
	must(t, tx.Insert(ctx, "t", series(6)[5]))
	view, err := tx.View(ctx)
	must(t, err)
	defer view.Rollback()
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			inner, err := view.View(ctx)
			if err != nil {
				t.Error(err)
				return
			}
			defer inner.Rollback()
			if got, _, err := drain(inner.Scan(ctx, "t")); err != nil || len(got) != 6 {
				t.Errorf("%d rows: %v", len(got), err)
			}
		})
	}
	must(t, errors.Join(tx.Delete(ctx, "t", scan(t, tx, "t")...), tx.Insert(ctx, "t", series(3)...)))
	wg.Wait()
	wantError(t, view.Insert(ctx, "t", row("no", 1)), slrq.ErrInvalid)
	update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "read", row("later", 1)) })
	view.Refresh()
	sameRows(t, scan(t, view, "read"), nil)
	wantError(t, tx.Commit(ctx), slrq.ErrConflict)
	sameRows(t, scan(t, view, "t"), series(6))
}

func FuzzRowAt(f *testing.F) {
	f.Add(slrq.Row{Keys: []slrq.Key{slrq.Int(1), {}, slrq.Text("")}}.AppendRef(nil))
	f.Fuzz(func(t *testing.T, ref []byte) {
		r, err := slrq.RowAt(ref)
		if err != nil {
			wantError(t, err, slrq.ErrInvalid)
		} else if again, err := slrq.RowAt(r.AppendRef(nil)); err != nil || !slices.Equal(again.Keys, r.Keys) {
			t.Error("a reference does not read back as it was written")
		}
	})
}
