package table

// A table's statistics are one sealed object: their length, their bytes, and zeros up to
// a size that the caller chose. The DSP sees that size, and when the object is replaced.

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

// MaxStatisticsSize is the most bytes of a table's statistics.
const MaxStatisticsSize = 16 << 20

// Statistics name an object that only the table's user understands. The versions of a
// table share them, and with that their cached contents.
type Statistics struct {
	id     layout.ID
	size   int // of the padded contents
	key    *Key
	cached atomic.Pointer[[]byte]
}

// storedSize counts the format's byte, the length, the padded contents and the tag.
func (s *Statistics) storedSize() int64 { return int64(1 + 4 + s.size + tagSize) }

// writeEntry appends what a head says of s, which may be nil.
func (s *Statistics) writeEntry(w *codec.Writer) {
	if s == nil {
		s = &Statistics{}
	}
	w.Raw(s.id[:])
	w.Int(s.size)
}

func readStatisticsEntry(r *codec.Reader, key *Key) *Statistics {
	s := &Statistics{id: r.ID(), size: r.Int(), key: key}
	r.Require(s.size <= MaxStatisticsSize)
	if s.id == (layout.ID{}) {
		return nil
	}
	return s
}

// PutStatistics stores data for t, padded to size, which must be at least its length.
func (w *Writer) PutStatistics(ctx context.Context, t *Table, data []byte, size int) (*Statistics, error) {
	s := &Statistics{id: layout.NewID(), size: size, key: t.Key}
	kept := append([]byte{}, data...)
	s.cached.Store(&kept)
	var plaintext codec.Writer
	plaintext.Bytes(data)
	plaintext.PadTo(4 + size)
	sealed := t.Key.Sealer(seal.ForStatistics, t.ID, s.id).Seal(nil, 0, plaintext, nil)
	return s, w.Put(ctx, layout.Part{Ref: layout.Ref{ID: s.id}, Data: layout.Wrap(sealed)})
}

// ReadStatistics returns the contents of t's statistics, or nil if it has none. They are
// fetched once, and must not be changed.
func (t *Table) ReadStatistics(ctx context.Context, store Source) ([]byte, error) {
	s := t.Statistics
	if s == nil {
		return nil, nil
	}
	if cached := s.cached.Load(); cached != nil {
		return *cached, nil
	}
	payloads, err := store.Get(ctx, []layout.Ref{{ID: s.id}})
	if err != nil {
		return nil, err
	}
	plaintext, err := s.key.Sealer(seal.ForStatistics, t.ID, s.id).Open(0, payloads[0], nil)
	if err != nil {
		return nil, err
	}
	r := codec.NewReader(plaintext)
	data := slices.Clone(r.Bytes()) // the padding is not kept
	if !r.OK() {
		return nil, corrupt("malformed statistics")
	}
	s.cached.Store(&data)
	return data, nil
}
