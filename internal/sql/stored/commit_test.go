package stored

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/slrq"
)

// Two clients take turns at writes, index changes and rebuilds, and a map keeps the same rows.
func TestRandomHistoriesMatchAModel(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		cfg := clouds(t)
		stores := []*Store{open(t, cfg), open(t, cfg)}
		live := &liveObjects{ids: map[layout.ID]bool{}}
		for _, s := range stores {
			s.owner.DSP = watchedDSP{s.owner.DSP, t, live}
		}
		random := rand.New(rand.NewPCG(1, 2))
		model, next := newRows(0, 300), 300
		id := create(t, stores[0], specOf(oblivious, 0), model).ID
		for step := range 50 {
			s := stores[random.IntN(2)]
			base := newest(t, s, id)
			keys, indexes := base.Keys, slices.Clone(base.Indexes)
			switch random.IntN(6) {
			case 0, 1:
				keys += 1 + random.IntN(2)
				x := index(fmt.Sprint("x", step), random.IntN(keys), random.IntN(keys))
				x.Unique = slices.Contains(x.Columns, 0)
				indexes = slices.Insert(indexes, random.IntN(len(indexes)+1), x)
			case 2, 3:
				if len(indexes) > 0 {
					i := random.IntN(len(indexes))
					indexes = slices.Delete(indexes, i, i+1)
				}
			case 4:
				must(t, s.Rebuild(ctx, id))
			case 5:
				must(t, s.PutStatistics(ctx, id, []byte("statistics"), 100))
			}
			count := []int{0, 1, 5, 120}[random.IntN(4)]
			numbers := slices.Sorted(maps.Keys(model))
			random.Shuffle(len(numbers), func(i, j int) { numbers[i], numbers[j] = numbers[j], numbers[i] })
			inserts, deletes := newRows(next, next+count), model.pick(numbers[:count]...)
			next += count

			ch := reindex(base, keys, indexes...)
			ch.Inserts, ch.Deletes, ch.Locks = inserts.source(keys), deletes.source(keys), model.pick(numbers[count]).source(keys)
			if after := commit(t, s, ch); after.Generation != base.Generation+1 {
				t.Fatalf("generation %d follows %d", after.Generation, base.Generation)
			}
			model.apply(inserts, deletes)
			check(t, stores[random.IntN(2)], id, model)
		}

		last := newest(t, stores[0], id)
		must(t, tryCommit(stores[0], Change{ID: id, Base: last, Drop: true}))
		live.Lock()
		defer live.Unlock()
		if historyBlocks := int(last.snap.Seq())/64 + 1; len(live.ids) > historyBlocks {
			t.Errorf("the dropped table has left %d objects at the DSP", len(live.ids))
		}
	})
}

// liveObjects are those that commits have added to a store, and not retired.
type liveObjects struct {
	sync.Mutex
	ids map[layout.ID]bool
}

type watchedDSP struct {
	owner.DSP
	t    *testing.T
	live *liveObjects
}

func (d watchedDSP) Swap(ctx context.Context, next *owner.Catalog, delta *table.Delta) error {
	d.live.Lock()
	defer d.live.Unlock()
	if err := d.DSP.Swap(ctx, next, delta); err != nil {
		return err
	}
	for _, part := range delta.Put {
		d.live.ids[part.ID] = true
	}
	for _, id := range delta.Adopt {
		d.live.ids[id] = true
	}
	for _, id := range delta.Retire {
		if !d.live.ids[id] {
			d.t.Error("a commit retired an object that was not live")
		}
		delete(d.live.ids, id)
	}
	return nil
}

func TestOtherIndexesAreNotRewritten(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 400)
	before := create(t, s, specOf(false, 2, primary, index("a", 1)), rows)
	added := commit(t, s, reindex(before, 3, index("b", 2), primary, index("a", 1)))
	if added.version.Trees[1].ID != before.version.Trees[0].ID || added.version.Trees[2].ID != before.version.Trees[1].ID {
		t.Error("adding an index rewrote another")
	}
	check(t, s, before.ID, rows)

	// The first index lacks key 2, so it cannot drop the rows that fail there.
	box := slrq.Box{slrq.Equal(slrq.Int(3)), {}, slrq.AtLeast(slrq.Int(0))}
	sameRows(t, read(t, added, slrq.ByIndex, box), rows.pick(3))

	drop := reindex(added, 3, index("a", 1))
	drop.KeysOf = nil
	dropped := commit(t, s, drop)
	if dropped.version.Trees[0].ID != before.version.Trees[1].ID || dropped.StoredKeys != 2 || dropped.Bytes >= before.Bytes {
		t.Errorf("after a drop: %+v", dropped)
	}
	check(t, s, before.ID, rows)
	sameRows(t, read(t, added, slrq.Auto, make(slrq.Box, 3)), rows)
}

