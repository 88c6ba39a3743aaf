package slrq_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/slrq"
)

func wantError(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
	for _, w := range words {
		if !strings.Contains(err.Error(), w) {
			t.Fatalf("error %q does not say %q", err, w)
		}
	}
}

// Random writes, savepoints, rollbacks and rebuilds, against a slice.
func TestWritesAgainstAModel(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	for seed, dist := range distributions[2:] {
		t.Run(dist.name, func(t *testing.T) {
			rng, d := rand.New(rand.NewPCG(uint64(seed), 9)), 1+seed%3
			committed := randomRows(rng, dist.draw, seed%3*150, d, 15)
			create(t, c, slrq.TableSpec{Name: dist.name, RangeColumns: d, BucketSize: 4, LeafSize: 16}, committed)
			for range 14 {
				tx, rows := c.Begin(), slices.Clone(committed)
				sp, saved := tx.Savepoint(), committed
				for range 1 + rng.IntN(4) {
					switch rng.IntN(10) {
					case 0:
						sp, saved = tx.Savepoint(), slices.Clone(rows)
					case 1:
						must(t, tx.RollbackTo(sp))
						rows = slices.Clone(saved)
					case 2:
						must(t, c.Rebuild(ctx, dist.name))
					case 3, 4, 5:
						box := randomBox(rng, dist.draw, rows, d)
						got, _ := query(t, tx, dist.name, box)
						sameRows(t, got, filter(rows, box))
						for _, gone := range got[:min(len(got), 12)] {
							must(t, tx.Delete(ctx, dist.name, gone))
							i := slices.IndexFunc(rows, func(r slrq.Row) bool { return slices.Equal(r.Keys, gone.Keys) && string(r.Data) == string(gone.Data) })
							rows = slices.Delete(rows, i, i+1)
						}
					default:
						// Often from another distribution, and so outside the rank maps.
						added := randomRows(rng, distributions[rng.IntN(len(distributions))].draw, 1+rng.IntN(15), d, 15)
						added[0].Data = make([]byte, rng.IntN(200))
						must(t, tx.Insert(ctx, dist.name, added...))
						rows = append(rows, added...)
					}
				}
				if info, err := tx.Table(ctx, dist.name); err != nil || info.Rows != int64(len(rows)) {
					t.Fatalf("counted %d rows of %d: %v", info.Rows, len(rows), err)
				}
				if rng.IntN(6) > 0 {
					must(t, tx.Commit(ctx))
					committed = rows
				}
				tx.Rollback()
				must(t, c.Verify(ctx, dist.name))
				sameRows(t, scan(t, begin(t, c), dist.name), committed)
			}
		})
	}
}

func TestAGrowingColumnStaysNarrowToSearch(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	const start = 1_790_000_000_000_000
	var all []slrq.Row
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 4, LeafSize: 16}, nil)
	for i := range int64(150) {
		var rows []slrq.Row
		for j := range int64(6) {
			rows = append(rows, row("tick", start+(i*6+j)*1000))
		}
		update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", rows...) })
		if all = append(all, rows...); i%25 == 24 {
			box := slrq.Box{slrq.AtLeast(rows[0].Keys[0])}
			got, stats := query(t, begin(t, c), "t", box)
			sameRows(t, got, rows)
			if stats.Buckets > 20 {
				t.Errorf("at %d rows, the newest six took %d buckets", len(all), stats.Buckets)
			}
		}
	}
	must(t, c.Verify(ctx, "t"))
	sameRows(t, scan(t, begin(t, c), "t"), all)
}

func TestSnapshotsAndConflicts(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	for _, name := range []string{"a", "b"} {
		create(t, c, slrq.TableSpec{Name: name, RangeColumns: 1, BucketSize: 4}, series(100))
	}
	seven := slrq.Box{between(7, 7)}
	first, second, reader, skewed := begin(t, c), begin(t, c), begin(t, c), begin(t, c)
	skewed.Serializable()
	for _, tx := range []*slrq.Tx{first, second} {
		got, _ := query(t, tx, "a", seven)
		must(t, tx.Delete(ctx, "a", got...))
		must(t, tx.Insert(ctx, "b", row("moved", 7)))
	}
	scan(t, reader, "a")
	scan(t, skewed, "a")
	must(t, skewed.Insert(ctx, "b", row("skew", 7)))
	must(t, first.Commit(ctx))
	must(t, c.Rebuild(ctx, "a"))
	wantError(t, second.Commit(ctx), slrq.ErrConflict)
	wantError(t, skewed.Commit(ctx), slrq.ErrConflict)
	wantError(t, second.Commit(ctx), slrq.ErrTxDone)

	got, _ := query(t, reader, "b", seven)
	sameRows(t, got, []slrq.Row{row("row 7", 7)})
	reader.Refresh()
	got, _ = query(t, reader, "b", seven)
	sameRows(t, got, []slrq.Row{row("row 7", 7), row("moved", 7)})
}

