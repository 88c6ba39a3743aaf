package index

import (
	"math"
	"slices"
)

// A Leaf is a leaf predictor and its buckets, without their dummies. No bucket
// is empty.
type Leaf struct {
	Model   Model
	Buckets [][]Entry
}

// NewLeaf lays entries out in Z order, leaving some room in each bucket, and
// trains a predictor on them.
func NewLeaf(entries []Entry, p Params) *Leaf {
	l := &Leaf{}
	if n := len(entries); n > 0 {
		l.Buckets = zOrder(nil, slices.Clone(entries), min(n, ceilDiv(n*20, p.BucketSize*19)), p.Dims)
	}
	l.Model = train(l.Buckets, p.Dims)
	return l
}

// Len returns the number of real points.
func (l *Leaf) Len() int {
	n := 0
	for _, b := range l.Buckets {
		n += len(b)
	}
	return n
}

// Bucket returns bucket i, which is empty if it is a dummy.
func (l *Leaf) Bucket(i int) []Entry {
	if i < len(l.Buckets) {
		return l.Buckets[i]
	}
	return nil
}

// Padded returns the number of buckets with the dummy ones: whole blocks, and at
// least one.
func (l *Leaf) Padded() int { return max(1, ceilDiv(len(l.Buckets), Block)) * Block }

// Insert gives each entry a dummy's place near its predicted bucket. When there
// is none, the leaf is laid out anew, which adds buckets as needed.
func (l *Leaf) Insert(entries []Entry, p Params) {
	for i, e := range entries {
		at := l.roomFor(e, p)
		if at < 0 {
			*l = *NewLeaf(append(slices.Concat(l.Buckets...), entries[i:]...), p)
			return
		}
		l.Buckets[at] = append(l.Buckets[at], e)
	}
	l.Model.Err = l.Model.Measure(l.Buckets)
}

// roomFor picks, within the error bound, the bucket with room whose MBR e
// stretches least. It returns -1 if there is none.
func (l *Leaf) roomFor(e Entry, p Params) int {
	if len(l.Buckets) == 0 {
		return -1
	}
	best, least := -1, math.MaxInt
	for i := l.Model.Low(e.Point, len(l.Buckets)); i <= l.Model.Upp(e.Point, len(l.Buckets)); i++ {
		if len(l.Buckets[i]) >= p.BucketSize {
			continue
		}
		mbr, stretch := MBR(l.Buckets[i]), 0
		for a, c := range e.Point[:p.Dims] {
			stretch += max(0, int(mbr.Lo[a])-int(c), int(c)-int(mbr.Hi[a]))
		}
		if stretch < least {
			best, least = i, stretch
		}
	}
	return best
}

// Delete clears the slots of the entries that gone names, and drops the buckets
// that it empties.
func (l *Leaf) Delete(gone func(Entry) bool, p Params) {
	before := len(l.Buckets)
	for i := range l.Buckets {
		l.Buckets[i] = slices.DeleteFunc(l.Buckets[i], gone)
	}
	l.Buckets = slices.DeleteFunc(l.Buckets, func(b []Entry) bool { return len(b) == 0 })
	if len(l.Buckets) < before {
		l.Model = train(l.Buckets, p.Dims)
	} else {
		l.Model.Err = l.Model.Measure(l.Buckets)
	}
}

// zOrder appends entries to buckets, as n buckets of nearly one size in Z order.
// It halves along the widest axis, and always between two buckets: a curve on a
// fixed grid would jump in the middle of some, and stretch their MBRs.
func zOrder(buckets [][]Entry, entries []Entry, n, d int) [][]Entry {
	if n == 1 {
		return append(buckets, slices.Clip(entries))
	}
	sortOn(entries, MBR(entries).byWidth(d)[0])
	half := len(entries) * (n / 2) / n
	return zOrder(zOrder(buckets, entries[:half], n/2, d), entries[half:], n-n/2, d)
}