func TestKeysOfMustGiveEachKeyThatIsNotStored(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		s, rows := open(t, clouds(t)), newRows(0, 100)
		base := create(t, s, specOf(oblivious, 1, primary), rows)
		ch := reindex(base, 3, primary, index("b", 2))
		ch.KeysOf = nil
		wantError(t, tryCommit(s, ch), slrq.ErrInvalid)

		first := 2
		ch.KeysOf = func(id RowID, data []byte, keys []slrq.Key) error {
			n := numberOf(data)
			if keys[0] != keyOf(n, 0) || id != rows[n] {
				return errors.New("the stored key or the ID is wrong")
			}
			copy(keys[first:], rowOf(n, id, 3).Keys[first:])
			return nil
		}
		wantError(t, tryCommit(s, ch), slrq.ErrInvalid)
		first = 1
		must(t, tryCommit(s, ch))
		check(t, s, base.ID, rows)
	})
}

// A key that no index uses may go stale. An index that takes it up again gets true values,
// and so do the others, from which a rebuild may read.
func TestAStaleKeyRebuildsAllIndexes(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 200)
	base := create(t, s, specOf(false, 2, primary), rows)
	stale := Row{ID: rowset.NewRowID(), Keys: []slrq.Key{keyOf(1002, 0), {}}, Data: dataOf(1002)}
	rows[1002] = stale.ID
	base = commit(t, s, Change{ID: base.ID, Base: base, Inserts: sourceOf(stale)})

	unused := commit(t, s, reindex(base, 3, primary, index("b", 2)))
	if unused.version.Trees[0].ID != base.version.Trees[0].ID {
		t.Error("a key that no index uses caused a rebuild")
	}
	check(t, s, base.ID, rows)

	commit(t, s, reindex(unused, 3, primary, index("b", 2), index("a", 1)))
	check(t, s, base.ID, rows)
	must(t, s.Rebuild(ctx, base.ID))
	box := boxOn(3, 1, slrq.Equal(keyOf(1002, 1)))
	sameRows(t, read(t, newest(t, s, base.ID), slrq.ByFetch, box), rows.in(box))
}

func sourceOf(rows ...Row) RowSource {
	return RowSource{Open: func() func() (Row, bool, error) {
		at := -1
		return func() (Row, bool, error) {
			at++
			if at >= len(rows) {
				return Row{}, false, nil
			}
			return rows[at], true, nil
		}
	}}
}

// during makes ch run f once, while it reads the stored rows to build an index.
func during(ch Change, f func()) Change {
	done := false
	ch.KeysOf = func(id RowID, data []byte, keys []slrq.Key) error {
		if !done {
			done = true
			f()
		}
		return keysOf(id, data, keys)
	}
	return ch
}

func TestWritesGoOnWhileAnIndexIsBuilt(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		cfg := clouds(t)
		s, rows := open(t, cfg), newRows(0, 400)
		writer := s // which would wait for ever if the build held the table's lock
		if oblivious {
			writer = open(t, cfg)
		}
		base := create(t, s, specOf(oblivious, 1, primary), rows)
		inserts, deletes := newRows(400, 410), rows.pick(7, 8, 300)
		own, ownDeletes := newRows(500, 503), rows.pick(9)
		ch := during(reindex(base, 2, primary, index("a", 1)), func() { must(t, tryCommit(writer, write(base, inserts, deletes))) })
		ch.Inserts, ch.Deletes = own.source(2), ownDeletes.source(2)
		base = commit(t, s, ch)
		rows.apply(inserts, deletes)
		rows.apply(own, ownDeletes)
		check(t, s, base.ID, rows)

		ch = during(reindex(base, 3, primary, index("a", 1), index("b", 2)), func() { must(t, writer.Rebuild(ctx, base.ID)) })
		base = commit(t, s, ch)
		check(t, s, base.ID, rows)

		ch = during(reindex(base, 4, primary, index("c", 3)), func() { must(t, tryCommit(writer, write(base, nil, rows.pick(10)))) })
		ch.Deletes = rows.pick(10).source(4)
		wantError(t, tryCommit(s, ch), slrq.ErrConflict)
	})
}

