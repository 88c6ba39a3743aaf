package proxy

import (
	"bufio"
	"bytes"
	"os"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// rowV1 is (7, ”, NULL) in the table of testdata/meta-v1.json.
const rowV1 = "\x09\x00\x00\x00\x00\x00\x00\x00\x07" + "\x01" + "\x00"

func metaV1(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/meta-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return bytes.TrimSpace(data)
}

func TestVersion1IsStillRead(t *testing.T) {
	meta, err := parseMeta(metaV1(t))
	if err != nil {
		t.Fatal(err)
	}
	const stub = `CREATE FOREIGN TABLE "Desk 1"."trades" ("id" bigint NOT NULL, ` +
		`"symbol" text COLLATE "pg_catalog"."C" DEFAULT (''::text), "volume" integer, ` +
		`CONSTRAINT "positive" CHECK ((volume > 0))) SERVER slrq`
	if got := meta.stubSQL(); got != stub {
		t.Errorf("the stub is %s", got)
	}
	if got := tableName(meta.Schema, meta.Name); got != `"Desk 1".trades` {
		t.Errorf("the name at the DSP is %s", got)
	}
	if got := meta.rangeIndexes(); !slices.Equal(got, []int{2, 0}) {
		t.Errorf("the range columns are %v", got)
	}
	if got := meta.marshal(); !bytes.Equal(got, metaV1(t)) {
		t.Errorf("written again, it is %s", got)
	}

	fields := make([]sqltype.Value, 3)
	if err := decodeRow(fields, []bool{true, true, true}, []byte(rowV1)); err != nil {
		t.Fatal(err)
	}
	if string(fields[0].Data) != rowV1[1:9] || fields[1].Data == nil || len(fields[1].Data) > 0 || fields[2].Data != nil {
		t.Errorf("the row is %v", fields)
	}
	if err := decodeRow(fields, []bool{false, true, true}, []byte(rowV1)); err != nil || fields[0].Data != nil {
		t.Errorf("a column that is not needed is %v (%v)", fields[0].Data, err)
	}
}

func TestOtherVersionsAreRefused(t *testing.T) {
	for _, field := range []string{`{"version":`, `"key_version":`} {
		if _, err := parseMeta(bytes.Replace(metaV1(t), []byte(field+"1"), []byte(field+"2"), 1)); err == nil {
			t.Errorf("%s2 was accepted", field)
		}
	}
}

func FuzzMeta(f *testing.F) {
	f.Add(metaV1(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		meta, err := parseMeta(data)
		if err != nil {
			return
		}
		again, err := parseMeta(meta.marshal())
		if err != nil || again.stubSQL() != meta.stubSQL() {
			t.Errorf("it does not survive being written: %v", err)
		}
	})
}

func FuzzRow(f *testing.F) {
	f.Add([]byte(rowV1), uint8(3))
	f.Fuzz(func(t *testing.T, row []byte, columns uint8) {
		decode := func(row []byte) (values [][]byte, err error) {
			fields := make([]sqltype.Value, columns)
			err = decodeRow(fields, slices.Repeat([]bool{true}, len(fields)), row)
			for _, field := range fields {
				values = append(values, field.Data)
			}
			return values, err
		}
		values, err := decode(row)
		if err != nil {
			return
		}
		again, err := decode(appendRow(nil, values))
		if err != nil || !slices.EqualFunc(values, again, func(a, b []byte) bool { return bytes.Equal(a, b) && (a == nil) == (b == nil) }) {
			t.Errorf("%q became %q (%v)", values, again, err)
		}
	})
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte("Q\x00\x00\x00\x1dSELECT 'past the buffer'\x00"))
	f.Add([]byte("B\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		const limit = 64
		m, err := readMessage(bufio.NewReaderSize(bytes.NewReader(input), 16), limit)
		if err != nil {
			return
		}
		var written bytes.Buffer
		w := bufio.NewWriter(&written)
		writeMessage(w, m.kind, m.body)
		if w.Flush(); len(m.body) > limit || !bytes.HasPrefix(input, written.Bytes()) {
			t.Errorf("%q was relayed as %q", input, written.Bytes())
		}
	})
}
