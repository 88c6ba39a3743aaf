package layout

import (
	"encoding/json"
	"slices"
	"strconv"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// These are the library's limits. An index past maxTrees gets no tree. If it is a
// constraint, the engine still enforces it, by reading the whole table.
const (
	maxTrees = 64
	maxKeys  = 255
)

// Define returns the definition to commit for a table that has this shape, and the IDs
// of its keys. It completes table, which is what the engine's catalog now says.
func (s *Shape) Define(table *schema.Table) (*Definition, []KeyID, error) {
	p := planner{Storage: Storage{Lineage: s.Lineage, Slots: s.Slots}}
	for _, c := range table.Columns {
		column, ok := s.Column(c.Local.Number)
		if !ok {
			return nil, nil, schema.ErrForeign
		}
		p.Columns = append(p.Columns, StoredColumn{Slot: column.Slot, Legacy: column.Legacy, Missing: s.missing[column.Slot]})
	}
	if s.Registered != nil {
		p.Keys, p.keyIDs, p.LastTree = slices.Clone(s.Registered.Keys), slices.Clone(s.keyIDs), s.Registered.LastTree
	}
	// Constraints come first, since their trees can serve plain indexes too.
	for _, constraints := range []bool{true, false} {
		for _, x := range s.Indexes {
			if x.IsConstraint() == constraints {
				p.serve(s, x)
			}
		}
	}
	p.tidy()
	if len(p.Keys) > maxKeys {
		return nil, nil, pgerr.New(pgerr.LimitExceeded, "the indexes of encrypted table %s have more than %d keys", s.Name, maxKeys).
			WithHint("Drop an index. VACUUM FULL removes the keys of indexes that have been dropped.")
	}
	var err error
	if table.Storage, err = json.Marshal(p.Storage); err != nil {
		return nil, nil, err
	}
	return &Definition{Meta: string(table.Marshal()), Table: table, Storage: p.Storage}, p.keyIDs, nil
}

// A planner chooses a table's keys and trees.
type planner struct {
	Storage
	keyIDs []KeyID
}

// serve gives an index its tree, if it calls for one and has none yet.
func (p *planner) serve(s *Shape, x *Index) {
	// The engine computes its keys for all stored rows only when it builds the index.
	keysAreUnknown := x.EngineKey() >= 0 && !s.Findable(x)
	if len(x.Keys) == 0 || keysAreUnknown || x.findTree(p.Trees, p.keyIDs) >= 0 || len(p.Trees) == maxTrees {
		return
	}
	if x.Tree >= 0 && !x.Rebuilt && s.treeIsOwn(x) {
		tree := s.Registered.Trees[x.Tree]
		for i, place := range slices.Concat(tree.Columns, tree.Also) {
			p.Keys[place] = x.Keys[i] // the index may have been renamed
		}
		p.Trees = append(p.Trees, tree)
		return
	}
	p.LastTree++
	tree := Tree{Name: strconv.Itoa(p.LastTree), Unique: x.Exact}
	for i, key := range x.Keys {
		place := slices.Index(p.keyIDs, x.KeyIDs[i])
		// A rebuild must not trust the stored results of the engine's functions.
		if place < 0 || key.Kind == FromEngine && x.Built {
			place = len(p.Keys)
			p.Keys, p.keyIDs = append(p.Keys, key), append(p.keyIDs, x.KeyIDs[i])
		}
		if i < x.Axes {
			tree.Columns = append(tree.Columns, place)
		} else {
			tree.Also = append(tree.Also, place)
		}
	}
	p.Trees = append(p.Trees, tree)
}

// treeIsOwn reports whether an index's registered tree is exactly what the index calls
// for. It is not if the index has shared the tree of a constraint that is now gone.
func (s *Shape) treeIsOwn(x *Index) bool {
	tree := s.Registered.Trees[x.Tree]
	return tree.Unique == x.Exact && len(tree.Columns)+len(tree.Also) == len(x.Keys)
}

// tidy sorts the trees by age, and marks the keys that no tree uses.
func (p *planner) tidy() {
	number := func(tree Tree) int {
		n, _ := strconv.Atoi(tree.Name) // serve has made the name from a number
		return n
	}
	slices.SortFunc(p.Trees, func(a, b Tree) int { return number(a) - number(b) })
	for place := range p.Keys {
		usesKey := func(tree Tree) bool { return slices.Contains(tree.Columns, place) || slices.Contains(tree.Also, place) }
		if !slices.ContainsFunc(p.Trees, usesKey) {
			p.Keys[place], p.keyIDs[place] = Key{Kind: Unused}, ""
		}
	}
}