func TestANewUniqueIndexFindsDuplicates(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		cfg := clouds(t)
		s, rows := open(t, cfg), newRows(0, 100)
		base := create(t, s, specOf(oblivious, 0), rows)
		err := tryCommit(s, reindex(base, 2, slrq.Index{Name: "a", Columns: []int{1}, Unique: true}))
		duplicate, ok := errors.AsType[*slrq.DuplicateError](err)
		if !ok || duplicate.Index != "a" || duplicate.Row.Keys[1] != keyOf(numberOf(duplicate.Row.Data), 1) {
			t.Fatalf("got %v", err)
		}
		late := during(reindex(base, 1, primary), func() { must(t, tryCommit(open(t, cfg), write(base, newRows(5, 6), nil))) })
		wantError(t, tryCommit(s, late), slrq.ErrDuplicate)
	})
}

func TestADuplicateInAnIndexThatLacksKeysHasItsData(t *testing.T) {
	s := open(t, clouds(t))
	base := create(t, s, specOf(false, 1, primary), newRows(0, 400))
	base = commit(t, s, reindex(base, 3, primary, index("b", 2)))
	duplicate, ok := errors.AsType[*slrq.DuplicateError](tryCommit(s, write(base, newRows(5, 6), nil)))
	if !ok || numberOf(duplicate.Row.Data) != 5 || len(duplicate.Row.Keys) != 3 {
		t.Fatalf("got %+v", duplicate)
	}
}

func TestTheMostIndexesAndKeys(t *testing.T) {
	cfg := clouds(t)
	s, rows := open(t, cfg), newRows(0, 20)
	var indexes []slrq.Index
	for i := range MaxIndexes {
		indexes = append(indexes, index(fmt.Sprint("x", i), MaxKeys-1-i))
	}
	base := create(t, s, specOf(false, MaxKeys, indexes...), rows)
	check(t, open(t, cfg), base.ID, rows)
	wantError(t, tryCommit(s, reindex(base, MaxKeys, append(indexes, primary)...)), slrq.ErrLimit)
	wantError(t, tryCommit(s, reindex(base, MaxKeys+1, indexes...)), slrq.ErrInvalid)
}

func TestConflicts(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		s, rows := open(t, clouds(t)), newRows(0, 100)
		old := create(t, s, specOf(oblivious, 1, primary), rows)
		now := commit(t, s, write(old, nil, rows.pick(1)))

		wantError(t, tryCommit(s, write(old, nil, rows.pick(1))), slrq.ErrConflict)
		wantError(t, tryCommit(s, Change{ID: old.ID, Base: old, Locks: rows.pick(1).source(1)}), slrq.ErrConflict)
		wantError(t, tryCommit(s, Change{ID: old.ID, Base: old, Unchanged: true}), slrq.ErrConflict)
		snap, err := s.Commit(ctx, []Change{{ID: old.ID, Base: now, Unchanged: true, Locks: rows.pick(2).source(1)}})
		if snap != nil || err != nil {
			t.Fatalf("a commit of nothing gave %v, %v", snap, err)
		}

		// Neither an earlier write nor a counter stands in the way of a replacement.
		raised := commit(t, s, Change{ID: old.ID, Base: old, Raises: map[string]int64{"serial": 9}})
		if raised.Generation != now.Generation || raised.Counters["serial"] != 9 {
			t.Errorf("after a raise: %+v", raised)
		}
		rows = newRows(200, 230)
		spec := specOf(!oblivious, 2, index("a", 1))
		replaced := commit(t, s, Change{ID: old.ID, Base: old, Spec: spec, Replace: true, Inserts: rows.source(2)})
		check(t, s, old.ID, rows)
		wantError(t, tryCommit(s, write(now, newRows(300, 301), nil)), slrq.ErrConflict)

		spec.Name, spec.Meta = "renamed", []byte("new")
		renamed := commit(t, s, Change{ID: old.ID, Base: replaced, Spec: spec})
		if renamed.Name != "renamed" || !renamed.version.SameBuild(replaced.version) {
			t.Errorf("after a rename: %+v", renamed)
		}
		wantError(t, tryCommit(s, write(replaced, newRows(300, 301), nil)), slrq.ErrConflict)
		wantError(t, tryCommit(s, Change{ID: old.ID, Base: replaced, Drop: true}), slrq.ErrConflict)

		snap, err = s.Commit(ctx, []Change{{ID: old.ID, Base: renamed, Drop: true}, {ID: NewTableID(), Spec: spec}})
		must(t, err)
		defer snap.Release()
		_, err = snap.Table(ctx, old.ID)
		wantError(t, err, slrq.ErrNoTable)
		wantError(t, tryCommit(s, write(renamed, newRows(300, 301), nil)), slrq.ErrConflict)
	})
}

