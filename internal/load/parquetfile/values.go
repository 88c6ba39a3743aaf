package parquetfile

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

// values are the decoded values of a page or a dictionary, end to end.
type values struct {
	count   int
	data    []byte
	width   int      // of each in bytes; 0 if offsets say, or if each is one bit
	stride  int      // between them, if that is more
	offsets []uint32 // of each, and of the end
}

// get returns a value as the plain encoding has it, and a truth value as one byte.
func (v *values) get(i int) []byte {
	switch {
	case v.width > 0:
		return v.data[i*max(v.width, v.stride):][:v.width]
	case v.offsets != nil:
		return v.data[v.offsets[i]:v.offsets[i+1]]
	}
	return []byte{v.data[i/8] >> (i % 8) & 1}
}

func decodeValues(e *format.SchemaElement, encoding format.Encoding, body []byte, count int) (*values, error) {
	v := &values{count: count}
	var t parquet.Type
	switch e.Type.V {
	case format.Boolean:
		t = parquet.BooleanType
	case format.Int32:
		t, v.width = parquet.Int32Type, 4
	case format.Int64:
		t, v.width = parquet.Int64Type, 8
	case format.Int96:
		t, v.width = parquet.Int96Type, 12
	case format.Float:
		t, v.width = parquet.FloatType, 4
	case format.Double:
		t, v.width = parquet.DoubleType, 8
	case format.FixedLenByteArray:
		v.width = int(e.TypeLength.V)
		t = parquet.FixedLenByteArrayType(v.width)
	default:
		t = parquet.ByteArrayType
	}
	// DuckDB writes the differences of 32-bit numbers in 64 bits, whose low halves are the same.
	if e.Type.V == format.Int32 && encoding == format.DeltaBinaryPacked {
		t, v.stride = parquet.Int64Type, 8
	}
	decoded, err := t.Decode(t.NewValues(nil, nil), body, parquet.LookupEncoding(encoding))
	if err != nil {
		return nil, err
	}
	v.data, v.offsets = decoded.Data()
	found := len(v.offsets) - 1
	if v.width > 0 {
		found = len(v.data) / max(v.width, v.stride)
	} else if e.Type.V == format.Boolean {
		found = 8 * len(v.data)
	}
	// No checksum covers the header that names the encoding, and this one reads its sibling's pages.
	if encoding == format.DeltaLengthByteArray && !bytes.HasSuffix(body, v.data) {
		return nil, errors.New("a page is not in the encoding that it says")
	}
	if count > max(found, 0) {
		return nil, errShortPage
	}
	return v, nil
}

// decodeRuns reads count numbers of width bits from runs, each of one number
// repeated or of numbers packed in eights. The library's decoder takes no
// count, so a damaged run would have it fill gigabytes.
func decodeRuns(runs []byte, width, count int) ([]uint32, error) {
	if width > 32 {
		return nil, errors.New("a page's numbers are too wide")
	}
	out := make([]uint32, count)
	for done := 0; done < count && width > 0; {
		header, n := binary.Uvarint(runs)
		if n <= 0 || header >= 1<<32 {
			return nil, errShortPage
		}
		runs = runs[n:]
		length, packed := int(header>>1), header&1 == 1
		size, step := (width+7)/8, 0
		if packed {
			length, size, step = 8*length, length*width, width
		}
		// The last run's padding may be left out.
		length, size = min(length, count-done), min(size, len(runs))
		if (length-1)*step+width > 8*size {
			return nil, errShortPage
		}
		for i := range length {
			var word [8]byte
			copy(word[:], runs[i*step/8:size])
			number := binary.LittleEndian.Uint64(word[:]) >> (i * step % 8)
			if !packed && number>>width != 0 {
				return nil, errors.New("a page's numbers are too wide")
			}
			out[done+i] = uint32(number & (1<<width - 1))
		}
		done, runs = done+length, runs[size:]
	}
	return out, nil
}
