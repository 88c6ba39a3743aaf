// Package schema is an encrypted table's definition as the DSP keeps it, sealed,
// and how that table's rows and keys are laid out. It does no I/O.
package schema

import (
	"cmp"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// Version covers [Table] and the form of a stored row. Version 1 had only columns,
// checks and range columns.
const Version = 2

// ErrForeign says that a stored definition is not one that this package wrote.
var ErrForeign = errors.New("the table was not made by this version of the proxy")

// A Table is all that a stub is made from. Its expressions are SQL, for a
// search_path of pg_catalog.
type Table struct {
	Version    int      `json:"version"`
	KeyVersion int      `json:"key_version"`
	Schema     string   `json:"schema"`
	Name       string   `json:"name"`
	Columns    []Column `json:"columns"`
	Checks     []Check  `json:"checks,omitempty"`
	// RangeColumns are those of the index that range_columns made, or else of the first.
	RangeColumns []string `json:"range_columns"`

	Indexes    []Index     `json:"indexes,omitempty"`
	Sequences  []Sequence  `json:"sequences,omitempty"`
	Types      []Type      `json:"types,omitempty"` // each after those that it uses
	Extensions []Extension `json:"extensions,omitempty"`
	Oblivious  bool        `json:"oblivious,omitempty"`
	// Temporary names a temporary table: the installation of its engine, a dot, and a number.
	Temporary string `json:"temporary,omitempty"`
	// BucketSize and LeafSize are as they were given, or 0.
	BucketSize int `json:"bucket_size,omitempty"`
	LeafSize   int `json:"leaf_size,omitempty"`
	// LastID is the highest ID that a column has ever had.
	LastID int `json:"last_id,omitempty"`
}

// A Column is a column that has not been dropped.
type Column struct {
	Name      string `json:"name"`
	Type      string `json:"type"`     // SQL, with any modifier
	TypeOID   uint32 `json:"type_oid"` // of the built-in type behind any domain, or 0
	Collation string `json:"collation,omitempty"`
	NotNull   bool   `json:"not_null,omitempty"`
	Default   string `json:"default,omitempty"`
	// ID stays the same through renaming and retyping.
	ID        int    `json:"id,omitempty"`
	Identity  string `json:"identity,omitempty"` // a for ALWAYS, d for BY DEFAULT
	Generated string `json:"generated,omitempty"`

	Local Local `json:"local,omitzero"`
}

// Local is what one engine knows of a column. It is not stored at the DSP.
type Local struct {
	Number   int
	OID      uint32
	Base     uint32 // the type, with domains replaced by what is behind them
	BaseName string `json:"base_name"`
	Typmod   int32  // of Base
	Element  uint32 // if Base is an array
	Enum     bool   // Base or Element is one
	// ByteOrder says that the collation is C or POSIX, or the default one in a
	// database where that is.
	ByteOrder bool   `json:"byte_order"`
	Sequence  uint32 // of an identity column
	Default   string // its domain's
}

// A Check is a CHECK constraint.
type Check struct {
	Name       string `json:"name"`
	Expression string `json:"expression"`
	NotValid   bool   `json:"not_valid,omitempty"`
}

// An Index is an index of the stub. [Table.Layout] says which are also SLS-indexes.
type Index struct {
	Name string `json:"name"`
	// Constraint is the definition of its PRIMARY KEY or UNIQUE constraint. For
	// any other index, Definition is what follows the table's name in CREATE INDEX.
	Constraint string `json:"constraint,omitempty"`
	Definition string `json:"definition,omitempty"`
	Unique     bool   `json:"unique,omitempty"`
	NullsEqual bool   `json:"nulls_equal,omitempty"`
	Ordered    bool   `json:"ordered,omitempty"` // it is a B-tree, or serves a B-tree's comparisons
	Parts      []Part `json:"parts"`
	Predicate  string `json:"predicate,omitempty"`
}

// A Part is a column or an expression of an index.
type Part struct {
	Column     string `json:"column,omitempty"`
	Expression string `json:"expression,omitempty"`
	TypeOID    uint32 `json:"type_oid"` // as in Column; anyenum's for an enum
}

// A Sequence gives a column its values, or is owned by it.
type Sequence struct {
	Schema   string `json:"schema"`
	Name     string `json:"name"`
	Type     string `json:"type"`
	Options  string `json:"options"`
	Column   string `json:"column"`
	Owned    bool   `json:"owned,omitempty"`
	Descends bool   `json:"descends,omitempty"`
}

// A Type is an enum, or a domain with its Definition: what follows AS.
type Type struct {
	Schema     string   `json:"schema"`
	Name       string   `json:"name"`
	Labels     []string `json:"labels,omitempty"`
	Definition string   `json:"definition,omitempty"`
}

// An Extension has a type or a function that the table uses.
type Extension struct {
	Schema string `json:"schema"`
	Name   string `json:"name"`
}

// Parse reads a stored definition of any version.
func Parse(data []byte) (*Table, error) {
	t := new(Table)
	if json.Unmarshal(data, t) != nil || t.Version < 1 || t.Version > Version || t.KeyVersion != sqltype.KeyVersion {
		return nil, ErrForeign
	}
	if t.Version == 1 {
		if len(t.RangeColumns) == 0 {
			return nil, ErrForeign
		}
		t.upgrade()
	}
	names := slices.Clone(t.RangeColumns)
	for _, index := range t.Indexes {
		for _, part := range index.Parts {
			if part.Expression == "" {
				names = append(names, part.Column)
			}
		}
	}
	for _, s := range t.Sequences {
		names = append(names, s.Column)
	}
	if slices.ContainsFunc(names, func(name string) bool { return t.Column(name) < 0 }) {
		return nil, ErrForeign
	}
	return t, nil
}

// upgrade makes version 1's range columns the index that they are short for.
func (t *Table) upgrade() {
	for i := range t.Columns {
		t.Columns[i].ID = i + 1
	}
	index := Index{Name: RangeIndexName(t.Name, 0), Definition: "USING btree" + lex.ColumnList(t.RangeColumns), Ordered: true}
	for _, name := range t.RangeColumns {
		part := Part{Column: name}
		if i := t.Column(name); i >= 0 {
			part.TypeOID = t.Columns[i].TypeOID
		}
		index.Parts = append(index.Parts, part)
	}
	t.Version, t.LastID, t.Indexes = Version, len(t.Columns), []Index{index}
}

// Marshal returns the stored form.
func (t *Table) Marshal() []byte {
	portable := *t
	portable.Columns = slices.Clone(t.Columns)
	for i := range portable.Columns {
		portable.Columns[i].Local = Local{}
	}
	data, _ := json.Marshal(portable) // strings and numbers always encode
	return data
}

// Column returns the place of the named column, or -1.
func (t *Table) Column(name string) int {
	return slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name })
}

