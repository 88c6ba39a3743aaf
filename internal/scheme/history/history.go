// Package history chains a store's roots. Each sealed root names all roots before it,
// so that a client that remembers one can tell whether any later root descends from
// it, however many commits lie between.
//
// The names are digests, kept like the digits of a number: when a level has 64, they
// are stored as a block, and the block's own digest goes to the next level. A block is
// stored under its digest, so it needs no seal, and outlives every rotation.
package history

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

const (
	blockBits = 6
	blockSize = 1 << blockBits
)

// A Mark tells a root from every other. The zero Mark is that of a new store.
type Mark struct {
	Seq    uint64
	Digest layout.ID
	// Chained is false for a root of format 1, whose successors need not name it.
	Chained bool
}

// MarkOf returns the mark of a stored root.
func MarkOf(seq uint64, root []byte, past Past) Mark {
	if seq == 0 {
		return Mark{}
	}
	return Mark{seq, digest(root), past.since > 0}
}

func digest(data []byte) layout.ID {
	sum := sha256.Sum256(data)
	return layout.ID(sum[:])
}

// A Past is the digests of the roots before one. It never changes.
type Past struct {
	since  uint64        // the first root's number; zero in format 1
	levels [][]layout.ID // the lowest has the newest roots
}

// With returns the past of the root after m, whose own past is p, and the blocks that
// must be stored with it.
func (p Past) With(m Mark) (_ Past, blocks []layout.Part) {
	if p.since == 0 {
		p.since = max(m.Seq, 1)
	}
	if m.Seq == 0 {
		return p, nil
	}
	p.levels = slices.Clone(p.levels)
	for level, id := 0, m.Digest; ; level++ {
		if level == len(p.levels) {
			p.levels = append(p.levels, nil)
		}
		if p.levels[level] = append(slices.Clip(p.levels[level]), id); len(p.levels[level]) < blockSize {
			return p, blocks
		}
		var w codec.Writer
		for _, id := range p.levels[level] {
			w.Raw(id[:])
		}
		id, p.levels[level] = digest(w), nil
		blocks = append(blocks, layout.Part{Ref: layout.Ref{ID: id}, Data: layout.Wrap(w)})
	}
}

// Write appends p, whose length follows from its root's number.
func (p Past) Write(w *codec.Writer) {
	w.Int64(int64(p.since))
	for _, level := range p.levels {
		for _, id := range level {
			w.Raw(id[:])
		}
	}
}

// Read takes the past of the root with the given number.
func Read(r *codec.Reader, seq uint64) Past {
	p := Past{since: uint64(r.Int64())}
	r.Require(0 < p.since && p.since <= seq)
	for count := seq - p.since; count > 0 && r.OK(); count /= blockSize {
		level := make([]layout.ID, count%blockSize)
		for i := range level {
			level[i] = r.ID()
		}
		p.levels = append(p.levels, level)
	}
	return p
}

// Has reports whether an earlier root is in p. One of format 1 from before the chain
// began cannot be told, and passes.
func (p Past) Has(ctx context.Context, get layout.Getter, m Mark) (bool, error) {
	if p.since == 0 || m.Seq < p.since {
		return !m.Chained, nil
	}
	at := m.Seq - p.since
	for level, ids := range slices.Backward(p.levels) {
		if covered := uint64(len(ids)) << (blockBits * level); at >= covered {
			at -= covered
			continue
		}
		id := ids[at>>(blockBits*level)]
		for level--; level >= 0; level-- {
			payloads, err := get(ctx, []layout.Ref{{ID: id}})
			if err != nil {
				return false, err
			}
			if digest(payloads[0]) != id {
				return false, fmt.Errorf("%w: a block of the roots' history does not match its digest", layout.ErrCorrupt)
			}
			id = layout.ID(payloads[0][int(at>>(blockBits*level)%blockSize)*len(id):])
		}
		return id == m.Digest, nil
	}
	return false, nil
}
