package mvcc

import (
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

var errClaim = fmt.Errorf("%w: another proxy has changed a table that this transaction relies on", slrq.ErrConflict)

// A Redefinition is DDL on one stored table.
type Redefinition struct {
	ID string
	// Was is the definition that the DDL started from. It is empty if the table is new.
	Was string
	Now *layout.Definition
	// Table has the rows, and KeyIDs identifies the keys of Now. Both are nil if the table
	// is being dropped. It is then only renamed here, and is dropped once the engine has committed.
	Table  *Table
	KeyIDs []layout.KeyID
	// Frozen says that every snapshot may see the new rows, as it sees frozen heap tuples.
	// That is so after a rewrite that has changed no row, and after COPY FREEZE.
	Frozen bool
}

// A Commit is what the backend adds to a transaction's writes.
type Commit struct {
	Xid           uint32
	Redefinitions []Redefinition
	// Counter names the stored counter that follows a column's sequence.
	Counter func(schema.Column) string
}

// A part is what one transaction's commit does to one stored table.
type part struct {
	shared *shared
	// opened is the Table of the stored table's present file, if the transaction has used it.
	opened       *Table
	redefinition *Redefinition

	// prepare sets these.
	change  stored.Change
	rows    *Table // whose rows the commit writes, if any
	written bool   // the commit makes a new generation

	member *member
}

// Names returns the stored names of the tables that a commit would write to.
func (tx *Tx) Names(redefinitions []Redefinition) (names []string) {
	for _, r := range redefinitions {
		names = append(names, r.Now.Table.StoredName())
	}
	for _, t := range tx.tables {
		if t.writing && !t.isNew() {
			names = append(names, t.shape.Registered.Table.StoredName())
		}
	}
	return names
}

// parts lists the stored tables that the commit writes to or makes a claim on.
func (tx *Tx) parts(redefinitions []Redefinition) (parts []*part) {
	for i, r := range redefinitions {
		parts = append(parts, &part{shared: tx.manager.shared(r.ID), redefinition: &redefinitions[i]})
	}
	redefined := parts
	writes := len(parts) > 0 || slices.ContainsFunc(tx.tables, func(t *Table) bool { return !t.isNew() && (t.writing || t.truncated) })
	for _, t := range tx.tables {
		at := slices.IndexFunc(redefined, func(p *part) bool { return p.shared.id == t.ID() })
		switch {
		case t.isNew():
		case at >= 0:
			redefined[at].opened = t
		case t.writing || t.truncated || writes && t.oldestClaim(false) != unclaimed:
			parts = append(parts, &part{shared: t.shared, opened: t})
		}
	}
	return parts
}

func (p *part) claim() int64 {
	if p.opened == nil {
		return unclaimed
	}
	return p.opened.oldestClaim(p.redefinition != nil)
}

// prepare validates the part against the table's newest version, and fills in its change.
func (p *part) prepare(base *stored.Table, c Commit) error {
	r := p.redefinition
	p.change, p.rows, p.written = stored.Change{ID: p.shared.id, Base: base}, nil, false
	switch {
	case r != nil && r.Was == "":
	case base == nil, r != nil && r.Was != string(base.Meta):
		return ErrEngineBehind
	}
	var err error
	switch {
	case r == nil:
		err = p.prepareWrites(base, c)
	case r.Table == nil:
		p.prepareLeaving(base)
	default:
		err = p.prepareRedefinition(base, c)
	}
	if err != nil {
		return err
	}
	// Preparing the writes may have added a claim.
	if claim := p.claim(); claim != unclaimed {
		if p.shared.foreignGeneration > claim {
			return errClaim
		}
		p.change.Unchanged = true
	}
	return nil
}

// prepareWrites is for a table whose definition the transaction has left alone. Other DDL
// of this engine may have changed that meanwhile, as far as the engine's locks allow.
func (p *part) prepareWrites(base *stored.Table, c Commit) error {
	t := p.opened
	d, err := t.definitionOf(base)
	if err != nil {
		return ErrEngineBehind
	}
	if d != t.shape.Registered && (d.Meta != p.shared.ownMeta || !t.fits(base)) {
		return ErrEngineBehind
	}
	if t.truncated && base.Rows > 0 {
		p.change.Spec, p.change.Replace, p.written = keptSpec(base), true, true
	}
	return p.addRows(t, d, t.shape.KeyIDs(d), c)
}

func keptSpec(t *stored.Table) *slrq.TableSpec {
	return &slrq.TableSpec{
		Name: t.Name, Meta: t.Meta, RangeColumns: t.Keys, Indexes: t.Indexes,
		Oblivious: t.Oblivious, BucketSize: t.BucketSize, LeafSize: t.LeafSize,
	}
}

func (p *part) prepareLeaving(base *stored.Table) {
	spec := keptSpec(base)
	spec.Name, spec.Meta = schema.LeavingName(p.shared.id), []byte(p.redefinition.Now.Meta)
	p.change.Spec, p.written = spec, true
}

func (p *part) prepareRedefinition(base *stored.Table, c Commit) error {
	r := p.redefinition
	p.change.Replace = base != nil && (r.Table.isNew() || r.Table.truncated)
	if r.Now.Meta != r.Was || p.change.Replace {
		p.change.Spec, p.written = r.Now.Spec(), true
	}
	if base != nil && !p.change.Replace {
		p.change.KeysOf = r.Table.keysOfStored(r.Now, r.KeyIDs, base.StoredKeys)
	}
	return p.addRows(r.Table, r.Now, r.KeyIDs, c)
}
