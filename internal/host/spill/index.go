package spill

import "encoding/binary"

// maxRecentPairs is how many pairs an Index gathers before it adds them to its Set.
const maxRecentPairs = 1 << 14

// An Index maps a hash to any number of record numbers. Unlike a [Set], it is cheap to
// add to one pair at a time. The zero Index is empty. It is not safe for concurrent use.
type Index struct {
	older Set

	// The recent pairs are in a hash table. Each entry links to the previous entry
	// with the same hash. Places count from 1, so that 0 ends a chain.
	newest map[[16]byte]int32
	recent []indexEntry
	found  [][12]byte
}

type indexEntry struct {
	hash     [16]byte
	number   int64
	previous int32
}

// Add maps a hash, whose first eight bytes must look random, to one more number.
func (x *Index) Add(a *Arena, hash [16]byte, number int64) error {
	if len(x.recent) == maxRecentPairs {
		if err := x.flush(a); err != nil {
			return err
		}
	}
	if x.newest == nil {
		x.newest = map[[16]byte]int32{}
	}
	x.recent = append(x.recent, indexEntry{hash, number, x.newest[hash]})
	x.newest[hash] = int32(len(x.recent))
	return nil
}

func (x *Index) flush(a *Arena) error {
	pairs := make([]Pair, len(x.recent))
	for i, e := range x.recent {
		pairs[i].Key = e.hash
		binary.BigEndian.PutUint64(pairs[i].Value[:], uint64(e.number))
	}
	older, err := x.older.With(a, pairs)
	if err != nil {
		return err
	}
	x.older = older
	x.recent = x.recent[:0]
	clear(x.newest)
	return nil
}

// Find appends the numbers that a hash maps to, in no particular order.
func (x *Index) Find(numbers []int64, hash [16]byte) ([]int64, error) {
	for place := x.newest[hash]; place > 0; place = x.recent[place-1].previous {
		numbers = append(numbers, x.recent[place-1].number)
	}
	var err error
	x.found, err = x.older.Find(x.found[:0], hash)
	for _, value := range x.found {
		numbers = append(numbers, int64(binary.BigEndian.Uint64(value[:])))
	}
	return numbers, err
}
