package stored

import (
	"fmt"
	"testing"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

func wantStatistics(t *testing.T, s *Store, id, want string) {
	t.Helper()
	got, err := newest(t, s, id).Statistics(ctx)
	if err != nil || string(got) != want || (got == nil) != (want == "") {
		t.Fatalf("got statistics %q, %v; want %q", got, err, want)
	}
}

func TestStatisticsLastUntilTheRowsAreReplaced(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		cfg := clouds(t)
		s, rows := open(t, cfg), newRows(0, 100)
		base := create(t, s, specOf(oblivious, 1, primary), rows)
		wantStatistics(t, s, base.ID, "")

		must(t, s.PutStatistics(ctx, base.ID, []byte("the first, which are longer"), 4096))
		first := newest(t, s, base.ID)
		must(t, s.PutStatistics(ctx, base.ID, []byte("second"), 4096))
		if second := newest(t, s, base.ID); second.Bytes != first.Bytes || second.Bytes < base.Bytes+4096 || second.Generation != base.Generation {
			t.Errorf("the table was %+v, and is %+v", base, second)
		}
		if got, err := first.Statistics(ctx); err != nil || string(got) != "the first, which are longer" {
			t.Errorf("an older snapshot has %q, %v", got, err)
		}

		ch := write(base, newRows(100, 101), nil)
		ch.Unchanged = true
		base = commit(t, open(t, cfg), ch)
		must(t, s.Rebuild(ctx, base.ID))
		base = commit(t, s, reindex(base, 2, primary, index("a", 1)))
		must(t, s.client.Verify(ctx, "t"))
		wantStatistics(t, open(t, cfg), base.ID, "second")

		wantError(t, s.PutStatistics(ctx, base.ID, []byte("long"), 3), slrq.ErrInvalid)
		wantError(t, s.PutStatistics(ctx, base.ID, nil, MaxStatisticsSize+1), slrq.ErrLimit)
		wantError(t, s.PutStatistics(ctx, NewTableID(), nil, 1), slrq.ErrNoTable)
		commit(t, s, Change{ID: base.ID, Base: base, Replace: true})
		wantStatistics(t, s, base.ID, "")
	})
}

// An index that is added in the middle of a rotation must not leave the others under the old key.
func TestRotationMovesStatisticsAndEveryIndex(t *testing.T) {
	bothKinds(t, func(t *testing.T, oblivious bool) {
		oldKeys, oldDAP := shortKeys()
		fresh, freshDAP := newKeys()
		cfg := testcloud.Start(t, oldKeys, dsp.Config{}, oldDAP, freshDAP)
		s, rows := open(t, cfg), newRows(0, 200)
		var ids []string
		for _, name := range []string{"t", "untouched"} {
			spec := specOf(oblivious, 1, primary)
			spec.Name = name
			ids = append(ids, create(t, s, spec, rows).ID)
			must(t, s.PutStatistics(ctx, ids[len(ids)-1], []byte("kept"), 100))
		}

		cfg.Keys = fresh.Replacing(oldKeys)
		s = open(t, cfg)
		commit(t, s, reindex(newest(t, s, ids[0]), 2, index("a", 1), primary))
		must(t, s.client.Rotate(ctx))

		cfg.Keys = fresh
		s = open(t, cfg)
		for _, id := range ids {
			check(t, s, id, rows)
			wantStatistics(t, s, id, "kept")
		}
	})
}

func TestACommitReturnsItsOwnSnapshot(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 50)
	first := create(t, s, specOf(false, 1, primary), rows)
	second := commit(t, s, write(first, nil, rows.pick(1)))
	if second.snap.Seq() != first.snap.Seq()+1 || second.Rows != 49 {
		t.Errorf("commit %d, with %d rows, follows commit %d", second.snap.Seq(), second.Rows, first.snap.Seq())
	}
	sameRows(t, read(t, first, slrq.ByScan, slrq.Box{{}}), rows)
}

// A reader that has paused holds the first portion of a download. The rest comes when it goes on.
func TestAPausedReadGoesOn(t *testing.T) {
	s, rows := open(t, clouds(t)), newRows(0, 30000)
	table := create(t, s, &slrq.TableSpec{Name: "t", Indexes: []slrq.Index{}}, rows)
	paused, err := table.Read(ctx, slrq.Search{Boxes: []slrq.Box{{}}})
	must(t, err)
	if !paused.Next() {
		t.Fatal(paused.Err())
	}
	first := rowSet{numberOf(paused.Data()): paused.ID()}
	sameRows(t, read(t, table, slrq.Auto, slrq.Box{}), rows)
	got := drain(t, paused)
	got.apply(first, nil)
	sameRows(t, got, rows)
	if bytes := paused.Stats().BytesFromDSP; bytes < 2<<20 {
		t.Errorf("%d bytes are too few for a second portion", bytes)
	}
}

// BenchmarkTables shows how the number of tables bears on a statement and on a commit.
func BenchmarkTables(b *testing.B) {
	for _, count := range []int{10, 800} {
		s := open(b, clouds(b))
		var changes []Change
		for i := range count - 1 {
			changes = append(changes, Change{ID: NewTableID(), Spec: &slrq.TableSpec{Name: fmt.Sprint("public.table_", i), Indexes: []slrq.Index{}}})
		}
		must(b, tryCommit(s, changes...))
		base, next := create(b, s, &slrq.TableSpec{Name: "t", RangeColumns: 1, Indexes: []slrq.Index{primary}}, newRows(0, 5000)), 5000
		b.Run(fmt.Sprint("snapshot/", count), func(b *testing.B) {
			for b.Loop() {
				snap, err := s.Snapshot(ctx)
				must(b, err)
				_, err = snap.Table(ctx, base.ID)
				must(b, err)
				snap.Release()
			}
		})
		b.Run(fmt.Sprint("commit/", count), func(b *testing.B) {
			for b.Loop() {
				must(b, tryCommit(s, write(base, newRows(next, next+1), nil)))
				next++
			}
		})
	}
}
