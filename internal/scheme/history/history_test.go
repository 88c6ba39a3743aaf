package history

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

type blocks map[layout.ID][]byte

func (b blocks) get(_ context.Context, refs []layout.Ref) ([][]byte, error) {
	return layout.UnwrapAll([][]byte{b[refs[0].ID]})
}

func markAt(seq uint64, chained bool) Mark { return Mark{seq, digest(fmt.Append(nil, seq)), chained} }

func TestAPastHasEveryRootAndNoOther(t *testing.T) {
	const upgraded, end = 5, 3*blockSize*blockSize + 100
	stored, past := blocks{}, Past{}
	has := func(m Mark) bool {
		t.Helper()
		has, err := past.Has(t.Context(), stored.get, m)
		if err != nil {
			t.Fatal(err)
		}
		return has
	}
	if !has(markAt(3, false)) || has(markAt(3, true)) {
		t.Error("a root of format 1 may follow only another")
	}
	for seq := uint64(upgraded); seq < end; seq++ {
		next, parts := past.With(markAt(seq, seq > upgraded))
		for _, p := range parts {
			stored[p.ID] = p.Data
		}
		var w codec.Writer
		next.Write(&w)
		r := codec.NewReader(w)
		if past = Read(r, seq+1); len(r.Rest()) > 0 || !r.OK() || !has(markAt(seq, true)) || has(markAt(seq+1, true)) {
			t.Fatalf("the past of root %d does not read back", seq+1)
		}
	}
	for seq := uint64(upgraded); seq < end; seq++ {
		other := markAt(seq+1, true)
		if other.Seq = seq; !has(markAt(seq, true)) || has(other) {
			t.Fatalf("root %d is not told from another", seq)
		}
	}
	if !has(markAt(3, false)) || has(markAt(3, true)) {
		t.Error("only a root of format 1 may lie before the chain")
	}
	for _, block := range stored {
		block[1] ^= 1
	}
	if _, err := past.Has(t.Context(), stored.get, markAt(100, true)); !errors.Is(err, layout.ErrCorrupt) {
		t.Errorf("a changed block: %v", err)
	}
}

// fileV1 is a file of format 1, which must open for ever.
const fileV1 = "pgslrq root\n\x01\x00\x00\x00\x00\x00\x00\x00\x07\x79\x02\x69\x9b\xe4\x2c\x8a\x8e\x46\xfb\xbb\x45\x01\x72\x65\x17\x01\x00\x00\x00\x00\x52\x23\xd5\x22"

func TestAFileKeepsTheLatestMark(t *testing.T) {
	f := File(filepath.Join(t.TempDir(), "root"))
	if m, err := f.Load(); m != (Mark{}) || err != nil {
		t.Errorf("no file gives %v, %v", m, err)
	}
	if err := errors.Join(os.WriteFile(string(f), []byte(fileV1), 0o600), f.Save(markAt(6, true))); err != nil {
		t.Fatal(err)
	}
	for _, seq := range []uint64{7, 8} {
		if m, err := f.Load(); m != markAt(seq, true) || err != nil || f.Save(markAt(seq+1, true)) != nil {
			t.Errorf("got %v, %v; want root %d", m, err, seq)
		}
	}
	if _, err := parseMark([]byte(fileMagic + "\x02")); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a later format: %v", err)
	}
}

func FuzzRecords(f *testing.F) {
	f.Add([]byte(fileV1), uint64(1))
	f.Add(append([]byte{0, 0, 0, 0, 0, 0, 0, 1}, make([]byte, 32)...), uint64(66))
	f.Fuzz(func(t *testing.T, data []byte, seq uint64) {
		if m, err := parseMark(data); err == nil && len(data) != len(m.marshal()) {
			t.Error("a mark does not read back")
		}
		r := codec.NewReader(data)
		if past := Read(r, seq); r.OK() {
			if has, _ := past.Has(t.Context(), blocks{}.get, Mark{Seq: seq, Chained: true}); has {
				t.Error("a root is in its own past")
			}
		}
	})
}
