package search

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/slrq"
)

// tableRows is the size of the test's table, whose columns have the values from 0 up.
const tableRows = 10_000

type evenTable struct{}

func (evenTable) Edge(_ context.Context, _ int, top bool, rows int64) (slrq.Range, bool, error) {
	if top {
		return slrq.AtLeast(slrq.Int(tableRows - 1 - rows)), rows < tableRows, nil
	}
	return slrq.AtMost(slrq.Int(rows)), rows < tableRows, nil
}

func bigint(v int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(v)) }

type testBound struct {
	state  byte
	values [][]byte
}

func shown(values ...int64) testBound {
	var b testBound
	for _, v := range values {
		b.values = append(b.values, bigint(v))
	}
	return b
}

// A testSearch is on the bigint columns a and b, which are the operands o1 and o2.
type testSearch struct {
	own, join string
	bounds    []testBound
	joinKeys  [][]testBound
	window    *testWindow
}

type testWindow struct {
	top, nulls bool
	rows       int64
	after      []byte
}

func (s testSearch) encode() []byte {
	var template, e channel.Encoder
	template.Uint32(2)
	for i, name := range []string{"a", "b"} {
		template.Uint16(uint16(i + 1))
		template.Uint32(pgtype.Int8OID)
		template.String(name)
	}
	template.Uint32(2)
	for place := range uint16(2) {
		template.Uint16(place)
		template.Uint32(0)
	}
	for _, text := range []string{s.own, s.join} {
		template.String(text)
		template.Uint32(uint32(strings.Count(text, "$")))
		for range strings.Count(text, "$") {
			template.Uint32(pgtype.Int8OID)
		}
	}

	e.Byte(0)
	e.Uint64(0)
	e.Bool(false)
	e.String("UTC")
	e.Bytes(template)
	encodeBounds(&e, s.bounds)
	e.Bool(s.join != "")
	if s.join != "" {
		e.Uint32(uint32(len(s.joinKeys)))
	}
	for _, bounds := range s.joinKeys {
		encodeBounds(&e, bounds)
	}
	e.Bool(s.window != nil)
	if s.window != nil {
		e.Uint16(0)
		e.Bool(s.window.top)
		e.Bool(s.window.nulls)
		e.Bool(false)
		e.Uint64(1)
		e.Uint64(uint64(s.window.rows))
		e.Value(s.window.after)
	}
	return e
}

func encodeBounds(e *channel.Encoder, bounds []testBound) {
	for _, b := range bounds {
		e.Byte(b.state)
		e.Uint32(uint32(len(b.values)))
		for _, value := range b.values {
			e.Value(value)
		}
	}
}

func (s testSearch) decode(t *testing.T) *Search {
	t.Helper()
	decoded, err := Decode(t.Context(), s.encode(), evenTable{})
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

func TestBoxes(t *testing.T) {
	null := testBound{values: [][]byte{nil}}
	for _, c := range []struct {
		search testSearch
		want   string
	}{
		{testSearch{}, "all rows"},
		{testSearch{own: "(o1 > $1 AND o2 <= $2)", bounds: []testBound{shown(3), shown(9)}}, "a > 3 AND b <= 9"},
		{testSearch{own: "(o1 = ANY ($1) OR o2 IS NULL)", bounds: []testBound{shown(2, 1)}}, "b IS NULL; a = 1; a = 2"},
		{testSearch{own: "o1 > ALL ($1)", bounds: []testBound{shown(2, 7)}}, "a > 7"},
		{testSearch{own: "o1 > ALL ($1)", bounds: []testBound{shown()}}, "all rows"},
		{testSearch{own: "o1 = ANY ($1)", bounds: []testBound{shown()}}, "no row"},
		{testSearch{own: "o1 = $1", bounds: []testBound{null}}, "no row"},
		{testSearch{own: "o1 IS NOT DISTINCT FROM $1", bounds: []testBound{null}}, "a IS NULL"},
		{testSearch{own: "(o1 = $1 AND o2 = $2)", bounds: []testBound{{state: boundUnknown}, shown(4)}}, "b = 4"},
		{testSearch{own: "(o1 = $1 OR o2 = $2)", bounds: []testBound{{state: boundUnknown}, shown(4)}}, "all rows"},
		{testSearch{own: "o1 > $1", bounds: []testBound{{boundHidden, [][]byte{bigint(77)}}}}, "a >= " + hiddenValue},
		{testSearch{own: "o1 > $1", bounds: []testBound{{state: boundPending}}}, "a is bounded by " + hiddenValue},
		{testSearch{join: "o2 = $1"}, "no row"},
		{testSearch{own: "o1 < $1", bounds: []testBound{shown(5)}, join: "o1 = $1", joinKeys: [][]testBound{{shown(1)}, {null}, {shown(8)}}}, "a = 1"},
	} {
		s := c.search.decode(t)
		got := strings.Join(s.request.describeBoxes(), "; ")
		switch {
		case len(s.Boxes) == 0:
			got = "no row"
		case len(s.Columns) == 0:
			got = "all rows"
		}
		if got != c.want {
			t.Errorf("%q, %q: got %q, want %q", c.search.own, c.search.join, got, c.want)
		}
	}
}

func TestJoinKeysAreNotMerged(t *testing.T) {
	s := testSearch{join: "o2 = $1"}
	for key := range int64(maxJoinKeys) {
		s.joinKeys = append(s.joinKeys, []testBound{shown(key * 3)})
	}
	got := s.decode(t)
	if len(got.Boxes) != maxJoinKeys || !slices.Equal(got.Columns, []Column{{2, pgtype.Int8OID}}) {
		t.Errorf("got %d boxes over %v", len(got.Boxes), got.Columns)
	}
}

// The test plays the extension's part in an ordered scan.
func TestWindowsReturnEachRowOnceAndInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		lo := random.Int64N(tableRows)
		hi := lo + random.Int64N(tableRows-lo)
		w := &testWindow{top: random.IntN(2) == 0, rows: 1 + random.Int64N(50)}
		search := testSearch{own: "(o1 >= $1 AND o1 <= $2)", bounds: []testBound{shown(lo), shown(hi)}, window: w}
		var got []int64
		for last := false; !last; w.rows *= 8 {
			var err error
			last, err = IsLastWindow(t.Context(), search.encode(), evenTable{})
			if err != nil {
				t.Fatal(err)
			}
			rows := rowsOf(search.decode(t))
			if len(got) == 0 && (len(rows) == 0 || int64(len(rows)) > 2*w.rows+2) {
				t.Fatalf("the first window of %d rows in [%d, %d] has %d", w.rows, lo, hi, len(rows))
			}
			if w.top {
				slices.Reverse(rows)
			}
			got = append(got, rows...)
			w.after = bigint(got[len(got)-1])
		}
		if w.top {
			slices.Reverse(got)
		}
		if int64(len(got)) != hi-lo+1 || !slices.IsSorted(got) || len(slices.Compact(got)) != len(got) {
			t.Fatalf("[%d, %d] gives %d rows", lo, hi, len(got))
		}
	}
}

