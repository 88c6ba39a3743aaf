package wire

import (
	"bufio"
	"bytes"
	"testing"
)

func FuzzRead(f *testing.F) {
	f.Add([]byte("Q\x00\x00\x00\x1dSELECT 'past the buffer'\x00"))
	f.Add([]byte("B\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		const limit = 64
		m, err := Read(bufio.NewReaderSize(bytes.NewReader(input), 16), limit)
		if err != nil {
			return
		}
		var written bytes.Buffer
		w := bufio.NewWriter(&written)
		Write(w, m)
		if w.Flush(); len(m.Body) > limit || !bytes.HasPrefix(input, written.Bytes()) {
			t.Errorf("%q was relayed as %q", input, written.Bytes())
		}
	})
}
