package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// The format's version covers the layout of both backends. A store moves to the
// second when it is given a bucket.
const (
	plainFormat  = 1
	bucketFormat = 2
)

func checkFormat(version uint64) error {
	if version != plainFormat && version != bucketFormat {
		return fmt.Errorf("the store has format version %d, and this pgslrq reads up to version %d", version, bucketFormat)
	}
	return nil
}

// An object is staged, then live, then retired; one that a Commit puts starts
// live. The numbers are stored.
const (
	staged  = 1
	live    = 2
	retired = 3
)

// sweepBatch bounds the objects deleted in one transaction, so that reclaiming
// a whole table does not hold up commits.
const sweepBatch = 512

// rootRef stands for the root in its checksum.
var rootRef Ref

const checksumSize = crc32.Size

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (r Ref) append(b []byte) []byte {
	return binary.BigEndian.AppendUint32(append(b, r.ID[:]...), r.Part)
}

func checksum(ref Ref, data []byte) uint32 {
	return crc32.Update(crc32.Checksum(ref.append(nil), castagnoli), castagnoli, data)
}

// frame returns data as it is stored: followed by a checksum. Paillier
// ciphertexts have no seal, and a flipped bit in one would silently lose rows.
func frame(ref Ref, data []byte) []byte {
	framed := append(make([]byte, 0, len(data)+checksumSize), data...)
	return binary.BigEndian.AppendUint32(framed, checksum(ref, data))
}

// unframe undoes frame. The result aliases stored, which is nil if absent.
func unframe(ref Ref, stored []byte) ([]byte, error) {
	if stored == nil {
		return nil, fmt.Errorf("%w: part %d of %x", ErrMissing, ref.Part, ref.ID)
	}
	n := len(stored) - checksumSize
	if n < 0 || binary.BigEndian.Uint32(stored[n:]) != checksum(ref, stored[:n]) {
		return nil, fmt.Errorf("%w: wrong checksum on part %d of %x", ErrDamaged, ref.Part, ref.ID)
	}
	return stored[:n:n], nil
}

// unframeRoot checks the stored root at seq.
func unframeRoot(seq uint64, stored []byte) (Root, error) {
	if seq == 0 {
		return Root{}, nil
	}
	data, err := unframe(rootRef, stored)
	if err != nil {
		return Root{}, fmt.Errorf("%w: wrong checksum on the root", ErrDamaged)
	}
	return Root{Seq: seq, Data: data}, nil
}

// checkParts refuses what the backends would treat differently.
func checkParts(parts []Part) error {
	seen := make(map[Ref]bool, len(parts))
	for _, p := range parts {
		if len(p.Data) == 0 {
			return errors.New("store: a part is empty")
		}
		if seen[p.Ref] {
			return errors.New("store: a part is given twice in one write")
		}
		seen[p.Ref] = true
	}
	return nil
}

var errNotStaged = fmt.Errorf("%w: an adopted object is not staged", ErrMissing)

func compareIDs(a, b ID) int { return bytes.Compare(a[:], b[:]) }

// distinct returns ids in order, each once.
func distinct(ids []ID) []ID {
	return slices.Compact(slices.SortedFunc(slices.Values(ids), compareIDs))
}

func sizeOf(parts []Part) (size int) {
	for _, p := range parts {
		size += len(p.Data)
	}
	return size
}
