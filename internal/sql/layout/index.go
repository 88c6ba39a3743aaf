package layout

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A PartForm says what the engine sends for one part of a constraint's key.
type PartForm byte

const (
	// Omitted is a part that the proxy cannot use. The engine sends nothing for it.
	Omitted PartForm = iota
	// AsValue is a part whose equality the proxy knows.
	AsValue
	// AsHash is a part for which the engine sends a 64-bit hash.
	AsHash
)

// An Index is an index of the engine's table, with the tree that it calls for.
type Index struct {
	IndexDescription
	// Forms is for each of Parts, if the index is a constraint.
	Forms []PartForm
	// Exact says that rows with equal Keys violate the constraint. Otherwise such rows
	// are only candidates, which the engine compares.
	Exact bool

	// Keys are equal in any two rows that conflict. The first Axes are the tree's axes.
	// An index with no keys has no tree.
	Keys   []Key
	KeyIDs []KeyID
	Axes   int
	// Tree is the place of the index's tree in the registered definition, or -1.
	Tree int

	// keyParts has, for each of Keys of kind FromColumn, its place in Parts.
	keyParts []int
}

// IsConstraint reports whether the index forbids some pairs of rows.
func (x *Index) IsConstraint() bool { return x.Unique || x.Exclusion }

// EngineKey returns the place in Keys of the key that the engine computes, or -1.
func (x *Index) EngineKey() int {
	return slices.IndexFunc(x.Keys, func(k Key) bool { return k.Kind == FromEngine })
}

// Findable reports whether stored rows can be found by the index's keys. If not, every
// row of the table is a candidate for a conflict.
func (s *Shape) Findable(x *Index) bool {
	return len(x.Keys) > 0 && (x.Tree >= 0 || x.Built || s.Registered == nil)
}

// ChecksKeys reports whether the proxy enforces the index at the end of each statement.
// The engine enforces all other constraints row by row.
func (s *Shape) ChecksKeys(x *Index) bool { return x.Exact && !x.Deferrable && s.Findable(x) }

func (s *Shape) newIndex(d IndexDescription) *Index {
	x := &Index{IndexDescription: d, Exact: d.Unique && !d.Exclusion}
	keysSuffice := !d.Partial
	for i, part := range d.Parts {
		form := formOf(part)
		x.Forms = append(x.Forms, form)
		x.Exact = x.Exact && form == AsValue

		// A constraint's tree must bring equal keys together, so it can only use values
		// that are equal whenever the constraint says so.
		searchable := part.Attnum > 0 && sqltype.Indexable(part.Type) && d.Ordered && !d.NullsEqual && (form == AsValue || !x.IsConstraint())
		if searchable && len(x.Keys) < slrq.MaxRangeColumns && !x.hasColumn(part.Attnum) {
			x.Keys = append(x.Keys, ColumnKey(s.Columns[part.Attnum-1]))
			x.keyParts = append(x.keyParts, i)
		}
		keysSuffice = keysSuffice && len(x.Keys) == i+1 && sqltype.Injective(part.Type)
	}
	x.Axes = len(x.Keys)
	if digest := s.digestKey(x); x.IsConstraint() && !keysSuffice && len(digest.Parts) > 0 {
		x.Keys = append(x.Keys, digest)
		// A unique tree brings equal keys together by itself. Any other needs an axis for that.
		if x.Axes == 0 || !x.Exact && x.Axes < slrq.MaxRangeColumns {
			x.Axes++
		}
	}
	for _, k := range x.Keys {
		x.KeyIDs = append(x.KeyIDs, k.id(d.OID))
	}
	x.Tree = -1
	if s.Registered != nil {
		x.Tree = x.findTree(s.Registered.Trees, s.keyIDs)
	}
	return x
}

func formOf(part PartDescription) PartForm {
	switch {
	case part.Equality == StandardEquality && sqltype.Equatable(part.Type):
		return AsValue
	case part.Equality != NoEquality && part.Hasher != "":
		return AsHash
	}
	return Omitted
}

func (x *Index) hasColumn(attnum int) bool {
	return slices.ContainsFunc(x.keyParts, func(part int) bool { return x.Parts[part].Attnum == attnum })
}

// digestKey returns the digest of all parts that are not omitted.
func (s *Shape) digestKey(x *Index) Key {
	key := Key{Kind: FromDigest, NullsEqual: x.NullsEqual}
	for i, described := range x.Parts {
		if x.Forms[i] == Omitted {
			continue
		}
		part := newPart(s.SlotOf(described.Attnum), described.Type)
		if x.Forms[i] == AsHash {
			part.Type, part.Hasher = pgtype.Int8OID, described.Hasher
			key.Kind = FromEngine
		}
		if described.Attnum == 0 || x.Partial {
			key.Kind, key.Index = FromEngine, x.Name
		}
		key.Parts = append(key.Parts, part)
	}
	return key
}

// findTree returns the place of a tree that serves the index, or -1. A plain index is
// also served by a constraint's tree that has the same axes.
func (x *Index) findTree(trees []Tree, keyIDs []KeyID) int {
	sameKeys := func(places []int, want []KeyID) bool {
		return slices.EqualFunc(places, want, func(place int, id KeyID) bool { return keyIDs[place] == id })
	}
	return slices.IndexFunc(trees, func(tree Tree) bool {
		if len(x.Keys) == 0 || !sameKeys(tree.Columns, x.KeyIDs[:x.Axes]) {
			return false
		}
		return !x.IsConstraint() || tree.Unique == x.Exact && sameKeys(tree.Also, x.KeyIDs[x.Axes:])
	})
}

// SentParts returns how many values the engine sends for a key of the index.
func (x *Index) SentParts() (n int) {
	for _, form := range x.Forms {
		if form != Omitted {
			n++
		}
	}
	return n
}

// KeysOfParts returns the index's keys, given what the engine has sent for its parts.
func (x *Index) KeysOfParts(sent [][]byte) ([]slrq.Key, error) {
	keys := make([]slrq.Key, len(x.Keys))
	for i, k := range x.Keys {
		if k.Kind != FromColumn {
			digest, err := k.Digest(sent)
			if err != nil {
				return nil, err
			}
			keys[i] = DigestKey(digest)
			continue
		}
		place := x.keyParts[i]
		for _, form := range x.Forms[:x.keyParts[i]] {
			if form == Omitted {
				place--
			}
		}
		var err error
		if keys[i], err = sqltype.Key(k.Parts[0].Type, sent[place]); err != nil {
			return nil, err
		}
	}
	return keys, nil
}

// IndexOfTree returns the name of an index that a tree of the registered definition
// serves, or "". Format 1 did not name its only tree.
func (s *Shape) IndexOfTree(tree string) string {
	name := ""
	for _, x := range s.Indexes {
		if x.Tree >= 0 && (s.Registered.Trees[x.Tree].Name == tree || tree == "") && (name == "" || x.IsConstraint()) {
			name = x.Name
		}
	}
	return name
}
