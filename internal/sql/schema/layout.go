package schema

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Layout says which keys a table's rows have, and which SLS-indexes are over them.
// It is a function of the table's definition, and stored rows depend on it.
type Layout struct {
	Keys    []KeySpec
	Indexes []slrq.Index
	// Sources has, for each of Indexes, the place in Table.Indexes of the one that it serves.
	Sources []int
	// Extras are the expressions that the engine evaluates over each new row: first
	// those of keys, then the text of each of Fragile.
	Extras []string
	// Fragile are the columns whose binary form may not read back as it was.
	Fragile []int

	table     *Table
	signature string
}

// A KeySpec is one key of a row: a column's, or else the digest that tells apart the
// values of a unique index, where its columns' keys could not.
type KeySpec struct {
	Column int // -1 for a digest
	index  *Index
	extra  int // where the index's expressions start in Extras
}

// searchable returns the columns of an index by which it can narrow a read.
func (t *Table) searchable(index Index) (columns []int) {
	for _, part := range index.Parts {
		c := t.Column(part.Column)
		if index.Ordered && !index.NullsEqual && c >= 0 && sqltype.Indexable(part.TypeOID) && !slices.Contains(columns, c) && len(columns) < slrq.MaxRangeColumns {
			columns = append(columns, c)
		}
	}
	return columns
}

// Speeds reports whether an index can narrow a read.
func (t *Table) Speeds(index Index) bool { return len(t.searchable(index)) > 0 }

// Layout refuses a table with too many indexes, or with a key that cannot be enforced.
func (t *Table) Layout() (*Layout, error) {
	type choice struct {
		source    int
		columns   []int
		signature string
	}
	var choices []choice
	for i, index := range t.Indexes {
		c := choice{source: i, columns: t.searchable(index)}
		for _, column := range c.columns {
			c.signature += fmt.Sprintf("%d:%d,", t.Columns[column].ID, t.Columns[column].TypeOID)
		}
		if c.signature += ";"; index.Unique {
			c.signature += fmt.Sprint(index.NullsEqual, index.Predicate)
			for _, part := range index.Parts {
				if !sqltype.Equatable(part.TypeOID) {
					return nil, pgerr.Unsupported(fmt.Sprintf("the type of %s in unique index %q", cmp.Or(part.Column, part.Expression), index.Name),
						"A key may hold numbers, text, dates, times, UUIDs, enums, bytea and addresses. Make the index on a cast to text.")
				}
				if at := t.Column(part.Column); at >= 0 {
					c.signature += strconv.Itoa(t.Columns[at].ID)
				}
				c.signature += fmt.Sprintf("%q:%d,", part.Expression, part.TypeOID)
			}
		} else if len(c.columns) == 0 {
			continue
		}
		choices = append(choices, c)
	}
	// The order must outlast renaming. An index that is not unique comes just before
	// any other on the same columns, which can serve for it.
	slices.SortStableFunc(choices, func(a, b choice) int { return cmp.Compare(a.signature, b.signature) })

	l := &Layout{table: t, Indexes: []slrq.Index{}}
	for n, c := range choices {
		index := &t.Indexes[c.source]
		if !index.Unique && n+1 < len(choices) && slices.Equal(choices[n+1].columns, c.columns) {
			continue
		}
		l.add(index, c.columns)
		l.Sources, l.signature = append(l.Sources, c.source), l.signature+c.signature+"\n"
	}
	if len(l.Indexes) > slrq.MaxIndexes {
		return nil, pgerr.New(pgerr.LimitExceeded, "an encrypted table may have %d indexes", slrq.MaxIndexes).
			WithHint("Each holds a copy of the rows. One index on several columns serves a filter on any of them.")
	}
	for i, c := range t.Columns {
		if !c.Local.Enum && sqltype.Fragile(c.Local.Base, c.Local.Element, c.Local.Typmod) {
			l.Fragile, l.Extras = append(l.Fragile, i), append(l.Extras, lex.QuoteIdent(c.Name)+"::pg_catalog.text")
		}
	}
	return l, nil
}

