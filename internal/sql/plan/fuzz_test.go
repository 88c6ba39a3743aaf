package sqlrewrite

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func fuzzCatalog(t testing.TB) Catalog {
	view, err := Parse("SELECT items.id, items.price FROM items, shelves WHERE items.price < 10;")
	if err != nil {
		t.Fatal(err)
	}
	items := &Relation{Schema: "public", Name: "items", Encrypted: true, RangeColumns: []int{1, 2, 3, 4}, Checks: []string{"price > 0"}, Columns: []Column{
		{Name: "id", Type: pgtype.Int4OID, TypeName: "integer"},
		{Name: "price", Type: pgtype.NumericOID, TypeName: "numeric"},
		{Name: "stock", Type: pgtype.Int4OID, TypeName: "integer", Default: "7"},
		{Name: "name", Type: pgtype.VarcharOID, TypeName: "varchar", Typmod: 12, ByteOrder: true},
		{Name: "added", Type: pgtype.TimestamptzOID, TypeName: "timestamptz"},
	}}
	return Catalog{
		{Relation: "items"}: items, {Schema: "public", Relation: "items"}: items,
		{Relation: "cheap"}:   {Schema: "public", Name: "cheap", View: view},
		{Relation: "shelves"}: {Schema: "public", Name: "shelves"},
	}
}

// FuzzBind checks that Split agrees with the parser, and that a rewritten
// statement parses and names no encrypted table.
func FuzzBind(f *testing.F) {
	for _, c := range slices.Concat(sqltest.Cases("reads"), sqltest.Cases("writes")) {
		f.Add(c.SQL)
	}
	f.Add("COPY items (id) TO STDOUT CSV FORCE QUOTE *; EXPLAIN (ANALYZE) TABLE items; DECLARE c CURSOR FOR TABLE cheap")
	f.Add("CREATE TABLE t (a int) USING slrq WITH (range_columns = 'a'); CREATE TABLE u AS TABLE items WITH DATA")
	catalog := fuzzCatalog(f)
	f.Fuzz(func(t *testing.T, sql string) {
		pieces := Split(sql)
		if _, err := tokenize(sql); err == nil {
			if nodes, err := parseTree(sql); err == nil && len(nodes) != len(pieces) {
				t.Fatalf("%d pieces for %d statements", len(pieces), len(nodes))
			}
		}
		for _, piece := range pieces {
			s, err := Parse(piece.SQL)
			if err != nil {
				continue
			}
			for _, name := range s.Names {
				if !Mentions(piece.SQL, func(n string) bool { return n == name.Relation }) {
					t.Fatalf("%v is named, but not mentioned", name)
				}
			}
			if q, err := s.Bind(catalog, 0); err == nil {
				checkRewritten(t, q, catalog)
			} else if !errors.As(err, new(*Error)) {
				t.Fatal(err)
			}
		}
	})
}

func checkRewritten(t *testing.T, q *Query, catalog Catalog) {
	texts := []Text{q.Probe, q.Rewritten}
	scan := &planNode{Type: "Foreign Scan", Schema: "public", Relation: "items"}
	if stream := q.stream(scan); stream != nil {
		texts = append(texts, stream.Limits, stream.Batch)
	}
	for _, text := range texts {
		if _, err := pg.Parse(text.SQL); err != nil {
			t.Fatalf("%s: %v", text.SQL, err)
		}
	}
	if s, err := Parse(q.Rewritten.SQL); err == nil {
		for _, r := range s.uses.refs {
			if r.read && catalog.reaches(r.name) {
				t.Fatalf("%s still reads %v", s.SQL, r.name)
			}
		}
	}
}

// FuzzPlan gives any filter, and any value for its bounds. No part of a filter
// that holds a column or a parameter may be sent for evaluation.
func FuzzPlan(f *testing.F) {
	five := []byte{0, 0, 0, 5}
	f.Add("((items.stock >= 5) AND (((items.price)::double precision < '1'::double precision) OR (items.price IS NULL)))", uint32(pgtype.Int4OID), five)
	f.Add("((NOT (hashed SubPlan 1)) AND (items.stock > $0) AND (s.stock = items.stock))", uint32(pgtype.Int4OID), five)
	f.Add("(((items.added)::timestamp(0) with time zone)::date = (now() - '1 day'::interval))", uint32(pgtype.DateOID), five)
	f.Add("((items.name)::text = ANY ('{a}'::text[]))", uint32(pgtype.TextArrayOID), []byte("\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x19\x00\x00\x00\x01\x00\x00\x00\x01\x00\x00\x00\x01a"))
	s, err := Parse("TABLE items")
	if err != nil {
		f.Fatal(err)
	}
	q, err := s.Bind(fuzzCatalog(f), 0)
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, filter string, oid uint32, bound []byte) {
		explain, _ := json.Marshal([]map[string]planNode{{"Plan": {Type: "Foreign Scan", Schema: "public", Relation: "items", Alias: "items", Filter: filter}}})
		plan, err := q.Plan(explain, func(sql string) (row []sqltype.Value, _ error) {
			if strings.HasPrefix(sql, settingsQuery) {
				for _, setting := range []string{"ISO", "1", "Asia/Tokyo", "on", "", "false", "false"} {
					row = append(row, sqltype.Value{Data: []byte(setting)})
				}
				return row, nil
			}
			ts := tokens(slices.Collect(lex(sql)))
			if slices.ContainsFunc(ts, func(t token) bool { return t.kind == paramToken || t.is(".", ";") }) {
				t.Fatalf("asked to evaluate %s", sql)
			}
			return slices.Repeat([]sqltype.Value{{Type: oid, Data: bound}}, len(ts.split(","))), nil
		})
		if err == nil && len(plan.Searches[0].Boxes) > MaxBoxes {
			t.Fatalf("%d boxes", len(plan.Searches[0].Boxes))
		}
	})
}