// ColumnByID returns the place of the column with an ID, or -1.
func (t *Table) ColumnByID(id int) int {
	return slices.IndexFunc(t.Columns, func(c Column) bool { return c.ID == id })
}

// PrimaryKey returns the names of its columns, if there is one.
func (t *Table) PrimaryKey() (names []string) {
	for _, index := range t.Indexes {
		for _, part := range index.Parts {
			if strings.HasPrefix(index.Constraint, "PRIMARY KEY") {
				names = append(names, part.Column)
			}
		}
	}
	return names
}

var plainIdentifier = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)

// Label is a table's name for a person, such as public.trades.
func Label(schema, name string) string {
	parts := []string{schema, name}
	for i, part := range parts {
		if !plainIdentifier.MatchString(part) {
			parts[i] = lex.QuoteIdent(part)
		}
	}
	return strings.Join(parts, ".")
}

// Label is the table's name for a person.
func (t *Table) Label() string { return Label(t.Schema, t.Name) }

// StoredName is the table's name at the DSP.
func (t *Table) StoredName() string {
	if t.Temporary != "" {
		return "pg_temp." + t.Temporary
	}
	return t.Label()
}

// Qualified quotes a name for use in SQL.
func Qualified(schema, name string) string {
	return lex.QuoteIdent(schema) + "." + lex.QuoteIdent(name)
}

// SQLName is the table's name for use in SQL.
func (t *Table) SQLName() string { return Qualified(t.Schema, t.Name) }

var rangeIndexName = regexp.MustCompile(`_range_columns\d*$`)

// RangeIndexName returns the nth choice of name for the index that range_columns is short for.
func RangeIndexName(table string, n int) string {
	suffix := "_range_columns"
	if n > 0 {
		suffix += strconv.Itoa(n)
	}
	return strings.ToValidUTF8(table[:min(len(table), 63-len(suffix))], "") + suffix
}

// Follow completes a definition that an engine gave. A column keeps the ID of the
// one with its number in old, which is nil for a new table.
func (t *Table) Follow(old *Table) {
	t.Version, t.KeyVersion = Version, sqltype.KeyVersion
	if old == nil {
		old = new(Table)
	}
	t.LastID, t.Temporary, t.BucketSize, t.LeafSize = old.LastID, old.Temporary, old.BucketSize, old.LeafSize
	for i := range t.Columns {
		c := &t.Columns[i]
		if at := slices.IndexFunc(old.Columns, func(o Column) bool { return o.Local.Number == c.Local.Number }); at >= 0 {
			c.ID = old.Columns[at].ID
		} else {
			t.LastID++
			c.ID = t.LastID
		}
	}
	t.RangeColumns = []string{}
	for _, index := range t.Indexes {
		if columns := t.searchable(index); len(columns) > 0 && (len(t.RangeColumns) == 0 || rangeIndexName.MatchString(index.Name)) {
			t.RangeColumns = nil
			for _, c := range columns {
				t.RangeColumns = append(t.RangeColumns, t.Columns[c].Name)
			}
		}
	}
}

// Localize adds what an engine knows of the columns, from its own definition.
func (t *Table) Localize(local *Table) error {
	if !slices.EqualFunc(t.Columns, local.Columns, func(a, b Column) bool { return a.Name == b.Name && a.TypeOID == b.TypeOID }) {
		return errors.New("its stub has other columns")
	}
	for i := range t.Columns {
		t.Columns[i].Local = local.Columns[i].Local
	}
	return nil
}

// Respell returns the table with its expressions as slrq.expressions printed them
// for some session's search_path.
func (t *Table) Respell(spelled map[string]string) *Table {
	u := *t
	u.Columns, u.Checks, u.Indexes = slices.Clone(t.Columns), slices.Clone(t.Checks), slices.Clone(t.Indexes)
	respell := func(text *string, key string) {
		if *text != "" {
			*text = cmp.Or(spelled[key], *text)
		}
	}
	for i := range u.Columns {
		c := &u.Columns[i]
		respell(&c.Default, "column "+c.Name)
		respell(&c.Generated, "column "+c.Name)
	}
	for i := range u.Checks {
		respell(&u.Checks[i].Expression, "check "+u.Checks[i].Name)
	}
	for i := range u.Indexes {
		index := &u.Indexes[i]
		index.Parts = slices.Clone(index.Parts)
		respell(&index.Predicate, "0 "+index.Name)
		for n := range index.Parts {
			respell(&index.Parts[n].Expression, strconv.Itoa(n+1)+" "+index.Name)
		}
	}
	return &u
}