func (l *Layout) add(index *Index, columns []int) {
	made := slrq.Index{Name: strconv.Itoa(len(l.Indexes) + 1), Unique: index.Unique}
	exact := len(columns) == len(index.Parts) && index.Predicate == ""
	for _, c := range columns {
		if l.KeyOf(c) < 0 {
			l.Keys = append(l.Keys, KeySpec{Column: c})
		}
		made.Columns, exact = append(made.Columns, l.KeyOf(c)), exact && sqltype.Injective(l.table.Columns[c].TypeOID)
	}
	if index.Unique && !exact {
		if len(columns) == 0 {
			made.Columns = []int{len(l.Keys)}
		} else {
			made.Also = []int{len(l.Keys)}
		}
		l.Keys = append(l.Keys, KeySpec{Column: -1, index: index, extra: len(l.Extras)})
		if index.Predicate != "" {
			l.Extras = append(l.Extras, "("+index.Predicate+")")
		}
		for _, part := range index.Parts {
			if part.Expression != "" { // as in PostgreSQL, only for a row that the index holds
				l.Extras = append(l.Extras, "CASE WHEN "+cmp.Or(index.Predicate, "true")+" THEN "+part.Expression+" END")
			}
		}
	}
	l.Indexes = append(l.Indexes, made)
}

// KeyOf returns the place of a column's key, or -1.
func (l *Layout) KeyOf(column int) int {
	return slices.IndexFunc(l.Keys, func(k KeySpec) bool { return k.Column == column && column >= 0 })
}

// Same reports whether rows that were stored under one layout serve for the other.
func (l *Layout) Same(other *Layout) bool { return l.signature == other.signature }

// Source returns the stub's index that the library knows by a name. Version 1's had none.
func (l *Layout) Source(name string) *Index {
	n, _ := strconv.Atoi(name)
	if n = max(n, 1); n > len(l.Sources) {
		return &Index{}
	}
	return &l.table.Indexes[l.Sources[n-1]]
}

// Spec describes the table to the library.
func (l *Layout) Spec() slrq.TableSpec {
	spec := slrq.TableSpec{Name: l.table.StoredName(), RangeColumns: len(l.Keys), Meta: l.table.Marshal(), Oblivious: l.table.Oblivious}
	spec.BucketSize, spec.LeafSize = l.table.BucketSize, l.table.LeafSize
	if len(l.Indexes) > 0 {
		spec.Indexes = l.Indexes
	}
	return spec
}

// FillKeys sets a row's keys from its values and the values of Extras.
func (l *Layout) FillKeys(keys []slrq.Key, values [][]byte, extras []sqltype.Value) (err error) {
	for i, k := range l.Keys {
		if k.Column >= 0 {
			keys[i], err = sqltype.Key(l.table.Columns[k.Column].TypeOID, values[k.Column])
		} else {
			keys[i], err = l.digest(k.index, values, extras[k.extra:])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// digestSize keeps two different values from being taken for equal, even by design.
const digestSize = 24

// digest is NULL for a row that conflicts with no other.
func (l *Layout) digest(index *Index, values [][]byte, extras []sqltype.Value) (slrq.Key, error) {
	if index.Predicate != "" {
		if !bytes.Equal(extras[0].Data, []byte{1}) {
			return slrq.Key{}, nil
		}
		extras = extras[1:]
	}
	parts := make([][]byte, len(index.Parts))
	for i, part := range index.Parts {
		var data []byte
		if part.Expression == "" {
			data = values[l.table.Column(part.Column)]
		} else {
			data, extras = extras[0].Data, extras[1:]
		}
		if data == nil && !index.NullsEqual {
			return slrq.Key{}, nil
		}
		var err error
		if parts[i], err = sqltype.Canonical(part.TypeOID, data); err != nil {
			return slrq.Key{}, err
		}
	}
	sum := sha256.Sum256(AppendRow(nil, parts))
	return slrq.Text(string(sum[:digestSize])), nil
}

// Violation is the error for two rows with one key in the index that the library knows by a name.
func (l *Layout) Violation(index string) *pgerr.Error {
	e := pgerr.New(pgerr.UniqueViolation, "duplicate key value violates unique constraint %q", l.Source(index).Name)
	e.SchemaName, e.TableName, e.ConstraintName = l.table.Schema, l.table.Name, l.Source(index).Name
	return e
}
