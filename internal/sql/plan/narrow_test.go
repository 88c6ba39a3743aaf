package plan_test

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/testkit/splicetest"
)

// scanOf is a plan's node for a scan of the guard of items.
func scanOf(filter string) map[string]any {
	return map[string]any{
		"Node Type": "Foreign Scan", "Schema": "pg_slrq", "Relation Name": fmt.Sprint("slrq_guard_", splicetest.ItemsOID), "Alias": "items", "Filter": filter,
	}
}

func explained(root map[string]any) []byte {
	data, _ := json.Marshal([]any{map[string]any{"Plan": root}}) // strings always encode
	return data
}

func settings() *stubs.Environment {
	return &stubs.Environment{FloatDigits: 1, StandardStrings: true, ArrayNulls: true, Parsing: []string{"Asia/Tokyo", "ISO, MDY"}}
}

// integers evaluates bounds that are small numbers.
func integers(sql string) (row []sqltype.Value, _ error) {
	for _, bound := range lex.All(sql)[1:].Split(",") {
		var n uint32
		if _, err := fmt.Sscan(bound.Unwrap().In(sql), &n); err != nil {
			return nil, fmt.Errorf("asked to evaluate %s", sql)
		}
		row = append(row, sqltype.Value{Type: pgtype.Int4OID, Data: binary.BigEndian.AppendUint32(nil, n)})
	}
	return row, nil
}

func TestNarrowsOnlyOnProof(t *testing.T) {
	const all, unseen = "all rows", "left to the guard"
	under := func(nodeType string, plans ...any) map[string]any {
		return map[string]any{"Node Type": nodeType, "Plans": plans}
	}
	for name, c := range map[string]struct {
		root     map[string]any
		shadowed []string
		want     string
	}{
		"a range":                   {root: scanOf("((items.stock >= 5) AND (9 > items.stock) AND (items.id = 1))"), want: "stock >= 5 AND stock < 9"},
		"two scans":                 {root: under("Nested Loop", scanOf("(items.stock = 1)"), scanOf("(items.stock IS NULL)")), want: "stock IS NULL; stock = 1"},
		"a contradiction":           {root: scanOf("((items.stock > 5) AND (items.stock < 3))")},
		"one scan with no filter":   {root: under("Nested Loop", scanOf("(items.stock = 1)"), scanOf("")), want: all},
		"another table's column":    {root: scanOf("(s.stock = 1)"), want: all},
		"an outer value":            {root: scanOf("(items.stock = (1))"), want: all},
		"a user's operator":         {root: scanOf("(items.stock > 1)"), shadowed: []string{">"}, want: all},
		"a sub-plan that is hidden": {root: scanOf("((items.stock = 1) AND (SubPlan 1))"), want: all},
		"an unknown node":           {root: under("Custom Scan", scanOf("(items.stock = 1)")), want: all},
		"no scan":                   {root: under("Result"), want: unseen},
	} {
		env := settings()
		env.Shadowed = c.shadowed
		searches, err := plan.Narrow(explained(c.root), splicetest.Bind(t, "TABLE items"), env, integers)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		got := strings.Join(searches[0].Text(), "; ")
		if searches[0].All() {
			got = all
		} else if searches[0].Unseen {
			got = unseen
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

// FuzzNarrow gives any filter, and any value for its bounds. No part of a filter
// that holds a column or a parameter may be sent for evaluation.
func FuzzNarrow(f *testing.F) {
	five := []byte{0, 0, 0, 5}
	f.Add("((items.stock >= 5) AND (((items.price)::double precision < '1'::double precision) OR (items.price IS NULL)))", uint32(pgtype.Int4OID), five)
	f.Add("((NOT (hashed SubPlan 1)) AND (items.stock > $0) AND (s.stock = items.stock))", uint32(pgtype.Int4OID), five)
	f.Add("(((items.added)::timestamp(0) with time zone)::date = (now() - '1 day'::interval))", uint32(pgtype.DateOID), five)
	f.Add("((items.name)::text = ANY ('{a}'::text[]))", uint32(pgtype.TextArrayOID), []byte("\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x19\x00\x00\x00\x01\x00\x00\x00\x01\x00\x00\x00\x01a"))
	f.Add("(EXTRACT(year FROM (items.added AT TIME ZONE 'UTC'::text)) = 5)", uint32(pgtype.Int4OID), five)
	q := splicetest.Bind(f, "TABLE items")
	f.Fuzz(func(t *testing.T, filter string, oid uint32, bound []byte) {
		if _, err := plan.Narrow([]byte(filter), q, settings(), integers); err == nil && !json.Valid([]byte(filter)) {
			t.Fatal("it was taken for a plan")
		}
		searches, err := plan.Narrow(explained(scanOf(filter)), q, settings(), func(sql string) ([]sqltype.Value, error) {
			ts := lex.All(strings.ReplaceAll(sql, "slrq.collations()", "1"))
			if slices.ContainsFunc(ts, func(t lex.Token) bool { return t.Kind == lex.Param || t.Is(".", ";") }) {
				t.Fatalf("asked to evaluate %s", sql)
			}
			return slices.Repeat([]sqltype.Value{{Type: oid, Data: bound}}, len(ts.Split(","))), nil
		})
		if err == nil && max(len(searches[0].Boxes), len(searches[0].Text())) > region.MaxBoxes {
			t.Fatalf("%d boxes", len(searches[0].Boxes))
		}
	})
}
