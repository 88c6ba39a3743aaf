package splice_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/testkit/splicetest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func wantError(t *testing.T, sql string, err error, code, text string) {
	t.Helper()
	if e := new(pgerr.Error); !errors.As(err, &e) || e.Code != code || !strings.Contains(e.Message, text) {
		t.Errorf("%.80s: got %#v, want %s with %q", sql, err, code, text)
	}
}

func TestNeeds(t *testing.T) {
	for sql, want := range map[string][]bool{
		"SELECT name, count(*) FROM items JOIN shelves USING (stock) WHERE price > 3 GROUP BY 1": {false, true, true, true, false},

		"SELECT count(*) FROM items":                      {false, false, false, false, false},
		"SELECT count(*) FROM cheap":                      {true, true, false, false, false},
		"SELECT count(*) FROM items NATURAL JOIN shelves": {true, true, true, true, true},
		"SELECT i FROM items i":                           {true, true, true, true, true},
		"UPDATE items SET stock = 1":                      {true, true, true, true, true},
	} {
		if got := splicetest.Bind(t, sql).Tables[0].Needs; !slices.Equal(got, want) {
			t.Errorf("%s: needs %v, want %v", sql, got, want)
		}
	}
}

// The plan has a say too, so an aggregate or a sort is no case here.
func TestStreams(t *testing.T) {
	for sql, want := range map[string]bool{
		"SELECT id + 1 FROM items WHERE price > 3":                  true,
		"SELECT 1 FROM cheap LIMIT 30 OFFSET 2":                     true,
		"SELECT 1 FROM (TABLE items LIMIT 30) x OFFSET 0":           false,
		"SELECT DISTINCT name FROM items WHERE name = 'a' OFFSET 0": false,
		"SELECT 1 FROM items a, items b":                            false,
	} {
		if got := splicetest.Bind(t, sql).Stream() != nil; got != want {
			t.Errorf("%s: streams = %v", sql, got)
		}
	}
}

func TestErrorPositions(t *testing.T) {
	text := splicetest.Bind(t, "SELECT 'é', public.items.id FROM items WHERE 'é' < name").Rewritten
	position := func(word string) int { return len([]rune(text.SQL[:strings.Index(text.SQL, word)])) + 1 }
	for word, want := range map[string]int{"SELECT": 1, "id FROM": 26, "unnest": 0, "name": 52} {
		if got := text.Position(position(word)); got != want {
			t.Errorf("%s is at %d, want %d", word, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for sql, want := range map[string]string{
		"WITH d AS (DELETE FROM items RETURNING 1) SELECT * FROM d":             "inside WITH",
		"WITH d AS (DELETE FROM items) DELETE FROM shelves":                     "inside WITH",
		"DELETE FROM items WHERE CURRENT OF c":                                  "CURRENT OF",
		"DELETE FROM cheap":                                                     "through a view",
		"SELECT * FROM (TABLE cheap) x FOR SHARE OF x NOWAIT":                   "NOWAIT",
		`SELECT "slrq.old" FROM items`:                                          "a name that starts",
		"DELETE FROM items RETURNING ROW(old.*)":                                "old.*",
		"UPDATE items SET id = 1 FROM generate_series(1, 2) g (x) RETURNING g":  "whole row",
		"UPDATE items SET id = 1 FROM json_array_elements('[1]') e RETURNING e": "whole row",
	} {
		_, err := splice.Bind(splicetest.Parse(t, sql), splicetest.Catalog(t), 0, nil)
		wantError(t, sql, err, pgerr.NotSupported, want)
	}
}

func TestCircularViews(t *testing.T) {
	catalog := splicetest.Catalog(t)
	catalog[statement.Name{Relation: "cheap"}].View = splicetest.Parse(t, "SELECT id FROM items, cheap")
	_, err := splice.Bind(splicetest.Parse(t, "TABLE cheap"), catalog, 0, nil)
	wantError(t, "TABLE cheap", err, pgerr.Recursion, "infinite recursion")
}

// FuzzBind checks that a rewritten statement parses, and reads no encrypted table
// but those that it says it leaves to a guard, which ONLY would skip.
func FuzzBind(f *testing.F) {
	for i, c := range slices.Concat(sqltest.Cases("reads"), sqltest.Cases("writes")) {
		f.Add(c.SQL, uint8(i))
	}
	f.Add("INSERT INTO items VALUES (1) ON CONFLICT (id) DO UPDATE SET price = (SELECT max(price) FROM cheap) WHERE true RETURNING *", uint8(1))
	f.Add("MERGE INTO items USING cheap c ON true WHEN MATCHED AND c.id > 1 THEN DELETE WHEN NOT MATCHED THEN INSERT (id) VALUES (c.id)", uint8(0))
	f.Add("SELECT id FROM items TABLESAMPLE SYSTEM (5) REPEATABLE (1) FOR UPDATE", uint8(0))
	catalog := splicetest.Catalog(f)
	f.Fuzz(func(t *testing.T, sql string, kind uint8) {
		s, err := statement.Parse(sql)
		if err != nil || s.Kind != statement.Select && s.Verb() == "" {
			return
		}
		q, err := splice.Bind(s, catalog, 0, map[*splice.Relation]splice.Source{catalog[statement.Name{Relation: "items"}]: {Kind: splice.SourceKind(kind % 4)}})
		if err != nil {
			if !errors.As(err, new(*pgerr.Error)) {
				t.Fatal(err)
			}
			return
		}
		texts := []lex.Text{q.Rewritten}
		if q.Write != nil && q.Write.Conflict != nil {
			texts = append(texts, q.Write.Conflict.Resolve)
		} else if stream := q.Stream(); stream != nil {
			texts = append(texts, stream.Limits, stream.Batch)
		}
		for _, text := range texts {
			if text.SQL == "" {
				continue
			}
			for _, ref := range splicetest.Parse(t, text.SQL).Uses.Refs {
				if r := catalog[ref.Name]; ref.Read && r != nil && (r.Table != nil || r.Watched) && (r.Table != nil && !ref.Node.Inh || !slices.Contains(q.Unseen, r)) {
					t.Fatalf("%s still reads %v", text.SQL, ref.Name)
				}
			}
		}
	})
}
