package stored

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/scheme/writeset"
	"github.com/pgslrq/pgslrq/slrq"
)

// deleteBatch is how many deleted rows join a write set at a time.
const deleteBatch = 1 << 14

// A Row is a row to write. One to delete or to lock needs no Data.
type Row struct {
	ID   RowID
	Keys []slrq.Key
	Data []byte
}

// A RowSource is rows that need not fit in memory. The zero RowSource has none.
type RowSource struct {
	// Open returns a function that gives the next row, or false at the end. A Row is
	// valid until the next call.
	Open func() func() (Row, bool, error)
}

// each visits the rows in their stored form, which lasts for the visit.
func (s RowSource) each(ctx context.Context, keys int, withData bool, visit func(table.Row) error) error {
	if s.Open == nil {
		return nil
	}
	next := s.Open()
	var body []byte
	for ctx.Err() == nil {
		row, more, err := next()
		if err != nil || !more {
			return err
		}
		if row.ID == (RowID{}) {
			return fmt.Errorf("%w: a row has no ID", slrq.ErrInvalid)
		}
		if !withData {
			row.Data = nil
		}
		if body, err = lib.AppendBody(body[:0], row.Keys, row.Data, keys); err != nil {
			return err
		}
		if err := visit(table.Row{ID: row.ID, Body: body}); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// A Change is all that a commit does to one table.
type Change struct {
	ID string
	// Base is nil to create the table. Otherwise it is the version that the change was
	// made on, whose snapshot need not be held. The commit fails with slrq.ErrConflict if
	// the table's Meta, keys or indexes have changed since, unless it has only Raises.
	Base *Table
	// Spec is the table's new name, Meta, keys and indexes. Nil keeps them.
	//
	// Without Replace, a Spec may only append keys, and add or drop indexes. An index is
	// kept if Base has one with the same name and definition. The others are built from
	// the stored rows while other commits go on. An oblivious table is rebuilt whole.
	Spec *slrq.TableSpec
	// Replace leaves none of the committed rows, nor the statistics. Deletes and Locks
	// are then ignored.
	Replace bool
	Drop    bool
	// Unchanged fails the commit with slrq.ErrConflict unless the table is still at
	// Base's Generation.
	Unchanged bool

	// Each row has all the keys of the new Spec. Deletes and Locks are committed rows, and
	// the commit fails with slrq.ErrConflict if one of them is gone.
	Inserts, Deletes, Locks RowSource
	// KeysOf completes the keys of the new Spec for a stored row, which may have been
	// committed after Base. The first Base.StoredKeys are filled in, and it must set each
	// of the others, if only to NULL. It is needed if a new index uses one of those, and
	// if an oblivious table gains a key. If it changes a stored key that an index uses,
	// all indexes are rebuilt.
	KeysOf func(id RowID, data []byte, keys []slrq.Key) error

	// Raises are least values for the table's counters. They never conflict.
	Raises map[string]int64

	// AfterBuild, if not nil, is called once the commit has built its new indexes, before
	// it takes any table's lock. An error ends the commit.
	AfterBuild func() error
}

// Commit writes all the changes or none, with one swap of the store's root. It returns the
// snapshot of exactly that commit, which the caller must release, or nil if there was
// nothing to write. After any error but slrq.ErrOutcomeUnknown, nothing was written.
func (s *Store) Commit(ctx context.Context, changes []Change) (*Snapshot, error) {
	arena := s.Pool().NewArena()
	defer arena.Release()
	work := owner.Work{Raises: map[owner.Counter]int64{}, Unchanged: map[layout.ID]int64{}, Optimistic: true}
	seen := make(map[layout.ID]bool, len(changes))
	for _, ch := range changes {
		change, err := s.describe(ch)
		if err != nil {
			return nil, err
		}
		if seen[change.ID] {
			return nil, fmt.Errorf("%w: a commit has two changes of table %q", slrq.ErrInvalid, change.Now.Name)
		}
		seen[change.ID] = true
		if !ch.Drop {
			if change.Writes, err = ch.writes(ctx, arena, change.Now.Keys); err != nil {
				return nil, err
			}
		}
		if err := ch.checkRaises(); err != nil {
			return nil, err
		}
		for name, value := range ch.Raises {
			work.Raises[owner.Counter{Table: change.ID, Name: name}] = value
		}
		if ch.Unchanged && ch.Base != nil {
			work.Unchanged[change.ID] = ch.Base.Generation
		}
		// Another store may have seen a newer root than this one has.
		work.Optimistic = work.Optimistic && (ch.Base == nil || ch.Base.snap.store == s)
		if ch.AfterBuild != nil {
			work.AfterBuild = append(work.AfterBuild, ch.AfterBuild)
		}
		work.Changes = append(work.Changes, change)
	}
	held, err := s.owner.Commit(ctx, work)
	if held == nil {
		return nil, lib.Explain(err)
	}
	return &Snapshot{store: s, held: held}, nil
}

// describe checks a change, and returns all of it but its rows and counters.
func (s *Store) describe(ch Change) (change owner.Change, _ error) {
	id, err := parseID(ch.ID)
	switch {
	case err != nil:
		return change, err
	case ch.Base == nil && ch.Spec == nil && !ch.Drop:
		return change, fmt.Errorf("%w: a new table needs a spec", slrq.ErrInvalid)
	case ch.Base == nil:
		change = owner.Change{ID: id, Created: true}
	case ch.Base.version.ID != id:
		return change, fmt.Errorf("%w: the base of a change is another table, %q", slrq.ErrInvalid, ch.Base.Name)
	default:
		change = owner.Unchanged(ch.Base.Name, ch.Base.version)
	}
	change.Truncated, change.Dropped, change.CheckedDrop = ch.Replace, ch.Drop, true
	if ch.Spec == nil || ch.Drop {
		return change, nil
	}
	if change.Now, err = lib.Spec(s.client, *ch.Spec); err != nil {
		return change, err
	}
	change.Now.Meta = bytes.Clone(change.Now.Meta)
	if change.Created {
		return change, nil
	}
	was, now := change.Was.Schema, change.Now.Schema
	change.Altered, change.Reshaped = true, !sameSchema(was, now)
	switch {
	case ch.Replace || !change.Reshaped:
	case now.Keys < was.Keys || now.Oblivious != was.Oblivious:
		return change, fmt.Errorf("%w: table %q must be rewritten to lose a key, or to become or cease to be oblivious", slrq.ErrInvalid, ch.Base.Name)
	default:
		change.KeysOf = ch.keysOf(now)
	}
	return change, nil
}

func sameSchema(a, b table.Schema) bool {
	return a.Keys == b.Keys && a.Oblivious == b.Oblivious && a.BucketSize == b.BucketSize && a.LeafSize == b.LeafSize &&
		slices.EqualFunc(a.Stored(), b.Stored(), table.Index.Equal)
}

// unsetKey marks a key that KeysOf has yet to set. No constructor of keys makes it.
var unsetKey = lib.KeyOf([]byte{0})

// keysOf returns ch.KeysOf in the owner's form. That is nil if the stored keys will do.
func (ch Change) keysOf(now table.Schema) func([]byte, RowID, [][]byte, []byte) ([]byte, error) {
	errLacking := fmt.Errorf("%w: the stored rows of table %q lack a key that KeysOf does not give", slrq.ErrInvalid, ch.Base.Name)
	if ch.KeysOf != nil {
		keys := make([]slrq.Key, now.Keys)
		return func(dst []byte, id RowID, stored [][]byte, data []byte) ([]byte, error) {
			for i := range keys {
				keys[i] = unsetKey
			}
			for i, key := range stored {
				keys[i] = lib.KeyOf(key)
			}
			if err := ch.KeysOf(id, data, keys); err != nil {
				return nil, err
			}
			if slices.Contains(keys, unsetKey) {
				return nil, errLacking
			}
			return lib.AppendBody(dst, keys, nil, now.Keys)
		}
	}
	stored := ch.Base.StoredKeys
	lacking := slices.ContainsFunc(now.Stored(), func(x table.Index) bool { return x.KeysNeeded() > stored })
	if !lacking && (!now.Oblivious || now.Keys == stored) {
		return nil
	}
	// An empty table never calls this.
	return func([]byte, RowID, [][]byte, []byte) ([]byte, error) { return nil, errLacking }
}

// writes copies the change's rows, which a commit goes through several times for each index.
func (ch Change) writes(ctx context.Context, arena *spill.Arena, keys int) (set writeset.Set, _ error) {
	if ch.Base != nil && !ch.Replace {
		var batch []table.Row
		err := ch.Deletes.each(ctx, keys, false, func(r table.Row) error {
			batch = append(batch, table.Row{ID: r.ID, Body: bytes.Clone(r.Body)})
			if len(batch) < deleteBatch {
				return nil
			}
			full := batch
			batch = batch[:0]
			return set.Delete(ctx, arena, full)
		})
		if err == nil {
			err = set.Delete(ctx, arena, batch)
		}
		if err == nil {
			err = ch.Locks.each(ctx, keys, false, func(r table.Row) error { return set.Lock(arena, []table.Row{r}) })
		}
		if err != nil {
			return set, err
		}
	}
	err := ch.Inserts.each(ctx, keys, true, func(r table.Row) error {
		reused, err := set.Deleted(r.ID)
		switch {
		case err != nil:
			return err
		case reused:
			return fmt.Errorf("%w: an inserted row has the ID of a deleted row", slrq.ErrInvalid)
		}
		return set.Put(arena, r)
	})
	return set, err
}

// checkRaises fails if the change would give its table too many counters.
func (ch Change) checkRaises() error {
	if len(ch.Raises) == 0 {
		return nil
	}
	counters := map[string]int64{}
	if ch.Base != nil {
		maps.Copy(counters, ch.Base.Counters)
	}
	for name, value := range ch.Raises {
		if err := lib.CheckCounter(counters, name); err != nil {
			return err
		}
		counters[name] = value
	}
	return nil
}
