package channel

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"testing"
)

func TestFieldsReadBackAsTheyWereWritten(t *testing.T) {
	long := bytes.Repeat([]byte{7}, 3*BufferSize)
	var e Encoder
	e.Begin(Insert)
	e.Uint16(2)
	e.Uint64(1 << 40)
	e.String("text")
	e.Value(nil)
	e.Value([]byte{})
	e.Value(long)

	kind, body, err := ReadMessage(bufio.NewReaderSize(bytes.NewReader(e.Message()), BufferSize))
	if err != nil || kind != Insert {
		t.Fatalf("got kind %q and error %v", kind, err)
	}
	d := NewDecoder(body)
	if d.Uint16() != 2 || d.Uint64() != 1<<40 || d.String() != "text" {
		t.Error("the fixed fields differ")
	}
	null, empty := d.Value(), d.Value()
	if null != nil || empty == nil || len(empty) > 0 {
		t.Errorf("NULL reads as %v, and the empty value as %v", null, empty)
	}
	if !bytes.Equal(d.Value(), long) || d.Finish() != nil {
		t.Error("the long value differs")
	}
}

func TestAMessageCannotClaimMoreThanItHas(t *testing.T) {
	d := NewDecoder([]byte{0xff, 0xff, 0xff, 0xff, 1})
	if n := d.Count(); n != 0 || !errors.Is(d.Err(), ErrMalformed) {
		t.Errorf("got a count of %d, and error %v", n, d.Err())
	}
	for input, want := range map[string]error{"i\xff\xff\xff\xff": ErrMalformed, "i\x08\x00\x00\x00x": io.ErrUnexpectedEOF} {
		if _, _, err := ReadMessage(bufio.NewReader(bytes.NewBufferString(input))); !errors.Is(err, want) {
			t.Errorf("%q gave %v, want %v", input, err, want)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte("i\x00\x00\x00\x07\x00\x00\x00\x01a\x02b"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, body, err := ReadMessage(bufio.NewReader(bytes.NewReader(data)))
		if err != nil {
			return
		}
		d := NewDecoder(body)
		taken := len(d.Bytes()) + len(d.Value()) + d.Count()
		if taken > len(body) {
			t.Errorf("the fields have %d bytes, and the message %d", taken, len(body))
		}
	})
}
