package schema

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

func fixture(t testing.TB, version int) []byte {
	data, err := os.ReadFile(fmt.Sprintf("testdata/meta-v%d.json", version))
	if err != nil {
		t.Fatal(err)
	}
	return bytes.TrimSpace(data)
}

func parsed(t *testing.T, version int) *Table {
	table, err := Parse(fixture(t, version))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func local(t *testing.T, definition string) *Table {
	table, err := ParseLocal([]byte(definition))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestVersion1IsStillRead(t *testing.T) {
	table := parsed(t, 1)
	steps := strings.Join(table.Steps(nil), "; ")
	for _, want := range []string{
		`"Desk 1"."trades"`, `"id" bigint`, "NOT NULL", `"symbol" text COLLATE "pg_catalog"."C"`, "''::text", `"volume" integer`,
		`CONSTRAINT "positive" CHECK ((volume > 0))`, `USING btree ("volume", "id")`,
	} {
		if !strings.Contains(steps, want) {
			t.Errorf("%s is not in the steps: %s", want, steps)
		}
	}
	if got := table.StoredName(); got != `"Desk 1".trades` || table.Version != 2 {
		t.Errorf("the name at the DSP is %s, and the version %d", got, table.Version)
	}
}

func TestVersion2IsStillRead(t *testing.T) {
	if got := parsed(t, 2).Marshal(); !bytes.Equal(got, fixture(t, 2)) {
		t.Errorf("written again, it is %s", got)
	}
}

func TestOtherVersionsAreRefused(t *testing.T) {
	for from, to := range map[string]string{`{"version":2`: `{"version":4`, `"key_version":1`: `"key_version":2`, `"column":"id"`: `"column":"nope"`} {
		if _, err := Parse(bytes.Replace(fixture(t, 2), []byte(from), []byte(to), 1)); err == nil {
			t.Errorf("%s was accepted", to)
		}
	}
}

func TestColumnsKeepTheirIDsByNumber(t *testing.T) {
	const before = `{"columns":[{"name":"a","local":{"number":1}},{"name":"b","local":{"number":4}}]}`
	old := local(t, before)
	old.Follow(nil, nil)
	stored, err := Parse(old.Marshal())
	if err != nil {
		t.Fatal(err)
	}
	fresh := local(t, `{"columns":[{"name":"a","local":{"number":4}},{"name":"b","local":{"number":5}}]}`)
	fresh.Follow(stored, local(t, before))
	if fresh.Columns[0].ID != 2 || fresh.Columns[1].ID != 3 || fresh.LastID != 3 {
		t.Errorf("the columns are %+v", fresh.Columns)
	}
	if bytes.Contains(fresh.Marshal(), []byte("local")) {
		t.Errorf("local facts are stored: %s", fresh.Marshal())
	}
}

func TestAnEngineRemovesOnlyTheNeedsThatItHad(t *testing.T) {
	stored := local(t, `{"needs":["constraint c","policy p","trigger t"],"checks":[{"name":"c","expression":"f()","unportable":true}]}`)
	had := local(t, `{"needs":["trigger t"]}`)
	if got := stored.Lacks(had); !slices.Equal(got, []string{"constraint c", "policy p"}) {
		t.Errorf("the engine lacks %q", got)
	}
	fresh := local(t, `{"needs":["rule r"]}`)
	fresh.Follow(stored, had)
	if !slices.Equal(fresh.Needs, []string{"constraint c", "policy p", "rule r"}) || len(fresh.Checks) != 1 {
		t.Errorf("the needs are %q, and the checks %v", fresh.Needs, fresh.Checks)
	}
	if steps := strings.Join(fresh.Steps(nil), "; "); strings.Contains(steps, "f()") {
		t.Errorf("an unportable check is made: %s", steps)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fixture(f, 1))
	f.Add(fixture(f, 2))
	f.Fuzz(func(t *testing.T, data []byte) {
		table, err := Parse(data)
		if err != nil {
			return
		}
		again, err := Parse(table.Marshal())
		if err != nil || !bytes.Equal(again.Marshal(), table.Marshal()) || !slices.Equal(again.Steps(nil), table.Steps(nil)) {
			t.Fatalf("it does not survive being written: %v", err)
		}
	})
}

func FuzzParseLocal(f *testing.F) {
	f.Add(fixture(f, 2))
	f.Fuzz(func(t *testing.T, data []byte) {
		table, err := ParseLocal(data)
		if err != nil {
			return
		}
		table.Follow(parsed(t, 2), parsed(t, 2))
		if _, err := Parse(table.Marshal()); err != nil {
			t.Fatalf("what would be stored cannot be read: %v", err)
		}
	})
}
