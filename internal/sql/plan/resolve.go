package plan

import (
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
)

// Entry describes a relation to the rewriter.
func Entry(r *stubs.Relation) *splice.Relation {
	entry := &splice.Relation{OID: r.OID, Schema: r.Schema, Name: r.Name}
	if r.Encrypted() {
		entry.Table, entry.Layout, entry.Feed = r.Table, r.Layout, r.Feed()
	}
	if r.View != nil {
		entry.Watched, entry.Barrier, entry.AsCaller = true, r.View.Barrier, r.View.AsCaller
	}
	return entry
}

// resolve fills in the plan's scope, starting from the lookup of the statement's own
// names. It reports whether they reach an encrypted table.
func (pl Planner) resolve(p *Plan) (involved bool, err error) {
	p.catalog, p.Stubs = splice.Catalog{}, map[*splice.Relation]*stubs.Relation{}
	byOID, found, asked := map[uint32]*splice.Relation{}, map[*splice.Relation]*stubs.Relation{}, map[statement.Name]bool{}
	for names, env := p.Stmt.Names, p.Env; ; {
		var next []statement.Name
		for i, r := range env.Relations {
			if asked[names[i]] = true; r == nil {
				continue
			}
			entry := byOID[r.OID]
			if entry == nil {
				entry = Entry(r)
				byOID[r.OID], found[entry], involved = entry, r, involved || r.Encrypted() || entry.Watched
				if r.Encrypted() {
					p.Stubs[entry] = r
				}
				if entry.View = readView(r, env); entry.View != nil {
					next = append(next, entry.View.Names...)
				}
			}
			p.catalog[names[i]] = entry
		}
		if names = slices.DeleteFunc(next, func(name statement.Name) bool { return asked[name] }); len(names) == 0 {
			break
		}
		if env, err = pl.Stubs.Lookup(names...); err != nil {
			return false, err
		}
	}

	// Written out, a view reads its other relations with its reader's rights. Where those
	// would not do, it stays a view, and then so may one that names it.
	for changed := true; changed; {
		changed = false
		for entry := range found {
			if entry.View != nil && !entry.AsCaller && slices.ContainsFunc(entry.View.Names, func(name statement.Name) bool {
				used := p.catalog[name]
				return used == nil || used.Table == nil && used.View == nil && !found[used].Open
			}) {
				entry.View, changed = nil, true
			}
		}
	}
	for entry, r := range found {
		if entry.View != nil {
			p.views = append(p.views, r)
		}
	}
	return involved, nil
}

// readView returns the text of a view over an encrypted table, if that can stand in its place.
func readView(r *stubs.Relation, env *stubs.Environment) *statement.Statement {
	if r.View == nil || r.View.Text == "" {
		return nil
	}
	view, err := statement.Parse(strings.TrimSuffix(r.View.Text, ";"))
	if err != nil || !splice.Rereads(view, env.Overloaded) {
		return nil
	}
	return view
}
