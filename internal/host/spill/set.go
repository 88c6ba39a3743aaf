package spill

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"
)

const (
	pairSize   = len(Pair{}.Key) + len(Pair{}.Value)
	blockPairs = 128
	// maxFilterWords bounds a run's filter. A longer run makes do with a worse one.
	maxFilterWords = 1 << 20
)

// A Pair is a Set's element. Its key must look random in its first eight bytes.
type Pair struct {
	Key   [16]byte
	Value [12]byte
}

// rank is what pairs are sorted by.
func rank(key []byte) uint64 { return binary.BigEndian.Uint64(key) }

// A Set is pairs that are found by their key, which several may share. It never
// changes, and the zero Set is empty. It is sorted runs, each over twice as long as
// the next, so that adding a pair moves it a logarithmic number of times.
type Set struct{ runs []*run }

// A run is pairs in the order of their ranks, in memory or else in a file.
type run struct {
	count int
	data  []byte

	file   *file
	firsts []uint64 // each block's first rank
	filter []uint64 // a Bloom filter, which spares most misses the file
}

// Empty reports whether s has no pair.
func (s Set) Empty() bool { return len(s.runs) == 0 }

// Sort sorts pairs by their keys. That is also the quickest order to find them in.
func Sort(pairs []Pair) {
	slices.SortFunc(pairs, func(p, q Pair) int {
		if order := cmp.Compare(rank(p.Key[:]), rank(q.Key[:])); order != 0 {
			return order
		}
		return cmp.Compare(rank(p.Key[8:]), rank(q.Key[8:]))
	})
}

// With returns s and more pairs, which it reorders.
func (s Set) With(a *Arena, pairs []Pair) (Set, error) {
	if len(pairs) == 0 {
		return s, nil
	}
	Sort(pairs)
	last := &run{count: len(pairs), data: make([]byte, 0, len(pairs)*pairSize)}
	for i := range pairs {
		last.data = append(append(last.data, pairs[i].Key[:]...), pairs[i].Value[:]...)
	}
	n, count := len(s.runs), last.count
	for ; n > 0 && s.runs[n-1].count <= 2*count; n-- {
		count += s.runs[n-1].count
	}
	merged, err := merge(a, append(slices.Clone(s.runs[n:]), last), count)
	if err != nil {
		return s, err
	}
	return Set{append(s.runs[:n:n], merged)}, nil
}

// Find appends to values those of the pairs that have the key.
func (s Set) Find(values [][12]byte, key [16]byte) ([][12]byte, error) {
	want := rank(key[:])
	for _, r := range s.runs {
		if r.file == nil {
			values = find(values, r.data, key)
			continue
		}
		if word, mask := r.probe(want); *word&mask != mask {
			continue
		}
		i, _ := slices.BinarySearch(r.firsts, want)
		for i = max(i-1, 0); i < len(r.firsts) && r.firsts[i] <= want; i++ {
			block, err := r.block(i)
			if err != nil {
				return values, err
			}
			values = find(values, block, key)
		}
	}
	return values, nil
}

func find(values [][12]byte, data []byte, key [16]byte) [][12]byte {
	want, lo := rank(key[:]), 0
	for hi := len(data) / pairSize; lo < hi; {
		if mid := (lo + hi) / 2; rank(data[mid*pairSize:]) < want {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	for data = data[lo*pairSize:]; len(data) > 0 && rank(data) == want; data = data[pairSize:] {
		if [16]byte(data) == key {
			values = append(values, [12]byte(data[len(key):]))
		}
	}
	return values
}

// probe returns the filter's word for a rank, and the bits that stand for it there.
func (r *run) probe(rank uint64) (word *uint64, mask uint64) {
	i, _ := bits.Mul64(rank, uint64(len(r.filter)))
	h := rank * 0x9e3779b97f4a7c15
	return &r.filter[i], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63)
}

func (r *run) block(i int) ([]byte, error) {
	size := min(blockPairs, r.count-i*blockPairs) * pairSize
	if r.file == nil {
		return r.data[i*blockPairs*pairSize:][:size], nil
	}
	return r.file.read(int64(i)*int64(blockPairs*pairSize+tagSize), size)
}

// add appends a pair to a run in the making, whose data is its unwritten end.
func (r *run) add(pair []byte, last bool) error {
	if r.data = append(r.data, pair...); r.file == nil {
		return nil
	}
	word, mask := r.probe(rank(pair))
	if *word |= mask; len(r.data) < blockPairs*pairSize && !last {
		return nil
	}
	_, err := r.file.write(r.data)
	r.firsts, r.data = append(r.firsts, rank(r.data)), r.data[:0]
	return err
}

// A cursor is a run that is being merged.
type cursor struct {
	*run
	rest []byte // of the block before next
	next int
}

func merge(a *Arena, runs []*run, count int) (_ *run, err error) {
	out := &run{count: count}
	if out.file, err = a.keepRun(int64(count) * int64(pairSize)); err != nil {
		return nil, err
	}
	if out.file != nil {
		out.filter = make([]uint64, min(count/6+1, maxFilterWords))
	} else {
		out.data = make([]byte, 0, count*pairSize)
	}
	cursors := make([]cursor, len(runs))
	for i, r := range runs {
		cursors[i].run = r
	}
	for left := count; left > 0; left-- {
		var least *cursor
		for i := range cursors {
			c := &cursors[i]
			if len(c.rest) == 0 && c.next*blockPairs < c.count {
				if c.rest, err = c.block(c.next); err != nil {
					return nil, err
				}
				c.next++
			}
			if len(c.rest) > 0 && (least == nil || rank(c.rest) < rank(least.rest)) {
				least = c
			}
		}
		if err := out.add(least.rest[:pairSize], left == 1); err != nil {
			return nil, err
		}
		least.rest = least.rest[pairSize:]
	}
	return out, nil
}
