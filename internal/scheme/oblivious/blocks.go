package oblivious

import (
	"context"
	"crypto/sha256"
	"hash"
	"math/bits"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Parts are downloaded so many at a time, with so many calls ahead of the reader.
const (
	partsPerCall = 4
	callsAhead   = 4
)

// payloadOf returns what a block of a size holds.
func payloadOf(size int) int { return size - seal.BlockOverhead }

// blocksFor returns the count of blocks that hold so many bytes: at least one, and
// rounded up to a number whose ones lie within its top so many bits.
func blocksFor(bytes int64, size, precision int) int {
	n := max(1, int((bytes+int64(payloadOf(size))-1)/int64(payloadOf(size))))
	unit := 1 << max(0, bits.Len(uint(n))-precision)
	return (n + unit - 1) / unit * unit
}

// A blockWriter cuts bytes into the blocks of a new object.
type blockWriter struct {
	layout.Blocks
	writer *table.Writer
	sealer seal.BlockSealer
	digest hash.Hash

	plain  []byte // of the next block
	part   []byte
	sealed int
}

func newBlockWriter(w *table.Writer, key *table.Key, tableID layout.ID, count, size int) *blockWriter {
	b := layout.Blocks{ID: layout.NewID(), Count: count, Size: size}
	return &blockWriter{Blocks: b, writer: w, sealer: key.BlockSealer(tableID, b.ID), digest: sha256.New(), plain: make([]byte, 0, payloadOf(size))}
}

func (b *blockWriter) write(ctx context.Context, data []byte) error {
	for len(data) > 0 {
		n := min(len(data), cap(b.plain)-len(b.plain))
		if b.plain, data = append(b.plain, data[:n]...), data[n:]; len(b.plain) == cap(b.plain) {
			if err := b.seal(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *blockWriter) seal(ctx context.Context) error {
	if b.sealed == b.Count {
		return table.ErrTooLarge
	}
	perPart := layout.PartBytes / b.Size
	if b.part == nil {
		b.part = slices.Grow(layout.Wrap(), min(perPart, b.Count-b.sealed)*b.Size)
	}
	b.part = b.sealer.Seal(b.part, b.sealed, b.plain)
	b.digest.Write(b.part[len(b.part)-b.Size:])
	if b.plain, b.sealed = b.plain[:0], b.sealed+1; b.sealed%perPart != 0 && b.sealed < b.Count {
		return nil
	}
	part := layout.Part{Ref: layout.Ref{ID: b.ID, Part: uint32((b.sealed - 1) / perPart)}, Data: b.part}
	b.part = nil
	return b.writer.Put(ctx, part)
}

// close fills the rest of the object with zeros.
func (b *blockWriter) close(ctx context.Context) error {
	for zeros := make([]byte, cap(b.plain)); b.sealed < b.Count; {
		if err := b.write(ctx, zeros[len(b.plain):]); err != nil {
			return err
		}
	}
	if b.Bytes() > layout.PartBytes { // an object is staged whole, or not at all
		return b.writer.Flush(ctx)
	}
	return nil
}

// eachPart downloads objects whole, and visits their parts in order, unsealed in place.
// If digest is not nil, it gets them as they are stored.
func (h *Host) eachPart(ctx context.Context, t *table.Table, objects []layout.Blocks, digest hash.Hash, visit func(object int, blocks []byte) error) error {
	type call struct {
		refs    []layout.Ref
		objects []int
		parts   [][]byte
		err     error
		done    chan struct{}
	}
	var calls []*call
	var room int64
	for i, b := range objects {
		for _, ref := range b.Parts() {
			if room <= 0 {
				calls, room = append(calls, &call{done: make(chan struct{})}), partsPerCall*layout.PartBytes
			}
			c := calls[len(calls)-1]
			c.refs, c.objects, room = append(c.refs, ref), append(c.objects, i), room-min(b.Bytes(), layout.PartBytes)
		}
	}
	unseal := func(c *call) error {
		for i, part := range c.parts {
			b, before := objects[c.objects[i]], int64(c.refs[i].Part)*layout.PartBytes
			if int64(len(part)) != min(b.Bytes()-before, layout.PartBytes) {
				return corrupt("a part of an oblivious table has the wrong size")
			}
			if digest != nil {
				digest.Write(part)
			}
			if err := t.Key.BlockSealer(t.ID, b.ID).Open(int(before/int64(b.Size)), part, b.Size); err != nil {
				return err
			}
		}
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for next, started := 0, 0; next < len(calls); next++ {
		for ; started < min(next+callsAhead, len(calls)); started++ {
			go func(c *call) {
				defer close(c.done)
				if c.parts, c.err = h.DSP.Get(ctx, c.refs); c.err == nil && digest == nil {
					c.err = unseal(c)
				}
			}(calls[started])
		}
		c := calls[next]
		calls[next] = nil
		if <-c.done; c.err == nil && digest != nil { // it must see them in order
			c.err = unseal(c)
		}
		for i := 0; i < len(c.parts) && c.err == nil; i++ {
			c.err = visit(c.objects[i], c.parts[i])
		}
		if c.err != nil {
			return c.err
		}
	}
	return nil
}

// readAll returns what each of some objects holds.
func (h *Host) readAll(ctx context.Context, t *table.Table, objects []layout.Blocks) ([][]byte, error) {
	contents := make([][]byte, len(objects))
	err := h.eachPart(ctx, t, objects, nil, func(i int, blocks []byte) error {
		size := objects[i].Size
		if objects[i].Count == 1 {
			contents[i] = blocks[:payloadOf(size)]
			return nil
		}
		contents[i] = slices.Grow(contents[i], objects[i].Count*payloadOf(size)-len(contents[i]))
		for block := range slices.Chunk(blocks, size) {
			contents[i] = append(contents[i], block[:payloadOf(size)]...)
		}
		return nil
	})
	return contents, err
}
