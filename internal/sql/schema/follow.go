package schema

import (
	"errors"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// Follow completes a definition that an engine has just given, so that it can be
// stored. old is the stored definition, and oldLocal is what the same engine said
// when that was registered. Both are nil for a new table.
//
// A column keeps its ID as long as it keeps its number in the engine. What old has
// and the engine has always lacked is carried over, since the engine did not remove it.
func (t *Table) Follow(old, oldLocal *Table) {
	if old == nil {
		old, oldLocal = new(Table), new(Table)
	}
	t.Version, t.KeyVersion = Version, sqltype.KeyVersion
	t.LastID, t.Temporary, t.Storage = old.LastID, old.Temporary, old.Storage
	t.BucketSize, t.LeafSize = old.BucketSize, old.LeafSize
	if t.Local.BucketSize != oldLocal.Local.BucketSize {
		t.BucketSize = t.Local.BucketSize
	}
	if t.Local.LeafSize != oldLocal.Local.LeafSize {
		t.LeafSize = t.Local.LeafSize
	}
	for i := range t.Columns {
		c := &t.Columns[i]
		at := slices.IndexFunc(oldLocal.Columns, func(o Column) bool { return o.Local.Number == c.Local.Number })
		if at >= 0 && at < len(old.Columns) {
			c.ID = old.Columns[at].ID
		} else {
			t.LastID++
			c.ID = t.LastID
		}
	}
	t.mergeNeeds(old, oldLocal)
	t.carryOverUnportable(old)
	t.chooseRangeColumns()
}

// mergeNeeds applies the engine's changes to the stored needs.
func (t *Table) mergeNeeds(old, oldLocal *Table) {
	added := without(t.Needs, oldLocal.Needs)
	removed := without(oldLocal.Needs, t.Needs)
	merged := append(without(old.Needs, removed), added...)
	slices.Sort(merged)
	t.Needs = slices.Compact(merged)
}

func without(all, unwanted []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(s string) bool { return slices.Contains(unwanted, s) })
}

// carryOverUnportable adds the parts of old that are still needed and that the engine lacks.
// The needs are spelled as in the function slrq.definition.
func (t *Table) carryOverUnportable(old *Table) {
	needed := func(need string) bool { return slices.Contains(t.Needs, need) }
	for _, was := range old.Columns {
		at := t.ColumnByID(was.ID)
		if at >= 0 && !t.Columns[at].Unportable && needed("expression of column "+was.Name) {
			c := &t.Columns[at]
			c.Default, c.Generated, c.Unportable = was.Default, was.Generated, true
		}
	}
	for _, check := range old.Checks {
		if needed("constraint "+check.Name) && findCheck(t.Checks, check.Name) == nil {
			t.Checks = append(t.Checks, check)
		}
	}
	for _, index := range old.Indexes {
		lostColumn := slices.ContainsFunc(index.Parts, func(p Part) bool { return p.Expression == "" && t.Column(p.Column) < 0 })
		if needed("index "+index.Name) && t.Index(index.Name) < 0 && !lostColumn {
			index.Local = LocalIndex{}
			t.Indexes = append(t.Indexes, index)
		}
	}
	for i := range t.Types {
		typ := &t.Types[i]
		was := old.findType(typ.Schema, typ.Name)
		if was == nil {
			continue
		}
		if !typ.Unportable && needed("default of domain "+typ.Name) {
			typ.Default, typ.Unportable = was.Default, true
		}
		for _, check := range was.Checks {
			if needed("constraint "+check.Name+" of domain "+typ.Name) && findCheck(typ.Checks, check.Name) == nil {
				typ.Checks = append(typ.Checks, check)
			}
		}
	}
}

func findCheck(checks []Check, name string) *Check {
	at := slices.IndexFunc(checks, func(c Check) bool { return c.Name == name })
	if at < 0 {
		return nil
	}
	return &checks[at]
}

func (t *Table) findType(schema, name string) *Type {
	at := slices.IndexFunc(t.Types, func(typ Type) bool { return typ.Schema == schema && typ.Name == name })
	if at < 0 {
		return nil
	}
	return &t.Types[at]
}

func (t *Table) chooseRangeColumns() {
	t.RangeColumns = []string{}
	for _, index := range t.Indexes {
		names := searchableColumns(index)
		if len(names) > 0 && (len(t.RangeColumns) == 0 || rangeIndexName.MatchString(index.Name)) {
			t.RangeColumns = names
		}
	}
}

// searchableColumns names the columns by which an index can narrow a read.
func searchableColumns(index Index) (names []string) {
	if !index.Ordered || index.NullsEqual {
		return nil
	}
	for _, part := range index.Parts {
		if part.Expression == "" && sqltype.Indexable(part.TypeOID) && !slices.Contains(names, part.Column) {
			names = append(names, part.Column)
		}
	}
	return names[:min(len(names), slrq.MaxRangeColumns)]
}

// Localize adds to a stored definition what an engine knows of the table, from that
// engine's own definition. An index that the engine lacks gets no OID.
func (t *Table) Localize(local *Table) error {
	if !t.SameColumns(local) {
		return errors.New("the engine's table has other columns")
	}
	t.Local = local.Local
	for i := range t.Columns {
		t.Columns[i].Local = local.Columns[i].Local
	}
	for i := range t.Indexes {
		index := &t.Indexes[i]
		at := local.Index(index.Name)
		if at < 0 && t.Version < Version {
			// Version 1 did not name its index, so the engine may have chosen another name.
			at = slices.IndexFunc(local.Indexes, func(l Index) bool { return slices.Equal(l.Parts, index.Parts) && l.Unique == index.Unique })
		}
		if at >= 0 {
			index.Local = local.Indexes[at].Local
		}
	}
	return nil
}

// SameColumns reports whether two definitions have columns of the same names and
// built-in types, in the same order.
func (t *Table) SameColumns(other *Table) bool {
	return slices.EqualFunc(t.Columns, other.Columns, func(a, b Column) bool { return a.Name == b.Name && a.TypeOID == b.TypeOID })
}

// Lacks returns the needs of a stored definition that an engine's table does not meet.
// Such an engine must not write to the table.
func (t *Table) Lacks(local *Table) []string { return without(t.Needs, local.Needs) }

// HidesRows reports whether a need is part of row security. An engine that lacks it
// must not let a role read the table, unless the role bypasses row security.
func HidesRows(need string) bool {
	return strings.HasSuffix(need, "row security") || strings.HasPrefix(need, "policy ")
}
