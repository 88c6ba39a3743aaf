package spill

import (
	"encoding/binary"
	"io"
	"slices"
)

// chunkSize is about how many bytes of a Log are written or read at once.
const chunkSize = 32 << 10

// A Log is a list of records that is only appended to. The zero Log is empty. A copy
// is a snapshot, which any goroutine may read while the original grows; to append to
// the copy too, take its Fork.
type Log struct {
	chunks []chunk
	tail   []byte // the records after the last chunk, each after its length
	count  int64
	bytes  int64
}

// A chunk is whole records, in memory or else in a file.
type chunk struct {
	data   []byte
	file   *file
	offset int64
	size   int
}

// Len returns the number of records.
func (l Log) Len() int64 { return l.count }

// Bytes returns the records' total length.
func (l Log) Bytes() int64 { return l.bytes }

// Fork returns a copy whose appends do not disturb any other.
func (l Log) Fork() Log {
	l.chunks, l.tail = slices.Clip(l.chunks), slices.Clip(l.tail)
	return l
}

// Append adds a copy of the record that is given in pieces. After an error the log
// is as it was.
func (l *Log) Append(a *Arena, pieces ...[]byte) error {
	size := 0
	for _, p := range pieces {
		size += len(p)
	}
	if len(l.tail) > 0 && len(l.tail)+binary.MaxVarintLen32+size > chunkSize {
		if err := l.seal(a); err != nil {
			return err
		}
	}
	l.tail = binary.AppendUvarint(l.tail, uint64(size))
	for _, p := range pieces {
		l.tail = append(l.tail, p...)
	}
	l.count, l.bytes = l.count+1, l.bytes+int64(size)
	return nil
}

// seal makes a chunk of the tail.
func (l *Log) seal(a *Arena) error {
	f, err := a.keep(int64(cap(l.tail)))
	if err != nil {
		return err
	}
	c := chunk{data: l.tail}
	if f != nil {
		c = chunk{file: f, size: len(l.tail)}
		if c.offset, err = f.write(l.tail); err != nil {
			return err
		}
	}
	l.chunks, l.tail = append(l.chunks, c), make([]byte, 0, chunkSize)
	return nil
}

// A Mark is a place in a Log, and in all that it grows into. The zero Mark is the start.
type Mark struct{ chunk, offset int }

// End returns the place after the last record.
func (l Log) End() Mark { return Mark{len(l.chunks), len(l.tail)} }

// A Reader returns a Log's records in order.
type Reader struct {
	log     Log
	at      Mark
	records [][]byte
}

// Read returns a reader of the records from a place on.
func (l Log) Read(from Mark) *Reader { return &Reader{log: l, at: from} }

// Next returns some more records, or io.EOF. The list lasts until the next call. The
// records themselves may be kept, but not changed.
func (r *Reader) Next() (_ [][]byte, err error) {
	data := r.log.tail
	switch {
	case r.at.chunk > len(r.log.chunks):
		return nil, io.EOF
	case r.at.chunk < len(r.log.chunks):
		c := r.log.chunks[r.at.chunk]
		if data = c.data; c.file != nil {
			if data, err = c.file.read(c.offset, c.size); err != nil {
				return nil, err
			}
		}
	}
	data, r.at, r.records = data[r.at.offset:], Mark{chunk: r.at.chunk + 1}, r.records[:0]
	for len(data) > 0 {
		size, n := binary.Uvarint(data)
		end := n + int(size)
		r.records, data = append(r.records, data[n:end:end]), data[end:]
	}
	return r.records, nil
}
