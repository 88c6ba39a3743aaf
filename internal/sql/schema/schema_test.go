package schema

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// rowV1 is 7, an empty text and NULL, in the table of testdata/meta-v1.json.
const rowV1 = "\x09\x00\x00\x00\x00\x00\x00\x00\x07" + "\x01" + "\x00"

func fixture(t testing.TB, version int) []byte {
	data, err := os.ReadFile(fmt.Sprintf("testdata/meta-v%d.json", version))
	if err != nil {
		t.Fatal(err)
	}
	return bytes.TrimSpace(data)
}

func parsed(t *testing.T, version int) (*Table, *Layout) {
	table, err := Parse(fixture(t, version))
	if err != nil {
		t.Fatal(err)
	}
	layout, err := table.Layout()
	if err != nil {
		t.Fatal(err)
	}
	return table, layout
}

func TestVersion1IsStillRead(t *testing.T) {
	table, layout := parsed(t, 1)
	stub := strings.Join(table.Steps(nil), "; ")
	for _, want := range []string{
		`"Desk 1"."trades"`, `"id" bigint`, "NOT NULL", `"symbol" text COLLATE "pg_catalog"."C"`, "''::text", `"volume" integer`,
		`CONSTRAINT "positive" CHECK ((volume > 0))`, `USING btree ("volume", "id")`,
	} {
		if !strings.Contains(stub, want) {
			t.Errorf("%s is not in the stub: %s", want, stub)
		}
	}
	if got := table.StoredName(); got != `"Desk 1".trades` {
		t.Errorf("the name at the DSP is %s", got)
	}
	if want := []KeySpec{{Column: 2}, {Column: 0}}; !slices.Equal(layout.Keys, want) || len(layout.Indexes) != 1 {
		t.Errorf("the keys are %v, under %v", layout.Keys, layout.Indexes)
	}

	values := make([][]byte, 3)
	if err := DecodeRow(values, nil, []byte(rowV1)); err != nil {
		t.Fatal(err)
	}
	if string(values[0]) != rowV1[1:9] || values[1] == nil || len(values[1]) > 0 || values[2] != nil {
		t.Errorf("the row is %q", values)
	}
	if err := DecodeRow(values, []bool{false, true, true}, []byte(rowV1)); err != nil || values[0] != nil {
		t.Errorf("a column that is not needed is %q (%v)", values[0], err)
	}
}

// Stored rows depend on the order of the keys, and on how a digest is made.
func TestVersion2IsStillRead(t *testing.T) {
	table, layout := parsed(t, 2)
	if got := table.Marshal(); !bytes.Equal(got, fixture(t, 2)) {
		t.Errorf("written again, it is %s", got)
	}
	if first, second := layout.Source("1").Name, layout.Source("2").Name; first != "orders_pkey" || second != "by_code" || len(layout.Keys) != 2 {
		t.Fatalf("the indexes are %s and %s, over %v", first, second, layout.Keys)
	}
	keys, row, sum := make([]slrq.Key, 2), [][]byte{[]byte(rowV1[1:9]), []byte("AB"), nil, nil}, sha256.Sum256([]byte("\x03ab"))
	for held, want := range []slrq.Key{{}, slrq.Text(string(sum[:24]))} {
		err := layout.FillKeys(keys, row, []sqltype.Value{{Data: []byte{byte(held)}}, {Data: []byte("ab")}})
		if err != nil || keys[0] != slrq.Int(7) || keys[1] != want {
			t.Errorf("with the predicate %d, the keys are %v (%v)", held, keys, err)
		}
	}
}

func TestOtherVersionsAreRefused(t *testing.T) {
	for from, to := range map[string]string{`{"version":2`: `{"version":3`, `"key_version":1`: `"key_version":2`, `"column":"id"`: `"column":"nope"`} {
		if _, err := Parse(bytes.Replace(fixture(t, 2), []byte(from), []byte(to), 1)); err == nil {
			t.Errorf("%s was accepted", to)
		}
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
		if before, err := table.Layout(); err == nil {
			if after, err := again.Layout(); err != nil || !after.Same(before) {
				t.Errorf("its layout does not survive: %v", err)
			}
		}
	})
}

func FuzzDecodeRow(f *testing.F) {
	f.Add([]byte(rowV1), uint8(3))
	f.Fuzz(func(t *testing.T, row []byte, columns uint8) {
		values, again := make([][]byte, columns), make([][]byte, columns)
		if DecodeRow(values, nil, row) != nil {
			return
		}
		err := DecodeRow(again, nil, AppendRow(nil, values))
		if err != nil || !slices.EqualFunc(values, again, func(a, b []byte) bool { return bytes.Equal(a, b) && (a == nil) == (b == nil) }) {
			t.Errorf("%q became %q (%v)", values, again, err)
		}
	})
}
