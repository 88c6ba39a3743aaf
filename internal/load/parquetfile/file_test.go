package parquetfile

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"
	"github.com/parquet-go/parquet-go/encoding/rle"
)

type record struct {
	Plain  *int32   `parquet:"plain,plain"`
	Delta  int64    `parquet:"delta,delta"`
	Split  float64  `parquet:"split,split"`
	Word   *string  `parquet:"word,dict"`
	Prefix string   `parquet:"prefix,delta"`
	Text   *string  `parquet:"text"`
	Truth  *bool    `parquet:"truth"`
	Fixed  [2]byte  `parquet:"fixed"`
	Never  *float64 `parquet:"never"`
}

func maybe[T any](r *rand.Rand, v T) (*T, string) {
	if r.IntN(3) == 0 {
		return nil, "NULL"
	}
	return &v, fmt.Sprint(v)
}

// written returns a file of random rows, and each row's text.
func written(t testing.TB, rows int, options ...parquet.WriterOption) (file []byte, want []string) {
	r := rand.New(rand.NewPCG(1, 2))
	var b bytes.Buffer
	w := parquet.NewGenericWriter[record](&b, options...)
	for range rows {
		v := record{Delta: r.Int64(), Split: r.NormFloat64(), Prefix: fmt.Sprint("p", r.IntN(999)), Fixed: [2]byte{'f', 'a' + byte(r.IntN(26))}}
		texts := []string{1: fmt.Sprint(v.Delta), 2: fmt.Sprint(v.Split), 4: v.Prefix, 7: string(v.Fixed[:]), 8: "NULL"}
		v.Plain, texts[0] = maybe(r, -r.Int32())
		v.Word, texts[3] = maybe(r, fmt.Sprint("w", r.IntN(20)))
		v.Text, texts[5] = maybe(r, strings.Repeat("t", r.IntN(3)))
		v.Truth, texts[6] = maybe(r, r.IntN(2) == 0)
		if _, err := w.Write([]record{v}); err != nil {
			t.Fatal(err)
		}
		want = append(want, strings.Join(texts, "|"))
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return b.Bytes(), want
}

func open(file []byte) (*File, error) {
	return Open(io.NewSectionReader(bytes.NewReader(file), 0, int64(len(file))))
}

func readAll(file []byte) (rows []string, err error) {
	f, err := open(file)
	if err != nil {
		return nil, err
	}
	var columns []int
	for i, c := range f.Columns {
		if c.Problem == "" {
			columns = append(columns, i)
		}
	}
	err = f.Scan(columns, func(values []Value) error {
		texts := make([]string, len(values))
		for i, v := range values {
			if texts[i] = v.Text; v.Null {
				texts[i] = "NULL"
			}
		}
		if rows = append(rows, strings.Join(texts, "|")); len(rows) > 10000 {
			return io.ErrShortBuffer
		}
		return nil
	})
	return rows, err
}

func TestEveryCodecAndPageVersion(t *testing.T) {
	for _, codec := range []compress.Codec{&parquet.Uncompressed, &parquet.Snappy, &parquet.Gzip, &parquet.Zstd, &parquet.Lz4Raw, &parquet.Brotli} {
		for version := 1; version <= 2; version++ {
			file, want := written(t, 300, parquet.Compression(codec), parquet.DataPageVersion(version), parquet.PageBufferSize(256), parquet.MaxRowsPerRowGroup(130))
			if got, err := readAll(file); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s, version %d: got %v, and\n%q\nwant\n%q", codec, version, err, got, want)
			}
		}
	}
}

// A flipped bit in any page, of a dictionary too, is refused or changes nothing.
func TestDamagedPagesNeverLoad(t *testing.T) {
	for version := 1; version <= 2; version++ {
		file, want := written(t, 12, parquet.DataPageVersion(version))
		whole, err := parquet.OpenFile(bytes.NewReader(file), int64(len(file)))
		if err != nil {
			t.Fatal(err)
		}
		for i := range 8 * int(whole.Metadata().RowGroups[0].TotalCompressedSize) {
			damaged := slices.Clone(file)
			damaged[len("PAR1")+i/8] ^= 1 << (i % 8)
			if got, err := readAll(damaged); err == nil && !slices.Equal(got, want) {
				t.Errorf("version %d: bit %d of byte %d changed the rows", version, i%8, i/8)
			}
		}
	}
}

func TestRowGroupsAreNotHeld(t *testing.T) {
	file, _ := written(t, 500, parquet.MaxRowsPerRowGroup(1))
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the writer's pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := live()
	f, err := open(file)
	if err != nil {
		t.Fatal(err)
	}
	rows := 0
	err = f.Scan([]int{0, 3}, func([]Value) error {
		if rows++; rows == 500 && live()-before > 500<<10 {
			t.Errorf("holds %d bytes", live()-before)
		}
		return nil
	})
	if err != nil || rows != 500 {
		t.Fatal(rows, err)
	}
}

func TestHalf(t *testing.T) {
	for bits, want := range map[uint16]float64{
		0: 0, 0x8000: math.Copysign(0, -1), 1: 0x1p-24, 0x03ff: 1023 * 0x1p-24, 0x0400: 0x1p-14, 0x3c00: 1, 0xc500: -5,
		0x7bff: 65504, 0x7c00: math.Inf(1), 0xfc00: math.Inf(-1), 0x7e00: math.NaN(),
	} {
		if got := half(bits); strconv.FormatFloat(got, 'g', -1, 64) != strconv.FormatFloat(want, 'g', -1, 64) {
			t.Errorf("%#x is %v, want %v", bits, got, want)
		}
	}
}

// FuzzRuns holds the decoder to the library's encoder, and gives it any bytes.
func FuzzRuns(f *testing.F) {
	f.Add([]byte("\x03\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01abcdefgh"), uint8(11))
	f.Fuzz(func(t *testing.T, data []byte, width uint8) {
		_, _ = decodeRuns(data, int(width), len(data))
		width = 1 + width%31
		numbers, want := make([]int32, len(data)), make([]uint32, len(data))
		for i, b := range data {
			want[i] = uint32(b) * 0x01010101 & (1<<width - 1)
			numbers[i] = int32(want[i])
		}
		runs, err := (&rle.Encoding{BitWidth: int(width)}).EncodeInt32(nil, numbers)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := decodeRuns(runs, int(width), len(data)); err != nil || !slices.Equal(got, want) {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
	})
}
