package load

import (
	"bytes"
	"math"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/deprecated"
)

func parquetFile[T any](t testing.TB, rows ...T) string {
	var b bytes.Buffer
	must(t, parquet.Write(&b, rows, parquet.MaxRowsPerRowGroup(1), parquet.Compression(&parquet.Snappy)))
	return b.String()
}

type parquetRow struct {
	Zip   string  `parquet:"Zip Code"`
	Note  *string `parquet:"note"`
	Price int64   `parquet:"price,decimal(2:12)"`
	Ratio float64 `parquet:"ratio"`
	Big   uint64  `parquet:"big"`
	Day   int32   `parquet:"day,date"`
	At    int64   `parquet:"at,timestamp(microsecond)"`
	OK    bool    `parquet:"ok"`
}

func parquetSample(t testing.TB) string {
	return parquetFile(t,
		parquetRow{"501", new(" NA "), -5, 1e-3, math.MaxUint64, 20516, -1, true},
		parquetRow{"", nil, 123456, math.NaN(), 0, -1, 0, false})
}

func TestParquet(t *testing.T) {
	type wide struct {
		D     [9]byte          `parquet:"d,decimal(3:20)"`
		Spark deprecated.Int96 `parquet:"spark"`
		ID    [16]byte         `parquet:"id,uuid"`
		Raw   []byte           `parquet:"raw"`
		U     uint32           `parquet:"u"`
	}
	type nested struct {
		Tags  []string
		Place struct{ X, Y int32 }
		ID    int32
	}
	type moments struct {
		Day   int32 `parquet:"day,date"`
		Clock int64 `parquet:"clock,time(microsecond)"`
	}
	type word struct {
		Raw []byte `parquet:"raw"`
	}
	file := parquetSample(t)
	run(t, []fileCase{
		{name: "types", file: file, want: `zip_code text, note text, price numeric(12,2), ratio double precision, big numeric(20,0), day date, at timestamptz, ok boolean
501| NA |-0.05|0.001|18446744073709551615|2026-03-04|1969-12-31 23:59:59.999999Z|true
|\N|1234.56|NaN|0|1969-12-31|1970-01-01 00:00:00Z|false`},
		{name: "bytes", file: parquetFile(t, wide{[9]byte{255, 255, 255, 255, 255, 255, 255, 251, 46}, deprecated.Int96{1e9, 0, 2440589}, [16]byte{0: 1, 15: 2}, []byte{0, 9}, math.MaxUint32}),
			want: "d numeric(20,3), spark timestamp, id uuid, raw bytea, u bigint\n" + `-1.234|1970-01-02 00:00:01|01000000-0000-0000-0000-000000000002|\\x0009|4294967295`},
		{name: "bytes as text", file: parquetFile(t, word{[]byte("é")}), opts: typed("raw", "text"), want: "raw text\né"},
		{name: "nested", file: parquetFile(t, nested{}), err: `"Tags" is a list…--skip-columns tags,place`},
		{name: "nested, left out", file: parquetFile(t, nested{Tags: []string{"a", "b"}, ID: 7}), opts: Options{Columns: []string{"id"}}, want: "id integer\n7"},
		{name: "far days, and midnight", file: parquetFile(t, moments{-735160, 864e8}, moments{3e6, 1}, moments{math.MaxInt32, 0}),
			want: "day date, clock time\n0044-03-15 BC|24:00:00\n10183-09-21|00:00:00.000001\ninfinity|00:00:00"},
		{name: "cut short", file: file[:len(file)-20], err: "damaged…cut short"},
		{name: "a header like its mark", file: "PAR1,b\n1,2\n", want: "par1 integer, b integer\n1|2"},
	})
}

func FuzzParquet(f *testing.F) {
	f.Add(parquetSample(f))
	f.Fuzz(func(t *testing.T, file string) {
		table, _, err := read(t.Context(), file, Options{})
		if err == nil && table == "" {
			t.Fatal("a table with no columns")
		}
	})
}
