package proxy

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// metaVersion covers tableMeta and the form of a stored row.
const metaVersion = 1

var errForeignMeta = errors.New("the table was not made by this version of the proxy")

// A tableMeta is a table's schema, as the DSP keeps it sealed in
// TableSpec.Meta. It is all that a stub is made from.
type tableMeta struct {
	Version      int      `json:"version"`
	KeyVersion   int      `json:"key_version"`
	Schema       string   `json:"schema"`
	Name         string   `json:"name"`
	Columns      []column `json:"columns"`
	Checks       []check  `json:"checks,omitempty"`
	RangeColumns []string `json:"range_columns"`
}

type column struct {
	Name      string `json:"name"`
	Type      string `json:"type"`     // SQL, with any modifier
	TypeOID   uint32 `json:"type_oid"` // of a built-in type, so the same in every engine
	Collation string `json:"collation,omitempty"`
	NotNull   bool   `json:"not_null,omitempty"`
	Default   string `json:"default,omitempty"`
}

type check struct {
	Name       string `json:"name"`
	Expression string `json:"expression"`
}

func parseMeta(data []byte) (*tableMeta, error) {
	m := new(tableMeta)
	if json.Unmarshal(data, m) != nil || m.Version != metaVersion || m.KeyVersion != sqltype.KeyVersion {
		return nil, errForeignMeta
	}
	if len(m.RangeColumns) == 0 || slices.Contains(m.rangeIndexes(), -1) {
		return nil, errForeignMeta
	}
	return m, nil
}

func (m *tableMeta) marshal() []byte {
	data, _ := json.Marshal(m) // strings and numbers always encode
	return data
}

// columnIndex returns -1 if there is no such column.
func (m *tableMeta) columnIndex(name string) int {
	return slices.IndexFunc(m.Columns, func(c column) bool { return c.Name == name })
}

func (m *tableMeta) rangeIndexes() []int {
	indexes := make([]int, len(m.RangeColumns))
	for i, name := range m.RangeColumns {
		indexes[i] = m.columnIndex(name)
	}
	return indexes
}

var plainIdentifier = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)

// tableName is a table's name at the DSP, such as public.trades.
func tableName(schema, name string) string {
	parts := []string{schema, name}
	for i, part := range parts {
		if !plainIdentifier.MatchString(part) {
			parts[i] = sqlrewrite.QuoteIdent(part)
		}
	}
	return strings.Join(parts, ".")
}

func qualified(schema, name string) string {
	return sqlrewrite.Name{Schema: schema, Relation: name}.String()
}

// stubSQL makes the table's stub, under a search_path of pg_catalog.
func (m *tableMeta) stubSQL() string {
	var elements []string
	for _, c := range m.Columns {
		element := sqlrewrite.QuoteIdent(c.Name) + " " + c.Type
		if c.Collation != "" {
			element += " COLLATE " + qualified("pg_catalog", c.Collation)
		}
		if c.NotNull {
			element += " NOT NULL"
		}
		if c.Default != "" {
			element += " DEFAULT (" + c.Default + ")"
		}
		elements = append(elements, element)
	}
	for _, c := range m.Checks {
		elements = append(elements, fmt.Sprintf("CONSTRAINT %s CHECK (%s)", sqlrewrite.QuoteIdent(c.Name), c.Expression))
	}
	return fmt.Sprintf("CREATE FOREIGN TABLE %s (%s) SERVER slrq", qualified(m.Schema, m.Name), strings.Join(elements, ", "))
}

// quoteLiteral needs standard_conforming_strings.
func quoteLiteral(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
