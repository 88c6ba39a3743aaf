package owner

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/scheme/writeset"
)

// MaxTables is the most tables in a store.
const MaxTables = 10000

// A Spec is all of a table but its rows.
type Spec struct {
	Name string
	Meta []byte
	table.Schema
}

// A Change is all that a transaction has done to one table. A copy of it is a snapshot.
type Change struct {
	ID layout.ID
	// Was and Reshapes are the table's when the transaction first changed it.
	Was, Now Spec
	Reshapes int64

	Created, Truncated, Altered, Dropped bool
	// Reshaped says that Now has a new Schema. Unless the change Replaces the rows, that
	// may only have more keys and other indexes.
	Reshaped bool
	// KeysOf appends all the keys of Now, in a body's form, of a row that was stored with
	// some. Without it, a change that is Reshaped can only index the keys that are stored.
	KeysOf func(dst []byte, id table.RowID, stored [][]byte, data []byte) ([]byte, error)
	// Exclusive says that the table must stay at Generation.
	Exclusive  bool
	Generation int64
	// CheckedDrop says that even a drop conflicts with a change of Meta or Schema.
	CheckedDrop bool

	Writes writeset.Set
	proof  oblivious.Proof
}

// Unchanged returns the change that does nothing to a stored table.
func Unchanged(name string, t *table.Table) Change {
	spec := Spec{name, t.Meta, t.Schema}
	return Change{ID: t.ID, Was: spec, Now: spec, Reshapes: t.Reshapes}
}

// Replaces reports whether none of the table's committed rows are left.
func (ch *Change) Replaces() bool { return ch.Created || ch.Truncated }

// reindexes reports whether the change keeps the committed rows under a new Schema.
func (ch *Change) reindexes() bool { return ch.Reshaped && !ch.Replaces() }

// Modifies reports whether the change does more than lock rows.
func (ch *Change) Modifies() bool {
	if ch.Created && ch.Dropped {
		return false
	}
	return ch.Replaces() || ch.Altered || ch.Dropped || ch.Writes.Changes().Count() > 0
}

// Fits fails with ErrConflict if t no longer has the Schema that the change's rows have.
func (ch *Change) Fits(t *table.Table) error {
	if t.Reshapes != ch.Reshapes {
		return fmt.Errorf("%w: table %q was altered", ErrConflict, ch.Was.Name)
	}
	return nil
}

// follows fails with ErrConflict unless the change may be committed on top of t.
func (ch *Change) follows(t *table.Table) error {
	switch {
	case !bytes.Equal(t.Meta, ch.Was.Meta):
		return fmt.Errorf("%w: table %q was altered", ErrConflict, ch.Was.Name)
	case ch.Exclusive && t.Generation != ch.Generation:
		return fmt.Errorf("%w: table %q was written to while it was being reshaped", ErrConflict, ch.Was.Name)
	}
	return ch.Fits(t)
}

// Apply returns a catalog's entries with tables created, renamed and dropped. The result
// must not be changed, for it may be the catalog's own list.
func Apply(catalog *Catalog, changes []Change) ([]table.Entry, error) {
	listed := true
	for i := range changes {
		ch := &changes[i]
		known := catalog.Find(ch.ID) >= 0
		switch {
		case ch.Created && known:
			return nil, fmt.Errorf("%w: the ID of %q is taken", ErrTableExists, ch.Now.Name)
		case !ch.Created && !known:
			return nil, fmt.Errorf("%w: table %q was dropped", ErrConflict, ch.Was.Name)
		case ch.Created || ch.Dropped || ch.Altered:
			listed = false
		}
	}
	if listed {
		return catalog.Tables, nil
	}
	entries, named := slices.Clone(catalog.Tables), false
	dropped := map[layout.ID]bool{}
	for _, ch := range changes {
		switch {
		case ch.Dropped:
			dropped[ch.ID] = true
		case ch.Created:
			entries, named = append(entries, table.Entry{Name: ch.Now.Name, ID: ch.ID}), true
		case ch.Altered:
			entries[catalog.Find(ch.ID)].Name, named = ch.Now.Name, true
		}
	}
	entries = slices.DeleteFunc(entries, func(e table.Entry) bool { return dropped[e.ID] })
	if len(entries) > max(MaxTables, len(catalog.Tables)) {
		return nil, fmt.Errorf("%w: there may be %d tables", ErrLimit, MaxTables)
	}
	if !named {
		return entries, nil
	}
	names := make(map[string]bool, len(entries))
	for _, e := range entries {
		if names[e.Name] {
			return nil, fmt.Errorf("%w: %q", ErrTableExists, e.Name)
		}
		names[e.Name] = true
	}
	return entries, nil
}

// A Duplicate is a table.Duplicate with its table.
type Duplicate struct {
	*table.Duplicate
	Table Spec
}

// CheckUnique fails with a *Duplicate if a row inserted since the last check has the
// unique key of another, inserted or in t. If t is nil, no stored row counts.
func (o *Owner) CheckUnique(ctx context.Context, a *spill.Arena, ch *Change, t *table.Table) error {
	if !slices.ContainsFunc(ch.Now.Indexes, func(x table.Index) bool { return x.Unique }) {
		return nil
	}
	rows, err := ch.Writes.CheckUnique(ctx, a, ch.Now.Indexes)
	if t != nil && t.Oblivious && rows.Count > 0 && err == nil {
		err = o.Oblivious.CheckUnique(ctx, t, ch.Writes, rows, &ch.proof)
	}
	for i := 0; t != nil && i < len(t.Trees) && err == nil; i++ {
		err = t.Trees[i].Admits(ctx, o.DSP, o.Pool, rows, ch.Writes.Deleted)
	}
	return o.explain(ctx, ch, t, err)
}

// CheckHeld fails with ErrConflict unless t has every row that ch deletes or locks.
func (o *Owner) CheckHeld(ctx context.Context, ch *Change, t *table.Table) error {
	return o.explain(ctx, ch, t, o.holds(ctx, t, ch.Writes.Deletes().Then(ch.Writes.Locks())))
}

func (o *Owner) holds(ctx context.Context, t *table.Table, rows rowset.Rows) error {
	if rows.Count == 0 {
		return nil
	}
	if t.Oblivious {
		return o.Oblivious.Check(ctx, t, oblivious.Claim{Held: rows})
	}
	return t.Trees[0].Holds(ctx, o.DSP, o.Pool, rows)
}

// explain turns an error of a change to t, which may be nil, into one for the user.
func (o *Owner) explain(ctx context.Context, ch *Change, t *table.Table, err error) error {
	duplicate, isDuplicate := errors.AsType[*table.Duplicate](err)
	if isDuplicate && t != nil && !ch.Replaces() {
		// Two updates of one row both insert its key. That is a conflict, and worth a retry.
		if gone := o.holds(ctx, t, ch.Writes.Deletes()); gone != nil {
			err, isDuplicate = gone, false
		}
	}
	switch {
	case isDuplicate:
		return &Duplicate{duplicate, ch.Now}
	case errors.Is(err, table.ErrRowGone):
		return fmt.Errorf("%w: %w", ErrConflict, err)
	case errors.Is(err, table.ErrTooLarge):
		return fmt.Errorf("%w: %w", ErrLimit, err)
	}
	return o.WhyGone(ctx, t, err)
}