func TestRowsKeepTheirViewOfTheTransaction(t *testing.T) {
	c := connect(t, clouds(t, dsp.Config{}))
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(3))
	tx := begin(t, c)
	must(t, tx.Insert(ctx, "t", row("kept", 1), row("kept", 2), row("kept", 3)))
	sp := tx.Savepoint()
	must(t, tx.Insert(ctx, "t", row("undone", 1)))
	rows, err := tx.Query(ctx, "t", slrq.Box{between(1, 1)})
	must(t, tx.RollbackTo(sp))
	must(t, tx.Insert(ctx, "t", row("later", 1)))
	must(t, tx.Commit(ctx))
	got, _, err := drain(rows, err)
	must(t, err)
	sameRows(t, got, []slrq.Row{row("row 1", 1), row("kept", 1), row("undone", 1)})
}

func TestTablesComeAndGo(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	c := connect(t, cfg)
	spec := slrq.TableSpec{Name: "t", RangeColumns: 1, Meta: []byte("one")}
	create(t, c, spec, series(10))

	rival, writer := begin(t, c), begin(t, c)
	must(t, rival.CreateTable(ctx, slrq.TableSpec{Name: "u", RangeColumns: 2}))
	must(t, writer.Insert(ctx, "t", row("under the old schema", 1)))
	update(t, c, func(tx *slrq.Tx) error {
		wantError(t, tx.CreateTable(ctx, spec), slrq.ErrTableExists)
		must(t, tx.AlterTable(ctx, "t", "u", []byte("two")))
		must(t, tx.CreateTable(ctx, spec))
		must(t, tx.DropTable(ctx, "t"))
		must(t, tx.Truncate(ctx, "u"))
		return tx.Insert(ctx, "u", row("only", 5))
	})
	wantError(t, rival.Commit(ctx), slrq.ErrTableExists)
	wantError(t, writer.Commit(ctx), slrq.ErrConflict)

	// A client with nothing but the keys.
	tx := begin(t, connect(t, cfg))
	tables, err := tx.Tables(ctx)
	must(t, err)
	if len(tables) != 1 || tables[0].Name != "u" || string(tables[0].Meta) != "two" || tables[0].Rows != 1 {
		t.Fatalf("%+v", tables)
	}
	sameRows(t, scan(t, tx, "u"), []slrq.Row{row("only", 5)})
	_, err = tx.Scan(ctx, "t")
	wantError(t, err, slrq.ErrNoTable)
}

func TestBadInputChangesNothing(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	cfg.MaxTxBytes = 1000
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(3))
	update(t, c, func(tx *slrq.Tx) error {
		for _, spec := range []slrq.TableSpec{
			{RangeColumns: 1}, {Name: "u", RangeColumns: -1}, {Name: "u", RangeColumns: 7}, {Name: "u", RangeColumns: 1, BucketSize: 1},
			{Name: "u", RangeColumns: 1, BucketSize: 257}, {Name: "u", RangeColumns: 1, BucketSize: 8, LeafSize: 7},
			{Name: "u", RangeColumns: 65, Indexes: []slrq.Index{}}, {Name: "u", RangeColumns: 1, Indexes: []slrq.Index{{}}},
			{Name: "u", RangeColumns: 1, Indexes: []slrq.Index{{Columns: []int{1}}}},
			{Name: "u", RangeColumns: 1, Indexes: []slrq.Index{{Columns: []int{0}, Also: []int{-1}}}},
		} {
			wantError(t, tx.CreateTable(ctx, spec), slrq.ErrInvalid)
		}
		wantError(t, tx.Insert(ctx, "t", row("fine", 1), row("two keys", 1, 2)), slrq.ErrInvalid)
		wantError(t, tx.Insert(ctx, "t", row(strings.Repeat("x", slrq.MaxRowSize), 1)), slrq.ErrLimit, "a row may")
		wantError(t, tx.Insert(ctx, "t", series(100)...), slrq.ErrLimit, "transaction")
		wantError(t, tx.Delete(ctx, "t", row("row 1", 1)), slrq.ErrInvalid)
		_, err := tx.Query(ctx, "t", slrq.Box{})
		wantError(t, err, slrq.ErrInvalid)
		return nil
	})
	sameRows(t, scan(t, begin(t, c), "t"), series(3))
}

