package layout

// An oblivious table has none of the objects of an SLS-index. Its head names objects
// of sealed blocks, whose parts are runs of PartBytes:
//
//	rows       for each index: the rows in the order of its tree, and zeros
//	directory  for each index: its rank maps and tree, and zeros
//	record     for each commit since the build: what it deleted and inserted, and zeros

import (
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
)

const (
	// PartBytes is the size of each part of an object of blocks, but for its last.
	PartBytes = 256 << 10
	// MinBlockSize is the least block size. Each is a power of two.
	MinBlockSize = 256
	// RecordBlockSize is the block size of the log, and so its least record.
	RecordBlockSize = 1024
)

// Blocks is an object of blocks of one size.
type Blocks struct {
	ID          ID
	Count, Size int
}

// Bytes returns the size of all the blocks.
func (b Blocks) Bytes() int64 { return int64(b.Count) * int64(b.Size) }

// Parts names the object's parts.
func (b Blocks) Parts() []Ref {
	refs := make([]Ref, (b.Bytes()+PartBytes-1)/PartBytes)
	for i := range refs {
		refs[i] = Ref{b.ID, uint32(i)}
	}
	return refs
}

// A BlockIndex is one index of an oblivious table.
type BlockIndex struct {
	Rows, Directory Blocks
	Digest          [32]byte // the SHA-256 of the Rows' blocks
}

// Bytes returns the index's size at the DSP.
func (x BlockIndex) Bytes() int64 { return x.Rows.Bytes() + x.Directory.Bytes() }

// A Build is the part of an oblivious table that lasts until its next rebuild.
type Build struct {
	Indexes []BlockIndex
	// Directories is for the reader to keep them in, once it has read them.
	Directories atomic.Value
}

// Same reports whether b and other are one build.
func (b *Build) Same(other *Build) bool { return b.Indexes[0].Rows.ID == other.Indexes[0].Rows.ID }

// Oblivious is an oblivious table at one commit.
type Oblivious struct {
	Rows  int64
	Build *Build
	Log   []Blocks // the oldest first
}

// LogBytes returns the size of the log.
func (o *Oblivious) LogBytes() (total int64) {
	for _, record := range o.Log {
		total += record.Bytes()
	}
	return total
}

// Capacity returns the size at which the log is full. Every read pays for the log, and
// every rebuild for the table. It follows from padded sizes, as all that the clouds see must.
func (o *Oblivious) Capacity() int64 {
	return min(max(o.Build.Indexes[0].Rows.Bytes()/128, 128<<10), 8<<20)
}

// Bytes returns the size of o's objects.
func (o *Oblivious) Bytes() int64 {
	total := o.LogBytes()
	for _, x := range o.Build.Indexes {
		total += x.Bytes()
	}
	return total
}

// Objects returns the IDs of all that o consists of.
func (o *Oblivious) Objects() (ids []ID) {
	for _, x := range o.Build.Indexes {
		ids = append(ids, x.Rows.ID, x.Directory.ID)
	}
	for _, record := range o.Log {
		ids = append(ids, record.ID)
	}
	return ids
}

// Write appends o to a table's head.
func (o *Oblivious) Write(w *codec.Writer) {
	blocks := func(b Blocks) {
		w.Raw(b.ID[:])
		w.Int(b.Count)
		w.Int(b.Size)
	}
	w.Int64(o.Rows)
	for _, x := range o.Build.Indexes {
		blocks(x.Rows)
		blocks(x.Directory)
		w.Raw(x.Digest[:])
	}
	w.Int(len(o.Log))
	for _, record := range o.Log {
		blocks(record)
	}
}

// ReadOblivious takes what Write wrote of a table with so many indexes.
func ReadOblivious(r *codec.Reader, indexes int) *Oblivious {
	blocks := func() Blocks {
		b := Blocks{r.ID(), r.Int(), r.Int()}
		r.Require(b.Count > 0 && b.Size >= MinBlockSize && PartBytes%b.Size == 0)
		return b
	}
	o := &Oblivious{Rows: r.Int64(), Build: &Build{}}
	for range indexes {
		x := BlockIndex{Rows: blocks(), Directory: blocks()}
		copy(x.Digest[:], r.Raw(len(x.Digest)))
		o.Build.Indexes = append(o.Build.Indexes, x)
	}
	for n := r.Int(); n > 0 && r.OK(); n-- {
		o.Log = append(o.Log, blocks())
	}
	return o
}