func TestBadChangesWriteNothing(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 10)
	base := create(t, s, specOf(false, 1, primary), rows)
	other := specOf(false, 0)
	other.Name = "other"
	failure := errors.New("the source failed")
	failing := RowSource{Open: func() func() (Row, bool, error) { return func() (Row, bool, error) { return Row{}, false, failure } }}
	for name, c := range map[string]struct {
		changes []Change
		want    error
	}{
		"a malformed ID":  {[]Change{{ID: "t", Spec: other}}, slrq.ErrInvalid},
		"a taken ID":      {[]Change{{ID: base.ID, Spec: other}}, slrq.ErrTableExists},
		"a taken name":    {[]Change{{ID: NewTableID(), Spec: specOf(false, 0)}}, slrq.ErrTableExists},
		"no spec":         {[]Change{{ID: NewTableID()}}, slrq.ErrInvalid},
		"another's base":  {[]Change{{ID: NewTableID(), Base: base}}, slrq.ErrInvalid},
		"a table twice":   {[]Change{write(base, newRows(20, 21), nil), write(base, newRows(21, 22), nil)}, slrq.ErrInvalid},
		"fewer keys":      {[]Change{reindex(base, 0)}, slrq.ErrInvalid},
		"another kind":    {[]Change{{ID: base.ID, Base: base, Spec: specOf(true, 1, primary)}}, slrq.ErrInvalid},
		"too many keys":   {[]Change{{ID: base.ID, Base: base, Inserts: newRows(20, 21).source(2)}}, slrq.ErrInvalid},
		"a zero row ID":   {[]Change{write(base, rowSet{20: {}}, nil)}, slrq.ErrInvalid},
		"a reused row ID": {[]Change{write(base, rows.pick(1), rows.pick(1))}, slrq.ErrInvalid},
		"a failing read":  {[]Change{{ID: base.ID, Base: base, Inserts: failing}}, failure},
	} {
		if err := tryCommit(s, c.changes...); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if seq := newest(t, s, base.ID).snap.Seq(); seq != base.snap.Seq() {
		t.Errorf("the store moved from commit %d to %d", base.snap.Seq(), seq)
	}
}

// A program that uses package slrq can read and write a table whose indexes have different keys.
func TestATxReadsExactlyWhateverTheIndexesLack(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 400)
	base := create(t, s, specOf(false, 1, primary), rows)
	commit(t, s, reindex(commit(t, s, reindex(base, 2, primary, index("a", 1))), 3, primary, index("a", 1)))

	tx := s.client.Begin()
	defer tx.Rollback()
	own := rowOf(1003, RowID{}, 3)
	must(t, tx.Insert(ctx, "t", slrq.Row{Keys: own.Keys, Data: own.Data}))
	box := slrq.Box{slrq.AtLeast(slrq.Int(390)), slrq.AtMost(own.Keys[1]), {}}
	found, err := tx.Read(ctx, "t", slrq.Search{Boxes: []slrq.Box{box}, Strategy: slrq.ByFetch})
	must(t, err)
	var got []int
	for found.Next() {
		row := found.Row()
		got = append(got, numberOf(row.Data))
		must(t, tx.Delete(ctx, "t", row))
	}
	must(t, found.Err())
	slices.Sort(got)
	if want := append(slices.Sorted(maps.Keys(rows.in(box))), 1003); !slices.Equal(got, want) {
		t.Fatalf("got rows %v, want %v", got, want)
	}
	_, err = tx.Query(ctx, "t", boxOn(3, 2, slrq.NotNull()))
	wantError(t, err, slrq.ErrInvalid)
	must(t, tx.Commit(ctx))
	rows.apply(nil, rows.in(box))
	check(t, s, base.ID, rows)
}