// A large write, and one to two tables, must get through streams of small ones.
func TestConcurrentWritersDoNotStarveEachOther(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	c, other := connect(t, cfg), connect(t, cfg)
	for _, name := range []string{"a", "b"} {
		create(t, c, slrq.TableSpec{Name: name, RangeColumns: 1, BucketSize: 8}, series(2000))
	}
	bounded, stop := context.WithTimeout(ctx, 2*time.Minute)
	var wg sync.WaitGroup
	for w, client := range []*slrq.Client{c, c, c, c, other} {
		wg.Go(func() {
			for i := int64(0); bounded.Err() == nil; i++ {
				tx := client.Begin()
				if err := errors.Join(tx.Insert(ctx, []string{"a", "b"}[w%2], row("small", i%2000)), tx.Commit(ctx)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	tx := begin(t, c)
	for i := range int64(100) {
		must(t, errors.Join(tx.Insert(ctx, "a", row("large", i*20)), tx.Insert(ctx, "b", row("large", i*20))))
	}
	err := tx.Commit(bounded)
	stop()
	wg.Wait()
	must(t, errors.Join(err, c.Verify(ctx, "a"), c.Verify(ctx, "b")))
	if large := slices.DeleteFunc(scan(t, begin(t, c), "a"), func(r slrq.Row) bool { return string(r.Data) != "large" }); len(large) != 100 {
		t.Errorf("%d of the 100 rows are there", len(large))
	}
}

// Two clients move units between two tables while a third rebuilds them.
func TestConcurrentClientsKeepASum(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	clients := []*slrq.Client{connect(t, cfg), connect(t, cfg), connect(t, cfg)}
	const accounts, moves = 40, 5
	tables := []string{"a", "b"}
	for _, name := range tables {
		rows := make([]slrq.Row, accounts)
		for i := range rows {
			rows[i] = row("100", int64(i))
		}
		create(t, clients[0], slrq.TableSpec{Name: name, RangeColumns: 1, BucketSize: 2, LeafSize: 8}, rows)
	}
	balance := func(r slrq.Row) int { n, _ := strconv.Atoi(string(r.Data)); return n }
	move := func(tx *slrq.Tx, account int64) error {
		defer tx.Rollback()
		for i, name := range tables {
			got, _, err := drain(tx.Query(ctx, name, slrq.Box{between(account, account)}))
			if err != nil || len(got) != 1 {
				return fmt.Errorf("%d rows: %w", len(got), err)
			}
			if err := errors.Join(tx.Delete(ctx, name, got...), tx.Insert(ctx, name, row(strconv.Itoa(balance(got[0])+2*i-1), account))); err != nil {
				return err
			}
		}
		return tx.Commit(ctx)
	}
	totals := func(c *slrq.Client) (sums [2]int) {
		tx := c.Begin()
		defer tx.Rollback()
		for i, name := range tables {
			rows, _, err := drain(tx.Scan(ctx, name))
			if err != nil {
				t.Error(err)
			}
			for _, r := range rows {
				sums[i] += balance(r)
			}
		}
		return sums
	}

	var wg sync.WaitGroup
	for w := range 8 {
		wg.Go(func() {
			rng, c := rand.New(rand.NewPCG(uint64(w), 0)), clients[w%2]
			for done := 0; done < moves; {
				if err := move(c.Begin(), rng.Int64N(8)*5); err == nil {
					done++
				} else if !errors.Is(err, slrq.ErrConflict) {
					t.Error(err)
					return
				}
				if sums := totals(c); sums[0]+sums[1] != 2*accounts*100 {
					t.Errorf("a reader saw half a commit: %v", sums)
				}
			}
		})
	}
	for i := range 6 {
		must(t, clients[2].Rebuild(ctx, tables[i%2]))
	}
	wg.Wait()
	if got, want := totals(clients[2]), [2]int{accounts*100 - 8*moves, accounts*100 + 8*moves}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	must(t, errors.Join(clients[2].Verify(ctx, "a"), clients[2].Verify(ctx, "b")))
}
