package layout

// Definitions of versions 1 and 2 do not spell out their storage. It was a function of
// the columns and indexes, and this file repeats that function. It must never change.

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A releasedIndex is an index that may have a tree.
type releasedIndex struct {
	schema.Index
	columns []int  // those by which it narrows a read
	order   string // trees are sorted by this
}

func releasedStorage(t *schema.Table) Storage {
	s := Storage{Slots: len(t.Columns)}
	// Those versions rewrote the rows whenever the columns changed.
	columns := sha256.New()
	for slot, c := range t.Columns {
		s.Columns = append(s.Columns, StoredColumn{Slot: slot, Legacy: true})
		fmt.Fprintln(columns, c.ID, c.TypeOID)
	}
	s.Lineage = fmt.Sprintf("%x", columns.Sum(nil)[:16])

	indexes := releasedIndexes(t)
	for i, index := range indexes {
		servedByNext := !index.Unique && i+1 < len(indexes) && slices.Equal(indexes[i+1].columns, index.columns)
		if !servedByNext {
			s.addReleasedTree(t, index)
		}
	}
	return s
}

func releasedIndexes(t *schema.Table) []releasedIndex {
	var indexes []releasedIndex
	for _, source := range t.Indexes {
		index := releasedIndex{Index: source}
		for _, part := range index.Parts {
			c := t.Column(part.Column)
			searchable := index.Ordered && !index.NullsEqual && c >= 0 && sqltype.Indexable(part.TypeOID)
			if searchable && !slices.Contains(index.columns, c) && len(index.columns) < slrq.MaxRangeColumns {
				index.columns = append(index.columns, c)
				index.order += fmt.Sprintf("%d:%d,", t.Columns[c].ID, t.Columns[c].TypeOID)
			}
		}
		index.order += ";"
		if index.Unique {
			index.order += fmt.Sprint(index.NullsEqual, index.Predicate)
			for _, part := range index.Parts {
				if c := t.Column(part.Column); c >= 0 {
					index.order += strconv.Itoa(t.Columns[c].ID)
				}
				index.order += fmt.Sprintf("%q:%d,", part.Expression, part.TypeOID)
			}
		}
		if index.Unique || len(index.columns) > 0 {
			indexes = append(indexes, index)
		}
	}
	slices.SortStableFunc(indexes, func(a, b releasedIndex) int { return cmp.Compare(a.order, b.order) })
	return indexes
}

func (s *Storage) addReleasedTree(t *schema.Table, index releasedIndex) {
	s.LastTree++
	tree := Tree{Name: strconv.Itoa(s.LastTree), Unique: index.Unique}
	keysSuffice := len(index.columns) == len(index.Parts) && index.Predicate == ""
	for _, slot := range index.columns {
		column := Column{Slot: slot, Type: t.Columns[slot].TypeOID}
		if s.KeyOf(column) < 0 {
			s.Keys = append(s.Keys, ColumnKey(column))
		}
		tree.Columns = append(tree.Columns, s.KeyOf(column))
		keysSuffice = keysSuffice && sqltype.Injective(column.Type)
	}
	if index.Unique && !keysSuffice {
		if len(tree.Columns) == 0 {
			tree.Columns = []int{len(s.Keys)}
		} else {
			tree.Also = []int{len(s.Keys)}
		}
		s.Keys = append(s.Keys, releasedDigest(t, index.Index))
	}
	s.Trees = append(s.Trees, tree)
}

func releasedDigest(t *schema.Table, index schema.Index) Key {
	key := Key{Kind: FromDigest, NullsEqual: index.NullsEqual}
	for _, part := range index.Parts {
		slot := t.Column(part.Column)
		key.Parts = append(key.Parts, newPart(slot, part.TypeOID))
		if slot < 0 || index.Predicate != "" {
			key.Kind, key.Index = FromEngine, index.Name
		}
	}
	return key
}
