package spill

import (
	"encoding/binary"
	"sort"
)

// A Journal is a [Log] whose records can also be read by their number. The zero
// Journal is empty. It is not safe for concurrent use, not even for reading.
type Journal struct {
	log Log
	// ends has, for each chunk, the number of the record that follows the chunk.
	ends []int64

	// The place of the last record that was read makes reading in order cheap.
	lastChunk  int
	lastNumber int64
	lastOffset int
	unsealed   []byte // that chunk's bytes, if it is in a file
}

// Len returns the number of records.
func (j *Journal) Len() int64 { return j.log.count }

// Log returns a snapshot of the records, which any goroutine may read.
func (j *Journal) Log() Log { return j.log }

// Append adds a copy of the record that is given in pieces, and returns its number.
func (j *Journal) Append(a *Arena, pieces ...[]byte) (int64, error) {
	number := j.log.count
	if err := j.log.Append(a, pieces...); err != nil {
		return 0, err
	}
	if len(j.log.chunks) > len(j.ends) {
		j.ends = append(j.ends, number)
	}
	return number, nil
}

// At returns the record with a number below Len. It may be kept, but not changed.
func (j *Journal) At(number int64) ([]byte, error) {
	chunk := sort.Search(len(j.ends), func(i int) bool { return j.ends[i] > number })
	if chunk != j.lastChunk {
		j.unsealed = nil
	}
	if chunk != j.lastChunk || number < j.lastNumber {
		j.lastChunk, j.lastNumber, j.lastOffset = chunk, 0, 0
		if chunk > 0 {
			j.lastNumber = j.ends[chunk-1]
		}
	}
	data, err := j.lastChunkBytes()
	if err != nil {
		return nil, err
	}
	for {
		size, n := binary.Uvarint(data[j.lastOffset:])
		start := j.lastOffset + n
		end := start + int(size)
		if j.lastNumber == number {
			return data[start:end:end], nil
		}
		j.lastNumber++
		j.lastOffset = end
	}
}

func (j *Journal) lastChunkBytes() (_ []byte, err error) {
	if j.lastChunk == len(j.log.chunks) {
		return j.log.tail, nil
	}
	c := j.log.chunks[j.lastChunk]
	if c.file == nil {
		return c.data, nil
	}
	if j.unsealed == nil {
		j.unsealed, err = c.file.read(c.offset, c.size)
	}
	return j.unsealed, err
}
