// Package splicetest gives tests of the SQL stages a catalog that needs no engine.
package splicetest

import (
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// ItemsOID is that of the table items.
const ItemsOID = 20000

// Parse fails the test for a statement that is not SQL.
func Parse(t testing.TB, sql string) *statement.Statement {
	t.Helper()
	s, err := statement.Parse(sql)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return s
}

// Catalog has the encrypted table items, with range columns price, stock, name and added;
// the view cheap over it; and the ordinary table shelves.
func Catalog(t testing.TB) splice.Catalog {
	t.Helper()
	column := func(name, typeName string, oid uint32, typmod int32) schema.Column {
		return schema.Column{Name: name, Type: typeName, TypeOID: oid, Local: schema.Local{OID: oid, Base: oid, BaseName: typeName, Typmod: typmod, ByteOrder: true}}
	}
	table := &schema.Table{Schema: "public", Name: "items", Checks: []schema.Check{{Name: "positive", Expression: "price > 0"}}, Columns: []schema.Column{
		column("id", "integer", pgtype.Int4OID, -1), column("price", "numeric", pgtype.NumericOID, -1), column("stock", "integer", pgtype.Int4OID, -1),
		column("name", "varchar", pgtype.VarcharOID, 12), column("added", "timestamptz", pgtype.TimestamptzOID, -1),
	}}
	ranges := schema.Index{Name: "items_range_columns", Ordered: true}
	for _, c := range table.Columns[1:] {
		ranges.Parts = append(ranges.Parts, schema.Part{Column: c.Name, TypeOID: c.TypeOID})
	}
	table.Indexes = []schema.Index{ranges}
	layout, err := table.Layout()
	if err != nil {
		t.Fatal(err)
	}
	items := &splice.Relation{OID: ItemsOID, Schema: "public", Name: "items", Table: table, Layout: layout, Feed: "pg_slrq.slrq_feed_20000"}
	view := Parse(t, "SELECT items.id, items.price FROM items, shelves WHERE items.price < 10")
	return splice.Catalog{
		{Relation: "items"}: items, {Schema: "public", Relation: "items"}: items,
		{Relation: "cheap"}:   {Schema: "public", Name: "cheap", Watched: true, View: view},
		{Relation: "shelves"}: {Schema: "public", Name: "shelves"},
	}
}

// Bind rewrites a statement over [Catalog], with an array for each table.
func Bind(t testing.TB, sql string) *splice.Query {
	t.Helper()
	q, err := splice.Bind(Parse(t, sql), Catalog(t), 0, nil)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return q
}
