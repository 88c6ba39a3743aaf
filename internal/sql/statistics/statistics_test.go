package statistics

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

var testTypes = []uint32{pgtype.Int4OID, pgtype.Int4OID, pgtype.TextOID, pgtype.JSONOID}

func integer(v int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(v)) }

// collect returns the stored statistics of rows with a serial number, a skewed number,
// a long text and a value of a type that has no keys.
func collect(rows int, quoteValues bool) []byte {
	c := newCollector(testTypes, quoteValues)
	for n := range rows {
		skewed := integer(n % 1000)
		switch n % 4 {
		case 0:
			skewed = integer(-7)
		case 1:
			skewed = nil
		}
		c.add([][]byte{integer(n), skewed, fmt.Appendf(nil, "%060d", n%300), fmt.Append(nil, n%10)})
	}
	return encode(header{lineage: "a", made: 1, rows: int64(rows)}, c.finish())
}

func columnsOf(t *testing.T, data []byte) (columns []*Column) {
	t.Helper()
	s, err := decode(data)
	if err != nil {
		t.Fatal(err)
	}
	for slot, typ := range testTypes {
		column, ok := s.Column(slot, typ)
		if !ok {
			t.Fatalf("slot %d has no statistics", slot)
		}
		columns = append(columns, column)
	}
	return columns
}

func TestEstimates(t *testing.T) {
	const rows = 100_000
	columns := columnsOf(t, collect(rows, true))
	near := func(what string, got, want float64) {
		if math.Abs(got-want) > 0.08*math.Abs(want) {
			t.Errorf("%s is %v, want about %v", what, got, want)
		}
	}
	serial, skewed, text, other := columns[0], columns[1], columns[2], columns[3]
	near("the serial's distinct share", serial.Distinct, -1)
	near("the serial's median", float64(binary.BigEndian.Uint32(serial.Histogram[len(serial.Histogram)/2])), rows/2)
	near("the share of NULLs", skewed.NullShare, 0.25)
	near("the number of skewed values", skewed.Distinct, 501)
	near("the commonest value's share", skewed.Frequencies[0], 0.25)
	near("the number of texts", text.Distinct, 300)
	near("the number of other values", other.Distinct, 10)
	if len(serial.Common) > 0 || !bytes.Equal(skewed.Common[0], integer(-7)) || len(other.Common) > 0 {
		t.Errorf("the common values are %x, %x and %x", serial.Common, skewed.Common, other.Common)
	}
	if len(text.Histogram) < 20 || !slices.IsSortedFunc(text.Histogram, bytes.Compare) {
		t.Errorf("the histogram of long texts is %q", text.Histogram)
	}
}

func TestSizeDependsOnlyOnColumns(t *testing.T) {
	for _, rows := range []int{0, 1, 3, 50_000} {
		if got := len(collect(rows, true)); got != headerSize+len(testTypes)*columnSize {
			t.Errorf("the statistics of %d rows have %d bytes", rows, got)
		}
	}
}

func TestValuesCanBeLeftOut(t *testing.T) {
	for slot, column := range columnsOf(t, collect(1000, false)) {
		if len(column.Common)+len(column.Histogram) > 0 || column.Distinct == 0 {
			t.Errorf("slot %d has %+v", slot, column)
		}
	}
}

func TestColumnOfAnotherTypeIsNotServed(t *testing.T) {
	s, _ := decode(collect(10, true))
	for _, slot := range []int{-1, 0, len(testTypes)} {
		if _, ok := s.Column(slot, pgtype.TextOID); ok {
			t.Errorf("slot %d is served as text", slot)
		}
	}
}

func TestOutdated(t *testing.T) {
	old := &Statistics{header: header{made: time.Now().Add(-time.Hour).UnixNano(), generation: 1, rows: 10_000, written: 10_000}}
	recent := &Statistics{header: old.header}
	recent.made = time.Now().UnixNano()
	for name, c := range map[string]struct {
		statistics    *Statistics
		rows, written int64
		want          bool
	}{
		"a small table with none": {nil, minRows - 1, 0, false},
		"a large table with none": {nil, minRows, 0, true},
		"a few inserts":           {old, 10_500, 10_500, false},
		"many updates":            {old, 10_000, 12_000, true},
		"many deletes":            {old, 8000, 10_000, true},
		"many updates, too soon":  {recent, 10_000, 12_000, false},
		"a load, however soon":    {recent, 30_000, 30_000, true},
	} {
		table := &stored.Table{Generation: 2, Rows: c.rows, Counters: map[string]int64{writtenCounter: c.written}}
		if got := c.statistics.Outdated(table); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func FuzzDecode(f *testing.F) {
	seed := collect(3, true)
	f.Add(seed[:40], seed[headerSize:][:60])
	f.Fuzz(func(t *testing.T, header, first []byte) {
		data := make([]byte, headerSize+columnSize)
		copy(data, header)
		copy(data[headerSize:], first)
		s, err := decode(data)
		if err != nil {
			return
		}
		column, ok := s.Column(0, pgtype.Int4OID)
		if ok && len(column.Common) != len(column.Frequencies) {
			t.Errorf("%d common values have %d frequencies", len(column.Common), len(column.Frequencies))
		}
	})
}