// rowsOf returns the values of column a that a window has.
func rowsOf(s *Search) (rows []int64) {
	for v := range int64(tableRows) {
		inBox := slices.ContainsFunc(s.Boxes, func(box slrq.Box) bool { return box.Contains([]slrq.Key{slrq.Int(v)}) })
		if inBox && s.Keep(func(int) []byte { return bigint(v) }) {
			rows = append(rows, v)
		}
	}
	return rows
}

func TestOnlyOneWindowHasTheNulls(t *testing.T) {
	for _, rows := range []int64{0, 10} {
		for _, nulls := range []bool{false, true} {
			s := testSearch{window: &testWindow{nulls: nulls, rows: rows}}.decode(t)
			inBox := slices.ContainsFunc(s.Boxes, func(box slrq.Box) bool { return box.Contains([]slrq.Key{{}}) })
			if got := inBox && s.Keep(func(int) []byte { return nil }); got != nulls {
				t.Errorf("a window of %d rows has the NULLs: %v, want %v", rows, got, nulls)
			}
		}
	}
}

func TestPlanWithPendingBoundNamesBothStrategies(t *testing.T) {
	s := testSearch{own: "o1 = $1", bounds: []testBound{{state: boundPending}}}.decode(t)
	dsp, dap := learns(Outcome{Search: s, Stats: slrq.Stats{Strategy: slrq.ByIndex}}, false)
	if !strings.Contains(dsp, "which leaves") || !strings.Contains(dsp, "paths") || !strings.Contains(dap, "hits") {
		t.Errorf("the DSP learns %q, and the DAP %q", dsp, dap)
	}
}

func TestMalformedSearches(t *testing.T) {
	whole := testSearch{own: "o1 = $1", bounds: []testBound{shown(1)}}.encode()
	for _, encoded := range [][]byte{
		whole[:len(whole)-1],
		append(slices.Clone(whole), 0),
		testSearch{own: "o3 IS NULL"}.encode(),
		testSearch{own: "o1 = $2", bounds: []testBound{shown(1)}}.encode(),
		testSearch{own: "o1 = 5"}.encode(),
		testSearch{window: &testWindow{after: []byte{1}}}.encode(),
	} {
		_, err := Decode(t.Context(), encoded, evenTable{})
		if !errors.Is(err, channel.ErrMalformed) {
			t.Errorf("%q: got %v", encoded, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(testSearch{own: "(o1 = ANY ($1) OR o2 IS NULL)", bounds: []testBound{shown(2, 1)}}.encode())
	f.Add(testSearch{join: "o2 >= $1", joinKeys: [][]testBound{{{state: boundPending}}}, window: &testWindow{rows: 5, after: bigint(70)}}.encode())
	f.Fuzz(func(t *testing.T, encoded []byte) {
		s, err := Decode(t.Context(), encoded, evenTable{})
		if err != nil {
			return
		}
		for _, box := range s.Boxes {
			if len(box) != len(s.Columns) {
				t.Fatalf("a box has %d ranges for %d columns", len(box), len(s.Columns))
			}
		}
		Report(new(channel.Encoder), []Outcome{{Search: s}}, 1, false)
	})
}

func BenchmarkDecodeLookup(b *testing.B) {
	encoded := testSearch{own: "o1 = $1", bounds: []testBound{shown(1)}}.encode()
	for b.Loop() {
		_, err := Decode(b.Context(), encoded, evenTable{})
		if err != nil {
			b.Fatal(err)
		}
	}
}
