package ledger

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
	PlainFormat  = 1
	BucketFormat = 2
)

// CheckFormat refuses a version that this release does not know.
func CheckFormat(version uint64) error {
	if version != PlainFormat && version != BucketFormat {
		return fmt.Errorf("the store has format version %d, and this pgslrq reads up to version %d", version, BucketFormat)
	}
	return nil
}

// An object is staged, then live, then retired; one that a Commit puts starts
// live. The numbers are stored.
const (
	Staged  = 1
	Live    = 2
	Retired = 3
)

// SweepBatch bounds the objects deleted in one transaction, so that reclaiming
// a whole table does not hold up commits.
const SweepBatch = 512

// RootRef stands for the root in its checksum.
var RootRef Ref

const ChecksumSize = crc32.Size

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Append appends r's 20 bytes.
func (r Ref) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint32(append(b, r.ID[:]...), r.Part)
}

// Checksum covers a part's name and bytes.
func Checksum(ref Ref, data []byte) uint32 {
	return crc32.Update(crc32.Checksum(ref.Append(nil), castagnoli), castagnoli, data)
}

// Frame returns data as it is stored: followed by a checksum. Paillier
// ciphertexts have no seal, and a flipped bit in one would silently lose rows.
func Frame(ref Ref, data []byte) []byte {
	framed := append(make([]byte, 0, len(data)+ChecksumSize), data...)
	return binary.BigEndian.AppendUint32(framed, Checksum(ref, data))
}

// Unframe undoes Frame. The result aliases stored, which is nil if absent.
func Unframe(ref Ref, stored []byte) ([]byte, error) {
	if stored == nil {
		return nil, fmt.Errorf("%w: part %d of %x", ErrMissing, ref.Part, ref.ID)
	}
	n := len(stored) - ChecksumSize
	if n < 0 || binary.BigEndian.Uint32(stored[n:]) != Checksum(ref, stored[:n]) {
		return nil, fmt.Errorf("%w: wrong checksum on part %d of %x", ErrDamaged, ref.Part, ref.ID)
	}
	return stored[:n:n], nil
}

// UnframeRoot checks the stored root at seq.
func UnframeRoot(seq uint64, stored []byte) (Root, error) {
	if seq == 0 {
		return Root{}, nil
	}
	data, err := Unframe(RootRef, stored)
	if err != nil {
		return Root{}, fmt.Errorf("%w: wrong checksum on the root", ErrDamaged)
	}
	return Root{Seq: seq, Data: data}, nil
}

// CheckParts refuses what the backends would treat differently.
func CheckParts(parts []Part) error {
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

var ErrNotStaged = fmt.Errorf("%w: an adopted object is not staged", ErrMissing)

func compareIDs(a, b ID) int { return bytes.Compare(a[:], b[:]) }

// Distinct returns ids in order, each once.
func Distinct(ids []ID) []ID {
	return slices.Compact(slices.SortedFunc(slices.Values(ids), compareIDs))
}

// SizeOf adds up the parts' lengths.
func SizeOf(parts []Part) (size int) {
	for _, p := range parts {
		size += len(p.Data)
	}
	return size
}

// Words encodes big-endian 64-bit words.
func Words(values ...uint64) []byte {
	var b []byte
	for _, v := range values {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return b
}

// Word returns the first word of b, or 0 for an absent value.
func Word(b []byte) uint64 {
	if len(b) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(b)
}
