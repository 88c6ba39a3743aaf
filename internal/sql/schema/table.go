// Package schema is an encrypted table's definition as the DSP keeps it, sealed,
// and the SQL that rebuilds a table from it. It does no I/O.
package schema

import (
	"bytes"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// Version is the version of the definitions that this release writes. Version 1 had
// only columns, checks and range columns. Version 2 had only what any engine can rebuild.
const Version = 3

// ErrForeign says that a stored definition is not one that this package wrote.
var ErrForeign = errors.New("the table was not made by this version of the proxy")

// A Table is the definition of an encrypted table or materialized view. Its
// expressions are SQL, for a search_path of pg_catalog.
//
// A part of it is unportable if it uses an object that the definition does not
// describe, such as a user's function. An engine that rebuilds the table leaves
// such a part out.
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
	Collations []Collation `json:"collations,omitempty"`
	Oblivious  bool        `json:"oblivious,omitempty"`
	// Temporary names a temporary table: the id of its engine, a dot, and a unique suffix.
	Temporary string `json:"temporary,omitempty"`
	// BucketSize and LeafSize are as they were given, or 0.
	BucketSize int `json:"bucket_size,omitempty"`
	LeafSize   int `json:"leaf_size,omitempty"`
	// LastID is the highest ID that a column has ever had.
	LastID int `json:"last_id,omitempty"`

	// Needs names what the table has and a rebuilt table lacks, such as "trigger audit".
	Needs []string `json:"needs,omitempty"`
	// Leaving is the id of the engine that is dropping the table.
	Leaving string `json:"leaving,omitempty"`
	// Storage says how rows and keys are stored. It belongs to package layout.
	Storage json.RawMessage `json:"storage,omitempty"`

	Local LocalTable `json:"local,omitzero"`
}

// LocalTable is what one engine knows of a table. It is not stored at the DSP.
type LocalTable struct {
	Natts      int // the number of columns, including dropped ones
	Temporary  bool
	BucketSize int `json:"bucket_size"`
	LeafSize   int `json:"leaf_size"`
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
	Virtual   bool   `json:"virtual,omitempty"`
	// CollationSchema is empty for pg_catalog.
	CollationSchema string `json:"collation_schema,omitempty"`
	// Unportable is about Default or Generated.
	Unportable bool `json:"unportable,omitempty"`

	Local Local `json:"local,omitzero"`
}

// Local is what one engine knows of a column. It is not stored at the DSP.
type Local struct {
	Number  int    // its attnum
	OID     uint32 // its type
	Base    uint32 // the type, with domains replaced by what is behind them
	Typmod  int32  // of Base
	Element uint32 // if Base is an array
	Enum    bool   // Base or Element is an enum
}

// A Check is a CHECK constraint.
type Check struct {
	Name       string `json:"name"`
	Expression string `json:"expression"`
	NotValid   bool   `json:"not_valid,omitempty"`
	NoInherit  bool   `json:"no_inherit,omitempty"`
	// NotEnforced is possible since PostgreSQL 18.
	NotEnforced bool `json:"not_enforced,omitempty"`
	Unportable  bool `json:"unportable,omitempty"`
}

// An Index is an index as the engine's catalog has it. Package layout says which
// are also SLS-indexes.
type Index struct {
	Name string `json:"name"`
	// Constraint is the definition of its PRIMARY KEY, UNIQUE or EXCLUDE constraint. For
	// any other index, Definition is what follows the table's name in CREATE INDEX.
	Constraint string `json:"constraint,omitempty"`
	Definition string `json:"definition,omitempty"`
	Unique     bool   `json:"unique,omitempty"`
	NullsEqual bool   `json:"nulls_equal,omitempty"`
	Ordered    bool   `json:"ordered,omitempty"` // it is a B-tree, or serves a B-tree's comparisons
	Parts      []Part `json:"parts"`
	Predicate  string `json:"predicate,omitempty"`
	Exclusion  bool   `json:"exclusion,omitempty"`
	Deferrable bool   `json:"deferrable,omitempty"`
	Unportable bool   `json:"unportable,omitempty"`

	Local LocalIndex `json:"local,omitzero"`
}

