package oblivious

// Rows to delete or to lock, and rows with a given unique key, are found by the same
// retrieval as a read's. Which retrievals are made does not depend on what they find,
// nor on whether the log could have answered.

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/scheme/writeset"
)

// keyBatch is how many keys are gathered before they join a set.
const keyBatch = 1 << 15

// A Claim is what a transaction needs of a table.
type Claim struct {
	// Held must be in the table. Of these, only the IDs and the keys are needed.
	Held rowset.Rows
	// New must not have the unique key of a row in the table, unless that is Deleted.
	New     rowset.Rows
	Deleted func(table.RowID) (bool, error)
}

func claimOf(w writeset.Set) Claim {
	return Claim{Held: w.Deletes().Then(w.Locks()), New: w.Inserts(), Deleted: w.Deleted}
}

// A Proof says that a version met the claim of a transaction's writes, when they had so
// many bytes. If they have not grown, the commit need not retrieve their rows again.
type Proof struct {
	against *layout.Oblivious
	bytes   int64
}

// CheckUnique is Check for the rows inserted since the last call. The first call is for
// all the writes, since one statement is often all of a transaction, and sets the proof.
func (h *Host) CheckUnique(ctx context.Context, t *table.Table, w writeset.Set, fresh rowset.Rows, p *Proof) error {
	if p.against != nil {
		return h.Check(ctx, t, Claim{New: fresh, Deleted: w.Deleted})
	}
	err := h.Check(ctx, t, claimOf(w))
	if err == nil {
		*p = Proof{t.Blocks, w.Bytes()}
	}
	return err
}

// Check fails with table.ErrRowGone, or else a *table.Duplicate, unless t meets the
// claim. It makes one retrieval from each unique index, or with none from the first,
// whatever the claim is.
func (h *Host) Check(ctx context.Context, t *table.Table, c Claim) error {
	indexes, err := h.Indexes(ctx, t)
	if err != nil {
		return err
	}
	log, err := h.readLog(ctx, t, t.Blocks.Log)
	if err != nil {
		return err
	}
	var verdict error
	for _, x := range searched(indexes) {
		runs, err := x.leavesOf(ctx, c)
		if err != nil {
			return err
		}
		r := h.newResult(x, runs, x.Class(runs))
		r.log = &overlay{log.deleted, slices.Clone(log.inserted)}
		if err = h.obtain(ctx, t, x, r); err == nil {
			verdict = cmp.Or(verdict, x.judge(ctx, r.arena, c, r.Next))
		}
		if r.Close(); err != nil {
			return err
		}
		c.Held = rowset.Rows{}
	}
	return verdict
}

// recheck is Check for a claim that t met before its log gained some records.
func (h *Host) recheck(ctx context.Context, t *table.Table, since int, c Claim) error {
	if since == len(t.Blocks.Log) || c.Held.Count+c.New.Count == 0 {
		return nil
	}
	indexes, err := h.Indexes(ctx, t)
	if err != nil {
		return err
	}
	log, err := h.readLog(ctx, t, t.Blocks.Log[since:])
	if err != nil {
		return err
	}
	err = c.Held.Each(ctx, func(r table.Row) error {
		if log.deleted[r.ID] {
			return table.ErrRowGone
		}
		return nil
	})
	arena := h.Pool.NewArena()
	defer arena.Release()
	for _, x := range searched(indexes) {
		if err == nil {
			err = x.judge(ctx, arena, Claim{New: c.New, Deleted: c.Deleted}, rowset.Of(log.inserted...).Open())
		}
	}
	return err
}

func searched(indexes []*Index) []*Index {
	if unique := slices.DeleteFunc(slices.Clone(indexes), func(x *Index) bool { return !x.Unique }); len(unique) > 0 {
		return unique
	}
	return indexes[:1]
}

// leavesOf returns the leaves that bear on a claim.
func (x *Index) leavesOf(ctx context.Context, c Claim) ([]Run, error) {
	rows, runs := c.Held, map[Run]bool{}
	if x.Unique {
		rows = rows.Then(c.New)
	}
	err := rows.Each(ctx, func(r table.Row) error {
		if leaf, first := x.Root.Route(x.Point(r)); leaf.Buckets > 0 {
			runs[Run{From: first, To: first + leaf.Buckets}] = true
		}
		return nil
	})
	return slices.SortedFunc(maps.Keys(runs), func(a, b Run) int { return a.From - b.From }), err
}

// judge holds a claim against all the rows that bear on it, in bounded memory. Keys are
// compared by 128 bits of a salted hash.
func (x *Index) judge(ctx context.Context, a *spill.Arena, c Claim, next func() ([]table.Row, error)) error {
	held, err := rowset.IDs{}.With(ctx, a, c.Held)
	if err != nil {
		return err
	}
	keys, err := x.keysOf(ctx, a, c.New)
	if err != nil {
		return err
	}
	var found rowset.Log
	var clashes [][12]byte // new rows whose key is taken
	look := func(r table.Row) error {
		if is, err := held.Has(r.ID); err != nil {
			return err
		} else if is {
			if err := found.Add(a, table.Row{ID: r.ID}); err != nil {
				return err
			}
		}
		if keys.Empty() || len(clashes) > 0 {
			return nil
		}
		sum, unique := x.Digest(x.salt, r)
		if !unique {
			return nil
		}
		holders, err := keys.Find(nil, [16]byte(sum[:]))
		if len(holders) == 0 {
			return err
		}
		gone, err := c.Deleted(r.ID)
		if !gone {
			clashes = holders
		}
		return err
	}
	for !held.Empty() || !keys.Empty() {
		rows, err := next()
		if errors.Is(err, io.EOF) {
			break
		}
		for i := 0; i < len(rows) && err == nil; i++ {
			err = look(rows[i])
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}

	if err := allFound(ctx, a, c.Held, found); err != nil || len(clashes) == 0 {
		return err
	}
	return c.New.Each(ctx, func(r table.Row) error {
		if r.ID == clashes[0] {
			return &table.Duplicate{Index: x.Name, Row: r}
		}
		return nil
	})
}

// allFound fails with table.ErrRowGone unless found has the ID of each of the rows.
func allFound(ctx context.Context, a *spill.Arena, rows rowset.Rows, found rowset.Log) error {
	ids, err := rowset.IDs{}.With(ctx, a, found.Rows())
	if err != nil {
		return err
	}
	return rows.Each(ctx, func(r table.Row) error {
		if is, err := ids.Has(r.ID); !is {
			return cmp.Or(err, table.ErrRowGone)
		}
		return nil
	})
}

// keysOf returns the digests of the rows' unique keys, each with its row's ID.
func (x *Index) keysOf(ctx context.Context, a *spill.Arena, rows rowset.Rows) (keys spill.Set, _ error) {
	if !x.Unique {
		return keys, nil
	}
	var pairs []spill.Pair
	err := rows.Each(ctx, func(r table.Row) (err error) {
		if sum, unique := x.Digest(x.salt, r); unique {
			pairs = append(pairs, spill.Pair{Key: [16]byte(sum[:]), Value: r.ID})
		}
		if len(pairs) == keyBatch {
			keys, err = keys.With(a, pairs)
			pairs = pairs[:0]
		}
		return err
	})
	if err != nil {
		return keys, err
	}
	return keys.With(a, pairs)
}