// LocalIndex is what one engine knows of an index. It is not stored at the DSP.
type LocalIndex struct {
	OID   uint32 // 0 if the engine lacks the index
	Ready bool   // as pg_index.indisready
	Valid bool   // as pg_index.indisvalid
}

// A Part is a key column or an expression of an index.
type Part struct {
	Column     string `json:"column,omitempty"`
	Expression string `json:"expression,omitempty"`
	TypeOID    uint32 `json:"type_oid"` // as in Column; anyenum's for an enum
	// CustomEquality says that the collation is nondeterministic, or that the
	// operator class is a user's and not the type's default.
	CustomEquality bool `json:"custom_equality,omitempty"`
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

// The kinds of [Type] other than enums and domains.
const (
	CompositeKind = "composite"
	RowKind       = "row" // the row type of a table or a view
	RangeKind     = "range"
)

// A Type is a user's type. Without a Kind, it is a domain if it has a Definition,
// and otherwise an enum.
type Type struct {
	Schema string   `json:"schema"`
	Name   string   `json:"name"`
	Labels []string `json:"labels,omitempty"`
	// Definition is what follows AS, for a domain or a range. Since version 3, a
	// domain's default and constraints are not in it.
	Definition string      `json:"definition,omitempty"`
	Kind       string      `json:"kind,omitempty"`
	Attributes []Attribute `json:"attributes,omitempty"`
	Default    string      `json:"default,omitempty"`
	NotNull    bool        `json:"not_null,omitempty"`
	Checks     []Check     `json:"checks,omitempty"`
	// Unportable is about Default.
	Unportable bool `json:"unportable,omitempty"`
}

// An Attribute is a field of a composite type.
type Attribute struct {
	Name string `json:"name"`
	Type string `json:"type"` // SQL, with any modifier and collation
}

// An Extension has a type or a function that the table uses.
type Extension struct {
	Schema string `json:"schema"`
	Name   string `json:"name"`
}

// A Collation is a user's collation. Options are those of CREATE COLLATION.
type Collation struct {
	Schema  string `json:"schema"`
	Name    string `json:"name"`
	Options string `json:"options"`
}

// Parse reads a stored definition of any version. Version 1 is read as version 2.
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
	if !t.namesOnlyItsColumns() {
		return nil, ErrForeign
	}
	return t, nil
}

// IsVersion1 reports whether a stored definition has version 1, which did not name its index.
func IsVersion1(data []byte) bool { return bytes.HasPrefix(data, []byte(`{"version":1,`)) }

// ParseLocal reads what the function slrq.definition says of a table in an engine.
func ParseLocal(definition []byte) (*Table, error) {
	t := new(Table)
	if err := json.Unmarshal(definition, t); err != nil {
		return nil, errors.New("the engine's definition of a table is not valid JSON")
	}
	if !t.namesOnlyItsColumns() {
		return nil, errors.New("the engine's definition of a table names a column that it lacks")
	}
	return t, nil
}

func (t *Table) namesOnlyItsColumns() bool {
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
	return !slices.ContainsFunc(names, func(name string) bool { return t.Column(name) < 0 })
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
	t.Version, t.LastID, t.Indexes = 2, len(t.Columns), []Index{index}
}

// Marshal returns the stored form.
func (t *Table) Marshal() []byte {
	portable := *t
	portable.Columns = slices.Clone(t.Columns)
	for i := range portable.Columns {
		portable.Columns[i].Local = Local{}
	}
	portable.Indexes = slices.Clone(t.Indexes)
	for i := range portable.Indexes {
		portable.Indexes[i].Local = LocalIndex{}
	}
	portable.Local = LocalTable{}
	data, _ := json.Marshal(portable) // Storage is valid JSON, and the rest always encodes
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

// Index returns the place of the named index, or -1.
func (t *Table) Index(name string) int {
	return slices.IndexFunc(t.Indexes, func(index Index) bool { return index.Name == name })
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

// StoredName is the table's name at the DSP, unless it is leaving.
func (t *Table) StoredName() string {
	if t.Temporary != "" {
		return "pg_temp." + t.Temporary
	}
	return t.Label()
}

// LeavingName is the name at the DSP of a table that is being dropped.
func LeavingName(id string) string { return "pg_dropped." + id }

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
